"""How u varies in time: the power in bands of frequency and of decay rate.

At one point, u is modelled as a random sum of exponentials exp(s t), with s imaginary or negative,
plus white noise. The powers are fitted by maximum likelihood, which needs no even steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy

from torchnlk.trajectories.tracks import parts, spread

Window = tuple[np.ndarray, np.ndarray]  # times, and series (times, count)

BINS = 64  # in a window. Frames that are denser than u needs are averaged into bins.

_PRECISION = 1e-8  # of the model, relative to the variation of u
_TAIL = 1e-9  # a share of the power that is too small to need resolving
_BAND = 4  # the width of the upper bands, in half periods per window
_ITERATIONS = 20
_WINDOWS = 8  # from which the powers are fitted
_PATTERNS = 12  # of times or of gaps among them, each of which costs a factorization
_STIFF = 3.0  # e-folds in one step, after which the next frame shows next to nothing of a decay
_TURN = 1.0  # radians by which the fastest wave, or e-folds by which a decay, advances in a bin


@dataclass(frozen=True)
class Spectrum:
    """Mean squares of u in bands of the rate s, each from `low` to `high`.

    Attributes:
        low, high: (bands,) complex.
        power: (bands,). That of a decay holds at the start of a window.
        noise: the deviation of the noise, or of what the model leaves out of exact frames.
        span: the time that one bin may cover.
    """

    low: np.ndarray
    high: np.ndarray
    power: np.ndarray
    noise: float
    span: float

    @classmethod
    def flat(cls, t: np.ndarray) -> "Spectrum":
        """Unit power in each band that the times resolve."""
        duration, steps = t[-1] - t[0], len(t) - 1
        edges = np.array([0, 0.5, 1, 2, 3, 4, 6, *range(8, steps, _BAND)])
        # With an edge at three frames a period, `unresolved` splits no band.
        edges = np.union1d(edges[edges < steps], [steps / 1.5, steps]) * np.pi / duration
        octaves = math.ceil(math.log2(duration / np.diff(t[:4]).mean())) + 2
        decays = -(2.0 ** np.arange(max(octaves, 2) + 1)) / duration
        low, high = (np.r_[0, 1j * edges[s], decays[s]] for s in (np.s_[:-1], np.s_[1:]))
        return cls(low, high, np.ones(len(low)), 0.0, duration / steps)

    def modes(self, t: np.ndarray, derivatives: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Real functions (derivatives + 1, times, modes), and the band of each.

        u is their sum with independent weights of variance 1.
        """
        t = t - t[0]
        rates, weights, bands = [], [], []
        for band in np.flatnonzero(self.power):
            low, width = self.low[band], self.high[band] - self.low[band]
            nodes, shares = _gauss(4 + math.ceil(width.imag * t[-1] / np.pi) if width else 1)
            rates.append(low + width * nodes)
            weights.append(self.power[band] * shares)
            bands.append(np.full(len(nodes), band))
        s, weight, band_of = map(np.concatenate, (rates, weights, bands))
        values = np.exp(np.outer(t, s)) * np.sqrt(weight)
        values = values * (s ** np.arange(derivatives + 1)[:, None])[:, None]
        waves = s.imag > 0
        both = np.concatenate([values.real, values.imag[..., waves]], -1)
        return both, np.r_[band_of, band_of[waves]]

    def rate(self, share: float, duration: float) -> float:
        """The |s| below which that share of the mean square of u_t lies, in a window so long."""
        rates = np.abs(self.low + self.high) / 2
        order = np.argsort(rates)
        below = np.cumsum(self._change(duration)[order])
        return float(rates[order][np.searchsorted(below, share * below[-1])])

    def unresolved(self, t: np.ndarray) -> float:
        """The share of u_t's power that has under three frames a period, or dies within one."""
        duration, first = t[-1] - t[0], t[1] - t[0]
        step = duration / (len(t) - 1)
        fast = (self.low.imag * step > 0.99 * 2 * np.pi / 3) | (-self.low.real * first > _STIFF)
        change = self._change(duration)
        return float(change[fast].sum() / change.sum()) if change.any() else 0.0

    def _change(self, duration: float) -> np.ndarray:
        middle = (self.low + self.high) / 2
        return self.power * np.abs(middle) ** 2 / (1 - 2 * middle.real * duration)

    def strong(self, step: float, series: int) -> "Spectrum":
        """The bands that stand out of the noise in that many series of frames `step` apart."""
        # The sum of squares that a band puts in one direction, where noise puts its variance.
        width = np.maximum((self.high - self.low).imag, -(self.high + self.low).real * np.pi)
        density = self.power * np.pi / (step * np.where(width > 0, width, np.inf))
        level = max(0.5, 6 / math.sqrt(series)) * self.noise**2
        strong = (density > level) & (self.power > _TAIL * self.power[1:].sum())
        return replace(self, power=self.power * strong)


