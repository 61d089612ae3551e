"""A forecast of frames that its fit has not seen, for the report."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import torch

from torchnlk.geometry.core import Geometry
from torchnlk.operator.core import Operator
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.preview import ForecastPreview
from torchnlk.trajectories.recording import FEWEST_FRAMES
from torchnlk.trajectories.spectrum import binned
from torchnlk.trajectories.tracks import BLOCK, Track, parts, spread
from torchnlk.wave.equation import Equation, Load

SHOWN_FRAMES = 5

_HELD = 0.3  # the share of a single run that is held out, at its end
_SHOWN_POINTS = 400
_FEWEST_HELD = 8  # frames that must fit in a block of memory
_STEPS = 240  # at most, or the forecast would often take longer than the fit
_TURN = 0.5  # radians by which the data's fastest wave advances in a step


@torch.no_grad()
def forecast_held_out(
    frames: Frames, order: int, refit: Callable[[list[Track]], list[Operator]]
) -> ForecastPreview | None:
    """Forecast the last run, or the end of a single one. None if the frames are too few or large.

    `refit` fits the model to the other frames, and perhaps plain diffusion as well.
    """
    track = frames.tracks[-1]
    run, fitting = slice(track.runs.stop - 1, track.runs.stop), BLOCK // track.recording.frame_size
    if frames.runs > 1:
        start, rest = 0, replace(track, runs=slice(track.runs.start, run.start))
        label = f"run {track.first + run.start - track.runs.start}"
    else:
        start = int((1 - _HELD) * (len(track.frames) - 1e-9))
        rest = replace(track, frames=track.frames[: start + 1], sample=track.sample[: start + 1])
        label = f"the frames after t = {track.t[start]:.6g}"
    usable = rest.runs.stop > rest.runs.start and len(rest.frames) >= FEWEST_FRAMES
    others = frames.tracks[:-1] + [rest] * usable
    if not others or start >= len(track.frames) - 1 or fitting < _FEWEST_HELD:
        return None
    try:
        operators = refit(others)
    except ValueError:  # the other frames alone may hold too little
        return None

    # The start is smoothed with the frames around it, which also give its velocity.
    _, window, per_bin = next(frames.windows([track], whole=True))
    length = min(window.stop - window.start, fitting)
    first = max(start - length // 4, 0)
    window = slice(first, min(first + length, len(track.frames)))
    t, start = track.t[window], max(start - first, length // 8)
    _, us, gs = zip(*frames.read(track, window, run, np.ones(len(t))), strict=True)
    u, g = np.concatenate(us), None if gs[0] is None else np.concatenate(gs)
    if frames.average:
        u, g = frames.average(u), None if g is None else frames.average(g)
    moving = ~near(np.isnan(u).any((0, 1, 2)), frames.geometry, operators[0].basis.horizon)
    moving &= g is None or ~np.isnan(g).any((0, 1, 2))
    force = None if g is None else spline(t, np.nan_to_num(g))
    smooth, velocity = _smoothed(frames, t, u, per_bin)
    equations, where = [], torch.from_numpy(moving)
    for operator in operators:
        operator = replace(operator, material=frames.material(track.recording, run))
        equations.append(Equation(operator, order, moving.shape, where, force, smooth))
        where = equations[0].moving  # so that the models are compared on the same points

    rate = max(frames.strong.rate(0.95, t[-1] - t[0]), 1 / (t[-1] - t[0]))
    state = smooth(t[start]), velocity(t[start])
    steps = [min(_TURN / rate, own.longest_step(state[0], t[start])) for own in equations]
    end = np.searchsorted(t, t[start] + _STEPS * min(steps), "right")
    if len(shown := spread(range(start, end), SHOWN_FRAMES)) < 2 or not where.any():
        return None
    forecasts = [
        equation.run(*state, t[shown], step)[0, :, 0].numpy()
        for equation, step in zip(equations, steps, strict=True)
    ]
    label += ", which this forecast's fit did not see"
    noise = frames.deviation * math.sqrt(frames.gain)
    return preview(t[shown], u[shown, 0], forecasts, where.numpy(), frames.geometry, noise, label)


def spline(t: np.ndarray, values: np.ndarray) -> Load:
    """The function of time that passes through these frames."""
    interpolant = scipy.interpolate.CubicSpline(t, values)
    return lambda time: torch.from_numpy(interpolant(time))


def _smoothed(frames: Frames, t: np.ndarray, u: np.ndarray, per_bin: int) -> tuple[Load, Load]:
    """The expected u and u_t at any time, given the frames."""
    bins, fine = parts(len(t), per_bin), np.linspace(t[0], t[-1], 4 * len(t) // per_bin + 4)
    modes = frames.spectrum.modes(np.r_[t, fine], 1)[0] / frames.spectrum.noise
    left, strengths, right = np.linalg.svd(binned(modes[0, : len(t)], bins), full_matrices=False)
    weights = modes[:, len(t) :] @ right.T * (strengths / (strengths**2 + 1)) @ left.T
    sums = torch.from_numpy(binned(np.nan_to_num(u - frames.mean).reshape(len(t), -1), bins))
    value, slope, mean = (
        spline(fine, weights[0]),
        spline(fine, weights[1]),
        torch.tensor(frames.mean),
    )
    return (
        lambda time: (value(time) @ sums).view(u.shape[1:]) + mean,
        lambda time: (slope(time) @ sums).view(u.shape[1:]),
    )


def near(gaps: np.ndarray, geometry: Geometry, horizon: float) -> np.ndarray:
    """The points that a gap is within reach of."""
    if not gaps.any():
        return gaps
    points, reach = geometry.positions(gaps.shape), horizon + 3 * geometry.step
    tree = scipy.spatial.cKDTree(points[gaps.ravel()])
    return (tree.query(points, distance_upper_bound=reach)[0] < reach).reshape(gaps.shape)


def preview(
    t: np.ndarray,
    measured: np.ndarray,
    forecasts: list[np.ndarray],
    moving: np.ndarray,
    geometry: Geometry,
    noise: float,
    label: str,
) -> ForecastPreview:
    """What is kept of forecasts (times, channels, *points), with their errors where u moves."""
    seen = measured[:, :, moving]
    variation = math.sqrt(np.nanvar(seen, axis=2).mean()) or 1.0

    def error(guess: np.ndarray) -> torch.Tensor:
        with np.errstate(over="ignore", invalid="ignore"):  # a forecast may blow up
            squares = np.where(np.isnan(seen), 0.0, np.square(guess[:, :, moving] - seen))
            misfit = np.sqrt(squares.sum((1, 2)) / np.isfinite(seen).sum((1, 2)))
            return torch.tensor(np.where(np.isnan(misfit), np.inf, misfit / variation))

    predicted = forecasts[0]
    channel = int(np.nanvar(seen, axis=(0, 2)).argmax())
    x, line = _line(np.nan_to_num(measured[:, channel]).var(0), geometry)
    return ForecastPreview(
        t=torch.tensor(t - t[0]),
        x=torch.tensor(x),
        measured=torch.tensor(measured[:, channel].reshape(len(t), -1)[:, line]),
        forecast=torch.tensor(predicted[:, channel].reshape(len(t), -1)[:, line]),
        error=error(predicted),
        unchanged=error(predicted[:1]),
        noise=noise / variation,
        label=label,
        diffusion=error(forecasts[1]) if forecasts[1:] else None,
    )


def _line(change: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Positions along a line through the point of most change, and their flat indices."""
    points = geometry.positions(change.shape)
    off = np.linalg.norm((points - points[change.argmax()])[:, :-1], axis=1)
    count = change.shape[-1] if change.ndim > 1 else round(len(points) ** (1 / geometry.ndim))
    near = np.argsort(off, kind="stable")[:count]
    line = np.array(spread(near[np.argsort(points[near, -1])].tolist(), _SHOWN_POINTS))
    return points[line, -1], line
