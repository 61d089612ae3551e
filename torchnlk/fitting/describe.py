"""From an estimate to the `KernelFit` that tells how far to trust it."""

import math

import numpy as np
import torch

from torchnlk.fitting import residuals
from torchnlk.fitting.closed_form import Estimate
from torchnlk.fitting.examples import predict
from torchnlk.fitting.held_out import held_out_residual
from torchnlk.fitting.posterior import Solution
from torchnlk.fitting.preview import preview
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.rkhs.nodes import CloudNodes
from torchnlk.solver.ridge import Ridge
from torchnlk.solver.strength import select, trace

_FEW_CELLS = 5.5  # a Riemann sum within this many cells has force constants rather than a curve
_ENDS = {
    "lower": "the fit is hardly regularized. That is right for exact data; if f is noisy, "
    'use selector="evidence" or pass a strength.',
    "upper": "the kernel is shrunk towards 0. Check that u and f belong together, "
    "or pass a strength.",
}


def describe(estimate: Estimate) -> KernelFit:
    """Gather the diagnostics."""
    problem, basis, regression = estimate.problem, estimate.basis, estimate.regression
    sums, ridge, strength = problem.sums, estimate.ridge, estimate.strength
    layout, nodes, statistics, geometry = sums.layout, sums.nodes, sums.statistics, sums.geometry
    size = layout.slots * basis.size
    kernels, local = estimate.unknowns[:size], estimate.unknowns[size:, 0].tolist()

    data = problem.in_basis(basis, statistics.equations)
    loss = data.loss(estimate.unknowns)
    freedom = float(ridge.freedom(np.array([max(strength, np.finfo(float).tiny)]))[0])
    spare = max(regression.count - freedom, 1)
    variance = max(regression.loss(kernels), ridge.floor) / spare
    noise_f = variance * statistics.samples
    if problem.noise_u and statistics.noise is not None:
        passed = problem.noise_u**2 * problem.in_basis(basis, statistics.noise).loss(
            estimate.unknowns
        )
        noise_f = max(loss - passed, 0) / spare

    prediction = predict(sums.examples, layout, basis, sums.model.quadrature, estimate.unknowns)
    few = not layout.plain and nodes.horizon <= _FEW_CELLS * nodes.step
    discrete = nodes.pointwise and (few or isinstance(nodes, CloudNodes))
    adapted, rho = estimate.options.adapted, statistics.rho
    on_grid = isinstance(geometry, Grid)
    return KernelFit(
        dx=_dx(geometry) if isinstance(geometry, Grid) else None,
        cloud=geometry if isinstance(geometry, PointCloud) else None,
        boundary=geometry.boundary if isinstance(geometry, Grid) else _boundary(geometry),
        quadrature=sums.model.quadrature if on_grid else "riemann",
        regularizer=str(estimate.options.regularizer),
        selector=estimate.selector,
        strength=strength,
        samples=statistics.samples,
        loss=loss / statistics.samples,
        residual=math.sqrt(loss / data.total),
        held_out=held_out_residual(estimate),
        noise=math.sqrt(noise_f * data.count / layout.outputs / statistics.volume),
        noise_u=problem.noise_u,
        order=estimate.order,
        local=dict(zip(sums.model.local, local, strict=True)),
        radii=torch.tensor(nodes.radii),
        rho=rho.sum(0) / rho.sum(),
        eigenvalues=regression.spectrum.values,
        curve=trace(ridge, estimate.options.selector, strength),
        warnings=tuple(_doubts(estimate, prediction)),
        solution=Solution(
            basis=basis,
            layout=layout,
            coefficients=kernels.T.unflatten(1, (-1, basis.size)).contiguous(),
            eigenvectors=regression.spectrum.vectors,
            normal=regression.normal,
            right=regression.right,
            metric=regression.metric,
            posterior=ridge.directions * ridge.spread(strength) * math.sqrt(variance),
            variance=variance,
            total=regression.total,
            exploration=rho,
            directions=ridge.directions if adapted else None,
            amplitudes=estimate.amplitudes if adapted else None,
            shells=torch.tensor(nodes.radii) if discrete else None,
        ),
        preview=preview(sums.examples, prediction),
    )


def _dx(grid: Grid) -> float | tuple[float, ...]:
    return grid.spacing[0] if grid.ndim == 1 else grid.spacing


def _boundary(cloud: PointCloud) -> str:
    return "free" if cloud.cell is None else "periodic"


def _doubts(estimate: Estimate, prediction: torch.Tensor) -> list[str]:
    problem = estimate.problem
    doubts = residuals.doubts(problem, prediction)
    if not doubts and _is_noise(estimate.ridge):
        doubts = [
            "f is not explained by any kernel: the fit does no better than on pure noise. "
            "Check that u and f belong together, or add data."
        ]
    if estimate.end:
        where = f"The {estimate.selector} chose λ at the {estimate.end} end of its range"
        doubts.insert(0, f"{where}, so {_ENDS[estimate.end]}")
    nonlinear = [term.name for term in problem.sums.layout.terms if not term.linear]
    if problem.noise_u and nonlinear:
        doubts.append(
            f"u has noise of deviation {problem.noise_u:.3g}, and no exact correction for noise "
            f"in u exists for the term {nonlinear[0]!r}, which need not be linear. The kernel is "
            "corrected to first order only, and may be biased beyond its band."
        )
    return doubts


def _is_noise(ridge: Ridge) -> bool:
    """Whether the evidence for any kernel is weak, or it accounts for next to nothing."""
    if ridge.floor < 0.5 * ridge.total and ridge.count > 4 * ridge.right.size:
        return False
    return select(ridge, "evidence").score > -12 or ridge.floor > 0.995 * ridge.total
