"""The entry point: from recorded frames to a fitted equation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk._threads import serial_numpy
from torchnlk.assembly.batch import Geometry
from torchnlk.assembly.inputs import geometry_of
from torchnlk.assembly.sums import Model
from torchnlk.diagnostics.missing_terms import missing_terms
from torchnlk.diagnostics.record import Finding
from torchnlk.fitting.describe import describe
from torchnlk.fitting.fit_kernel import gather
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.local import VELOCITY, resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.solver.closed_form import Estimate, solve
from torchnlk.solver.options import Options
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.hindcast import forecast_held_out
from torchnlk.trajectories.order import choose_order
from torchnlk.trajectories.recording import Recording, resembles_grid
from torchnlk.trajectories.weak_form import WeakForm

_TRIAL_CELLS = {1: 32, 2: 8, 3: 3}  # the horizon at which the order is chosen, if none is given
_REFIT_VALUES = 2**18  # of f, in the fit that forecasts the held-out frames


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
) -> KernelFit:
    """Fit u_t or u_tt = L[u] + local terms + g to frames, which may be noisy, coarse or uneven.

    The arguments that are not listed are those of `fit_kernel`.

    Args:
        u: (times, *grid), (times, runs, *grid) or (times, runs, channels, *grid), with NaN at gaps.
            On a cloud, its points take the place of the grid. An array, a tensor, or anything with
            a shape that can be sliced, such as an HDF5 dataset; it is read a few frames at a time.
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
    """
    on_grid = cloud is None and dx is not None and not isinstance(dx, PointCloud)
    axes = (
        _checks.integer("ndim", np.asarray(dx).size if ndim is None else ndim, 1, 3)
        if on_grid
        else 1
    )
    geometry = geometry_of(dx, cloud, axes, boundary)
    recording = Recording.checked(u, g, mask, dt, t, time_axis, axes)
    doubts = []
    if on_grid and ndim is None and (axis := resembles_grid(recording)):
        doubts.append(
            f"u has shape {tuple(np.shape(u))}, and neighbouring {axis} in it are nearly equal. If "
            "that axis belongs to the grid or to time, pass ndim or time_axis. If not, pass "
            f"ndim={axes} to say so."
        )
        if axis == "channels":  # so many channels would take long to fit
            raise ValueError(doubts[0])
    return fit_recordings(
        [recording],
        geometry=geometry,
        order=order,
        average=average,
        terms=terms,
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
    **options: Any,
) -> KernelFit:
    """`fit_trajectories` for several recordings, each with the attributes of a `Recording`."""
    Options(**options)  # a mistake in the arguments should not wait for a pass over the data
    terms, local = resolve(terms), resolve_local(local, geometry)
    quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
    horizon = None if horizon is None else _checks.positive("horizon", horizon)
    order = None if order is None else _checks.integer("order", order, 1, 2)
    if order == 1 and VELOCITY in local:
        raise ValueError(
            f'The local term "{VELOCITY}" is the damping of an equation of second order. '
            "Leave it out, or pass order=2."
        )
    frames = Frames(recordings, geometry, noise_u, average)
    linear = all(term.linear for term in terms)
    forms = cache(lambda order, local: WeakForm(frames, order, local, linear))
    model = Model(terms, horizon or _trial_horizon(frames), quadrature, local)
    order, on_order = choose_order(forms, model, order)
    form = forms(order, local)
    forms.cache_clear()

    settings: dict[str, Any] = {
        "terms": terms,
        "local": local,
        "quadrature": quadrature,
        "order": order,
    }
    settings |= options | {"noise_u": frames.noise}
    fit = describe(solve(*gather(form, horizon=horizon, **settings), order))
    if average is not None and linear:
        # A periodic medium's response does fall away towards the wavenumber of its period, which
        # the checks would take for the work of correlated noise.
        fit = _with_findings(fit, [f for f in fit.diagnostics.findings if f.check != "noise_u"])
    if on_order or fit.diagnostics.findings:
        found = missing_terms(forms, form, replace(model, horizon=fit.horizon))
        forms.cache_clear()
        if found:  # what else explains a share of the residual only imitates those terms
            others = [f for f in fit.diagnostics.findings if f.share is None]
            fit, on_order = _with_findings(fit, [found, *others]), []

    def refit(others: Frames) -> list[Estimate]:
        batches = form.of(others).head(_REFIT_VALUES)
        models: list[dict[str, Any]] = [settings | {"horizon": fit.horizon}]
        if order == 1 and isinstance(geometry, Grid):
            laplacian = {
                "horizon": max(geometry.spacing),
                "num_basis": 1,
                "degree": 0,
                "stable": True,
            }
            models.append({"local": local, "order": order, "noise_u": frames.noise, **laplacian})
        return [solve(*gather(batches, **model), order) for model in models]

    doubts = [*doubts, *frames.doubts, *on_order, *fit.warnings]
    for message in doubts:
        warn(message)
    return replace(
        fit,
        average=None if average is None else float(average),
        warnings=tuple(doubts),
        diagnostics=replace(fit.diagnostics, frames=forecast_held_out(frames, refit)),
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
) -> WeakForm:
    """The equations that a fit would take from these recordings, to score or train on."""
    linear = all(term.linear for term in resolve(terms))
    frames = Frames(recordings, geometry, noise_u, average)
    return WeakForm(frames, order, resolve_local(local, geometry), linear)


def _with_findings(fit: KernelFit, findings: list[Finding]) -> KernelFit:
    diagnostics = replace(fit.diagnostics, findings=tuple(findings))
    return replace(fit, warnings=tuple(f.message for f in findings), diagnostics=diagnostics)


def _trial_horizon(frames: Frames) -> float:
    geometry = frames.geometry
    cells = _TRIAL_CELLS[geometry.ndim]
    if not isinstance(geometry, Grid):
        return min(cells, 4) * geometry.step
    shape = min(track.recording.u.shape[3:] for track in frames.tracks)
    room = min(points * step for points, step in zip(shape, geometry.spacing, strict=True)) / 6
    return max(min(cells * min(geometry.spacing), room), max(geometry.spacing))
