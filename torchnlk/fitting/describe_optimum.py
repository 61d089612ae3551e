"""From the result of the Gauss–Newton loop to the `KernelFit` that tells how far to trust it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchnlk._threads import serial_numpy
from torchnlk.diagnostics import of_optimum
from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.record import Diagnostics, Finding
from torchnlk.fitting.describe import geometry_fields
from torchnlk.fitting.result import KernelFit
from torchnlk.operator.core import Operator
from torchnlk.solver.optimum import Optimum
from torchnlk.solver.ridge import Regression
from torchnlk.solver.strength import trace
from torchnlk.solver.unknowns import Values

KERNEL, LOCAL = "kernel", "local"  # the unknowns' names: coefficients, and (local terms,)


def values_of(operator: Operator) -> dict[str, Tensor]:
    """An operator's unknowns."""
    local = operator.coefficients.new_tensor([float(own) for own in operator.local.values()])
    return {KERNEL: operator.coefficients} | ({LOCAL: local} if operator.local else {})


def with_values(operator: Operator, values: Values) -> Operator:
    """The same operator, with other unknowns."""
    local = dict(zip(operator.local, values.get(LOCAL, ()), strict=True))
    return replace(operator, coefficients=values[KERNEL], local=local)


@serial_numpy()
def describe_optimum(
    optimum: Optimum,
    operator: Operator,
    *,
    method: str,
    samples: int,
    preview: Preview | None = None,
    order: int | None = None,
    findings: Sequence[Finding] = (),
) -> KernelFit:
    """Gather the diagnostics. The caller issues the warnings.

    Args:
        operator: gives the geometry and the names of the local terms. Its layout has one column.
        method: what was fitted: "pairs", "solutions" or "rollout".
        findings: the caller's own doubts.
    """
    solution = optimum.solution(KERNEL)
    held_out, by_fold = optimum.held_out()
    findings = (*of_optimum.findings(optimum, held_out), *findings)
    local, local_std = {}, {}
    if operator.local:
        local = dict(zip(operator.local, optimum.values[LOCAL].tolist(), strict=True))
        local_std = dict(zip(operator.local, optimum.std(LOCAL).tolist(), strict=True))
    regression = Regression.of(optimum.norm.equations, solution.metric, solution.layout)
    options, rho = optimum.options, solution.exploration
    return KernelFit(
        **geometry_fields(operator.geometry, operator.quadrature),
        method=method,
        regularizer=options.regularizer,
        selector=options.selector if options.strength is None else "given",
        strength=optimum.strength,
        samples=samples,
        loss=optimum.residual.loss,
        residual=optimum.residual.relative,
        held_out=held_out,
        noise=optimum.noise if method == "pairs" else 0.0,
        noise_u=0.0 if method == "pairs" else optimum.noise,
        order=order,
        local=local,
        radii=torch.tensor(optimum.spaces[KERNEL].nodes.radii),
        rho=rho.sum(0) / rho.sum(),
        eigenvalues=regression.spectrum.values,
        curve=trace(optimum.norm.ridge, options.selector, optimum.strength),
        warnings=tuple(finding.message for finding in findings),
        diagnostics=Diagnostics(
            findings=findings,
            checked=(*of_optimum.CHECKED, *["held_out"] * (held_out is not None)),
            local_std=local_std,
            fold_residuals=by_fold,
            blocked=samples == 1,
        ),
        solution=solution,
        preview=preview,
    )
