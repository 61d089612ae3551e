"""The deviation of the noise in frames, from the top of their spectrum in time.

Rough u has no power there, and neither has any u whose frames resolve it. Where frames are few or
coarse, some signal does reach it, but seldom at every wavenumber as white noise does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchnlk.trajectories.recording import frame_size
from torchnlk.trajectories.smoothing import taper
from torchnlk.trajectories.spectrum import Spectrum
from torchnlk.trajectories.tracks import BLOCK, Track, parts, spread

_FRAMES = (6, 40)  # the fewest and the most in a window
# Each third of the filters stops the frequencies up to such a share of Nyquist's. The first is a
# little over three frames a period.
_TOPS = (0.72, 0.4, 0.1)
_BANDS = 8  # of wavenumbers
_DEVIATIONS = 3.0  # by which two estimates may differ and still be of the same white noise
_LEAK = 1e-3  # up to this share of the variation of u may be signal that passes every filter
_ROUND_OFF = 1e-12
_QUIETER = 0.25  # a ratio of two filters' powers that chance does not give
_COLOURED = 1.5  # noise with this many times the variance of its quietest band is not white
_FLAT = 0.2  # the log of the ratio within which a spectrum in time is flat


@dataclass(frozen=True)
class Noise:
    """The noise in frames, taken to be independent from one to the next.

    Attributes:
        deviations: (channels,), 0 for exact frames.
        correlation: at the lags 0, 1, ... of each axis of a grid, or None if it is white.
        rising: something that is white in space grows towards low frequencies, as noise would if
            it were correlated in time. Rough u at coarse steps does so too.
    """

    deviations: np.ndarray
    correlation: tuple[np.ndarray, ...] | None
    rising: bool = False


def measure_noise(tracks: Sequence[Track], on_grid: bool) -> Noise:
    """Find the noise in u."""
    fields, variation, size = [], 0.0, 0.0
    for t, u in _sampled(tracks, _window(tracks)):
        change = u - u[0]
        fields.append(
            np.tensordot(_high_pass(tuple(((t - t[0]) / (t[-1] - t[0])).round(12))), change, 1)
        )
        variation = max(variation, np.fmax.reduce(np.abs(change), None, initial=0.0))
        size = max(size, np.fmax.reduce(np.abs(u), None, initial=0.0))
    power, count = np.sum([_by_wavenumber(field, on_grid) for field in fields], 0)
    floors = [_floor(*channel) for channel in zip(power, count, strict=True)]
    variances, level = np.array(floors).T
    if _is_correlated(power.sum(0), count.sum(0), variances.mean()):
        alike = np.concatenate([f for f in fields if f.shape[2:] == fields[0].shape[2:]], 1)
        if (variances := power.sum((1, 2)) / count.sum((1, 2))).min() > (_ROUND_OFF * size) ** 2:
            return Noise(np.sqrt(variances), _correlation(alike))
    # Signal that leaks differs from filter to filter, and noise does not.
    least = np.maximum(_ROUND_OFF * size, _LEAK * variation * (1 - level))
    return Noise(
        np.sqrt(variances) * (variances > least**2), None, _is_rising(power.sum(0), count.sum(0))
    )


def _window(tracks: Sequence[Track]) -> int:
    """As many frames as there are, fit in memory, and leave some series without a gap."""
    track = max(tracks, key=lambda track: len(track.frames))
    frames = int(np.clip(4 * BLOCK // frame_size(track.recording), *_FRAMES))
    missing = np.isnan(track.sample)
    missing = missing[:, ~missing.all(0)]
    while frames > _FRAMES[0] and missing.size:
        starts = [part.start for part in parts(len(missing), frames)]
        if np.logical_or.reduceat(missing, starts).mean() < 0.9:
            break
        frames = max(frames * 3 // 4, _FRAMES[0])
    return min(frames, len(track.frames))


def _sampled(tracks: Sequence[Track], frames: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The times and values of windows from all over the tracks."""
    windows = [
        (track, slice(start, start + frames), runs)
        for track in tracks
        for runs in track.blocks(frames)
        for start in range(len(track.frames) % frames, len(track.frames), frames)
    ]
    track, _, runs = windows[0]
    size = frames * (runs.stop - runs.start) * frame_size(track.recording)
    for track, part, runs in spread(windows[::-1], int(np.clip(BLOCK // size, 1, 16))):
        yield track.t[part], track.recording.read("u", track.frames[part], runs)


@lru_cache(4)
def _high_pass(times: tuple[float, ...]) -> np.ndarray:
    """Orthonormal filters (filters, times), from the one that passes least of a resolved signal."""
    t = np.array(times)
    short = len(t) < 2 * _FRAMES[0]  # too short to stop a wide band, so it stops a narrow one well
    # The filters act on differences from the first frame, so they must sum to 0 exactly.
    rest, filters = np.linalg.svd(np.ones((len(t), 1)))[0][:, 1:], []
    for top in _TOPS[-1:] if short else _TOPS:
        flat = Spectrum.flat(t, top)
        (modes,), band_of = flat.modes(t)
        modes = modes[:, -flat.high[band_of].real * (t[1] - t[0]) <= np.pi * top]
        rest = rest @ np.linalg.svd(rest.T @ modes)[0][:, ::-1]
        count = max(2, len(t) // (2 if short else 2 * len(_TOPS)))
        filters.append(rest[:, :count])
        rest = rest[:, count:]
    return np.hstack(filters).T


def _by_wavenumber(fields: np.ndarray, on_grid: bool) -> tuple[np.ndarray, np.ndarray]:
    """Sums of squares and their degrees of freedom, both (channels, filters, bands)."""
    fields = np.moveaxis(fields, 2, 0)
    if on_grid:
        fields = np.moveaxis(fields, 3 + int(np.argmax(fields.shape[3:])), -1)
    fields = fields.reshape(*fields.shape[:2], -1, fields.shape[-1])
    present, points = ~np.isnan(fields), fields.shape[-1]
    fields, count = np.where(present, fields, 0.0), present.sum((2, 3))[..., None]
    if not on_grid or points < 2 * _BANDS:
        return np.square(fields).sum((2, 3))[..., None] * np.eye(_BANDS)[0], count * np.eye(_BANDS)[
            0
        ]
    power = np.square(np.abs(np.fft.rfft(fields * taper(points)))).sum(2)
    power /= np.maximum((present * taper(points) ** 2).sum((2, 3)), 1e-300)[..., None]
    mean = np.stack([band.mean(-1) for band in np.array_split(power, _BANDS, -1)], -1)
    count = np.broadcast_to(count / (2 * _BANDS), mean.shape)  # the taper halves it
    return mean * count, count


def _floor(power: np.ndarray, count: np.ndarray) -> tuple[float, bool]:
    """The lowest level among (filters, bands), and whether more than one filter finds it."""
    if not count.any():
        return 0.0, False
    power, count = power[:, count[0] > 0], count[:, count[0] > 0]
    # In a short window, filters that stop a narrow band well may pass less than the first ones.
    totals = np.array([part.mean() for part in np.array_split(power, min(len(power), len(_TOPS)))])
    if totals.min() < _QUIETER * totals[0]:
        skipped = int(totals.argmin()) * max(len(power) // len(_TOPS), 1)
        power, count = np.roll(power, -skipped, 0), np.roll(count, -skipped, 0)
    first = slice(max(1, len(power) // 10))
    quiet = _plateau(power[first].sum(0), count[first].sum(0), sort=True)
    power, count = power[:, quiet], count[:, quiet]
    # A few frames give too few filters to compare, and then a flat spectrum in space must do.
    level = len(power) < _FRAMES[0] and quiet.size >= _BANDS // 2
    level |= any(
        len(_plateau(*band, sort=False)) > 2 for band in zip(power.T, count.T, strict=True)
    )
    filters = _plateau(power.sum(1), count.sum(1), sort=False)
    return power[filters].sum() / count[filters].sum(), level or len(filters) > 1


def _plateau(power: np.ndarray, count: np.ndarray, sort: bool) -> np.ndarray:
    """The first estimates of a variance, or the lowest, as far as they agree."""
    order = np.argsort(power / count) if sort else np.arange(len(power))
    power, count = power[order], count[order]
    so_far = np.cumsum(count)[:-1]
    allowed = np.exp(_DEVIATIONS * np.sqrt(2 / count[1:] + 2 / so_far))
    agree = power[1:] / count[1:] <= allowed * np.cumsum(power)[:-1] / so_far
    return order[: 1 + int(np.cumprod(agree).sum())]


def _is_correlated(power: np.ndarray, count: np.ndarray, floor: float) -> bool:
    """Whether what (filters, bands) pass is flat in time but not in space, as after a blur."""
    if len(power) < _FRAMES[0] or not count.all() or power.sum() <= _COLOURED * floor * count.sum():
        return False
    loud = power.sum(0) > power.sum() / (2 * _BANDS)
    thirds = [_thirds(a[:, loud]) for a in (power, count)]
    levels = np.log(thirds[0] / thirds[1] + np.finfo(float).tiny)
    return bool((np.ptp(levels, axis=0) < _FLAT + _DEVIATIONS * np.sqrt(4 / thirds[1][-1])).all())


def _is_rising(power: np.ndarray, count: np.ndarray) -> bool:
    """See `Noise.rising`. The short waves are judged, where u has least signal."""
    if len(power) < _FRAMES[0] or not count.all() or not power.all():
        return False
    (top, *_, low), (*_, freedom) = (_thirds(a[:, _BANDS // 2 :]) for a in (power, count))
    allowed = _FLAT + _DEVIATIONS * np.sqrt(4 / freedom[0])
    return bool(np.ptp(np.log(low)) < allowed and np.log(low.sum() / top.sum()) > allowed / 2)


def _thirds(by_filter: np.ndarray) -> np.ndarray:
    return np.array([part.mean(0) * len(by_filter) / 3 for part in np.array_split(by_filter, 3)])


def _correlation(fields: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of fields (filters, runs, channels, *grid), from a spectrum, so that it is definite."""
    correlations = []
    for axis in range(3, fields.ndim):
        points = fields.shape[axis]
        lines = np.moveaxis(fields, axis, -1).reshape(-1, points)
        whole = np.isfinite(lines.sum(1))  # a gap would leak power into the quiet wavenumbers
        lines = lines[whole] if whole.mean() > 0.25 else np.nan_to_num(lines)
        power = np.square(np.abs(np.fft.rfft(lines * taper(points), 2 * points))).mean(0)
        covariance = np.fft.irfft(power)[:points]
        correlations.append(covariance / covariance[0])
    return tuple(correlations)