def fit_spectrum(samples: Sequence[Window], noise: float) -> tuple[Spectrum, Spectrum]:
    """The spectrum on the widest bins that still resolve u, and its bands that are not noise."""
    sampled = [(t, series) for t, series in samples if np.isfinite(series).any()]
    variation = max(np.nanmax(np.fmax.reduce(u) - np.fmin.reduce(u)) for _, u in sampled)
    size = max(np.nanmax(np.abs(series)) for _, series in sampled)
    noise = max(noise, _PRECISION * variation, 1e-14 * size)
    longest, frames = max(len(t) for t, _ in sampled), 1
    while True:
        windows = _windows(sampled, frames)
        step = max(windows, key=lambda window: len(window[0]))[0]
        spectrum = _most_likely(windows, frames, noise, variation)
        step = (step[-1] - step[0]) / (len(step) - 1)
        strong = spectrum.strong(step, sum(values.shape[1] for _, values in windows))
        fastest = np.abs(np.where(strong.low.real < 0, strong.low, strong.high))[strong.power > 0]
        wanted = _TURN / (step * fastest.max()) if len(fastest) else math.inf
        wanted = int(min(wanted, 8 * frames, math.ceil(longest / BINS)))
        if wanted <= frames * (1 + 0.25 * (wanted * BINS < longest)):
            return replace(spectrum, span=frames * step), strong
        frames = wanted


def binned(values: np.ndarray, bins: Sequence[slice]) -> np.ndarray:
    """Sums over bins of the axis before last, scaled so that white noise keeps its variance."""
    counts = np.array([part.stop - part.start for part in bins])
    return np.add.reduceat(values, [part.start for part in bins], -2) / np.sqrt(counts)[:, None]


def times_key(t: np.ndarray) -> tuple[str, bytes]:
    """Equal for times that differ only by a shift."""
    duration = t[-1] - t[0]
    return f"{duration:.9e}", ((t - t[0]) / duration).round(9).tobytes()


def _windows(samples: Sequence[Window], frames: int) -> list[Window]:
    """Times, and complete series at those times, from a few windows of each track."""
    alike: dict[Any, tuple[np.ndarray, list[np.ndarray]]] = {}
    for t, series in samples:
        for part in spread(parts(len(t), frames * BINS), _WINDOWS):
            alike.setdefault(times_key(t[part]), (t[part], []))[1].append(series[part])
    chosen = spread(list(alike.values()), _WINDOWS)
    most = max(2, _PATTERNS // len(chosen))
    return [window for t, some in chosen for window in _complete(t, np.hstack(some), most)]


def _complete(t: np.ndarray, series: np.ndarray, most: int) -> Iterator[Window]:
    """The series without gaps or, if those are rare, some others on the times that they have."""
    present = ~np.isnan(series)
    usable = np.flatnonzero(present.sum(0) >= max(3, present.sum(0).max() / 2))
    whole = present.all(0)
    if whole.sum() >= max(len(usable) / 4, 1):
        yield t, series[:, whole]
    elif len(usable):
        liveliest = usable[np.argsort(-np.nanvar(series[:, usable], axis=0))]
        for column in spread(liveliest[: max(most, len(usable) // 2)].tolist(), most):
            yield t[present[:, column]], series[present[:, column], column, None]


def _most_likely(windows: list[Window], frames: int, noise: float, variation: float) -> Spectrum:
    longest = max((t for t, _ in windows), key=len)
    flat = Spectrum.flat(longest[[part.start for part in parts(len(longest), frames)]])
    problems = []
    for t, series in windows:
        bins = parts(len(t), frames)
        (modes,), band_of = flat.modes(t)
        root = _root(binned(series, bins))
        problems.append((binned(modes, bins), band_of, root, series.shape[1]))
    power = np.full(len(flat.power), variation**2)
    power[0] += max(np.square(series).mean() for _, series in windows)
    for _ in range(_ITERATIONS):
        # MacKay's fixed point: scale each power by what the data shows over what it predicts.
        found, expected = np.zeros((2, len(power)))
        for modes, band_of, root, count in problems:
            factor = covariance_factor(modes * np.sqrt(power[band_of]), noise)
            white = scipy.linalg.solve_triangular(factor, np.hstack([modes, root]), lower=True)
            basis, data = np.hsplit(white, [len(band_of)])
            found += np.bincount(band_of, np.square(data.T @ basis).sum(0))
            expected += count * np.bincount(band_of, np.square(basis).sum(0))
        power = np.maximum(power * found / expected, (1e-4 * noise) ** 2 / frames)
    return replace(flat, power=power, noise=noise)


def covariance_factor(modes: np.ndarray, noise: float) -> np.ndarray:
    """A lower triangle L with L Lᵀ = modes modesᵀ + noise² I, without forming that product."""
    return _root(np.hstack([modes, noise * np.eye(len(modes))]))


def _root(matrix: np.ndarray) -> np.ndarray:
    """A lower triangle with the same product with its transpose."""
    return np.asarray(np.linalg.qr(matrix.T, "r")).T


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
