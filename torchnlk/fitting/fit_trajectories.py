"""The entry point: from recorded frames to a fitted equation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk._threads import serial_numpy
from torchnlk.assembly.sums import Model
from torchnlk.diagnostics.record import Finding
from torchnlk.fitting.from_rollout import fit_rollout
from torchnlk.fitting.from_weak_form import fit_weak_form
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry, geometry_of
from torchnlk.kernel.local import VELOCITY, centred_powers, resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.solver.options import Options
from torchnlk.trajectories.frames import FEWEST_BINS, Frames
from torchnlk.trajectories.hindcast import near
from torchnlk.trajectories.local_noise import LocalTerms
from torchnlk.trajectories.order import choose_order
from torchnlk.trajectories.recording import recordings_of, resembles_grid
from torchnlk.trajectories.rollout import without_gaps
from torchnlk.trajectories.tracks import spread
from torchnlk.trajectories.weak_form import WeakForm

METHODS = ("weak", "rollout")

_TRIAL_CELLS = {1: 32, 2: 8, 3: 3}  # the horizon at which the order is chosen, if none is given
_COVERED = 0.1  # of the points, that gaps must leave an equation for the weak form
_NOISY = 1e-3  # of the variation of u: under it, the weak form does well on a few frames
_AFFORDABLE = 2**17  # values, up to which a rollout takes seconds or a minute or two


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
    method: str | None = None,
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
        method: "weak" filters the frames into equations, and "rollout" fits them through the time
            stepper. None takes the second if they are too few, far apart or gappy for the first.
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
        method=method,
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
    method: str | None = None,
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
    method = None if method is None else _checks.choice("method", method, METHODS)
    if order == 1 and VELOCITY in local:
        raise ValueError(
            f'The local term "{VELOCITY}" is the damping of an equation of second order. '
            "Leave it out, or pass order=2."
        )
    frames = Frames(recordings, geometry, noise_u, average)
    model = Model(terms, horizon or _trial_horizon(frames), quadrature, local)
    forms = _forms(frames, model, distributed)
    covered = _covered(forms(order or 1), model.horizon)
    optional = method is None and covered >= _COVERED and not frames.too_far_apart
    if (method := method or _better_method(frames, covered)) == "rollout" and covered < _COVERED:
        forms = _forms(Frames(without_gaps(frames), geometry, None, average), model, distributed)
    order, on_order = choose_order(forms, model, order)

    settings = {"horizon": horizon, "terms": terms, "quadrature": quadrature, **options}
    found = frames.doubts | ({"order": on_order} if on_order else {})
    fit = fit_rollout(frames, forms(order), distributed, **settings) if method != "weak" else None
    # Noise that persists from frame to frame, as in a culture of cells, misleads a rollout more.
    if fit is None or (optional and fit.diagnostics.findings):
        fit = fit_weak_form(forms(order), distributed, **settings)
    else:
        # Doubts about the weak form stand only if the rollout, too, leaves more than noise.
        standing = ("sensors", "order") if fit.diagnostics.findings else ("sensors",)
        found = {check: doubt for check, doubt in found.items() if check in standing}
    findings = [Finding("axes", doubt) for doubt in doubts]
    findings += [*starmap(Finding, found.items()), *fit.diagnostics.findings]
    for finding in findings:
        warn(finding.message)
    return replace(
        fit,
        average=None if average is None else float(average),
        material=_material(frames),
        warnings=tuple(finding.message for finding in findings),
        diagnostics=replace(fit.diagnostics, findings=tuple(findings)),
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


def _forms(frames: Frames, model: Model, distributed: bool) -> Callable[[int], WeakForm]:
    """The weak form of each order."""
    local = LocalTerms(model.local, centred_powers(model.local), float(frames.mean.mean()))
    linear = all(term.linear for term in model.terms)
    return cache(lambda order: WeakForm(frames, order, local, linear, model.horizon, distributed))


def _covered(form: WeakForm, horizon: float) -> float:
    """The share of the points that gaps leave an equation."""
    if not any(track.gaps for track in form.frames.tracks):
        return 1.0
    if (known := form.sample(1).known) is None:
        return 1.0
    fields = spread(list(known[:, 0].numpy()), 8)
    return 1 - float(np.mean([near(~field, form.frames.geometry, horizon) for field in fields]))


def _better_method(frames: Frames, covered: float) -> str:
    few = max(len(track.frames) for track in frames.tracks) < FEWEST_BINS
    noisy = frames.deviation > _NOISY * math.sqrt(frames.spectrum.power[1:].sum())
    values = sum(math.prod(recording.u.shape) for recording in frames.recordings)
    wanted = frames.too_far_apart or (few and noisy) or covered < _COVERED
    return "rollout" if wanted and (values <= _AFFORDABLE or not covered) else "weak"


def _material(frames: Frames) -> Tensor | None:
    """(*points) if all runs share it, and else (runs, *points), as far as they have one shape."""
    own = [frames.material(recording, slice(None)) for recording in frames.recordings]
    given = [material[:, 0] for material in own if material is not None]
    if not given:
        return None
    if any(material.shape[1:] != given[0].shape[1:] for material in given):
        return given[0][:0]
    material = torch.cat(given)
    return material[0].clone() if (material == material[0]).all() else material


def _trial_horizon(frames: Frames) -> float:
    cells = _TRIAL_CELLS[frames.geometry.ndim]
    if not frames.steps:
        return min(cells, 4) * frames.geometry.step
    room = min(np.multiply(r.u.shape[3:], frames.steps).min() for r in frames.recordings) / 6
    return max(min(cells * min(frames.steps), room), *frames.steps)
