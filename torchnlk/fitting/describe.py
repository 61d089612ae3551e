"""From an estimate to the `KernelFit` that tells how far to trust it."""

from typing import Any

import torch

from torchnlk._threads import serial_numpy
from torchnlk.diagnostics.assessment import assess
from torchnlk.diagnostics.checks.causes import Source
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.posterior import Solution
from torchnlk.solver.strength import trace


@serial_numpy()
def describe(estimate: Estimate, examples: Source | None = None) -> KernelFit:
    """Gather the diagnostics. Frames give further `examples` for the checks."""
    problem, basis, regression = estimate.problem, estimate.basis, estimate.regression
    sums, ridge, strength = problem.sums, estimate.ridge, estimate.posterior_strength
    local = estimate.unknowns[len(estimate.coefficients) :, 0].tolist()

    found = assess(estimate, examples)
    adapted = estimate.options.adapted and estimate.amplitudes is not None
    rho = sums.rho
    return KernelFit(
        **geometry_fields(sums.geometry, sums.model.quadrature),
        regularizer=str(estimate.options.regularizer),
        selector=estimate.selector,
        strength=estimate.strength,
        samples=sums.samples,
        loss=found.loss,
        residual=found.residual,
        held_out=found.held_out,
        excited=found.excited,
        noise=found.noise,
        noise_u=problem.noise_u,
        order=estimate.order,
        material=None if sums.material is None else sums.material[:, 0].squeeze(0),
        local=dict(zip(sums.model.local, local, strict=True)),
        radii=torch.tensor(sums.nodes.radii),
        rho=rho.sum(0) / rho.sum(),
        eigenvalues=regression.spectrum.values,
        curve=trace(ridge, estimate.options.selector, strength),
        warnings=tuple(finding.message for finding in found.diagnostics.findings),
        diagnostics=found.diagnostics,
        solution=Solution(
            basis=basis,
            layout=sums.layout,
            coefficients=estimate.kernels.contiguous(),
            eigenvectors=regression.spectrum.vectors,
            normal=regression.normal,
            right=regression.right,
            metric=regression.metric,
            posterior=found.posterior,
            variance=estimate.variance,
            total=regression.total,
            exploration=rho,
            directions=ridge.directions if adapted else None,
            amplitudes=estimate.amplitudes if adapted else None,
            band=found.band,
            shells=found.shells,
        ),
        preview=found.preview,
    )


def geometry_fields(geometry: Geometry, quadrature: str) -> dict[str, Any]:
    """How a `KernelFit` gives its geometry."""
    if isinstance(geometry, PointCloud):
        own: dict[str, Any] = {"dx": None, "cloud": geometry, "quadrature": "riemann"}
    else:
        own = {
            "dx": geometry.spacing[0] if geometry.ndim == 1 else geometry.dx,
            "quadrature": quadrature,
        }
    return own | {"boundary": geometry.boundary}
