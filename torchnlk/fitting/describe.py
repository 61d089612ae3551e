"""From an estimate to the `KernelFit` that tells how far to trust it."""

import math

import torch

from torchnlk._threads import serial_numpy
from torchnlk.assembly.nodes import CloudNodes
from torchnlk.diagnostics import checks
from torchnlk.diagnostics.band import error_factor, resolution
from torchnlk.diagnostics.checks.subject import Subject
from torchnlk.diagnostics.excitation import spectrum_of
from torchnlk.diagnostics.held_out import held_out, in_own_basis
from torchnlk.diagnostics.preview import preview
from torchnlk.diagnostics.record import Diagnostics
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.posterior import Band, Solution
from torchnlk.solver.strength import trace

_FEW_CELLS = 5.5  # a Riemann sum within this many cells has force constants rather than a curve


@serial_numpy()
def describe(estimate: Estimate) -> KernelFit:
    """Gather the diagnostics."""
    problem, basis, regression = estimate.problem, estimate.basis, estimate.regression
    sums, ridge, strength = problem.sums, estimate.ridge, estimate.posterior_strength
    layout, nodes, geometry = sums.layout, sums.nodes, sums.geometry
    size = layout.slots * basis.size
    kernels, local = estimate.unknowns[:size], estimate.unknowns[size:, 0].tolist()

    own = in_own_basis(estimate)
    subject, data = Subject.of(estimate, own), own.sums.equations
    loss = data.loss(estimate.unknowns)
    variance, spare = estimate.variance, estimate.spare
    noise_f = variance * sums.samples
    if problem.noise_u:
        noise_f = loss * (1 - subject.passed) / spare

    residual, unseen = math.sqrt(loss / data.total), held_out(estimate, own)
    spectrum = spectrum_of(subject)
    findings, checked = checks.run(subject, spectrum, residual, unseen.residual)
    errors = error_factor(subject, variance)
    few = not layout.plain and nodes.horizon <= _FEW_CELLS * nodes.step
    discrete = nodes.pointwise and (few or isinstance(nodes, CloudNodes))
    adapted = estimate.options.adapted and estimate.amplitudes is not None
    rho = sums.rho
    on_grid = isinstance(geometry, Grid)
    return KernelFit(
        dx=_dx(geometry) if isinstance(geometry, Grid) else None,
        cloud=geometry if isinstance(geometry, PointCloud) else None,
        boundary=geometry.boundary if isinstance(geometry, Grid) else _boundary(geometry),
        quadrature=sums.model.quadrature if on_grid else "riemann",
        regularizer=str(estimate.options.regularizer),
        selector=estimate.selector,
        strength=estimate.strength,
        samples=sums.samples,
        loss=loss / sums.samples,
        residual=residual,
        held_out=unseen.residual,
        excited=spectrum.excited if spectrum else None,
        noise=math.sqrt(noise_f * data.count / layout.outputs / sums.volume),
        noise_u=problem.noise_u,
        order=estimate.order,
        material=None if sums.material is None else sums.material[:, 0].squeeze(0),
        local=dict(zip(sums.model.local, local, strict=True)),
        radii=torch.tensor(nodes.radii),
        rho=rho.sum(0) / rho.sum(),
        eigenvalues=regression.spectrum.values,
        curve=trace(ridge, estimate.options.selector, strength),
        warnings=tuple(finding.message for finding in findings),
        diagnostics=Diagnostics(
            findings=findings,
            checked=checked,
            local_std=dict(zip(sums.model.local, errors[size:].norm(dim=1).tolist(), strict=True)),
            fold_residuals=unseen.by_fold,
            blocked=sums.blocked,
        ),
        solution=Solution(
            basis=basis,
            layout=layout,
            coefficients=kernels.T.unflatten(1, (-1, basis.size)).contiguous(),
            eigenvectors=regression.spectrum.vectors,
            normal=regression.normal,
            right=regression.right,
            metric=regression.metric,
            posterior=errors[:size],
            variance=variance,
            total=regression.total,
            exploration=rho,
            directions=ridge.directions if adapted else None,
            amplitudes=estimate.amplitudes if adapted else None,
            band=Band(
                adapted=estimate.options.adapted,
                explained=all(finding.check != "unexplained" for finding in findings),
                reach=sums.model.reach,
                resolution=None if discrete else resolution(subject),
            ),
            shells=torch.tensor(nodes.radii) if discrete else None,
        ),
        preview=preview(subject.batch, subject.prediction),
    )


def _dx(grid: Grid) -> float | tuple[float, ...]:
    return grid.spacing[0] if grid.ndim == 1 else grid.spacing


def _boundary(cloud: PointCloud) -> str:
    return "free" if cloud.cell is None else "periodic"
