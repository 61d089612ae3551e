"""A forecast of frames that its fit has not seen, for the report."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from torchnlk._errors import KernelWarning
from torchnlk.fitting.forecast import forecast
from torchnlk.fitting.trajectories.frames import Frames
from torchnlk.fitting.trajectories.preview import ForecastPreview
from torchnlk.fitting.trajectories.recording import FEWEST_FRAMES, frame_size
from torchnlk.fitting.trajectories.spectrum import Spectrum, binned
from torchnlk.fitting.trajectories.tracks import BLOCK, parts, spread
from torchnlk.geometry.grid import Grid
from torchnlk.rkhs.batch import Geometry

_HELD = 0.3  # the share of a single run that is held out, at its end
_SHOWN = (5, 400)  # frames and points
_FEWEST_HELD = 8  # frames that must fit in a block of memory
_TURN = 0.5  # radians by which u may advance between the times at which the collar is given
_TOLERANCE = 1e-4  # of the forecast, which is only drawn


def forecast_held_out(frames: Frames, refit: Callable[[Frames], Any]) -> ForecastPreview | None:
    """Forecast the last run, or the end of a single one. `refit` fits the other frames."""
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
    with warnings.catch_warnings(action="ignore", category=KernelWarning):
        try:
            fit = refit(others)
        except ValueError:  # the other frames alone may hold too little
            return None
        shown = spread(range(start, len(t)), _SHOWN[0])
        made = _forecast(fit, frames, t, u, g, shown, per_bin)
    if made is None:
        return None
    noise = frames.noise * np.sqrt(frames.gain)
    label += ", which this forecast's fit did not see"
    return _preview(t[shown], u[shown, 0], *made, noise, frames.geometry, label)


def _forecast(
    fit: Any, frames: Frames, t: np.ndarray, u: np.ndarray, g: Any, shown: list[int], per_bin: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The forecast (shown, channels, *points), and the points that it moves."""
    geometry = frames.geometry
    held = _near(np.isnan(u).any((0, 1, 2)), geometry, fit.horizon)
    if g is not None:
        held |= np.isnan(g).any((0, 1, 2))
    moving = ~held
    if isinstance(geometry, Grid) and geometry.boundary == "valid":
        reach = fit.layer().reach(geometry.spacing)
        inner = tuple(slice(m, -m) for m in reach)
        moving = np.zeros_like(held)
        moving[inner] = ~held[inner]
    if not moving.any():
        return None
    turns = frames.strong.rate(0.95, t[-1] - t[0]) * (t[shown[-1]] - t[shown[0]])
    each = int(np.clip(np.ceil(turns / _TURN / (len(shown) - 1)), 2, 64))
    times = np.interp(np.arange((len(shown) - 1) * each + 1) / each, range(len(shown)), t[shown])
    values, velocities = _smoother(frames.spectrum, t, times, per_bin)
    u = np.nan_to_num(u)
    smooth = np.tensordot(values, u, 1)
    states = forecast(
        fit,
        smooth[0],
        times,
        v0=np.tensordot(velocities[0], u, 1) if fit.order == 2 else None,
        g=None if g is None else CubicSpline(t, np.nan_to_num(g))(times),
        collar=None if moving.all() else smooth,
        held=held if held.any() else None,
        tolerance=_TOLERANCE,
    )
    return states[::each, 0].numpy(), moving


def _smoother(spectrum: Spectrum, t: np.ndarray, times: np.ndarray, per_bin: int) -> np.ndarray:
    """(2, times, frames) the weights that give the expected u and u_t at `times` from frames."""
    bins = parts(len(t), per_bin)
    modes = spectrum.modes(np.r_[t, times, t[-1]], 1)[0] / spectrum.noise
    left, strengths, right = np.linalg.svd(binned(modes[0, : len(t)], bins), full_matrices=False)
    weights = modes[:, len(t) : -1] @ right.T * (strengths / (strengths**2 + 1)) @ left.T
    counts = np.array([part.stop - part.start for part in bins])
    return (weights / np.sqrt(counts)).repeat(counts, -1)


def _near(gaps: np.ndarray, geometry: Geometry, horizon: float) -> np.ndarray:
    """The points that a gap is within reach of, which then follow the frames."""
    if not gaps.any():
        return gaps
    if isinstance(geometry, Grid):
        size = [2 * (int(horizon / step) + 3) + 1 for step in geometry.spacing]
        return ndimage.maximum_filter(gaps, size, mode="wrap")
    return cKDTree(geometry.points[gaps]).query(geometry.points)[0] <= horizon


def _preview(
    t: np.ndarray,
    measured: np.ndarray,
    predicted: np.ndarray,
    moving: np.ndarray,
    noise: float,
    geometry: Geometry,
    label: str,
) -> ForecastPreview:
    seen = measured[:, :, moving]
    variation = np.sqrt(seen.var(2).mean(1)).clip(min=np.finfo(float).tiny)

    def error(guess: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):  # a forecast may blow up
            return np.sqrt(np.square(guess[:, :, moving] - seen).mean((1, 2))) / variation

    predicted = np.where(np.isnan(measured), np.nan, predicted)
    channel = int(seen.var((0, 2)).argmax())
    x, line = _line(np.nan_to_num(measured[:, channel]).var(0), geometry)
    arrays = (
        t - t[0],
        x,
        *(frames[:, channel].reshape(len(t), -1)[:, line] for frames in (measured, predicted)),
        error(predicted),
        error(predicted[:1]),
    )
    tensors: Any = map(torch.tensor, arrays)
    return ForecastPreview(*tensors, noise=float(noise / variation.mean()), label=label)  # type: ignore[misc]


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
