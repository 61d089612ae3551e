"""The noise in frames, from the directions in time that the signal does not reach.

Over a window of frames, the time series of a resolved u span few dimensions, however rough u is in
space. So do those of its shortest waves, however coarse the frames. Noise fills every dimension.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchnlk.trajectories.tracks import Track, spread

_FRAMES = 32  # in a window
_WINDOWS = 8
_DEVIATIONS = 3.0  # by which two estimates may differ and still be of the same noise
_DIFFERENT = 1.3  # the ratio past which two powers are not alike, however precise they are
_LEAK = 1e-3  # up to this share of the variation of u may be signal that reaches every direction
_ROUND_OFF = 1e-12
_MODES = 4  # directions in time that the shortest waves of a signal may fill
_WIDTH = 4.0  # in steps, of the Gaussian that orders modes: the widest that round-off allows


@dataclass(frozen=True)
class Noise:
    """What was found in the frames.

    Attributes:
        deviations: (channels,), 0 for exact frames.
        blurred: it is correlated in space.
        coloured: about its deviation if it is correlated in time, and else 0.
        peak: its power at its loudest frequencies, over that of white noise of its variance.
        offsets: the deviation of a fixed offset at each point, in units of `deviations` or of 1.
    """

    deviations: np.ndarray
    blurred: bool = False
    coloured: float = 0.0
    peak: float = 1.0
    offsets: float = 0.0


class _Floor(NamedTuple):
    """The lowest power among the directions in time."""

    power: float
    level: int  # the directions that share it
    values: float  # behind it
    wide: float  # the power of the lower half of many directions if that is about level, or 0


def white_noise(tracks: Sequence[Track]) -> Noise:
    """The part of the noise that is independent from frame to frame."""
    channels = range(tracks[0].sample.shape[1])
    deviations, blurred = zip(*(_white_in(tracks, channel) for channel in channels), strict=True)
    return Noise(np.array(deviations), any(blurred))


def with_slow_noise(noise: Noise, white: float, track: Track) -> Noise:
    """Add what the noise of variance `white` leaves out: correlation in time, and fixed offsets.

    Either is told from signal in that the shortest waves hold as much of it as the next shortest,
    and far less than u has in all. The track's sample is in units of the noise of each channel.
    """
    shorter, short = short_waves(track, 1), short_waves(track, 0)
    if min(short.shape) < 2 * _MODES or noise.blurred:
        return noise
    variation = np.nanvar(track.sample)

    def is_noise(first: float, second: float, least: float, flat: float) -> bool:
        sized = max(least, _LEAK**4 * variation) < first < variation / 4
        return bool(sized and first / flat < second < first * flat)

    if len(short) >= _FRAMES:  # frames that are far enough apart have independent noise
        apart = spread(range(len(short)), _FRAMES // 2)
        first, second = (np.median(_powers(band[apart])) for band in (short, shorter))
        if is_noise(first, second, _DIFFERENT * white, _DIFFERENT):
            sample = noise_sample(track, first)
            white, loudest = sample.var(0).mean(), np.sort(_powers(sample[: _MODES * _FRAMES]))
            noise = replace(noise, coloured=math.sqrt(first), peak=max(loudest[-_MODES] / white, 1))
    # Offsets are few to measure, and to allow for them in vain costs little.
    (first, gain), (second, _) = _unexplained_mean(short), _unexplained_mean(shorter)
    first, second = first - gain * white, second - gain * white
    fixed = is_noise(first, second, gain * white, _DIFFERENT**3)
    return replace(noise, offsets=math.sqrt(first) if fixed else 0.0)


def noise_sample(track: Track, variance: float) -> np.ndarray:
    """(times, series): the shortest waves, as a sample of noise of about that variance.

    Of their few loudest directions in time, those that hold signal are turned down to the next.
    """
    shorter, short = short_waves(track, 1), short_waves(track, 0)
    if min(short.shape) <= _MODES:
        return short
    left, sizes, right = np.linalg.svd(short, full_matrices=False)
    powers = np.square(sizes[:_MODES]) / len(short.T)
    signal = np.square(left[:, :_MODES].T @ shorter).mean(1) > _DIFFERENT**2 * powers
    signal |= (powers > len(short) * variance) | (short.var() > np.nanvar(track.sample) / 4)
    sizes[:_MODES][signal] = sizes[[*signal, False].index(False)]
    return left * sizes @ right


def is_rounding(track: Track, deviation: float) -> bool:
    """Whether the sample's values lie on a ladder whose rungs account for that deviation."""
    rungs = np.diff(np.unique(track.sample[:, 0][np.isfinite(track.sample[:, 0])]))
    return bool(np.median(rungs) > deviation)


def short_waves(track: Track, quarter: int = 0, channel: int | slice = slice(None)) -> np.ndarray:
    """(times, series): amplitudes of the roughest quarter of the patches' modes, or a later one."""
    series = []
    for patch, points in enumerate(track.positions):
        values = track.sample[:, channel, patch]
        seen = np.isfinite(values).reshape(-1, len(points)).all(0)
        if seen.sum() >= 2 * _MODES:
            modes = np.array_split(_modes(points[seen]), 4, axis=1)[quarter]
            series.append((values[..., seen] @ modes).reshape(len(values), -1))
    return np.hstack([np.zeros((len(track.frames), 0)), *series])


