"""Filters along a grid's axes. They commute with L, so filtered fields obey the same equation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from torchnlk.wave.trajectories import period_average

Correlation = tuple[np.ndarray, ...] | None  # at the lags 0, 1, ... of each axis; None is white

_SIGNAL = 2.0  # power over this many times the noise's is signal
_AVERAGED = 64  # periodogram values on each side of a wavenumber, so that noise never passes for it
# The Gaussian's deviation in k, as a share of the highest wavenumber with signal. It is the least
# where the horizon is short, and 1 where it spans `_RESOLVING` radians of that wave.
_NARROWEST, _RESOLVING = 0.38, 10.0
_TAILS = 4  # deviations on each side


@dataclass(frozen=True)
class Smoothing:
    """Even weights along each of the last axes.

    They do not commute with L at an edge. So "valid" is cropped, and "zeros" and "free", whose
    edges must stay where they are, get gaps there.
    """

    windows: tuple[np.ndarray, ...]
    boundary: str

    @classmethod
    def triangular(cls, period: float, spacing: Sequence[float], periodic: bool) -> "Smoothing":
        """Two averages over one period of a microstructure, as in `period_average`."""
        windows = []
        for step in spacing:
            # The response to one point, with room for the whole window.
            impulse = np.pad([1.0], 2 * math.ceil(period / step))
            windows.append(np.trim_zeros(period_average(impulse, period, dx=step).numpy()))
        return cls(tuple(windows), "periodic" if periodic else "valid")

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """The filtered field. NaN spreads to every point whose window holds it."""
        for axis, window in enumerate(self.windows, start=-len(self.windows)):
            if len(window) > 1:
                field = scipy.ndimage.correlate1d(field, window, axis, mode="wrap")
        rim = [len(window) // 2 * (self.boundary != "periodic") for window in self.windows]
        field = field[(..., *(slice(m, -m or None) for m in rim))]
        if self.boundary in ("periodic", "valid"):
            return field
        widths = [(m, m) for m in [0] * (field.ndim - len(rim)) + rim]
        return np.pad(field, widths, constant_values=np.nan)


def low_pass(
    u: np.ndarray, variance: float, cells: Sequence[float], boundary: str
) -> Smoothing | None:
    """A Gaussian filter for u (..., *grid) with noise of that variance, and a horizon of `cells`.

    A long stencil tells wavenumbers apart by itself. A short one responds most to the shortest
    waves, where there is only noise, and then no direction of the fit is mostly signal.
    """
    windows = []
    for axis, reach in enumerate(cells, start=-len(cells)):
        power, lines = line_spectrum(u, axis)
        power = scipy.ndimage.median_filter(power, 1 + 2 * math.ceil(_AVERAGED / max(lines, 1)))
        top = np.pi * (1 + np.flatnonzero(power > _SIGNAL * variance).max(initial=0)) / len(power)
        width = 1 / (top * max(_NARROWEST, top * reach / _RESOLVING))
        # A grid that is not periodic loses the filter's reach at each end, and also the stencil's
        # unless "valid" has lost that already.
        points = u.shape[axis]
        rooms = {"periodic": points / 2 - 1, "valid": (points - 2 * reach) / 8}
        room = rooms.get(boundary, points / 8 - reach)
        width = min(width, room / _TAILS)
        gappy = 2 * lines * u.shape[axis] < u.size  # the filter would widen the many gaps
        half = 0 if gappy or width < 1 / 2 else math.ceil(_TAILS * width)
        window = np.exp(-np.square(np.arange(-half, half + 1) / max(width, 1 / 2)) / 2)
        windows.append(window / window.sum())
    return Smoothing(tuple(windows), boundary) if max(map(len, windows)) > 1 else None


def line_spectrum(field: np.ndarray, axis: int, padded: bool = False) -> tuple[np.ndarray, int]:
    """The mean periodogram along an axis, and the number of lines without a gap."""
    points = field.shape[axis]
    lines = np.moveaxis(field, axis, -1).reshape(-1, points)
    whole = np.isfinite(lines.sum(1))  # a gap would leak power into the quiet wavenumbers
    lines = lines[whole] if whole.mean() > 1 / 4 else np.nan_to_num(lines)
    taper = np.sin(np.pi * (np.arange(points) + 0.5) / points) ** 2
    lines = lines if padded else lines - lines.mean(1, keepdims=True)
    power = np.square(np.abs(np.fft.rfft(lines * taper, points * (1 + padded)))).mean(0)
    return power / (taper @ taper), int(whole.sum())


def correlation_of(noise: np.ndarray, axes: int) -> Correlation:
    """Along each of the last axes. It comes from a spectrum, so that it is definite."""
    spectra = (line_spectrum(noise, axis, padded=True)[0] for axis in range(-axes, 0))
    covariances = (np.fft.irfft(power)[: len(power) - 1] for power in spectra)
    return tuple(covariance / covariance[0] for covariance in covariances) or None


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
