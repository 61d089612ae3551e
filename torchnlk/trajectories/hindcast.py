"""A forecast of frames that its fit has not seen, for the report."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy
import torch

from torchnlk.assembly.batch import Geometry
from torchnlk.geometry.grid import Grid
from torchnlk.solver.closed_form import Estimate
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.preview import ForecastPreview
from torchnlk.trajectories.recording import FEWEST_FRAMES, frame_size
from torchnlk.trajectories.rough_run import Load, RoughRun
from torchnlk.trajectories.spectrum import Spectrum, binned
from torchnlk.trajectories.tracks import BLOCK, parts, spread

_HELD = 0.3  # the share of a single run that is held out, at its end
_SHOWN = (5, 400)  # frames and points
_FEWEST_HELD = 8  # frames that must fit in a block of memory


def forecast_held_out(
    frames: Frames, refit: Callable[[Frames], list[Estimate]]
) -> ForecastPreview | None:
    """Forecast the last run, or the end of a single one. None if the frames are too few or large.

    `refit` fits the model to the other frames, and perhaps plain diffusion as well.
    """
    track = frames.tracks[-1]
    run = slice(track.runs.stop - 1, track.runs.stop)
    if frames.runs > 1:
        start, rest = 0, replace(track, runs=slice(track.runs.start, run.start))
        label = f"run {track.first + run.start - track.runs.start}"
    else:
        start = int((1 - _HELD) * (len(track.frames) - 1e-9))
        rest = replace(track, frames=track.frames[: start + 1])
        label = f"the frames after t = {track.t[start]:.6g}"
    others = copy.copy(frames)
    usable = rest.runs.stop > rest.runs.start and len(rest.frames) >= FEWEST_FRAMES
    others.tracks = frames.tracks[:-1] + [rest] * usable
    fitting = BLOCK // frame_size(track.recording)
    if not others.tracks or start >= len(track.frames) - 1 or fitting < _FEWEST_HELD:
        return None

    # The start is smoothed with the frames around it, which also give its velocity.
    _, window, per_bin = next(w for w in frames.windows(held=True) if w[0] is track)
    length = min(window.stop - window.start, fitting)
    first = max(start - length // 4, 0)
    window = slice(first, min(first + length, len(track.frames)))
    t, start = track.t[window], max(start - first, length // 8)
    _, us, gs = zip(*frames.read(track, window, run, np.ones(len(t))), strict=True)
    u, g = np.concatenate(us), None if gs[0] is None else np.concatenate(gs)
    if frames.average:
        u, g = frames.average(u), None if g is None else frames.average(g)
    try:
        estimates = refit(others)
    except ValueError:  # the other frames alone may hold too little
        return None
    moving = ~_near(np.isnan(u).any((0, 1, 2)), frames.geometry, estimates[0].basis.horizon)
    force = None if g is None else scipy.interpolate.CubicSpline(t, np.nan_to_num(g))
    moving &= g is None or ~np.isnan(g).any((0, 1, 2))
    smooth = _smoothed(frames.spectrum, t, np.nan_to_num(u), per_bin)
    runs: list[RoughRun] = []
    for estimate in estimates:
        runs.append(RoughRun(estimate, *smooth, force, moving))
        moving = runs[0].moving  # so that the models are compared on the same points

    rate = max(frames.strong.rate(0.95, t[-1] - t[0]), 1 / (t[-1] - t[0]))
    steps, spans = zip(*(run.reach(t[start], rate) for run in runs), strict=True)
    shown = spread(range(start, np.searchsorted(t, t[start] + min(spans), "right")), _SHOWN[0])
    if len(shown) < 2 or not moving.any():
        return None
    forecasts = [run.frames(t[shown], step) for run, step in zip(runs, steps, strict=True)]
    noise = frames.noise * np.sqrt(frames.gain)
    label += ", which this forecast's fit did not see"
    return _preview(t[shown], u[shown, 0], forecasts, moving, noise, frames.geometry, label)


def _smoothed(spectrum: Spectrum, t: np.ndarray, u: np.ndarray, per_bin: int) -> tuple[Load, Load]:
    """The expected u and u_t at any time, given the frames."""
    bins, fine = parts(len(t), per_bin), np.linspace(t[0], t[-1], 4 * len(t) // per_bin + 4)
    modes = spectrum.modes(np.r_[t, fine], 1)[0] / spectrum.noise
    left, strengths, right = np.linalg.svd(binned(modes[0, : len(t)], bins), full_matrices=False)
    weights = modes[:, len(t) :] @ right.T * (strengths / (strengths**2 + 1)) @ left.T
    sums = binned(u.reshape(len(t), -1), bins)

    def load(spline: "scipy.interpolate.CubicSpline") -> Load:
        return lru_cache(2)(lambda time: (spline(time) @ sums).reshape(u.shape[1:]))

    return load(scipy.interpolate.CubicSpline(fine, weights[0])), load(
        scipy.interpolate.CubicSpline(fine, weights[1])
    )


def _near(gaps: np.ndarray, geometry: Geometry, horizon: float) -> np.ndarray:
    """The points that a gap is within reach of, which then follow the frames."""
    if not gaps.any():
        return gaps
    if isinstance(geometry, Grid):
        size = [2 * (int(horizon / step) + 3) + 1 for step in geometry.spacing]
        return scipy.ndimage.maximum_filter(gaps, size, mode="wrap")
    return scipy.spatial.cKDTree(geometry.points[gaps]).query(geometry.points)[0] <= horizon


def _preview(
    t: np.ndarray,
    measured: np.ndarray,
    forecasts: list[np.ndarray],
    moving: np.ndarray,
    noise: float,
    geometry: Geometry,
    label: str,
) -> ForecastPreview:
    seen = measured[:, :, moving]
    variation = np.sqrt(seen.var(2).mean(1)).clip(min=np.finfo(float).tiny)

    def error(guess: np.ndarray) -> torch.Tensor:
        with np.errstate(over="ignore", invalid="ignore"):  # a forecast may blow up
            misfit = np.sqrt(np.square(guess[:, :, moving] - seen).mean((1, 2)))
            return torch.tensor(misfit / variation)

    predicted = np.where(np.isnan(measured), np.nan, forecasts[0])
    channel = int(seen.var((0, 2)).argmax())
    x, line = _line(np.nan_to_num(measured[:, channel]).var(0), geometry)
    return ForecastPreview(
        t=torch.tensor(t - t[0]),
        x=torch.tensor(x),
        measured=torch.tensor(measured[:, channel].reshape(len(t), -1)[:, line]),
        forecast=torch.tensor(predicted[:, channel].reshape(len(t), -1)[:, line]),
        error=error(predicted),
        unchanged=error(predicted[:1]),
        noise=float(noise / variation.mean()),
        label=label,
        diffusion=error(forecasts[1]) if forecasts[1:] else None,
    )


def _line(change: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Positions along a line through the point of most change, and their flat indices."""
    peak = int(change.argmax())
    if isinstance(geometry, Grid):
        along = np.array(spread(range(change.shape[-1]), _SHOWN[1]))
        return along * geometry.spacing[-1], peak - peak % change.shape[-1] + along
    points = geometry.points
    off = np.linalg.norm((points - points[peak])[:, 1:], axis=1)
    near = np.argsort(off, kind="stable")[: round(len(points) ** (1 / geometry.ndim))]
    line = np.array(spread(near[np.argsort(points[near, 0])].tolist(), _SHOWN[1]))
    return points[line, 0], line