def quiet_directions(series: np.ndarray) -> np.ndarray:
    """Orthonormal filters (times − 1, times) of zero sum, from the one that passes least."""
    zero_sum = np.linalg.svd(np.ones((len(series), 1)))[0][:, 1:]
    root = np.asarray(np.linalg.qr(series.T @ zero_sum, "r")).T
    return (zero_sum @ np.linalg.svd(root)[0][:, ::-1]).T


def _modes(points: np.ndarray) -> np.ndarray:
    """Orthonormal fields (points, modes) on any points, from the roughest to the smoothest."""
    squares = np.square(points[:, None] - points).sum(2)
    step = np.median(np.partition(squares, 1)[:, 1]) or 1.0
    centre = np.eye(len(points)) - 1 / len(points)  # so that the last mode is exactly constant
    return np.linalg.eigh(centre @ np.exp(-squares / (_WIDTH**2 * step)) @ centre + len(points))[1]


def _white_in(tracks: Sequence[Track], channel: int) -> tuple[float, bool]:
    """The deviation in one channel, and whether the noise is correlated in space."""
    track = max(tracks, key=lambda track: np.isfinite(track.sample).sum())
    series = track.sample[:, channel].reshape(len(track.frames), -1)
    series = series[:, np.isfinite(series).any(0)]
    even = bool(np.ptp(steps := np.diff(track.t)) < 1e-9 * steps[0])
    whole, short = _floor(series, even), _floor(short_waves(track, 0, channel), even)
    chance = np.exp(_DEVIATIONS * np.sqrt(2 / max(min(whole.values, short.values), 1)))
    power, level, blurred = whole.power, whole.level, False
    if whole.power > chance * short.power:  # signal reaches every direction, or noise is blurred
        power, level = (whole.wide, _FRAMES) if whole.wide else (short.power, short.level)
        blurred = whole.wide > _DIFFERENT * short.power
    size = np.nanmax(np.abs(series), initial=0.0)
    variation = np.nanmax(np.fmax.reduce(series) - np.fmin.reduce(series), initial=0.0)
    # Signal that leaks differs from direction to direction, and noise does not.
    least = max(
        _ROUND_OFF * size, _LEAK * variation * (level < max(min(len(series), _FRAMES) // 4, 2))
    )
    found = least**2 < power < np.inf
    return (float(np.sqrt(power)), blurred) if found else (0.0, False)


def _floor(series: np.ndarray, even: bool) -> _Floor:
    """That of series (times, count).

    At `even` steps all windows have the same directions, which a few points alone do not show.
    """
    frames = min(len(series), _FRAMES)

    def windows() -> list[np.ndarray]:
        starts = spread(range(0, len(series) - frames + 1, frames), _WINDOWS)
        parts = (series[start : start + frames] for start in starts)
        return [part[:, np.isfinite(part).all(0)] for part in parts]

    while frames > _MODES and 10 * max(w.shape[1] for w in windows()) < series.shape[1]:
        frames //= 2
    pooled = [np.hstack(windows())] if even else windows()
    usable = [window for window in pooled if window.shape[1] >= 2 * _MODES]
    if not usable:
        return _Floor(np.inf, 0, 0.0, 0.0)
    counts = [window.shape[1] for window in usable]
    powers, count = np.average([_powers(window) for window in usable], 0, counts), sum(counts)
    so_far = np.arange(1, len(powers))
    allowed = np.exp(_DEVIATIONS * np.sqrt((2 + 2 / so_far) / count) + 0.05)
    level = 1 + int(np.cumprod(powers[1:] <= allowed * np.cumsum(powers)[:-1] / so_far).sum())
    # Directions that come from few series let a little of the loud ones through.
    kept = max(1 - (len(powers) - level) / (np.mean(counts) / 2), 1 / 2)
    lowest, low = (part.mean() for part in np.array_split(powers[: max(len(powers) // 2, 2)], 2))
    wide = (lowest + low) / 2 * (frames >= _FRAMES / 2 and low < _DIFFERENT * lowest)
    return _Floor(float(kept * powers[:level].mean()), level, level * count, float(wide))


def _powers(series: np.ndarray) -> np.ndarray:
    """(times − 1,): the power of each half of the series along the other's quiet directions."""
    half = np.arange(series.shape[1]) * 8 // min(series.shape[1], 256) % 2 == 0
    first, second = series[:, half] - series[0, half], series[:, ~half] - series[0, ~half]
    along = np.hstack([quiet_directions(first) @ second, quiet_directions(second) @ first])
    return np.square(along).mean(1)


def _unexplained_mean(series: np.ndarray) -> tuple[float, float]:
    """The power of the means in time that the change does not predict, and white noise's gain."""
    count = min(len(series), _FRAMES)
    mean = np.eye(count)[:, np.arange(len(series)) * count // len(series)]
    mean /= mean.sum(1, keepdims=True)
    loudest = quiet_directions(mean @ series)[-_MODES:] @ mean
    weights = np.linalg.lstsq((loudest @ series).T, series.mean(0))[0]
    left = 1 / len(series) - weights @ loudest
    return float(np.square(left @ series).mean()), float(left @ left)
