"""From the statistics to a `KernelFit`."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnlk.fitting import residuals
from torchnlk.fitting.inputs import Batch
from torchnlk.fitting.options import Options, adapted_basis, plain_problem
from torchnlk.fitting.posterior import Solution
from torchnlk.fitting.result import KernelFit
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.kernel.zone import growing_mode
from torchnlk.nn import NonlocalLayer
from torchnlk.rkhs.statistics import Statistics
from torchnlk.solver import strength as selection
from torchnlk.solver.constraints import constrain, symmetrize
from torchnlk.solver.prior import adapted_ridge
from torchnlk.solver.ridge import Regression, Ridge

_ENDS = {
    "lower": "the fit is hardly regularized. That is right for exact data; if f is noisy, "
    'use selector="evidence" or pass a strength.',
    "upper": "the kernel is shrunk towards 0. Check that u and f belong together, "
    "or pass a strength.",
}


@dataclass(frozen=True)
class Gathered:
    """What was gathered from the data, and how."""

    sums: Statistics
    rule: Quadrature
    quadrature: str
    boundary: str
    examples: Batch | None


def estimate(data: Gathered, options: Options) -> KernelFit:
    """Choose the basis and λ, and minimize the penalized loss."""
    if options.adapted:
        regression = adapted_basis(data.sums, data.rule, options)
        ridge = adapted_ridge(regression, partial(_misfit, data, regression))
    else:
        regression, ridge = plain_problem(data.sums, data.rule, options)
    doubts = []
    if options.strength is None:
        choice = selection.select(ridge, options.selector)
        strength = choice.strength
        if choice.end:
            where = f"The {options.selector} chose λ at the {choice.end} end of its range"
            doubts.append(f"{where}, so {_ENDS[choice.end]}")
    else:
        strength = float(options.strength)
    amplitudes = ridge.amplitudes(strength)
    if options.stable or options.wave_speed is not None:
        amplitudes = _constrained(regression, ridge, strength, options)
    fit = _describe(data, regression, ridge, ridge.directions @ amplitudes, strength, options)
    if options.adapted:
        solution = replace(fit._solution, directions=ridge.directions, amplitudes=amplitudes)
        fit = replace(fit, _solution=solution)
    return replace(fit, warnings=(*doubts, *fit.warnings))


def describe_layer(data: Gathered, layer: NonlocalLayer, strength: float) -> KernelFit:
    """The diagnostics of a kernel that was found some other way."""
    regression = Regression.of(data.sums, data.rule, layer._basis)
    coefficients = layer._coefficients(torch.float64).detach().cpu().flatten(1).T
    if layer.groups != 1 or coefficients.shape != regression.right.shape:
        raise ValueError(
            "The layer's channels differ from those of the pairs, or it has groups. "
            "Pass a layer with groups=1 that maps this u to this f."
        )
    fit = _describe(data, regression, regression.ridge("rkhs"), coefficients, strength, Options())
    return replace(fit, selector="trained")


def _misfit(data: Gathered, regression: Regression, columns: Tensor) -> float:
    """The size of the pattern that a kernel leaves in the examples, relative to its prediction."""
    if data.examples is None:
        return math.inf
    prediction = residuals.predict(data.examples, columns, regression.table, data.boundary)
    pattern, signal = residuals.pattern_and_signal(data.examples, prediction)
    return math.sqrt(pattern / signal) if signal else math.inf


def _constrained(regression: Regression, ridge: Ridge, strength: float, options: Options) -> Tensor:
    """The amplitudes (rank, outputs) of least penalized loss under the options' constraints."""
    table, spacing = regression.table, regression.rule.spacing
    amplitudes, spread = ridge.amplitudes(strength), ridge.spread(strength)
    kernels = ridge.directions.T.unflatten(1, (-1, len(table)))  # (rank, channels, basis)
    channels, outputs = kernels.shape[1], amplitudes.shape[1]
    if channels != outputs:
        raise ValueError(
            f"A wave equation needs as many channels in f as in u, and they have {outputs} and "
            f"{channels}. Leave out stable and wave_speed."
        )
    start, factor = amplitudes.flatten(), spread.repeat_interleave(outputs).diag()
    if channels == 1:
        kernels = kernels[:, 0]
    elif options.wave_speed is not None:
        raise ValueError("wave_speed needs one channel. Fit the channels one at a time.")
    elif growing_mode(torch.einsum("ko,kcn,n...->oc...", amplitudes, kernels, table), spacing):
        identity = torch.eye(outputs, dtype=kernels.dtype)
        kernels = torch.einsum("po,kcn->kpocn", identity, kernels).flatten(0, 1)
        start, factor = symmetrize(start, factor, kernels)
    else:
        return amplitudes
    stencils = torch.tensordot(kernels, table, 1)
    best = constrain(
        start, factor, stencils, spacing, stable=options.stable, wave_speed=options.wave_speed
    )
    return best.view_as(amplitudes)


def _describe(
    data: Gathered,
    regression: Regression,
    ridge: Ridge,
    columns: Tensor,
    strength: float,
    options: Options,
) -> KernelFit:
    """Gather the diagnostics of coefficients given as `columns`, (unknowns, outputs)."""
    rule, sums = data.rule, data.sums
    coefficients = columns.T.unflatten(1, (-1, regression.basis.size)).contiguous()
    loss = regression.loss(columns)
    freedom = float(ridge.freedom(np.array([max(strength, np.finfo(float).tiny)]))[0])
    variance = max(loss, ridge.floor) / max(regression.count - freedom, 1)
    doubts, preview = [], None
    if data.examples is not None:
        prediction = residuals.predict(data.examples, columns, regression.table, data.boundary)
        preview = residuals.preview(data.examples, prediction, rule.spacing)
        doubts = residuals.doubts(data.examples, prediction, rule, data.boundary)
    if not doubts and _is_noise(ridge):
        doubts = [
            "f is not explained by any kernel: the fit does no better than on pure noise. "
            "Check that u and f belong together, or add data."
        ]
    return KernelFit(
        dx=rule.spacing[0] if len(rule.spacing) == 1 else rule.spacing,
        boundary=data.boundary,
        quadrature=data.quadrature,
        regularizer=str(options.regularizer),
        selector=str(options.selector) if options.strength is None else "given",
        strength=strength,
        samples=int(sums.samples),
        loss=loss,
        residual=math.sqrt(loss / regression.total),
        noise=math.sqrt(variance * float(sums.samples) / rule.cell_volume),
        radii=torch.tensor(rule.radii),
        rho=sums.rho,
        eigenvalues=regression.spectrum.values,
        curve=selection.trace(ridge, options.selector, strength),
        warnings=tuple(doubts),
        source="",
        _solution=Solution(
            basis=regression.basis,
            coefficients=coefficients,
            eigenvectors=regression.spectrum.vectors,
            normal=regression.normal,
            metric=regression.metric,
            posterior=ridge.directions * ridge.spread(strength) * math.sqrt(variance),
            variance=variance,
            total=regression.total,
        ),
        _preview=preview,
    )


def _is_noise(ridge: Ridge) -> bool:
    """Whether the evidence for any kernel is weak, or it accounts for next to nothing."""
    if ridge.floor < 0.5 * ridge.total and ridge.count > 4 * ridge.right.size:
        return False
    return selection.select(ridge, "evidence").score > -12 or ridge.floor > 0.995 * ridge.total
