"""The entry point: from recorded frames to a fitted equation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import starmap
from typing import Any

import numpy as np
import torch

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk._threads import serial_numpy
from torchnlk.assembly.batch import Batch, Geometry
from torchnlk.assembly.inputs import geometry_of
from torchnlk.assembly.sums import Model
from torchnlk.diagnostics.record import Finding
from torchnlk.fitting.describe import describe
from torchnlk.fitting.fit_kernel import gather
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.local import VELOCITY, centred_powers, resolve_local, uncentring
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.operator.core import Operator
from torchnlk.solver.closed_form import Estimate, solve
from torchnlk.solver.options import Options
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.hindcast import forecast_held_out
from torchnlk.trajectories.local_noise import LocalTerms
from torchnlk.trajectories.order import choose_order
from torchnlk.trajectories.recording import recordings_of, resembles_grid
from torchnlk.trajectories.tracks import Track
from torchnlk.trajectories.weak_form import WeakForm

_TRIAL_CELLS = {1: 32, 2: 8, 3: 3}  # the horizon at which the order is chosen, if none is given
_REFIT_VALUES = 2**18  # of f, in the fit that forecasts the held-out frames
_EXAMPLE_VALUES = 2**14  # on which the checks look for a missing term
_LAPLACIAN = {"num_basis": 1, "degree": 0, "stable": True}  # over one cell


def fit_trajectories(
    u: Any,
    g: Any = None,
    *,
    dt: float | None = None,
    t: Any = None,
    order: int | None = None,
    time_axis: int = 0,
    average: float | None = None,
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
    """Fit u_t or u_tt = L[u] + local terms + g to frames, which may be noisy, coarse or uneven.

    The arguments that are not listed are those of `fit_kernel`.

    Args:
        u: (times, *grid), (times, runs, *grid) or (times, runs, channels, *grid), with NaN at gaps.
            On a cloud, its points take the place of the grid. An array, a tensor, or anything with
            a shape that can be sliced, such as an HDF5 dataset; it is read a few frames at a time.
            Runs of unequal length are a list of such arrays, with lists for t, g and the like.
        g: the forcing, shaped like u or broadcastable to it. None is zero.
        dt: the time between frames.
        t: the time of each frame, in place of dt.
        order: 1 or 2. None lets the data decide, and `fit.order` says which.
        time_axis: 1 if the runs come before the times.
        average: the period of a microstructure. The model is then of `wave.period_average(u)`.
        local: as for `fit_kernel`, and also "u_t" for damping at second order.
        noise_u: the deviation of the noise in the frames. None measures it.
        ndim: the number of grid axes. None is the number of values in dx.
        stable: require that no mode grows.
        mask: booleans that broadcast to u. A point that is False at all times has no equation, but
            its u serves its neighbours. Other False values are gaps.
        material: shaped as the points, or with a leading axis of runs.
    """
    on_grid = cloud is None and dx is not None and not isinstance(dx, PointCloud)
    axes = (
        _checks.integer("ndim", np.asarray(dx).size if ndim is None else ndim, 1, 3)
        if on_grid
        else 1
    )
    geometry = geometry_of(dx, cloud, axes, boundary)
    recordings = recordings_of(u, g, mask, material, dt, t, time_axis, axes)
    doubts = []
    if on_grid and ndim is None and (axis := resembles_grid(recordings[0])):
        many = recordings[0].u.shape[1 if axis == "runs" else 2]
        doubts.append(
            f"Neighbouring {axis} in u, of which there are {many}, are nearly equal. If that axis "
            f"belongs to the grid or to time, pass ndim or time_axis. If not, pass ndim={axes}."
        )
        if axis == "channels":  # so many channels would take long to fit
            raise ValueError(doubts[0])
    return fit_recordings(
        recordings,
        geometry=geometry,
        order=order,
        average=average,
        terms=resolve(terms, harmonics),
        local=local,
        noise_u=noise_u,
        horizon=horizon,
        quadrature=quadrature,
        doubts=doubts,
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


@serial_numpy()
def fit_recordings(
    recordings: Sequence[Any],
    *,
    geometry: Geometry,
    order: int | None = None,
    average: float | None = None,
    terms: Any = DEFAULT_TERMS,
    local: Any = (),
    noise_u: float | None = None,
    horizon: float | None = None,
    quadrature: str = DEFAULT_QUADRATURE,
    doubts: Sequence[str] = (),
    distributed: bool = False,
    harmonics: int = 0,
    **options: Any,
) -> KernelFit:
    """`fit_trajectories` for several recordings, each with the attributes of a `Recording`.

    With `distributed`, every process of torch.distributed passes all of them, and sums its share.
    """
    Options(**options)  # a mistake in the arguments should not wait for a pass over the data
    terms, local = resolve(terms, harmonics), resolve_local(local, geometry)
    quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
    horizon = None if horizon is None else _checks.positive("horizon", horizon)
    order = None if order is None else _checks.integer("order", order, 1, 2)
    if order == 1 and VELOCITY in local:
        raise ValueError(
            f'The local term "{VELOCITY}" is the damping of an equation of second order. '
            "Leave it out, or pass order=2."
        )
    frames = Frames(recordings, geometry, noise_u, average)
    model = Model(terms, horizon or _trial_horizon(frames), quadrature, local)
    own = LocalTerms(local, centred_powers(local), float(frames.mean.mean()))
    share = (
        (torch.distributed.get_rank(), torch.distributed.get_world_size())
        if distributed
        else (0, 1)
    )
    linear = all(term.linear for term in terms)
    forms = cache(lambda order: WeakForm(frames, order, own, linear, model.horizon, share))
    order, on_order = choose_order(forms, model, order)
    form = forms(order)

    settings: dict[str, Any] = {"local": local, "order": order, "noise_u": frames.deviation}
    kernels: dict[str, Any] = {"terms": terms, "quadrature": quadrature, **options}
    gathered = gather(form, horizon=horizon, distributed=distributed, **kernels, **settings)

    def examples(names: tuple[str, ...], noise: float) -> Batch:
        return form.sample(_EXAMPLE_VALUES, replace(own, names=names), noise)

    fit = describe(solve(*gathered, order), examples)

    def refit(others: list[Track]) -> list[Operator]:
        batch, models = (
            form.sample(_REFIT_VALUES, tracks=others),
            [kernels | {"horizon": fit.horizon}],
        )
        if order == 1 and frames.steps:
            models.append({"horizon": max(frames.steps), **_LAPLACIAN})
        estimates = (solve(*gather([batch], **model, **settings), order) for model in models)
        return [_operator(estimate, to_powers) for estimate in estimates]

    found = frames.doubts | ({"order": on_order} if on_order else {})
    findings = [Finding("axes", doubt) for doubt in doubts] + list(starmap(Finding, found.items()))
    # A periodic medium's response does fall away towards the wavenumber of its period, which the
    # checks would take for the work of correlated noise.
    findings += [f for f in fit.diagnostics.findings if f.check != "noise_u" or average is None]
    for finding in findings:
        warn(finding.message)
    to_powers = uncentring(local, own.centre)
    deviations = np.abs(to_powers) @ list(fit.diagnostics.local_std.values())
    return replace(
        fit,
        local=dict(zip(local, (to_powers @ list(fit.local.values())).tolist(), strict=True)),
        average=None if average is None else float(average),
        warnings=tuple(finding.message for finding in findings),
        diagnostics=replace(
            fit.diagnostics,
            findings=tuple(findings),
            local_std=dict(zip(local, deviations.tolist(), strict=True)),
            frames=forecast_held_out(frames, order, refit),
        ),
    )


def weak_form(
    recordings: Sequence[Any],
    geometry: Geometry,
    *,
    order: int,
    terms: Any = DEFAULT_TERMS,
    local: Any = (),
    noise_u: float | None = None,
    average: float | None = None,
    horizon: float | None = None,
) -> WeakForm:
    """The equations that a fit would take from these recordings, to score or train on."""
    linear = all(term.linear for term in resolve(terms))
    frames = Frames(recordings, geometry, noise_u, average)
    terms = LocalTerms(resolve_local(local, geometry))
    return WeakForm(frames, order, terms, linear, horizon or _trial_horizon(frames))


def _operator(estimate: Estimate, to_powers: np.ndarray) -> Operator:
    sums, size = estimate.problem.sums, len(estimate.coefficients)
    values = to_powers @ estimate.unknowns[size:, 0].numpy()
    kernels = sums.layout, estimate.basis, sums.model.quadrature, estimate.kernels
    return Operator(*kernels, sums.geometry, local=dict(zip(sums.model.local, values, strict=True)))


def _trial_horizon(frames: Frames) -> float:
    cells = _TRIAL_CELLS[frames.geometry.ndim]
    if not frames.steps:
        return min(cells, 4) * frames.geometry.step
    room = min(np.multiply(r.u.shape[3:], frames.steps).min() for r in frames.recordings) / 6
    return max(min(cells * min(frames.steps), room), *frames.steps)
