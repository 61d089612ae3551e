"""The main entry point: from pairs (u, f) to a fitted kernel, in three steps.

`gather` turns the data into `Sums`. `solve` corrects those for noise in u, and chooses the basis,
the norm and λ. `describe` adds the band and the checks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk._progress import progress
from torchnlk._threads import serial_numpy
from torchnlk.assembly import inputs
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.sums import Collector, Model, Sums
from torchnlk.fitting.describe import describe
from torchnlk.fitting.interfaces import clear_of_jumps
from torchnlk.fitting.linearized import linearized_sums
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.local import resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.operator.material import checked_material
from torchnlk.solver.basis_size import known_basis
from torchnlk.solver.closed_form import solve
from torchnlk.solver.horizon import estimate_horizon
from torchnlk.solver.noise_level import estimate_noise
from torchnlk.solver.options import Options
from torchnlk.solver.stability import check_constraints


def fit_kernel(
    u: Any,
    f: Any,
    *,
    dx: float | Sequence[float] | None = None,
    cloud: PointCloud | None = None,
    terms: Any = DEFAULT_TERMS,
    local: Any = (),
    noise_u: float | None = None,
    horizon: float | None = None,
    ndim: int | None = None,
    boundary: str = "valid",
    quadrature: str = DEFAULT_QUADRATURE,
    basis: str = "bspline",
    num_basis: int | None = None,
    degree: int = 2,
    regularizer: str = "rkhs",
    selector: str = "evidence",
    strength: float | None = None,
    adapt: bool = True,
    stable: bool = False,
    wave_speed: float | None = None,
    mask: Any = None,
    harmonics: int = 0,
    material: Any = None,
) -> KernelFit:
    """Find the φ that minimizes mean over samples of Σ_x (L[u] − f)² · volume + λ ‖φ‖².

    Args:
        u: array or tensor, (*grid), (samples, *grid) or (samples, channels, *grid). On a cloud,
            its points take the place of the grid.
        f: likewise, with any number of channels. With "valid" it may be cropped as a layer's is.
        dx: the grid spacing: one number, or one per axis.
        cloud: the points, in place of dx.
        terms: any of "difference", "bond", "shear", "drift", "convolution" and "mean_field", and
            functions g(u_x, u_y, xi). Each has its own kernel, and L is their sum. Or "state"
            alone, the linear peridynamic solid.
        local: pointwise terms with one coefficient each: "1", "u", "u^2", "u^3" or "u*u_x".
        noise_u: the deviation of white noise in u. None estimates it, and 0 takes u as exact.
        horizon: the radius past which φ is 0. None estimates it.
        ndim: the number of grid axes; required if u on a grid has more than two axes.
        boundary, quadrature, basis, degree: as for `NonlocalLayer`. The first two are for grids.
        num_basis: the number of basis functions. None chooses it.
        regularizer: the norm: "rkhs" (SIDA-RKHS), "L2" (L²(ρ)) or "l2" (of the coefficients).
        selector: how λ is chosen: "evidence", "gcv" or "lcurve".
        strength: λ. None lets the selector choose.
        adapt: let the evidence add smooth kernels to the SIDA-RKHS's. It applies only while basis,
            num_basis, regularizer, selector and strength keep their defaults.
        stable: require that no wave of u_tt = L[u] grows.
        wave_speed: require this speed of long waves.
        mask: booleans that broadcast to f, True where it is observed. Elsewhere f may be NaN.
            With a mask, NaN in u is a gap, and the equations that reach it are left out.
        harmonics: the highest order of the kernels' dependence on direction, in 2-D and 3-D.
        material: a known positive factor at each point, (*grid) or (samples, *grid). A bond is
            weighted by the mean of its ends'.
    """
    geometry = inputs.geometry_under(u, dx, cloud, ndim, boundary)
    local = resolve_local(local, geometry)
    sums, options = gather(
        inputs.PairBatches([(u, f, mask, material)], geometry, local),
        terms=resolve(terms, harmonics),
        local=local,
        noise_u=noise_u,
        horizon=horizon,
        quadrature=quadrature,
        basis=basis,
        num_basis=num_basis,
        degree=degree,
        regularizer=regularizer,
        selector=selector,
        strength=strength,
        adapt=adapt,
        stable=stable,
        wave_speed=wave_speed,
    )
    fit = fit_sums(sums, options)
    if sums.material is None or len(sums.material):
        return fit
    # The sums do not keep a material that differs from sample to sample.
    each = checked_material(material, sums.material.shape[2:])[:, 0]
    return replace(fit, material=each.detach().to("cpu", torch.float64, copy=True))


@serial_numpy()
def gather(
    batches: Iterable[Batch],
    *,
    horizon: float | None = None,
    quadrature: str = DEFAULT_QUADRATURE,
    terms: Any = DEFAULT_TERMS,
    local: tuple[str, ...] = (),
    species: tuple[Any, ...] | None = None,
    order: int | None = None,
    distributed: bool = False,
    **options: Any,
) -> tuple[Sums, Options]:
    """Sum the batches, and check the options. Without a horizon they are read several times.

    With `distributed`, each process of torch.distributed passes its own share of the batches.
    """
    checked = Options(**options)  # a mistake in them should not wait for the pass over the data
    quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
    model = Model(resolve(terms), 1.0, quadrature, local, species)
    if horizon is None:
        # A solid's forces are like those of springs along and across bonds of twice its horizon.
        searched = replace(model, terms=resolve("bond,shear")) if model.state else model
        horizon, reach = estimate_horizon(batches, searched, checked.noise_u, distributed)
        model = replace(model, reach=reach)
    model = replace(model, horizon=_checks.positive("horizon", horizon))
    summed = partial(_sums, model=model, checked=checked, order=order, distributed=distributed)
    sums, checked = summed(batches)
    return clear_of_jumps(sums, batches, lambda some: summed(some)[0]), checked


def _sums(
    batches: Iterable[Batch], model: Model, checked: Options, order: int | None, distributed: bool
) -> tuple[Sums, Options]:
    """One pass over the batches, or more where the first shows how to sum them."""
    one_pass = partial(_one_pass, batches, order=order, distributed=distributed)
    if model.state:
        return linearized_sums(model, partial(one_pass, options=checked), checked, order), checked
    sums = one_pass(model, checked)
    projected = checked.num_basis is not None and sums.nodes.basis is not None
    if projected and checked.noise_u is None and not estimate_noise(sums).deviation:
        # With u known to be exact, a second pass can sum in the basis that was asked for.
        checked = replace(checked, noise_u=0.0)
        sums = one_pass(model, checked)
    return sums, checked


def _one_pass(
    batches: Iterable[Batch], model: Model, options: Options, order: int | None, distributed: bool
) -> Sums:
    collector = Collector(model, noise=options.noise_u != 0)
    for batch in progress(batches, "Summing", "batches"):
        if collector.sums is None:
            layout, stable, speed = model.layout(batch), options.stable, options.wave_speed
            check_constraints(layout, batch.geometry, stable=stable, wave_speed=speed, order=order)
            collector.basis = known_basis(batch.geometry, model, layout, options)
        collector.add([batch])
    if distributed:
        collector.all_reduce()
    return collector.result()


def fit_sums(sums: Sums, options: Options, order: int | None = None) -> KernelFit:
    """Solve, describe the result, and issue its warnings."""
    fit = describe(solve(sums, options, order))
    for message in fit.warnings:
        warn(message)
    return fit
