"""Filters along a grid's axes. They commute with L, so filtered fields obey the same equation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from torchnlk.wave.trajectories import period_average

Correlation = tuple[np.ndarray, ...] | None  # at the lags 0, 1, ... of each axis; None is white

_SMOOTH = 0.25  # u is smoothed if all of its signal lies below this share of Nyquist's wavenumber
_SIGNAL = 2.0  # power over this many times the noise's is signal
_AVERAGED = 64  # periodogram values on each side of a wavenumber, so that noise never passes for it
_LOBES = 1.5  # of the sinc on each side
_WIDEST = 1 / 16  # of an axis, which a grid that is not periodic loses at each end
_WIDEST_CELLS = 48


@dataclass(frozen=True)
class Smoothing:
    """Even weights along each of the last axes. A grid that is not periodic is cropped."""

    windows: tuple[np.ndarray, ...]
    periodic: bool

    @classmethod
    def triangular(cls, period: float, spacing: Sequence[float], periodic: bool) -> "Smoothing":
        """Two averages over one period of a microstructure, as in `period_average`."""
        windows = []
        for step in spacing:
            # The response to one point, with room for the whole window.
            impulse = np.pad([1.0], 2 * math.ceil(period / step))
            windows.append(np.trim_zeros(period_average(impulse, period, dx=step).numpy()))
        return cls(tuple(windows), periodic)

    @property
    def rim(self) -> tuple[int, ...]:
        """The points lost at each end of each axis."""
        return tuple(0 if self.periodic else len(window) // 2 for window in self.windows)

    def crop(self, field: np.ndarray) -> np.ndarray:
        """The points that the filter keeps."""
        return field[(..., *(slice(m, -m or None) for m in self.rim))]

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """The filtered field. NaN spreads to every point whose window holds it."""
        for axis, window in enumerate(self.windows, start=-len(self.windows)):
            if len(window) > 1:
                field = scipy.ndimage.correlate1d(field, window, axis, mode="wrap")
        return self.crop(field)


def low_pass(u: np.ndarray, variance: float, ndim: int, periodic: bool) -> Smoothing | None:
    """A filter that drops the wavenumbers at which u (..., *grid) is noise of that variance.

    The fit corrects for the mean of the noise's square, but not for its scatter, which comes from
    all wavenumbers. That matters once most of them hold no signal.
    """
    windows = []
    for axis in range(-ndim, 0):
        points = u.shape[axis]
        half = min(int(_WIDEST * points * (1 + periodic)), _WIDEST_CELLS)
        lines = np.moveaxis(u, axis, -1).reshape(-1, points)
        lines = lines[np.isfinite(lines.sum(1))]
        if 2 * lines.size < u.size:  # the filter would widen the many gaps
            windows.append(np.ones(1))
            continue
        lines = (lines - lines.mean(1, keepdims=True)) * taper(points)
        power = np.square(np.abs(np.fft.rfft(lines))).mean(0) / np.square(taper(points)).sum()
        power = scipy.ndimage.median_filter(power, 1 + 2 * math.ceil(_AVERAGED / len(lines)))
        top = (1 + np.flatnonzero(power > _SIGNAL * variance).max(initial=0)) / len(power)
        if top > _SMOOTH or half < 2:
            windows.append(np.ones(1))
            continue
        half = min(half, math.ceil(_LOBES / top))
        cells = np.arange(-half, half + 1) / (half + 1)
        window = np.sinc(max(top * (half + 1), 1) * cells) * np.cos(np.pi / 2 * cells) ** 2
        windows.append(window / window.sum())
    return Smoothing(tuple(windows), periodic) if max(map(len, windows)) > 1 else None


def taper(points: int) -> np.ndarray:
    """Hann's window, which keeps the ends of a line from leaking into high wavenumbers."""
    return np.sin(np.pi * (np.arange(points) + 0.5) / points) ** 2


def filtered_noise(
    correlation: Correlation, smoothing: Smoothing | None
) -> tuple[float, Correlation, float]:
    """What noise of variance 1, with that correlation, is after a filter.

    Returns:
        Its variance, its correlation, and the number of points that share one independent value.
    """
    if smoothing is None and correlation is None:
        return 1.0, None, 1.0
    windows = smoothing.windows if smoothing else [np.ones(1)] * len(correlation or ())
    variance, after, shared = 1.0, [], 1.0
    for window, lags in zip(windows, correlation or [np.ones(1)] * len(windows), strict=True):
        both = np.convolve(np.r_[lags[:0:-1], lags], np.convolve(window, window))
        covariance = both[len(both) // 2 :]
        after.append(covariance / covariance[0])
        variance *= covariance[0]
        # Past its first zero, a measured correlation is scatter.
        shared *= 2 * after[-1][np.cumprod(after[-1] > 0) > 0].sum() - 1
    return float(variance), tuple(after), float(shared)
