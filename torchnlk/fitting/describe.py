"""From an estimate to the `KernelFit` that tells how far to trust it."""

import torch

from torchnlk._threads import serial_numpy
from torchnlk.diagnostics.assessment import assess
from torchnlk.diagnostics.checks.causes import Source
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.posterior import Solution
from torchnlk.solver.strength import trace


@serial_numpy()
def describe(estimate: Estimate, examples: Source | None = None) -> KernelFit:
    """Gather the diagnostics. Frames give further `examples` for the checks."""
    problem, basis, regression = estimate.problem, estimate.basis, estimate.regression
    sums, ridge, strength = problem.sums, estimate.ridge, estimate.posterior_strength
    layout, nodes, geometry = sums.layout, sums.nodes, sums.geometry
    size = layout.slots * basis.size
    kernels, local = estimate.unknowns[:size], estimate.unknowns[size:, 0].tolist()

    found = assess(estimate, examples)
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
        loss=found.loss,
        residual=found.residual,
        held_out=found.held_out,
        excited=found.excited,
        noise=found.noise,
        noise_u=problem.noise_u,
        order=estimate.order,
        material=None if sums.material is None else sums.material[:, 0].squeeze(0),
        local=dict(zip(sums.model.local, local, strict=True)),
        radii=torch.tensor(nodes.radii),
        rho=rho.sum(0) / rho.sum(),
        eigenvalues=regression.spectrum.values,
        curve=trace(ridge, estimate.options.selector, strength),
        warnings=tuple(finding.message for finding in found.diagnostics.findings),
        diagnostics=found.diagnostics,
        solution=Solution(
            basis=basis,
            layout=layout,
            coefficients=kernels.T.unflatten(1, (-1, basis.size)).contiguous(),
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


def _dx(grid: Grid) -> float | tuple[float, ...]:
    return grid.spacing[0] if grid.ndim == 1 else grid.spacing


def _boundary(cloud: PointCloud) -> str:
    return "free" if cloud.cell is None else "periodic"
