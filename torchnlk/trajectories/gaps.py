"""Bridging short gaps in time, such as dropped pixels.

An equation spans many frames and a whole horizon, so a few dropped pixels would touch every one. A
value that the frames around it determine is therefore filled in, and only the others stay gaps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from torchnlk.trajectories.spectrum import Spectrum, covariance_factor
from torchnlk.trajectories.tracks import BLOCK, Track, parts

CHUNK = 64  # frames that are bridged together

_NOISES = 4.0  # a filled value may have this many times the variance of the noise
_EXACT = 1e-4  # or, in exact frames, this error relative to the variation of u
_SHORTEST = 8  # frames in a window
_LOSS = 0.02  # the share of the points that a long window may lose and a short one keep


def bridge(u: np.ndarray, t: np.ndarray, spectrum: Spectrum, weight: np.ndarray) -> float:
    """Fill gaps of u (times, series) in place, with their expected values given the rest.

    Args:
        weight: (times,) how much the error in each frame counts; 1 is as much as most.

    Returns:
        The sum of the variances of the filled values' errors.
    """
    missing = np.isnan(u)
    counts = missing.sum(0)
    wanted = np.unique(counts[(counts > 0) & (counts <= len(t) / 2)])
    if not len(wanted):
        return 0.0
    tolerance = max(spectrum.noise, _EXACT * np.sqrt(spectrum.power[1:].sum()))
    # Less noise than this would leave the precision matrix too ill-conditioned to use.
    noise = max(spectrum.noise, 1e-2 * tolerance)
    factor = covariance_factor(spectrum.modes(t)[0][0] / noise, 1.0)
    whiten = scipy.linalg.solve_triangular(factor, np.eye(len(t)), lower=True)
    precision, total = whiten.T @ whiten, 0.0
    for count in wanted:
        alike = np.flatnonzero(counts == count)
        for series in np.array_split(alike, -(-len(alike) * count * len(t) // BLOCK)):
            at = np.nonzero(missing[:, series].T)[1].reshape(-1, count)
            mean = np.nanmean(u[:, series], axis=0)
            pull = (precision @ np.nan_to_num(u[:, series] - mean)).T
            block = precision[at[:, :, None], at[:, None]] + 1e-14 * np.eye(count)
            covariance = np.linalg.inv(block)
            change = np.einsum("sij,sj->si", covariance, np.take_along_axis(pull, at, 1))
            variance = covariance.diagonal(0, 1, 2) - 1  # less the missing frame's own noise
            sure = np.abs(variance) * weight[at] <= _NOISES * (tolerance / noise) ** 2
            u[at, series[:, None]] = np.where(sure, mean[:, None] - change, np.nan)
            total += np.abs(variance[sure]).sum() * noise**2
    return total


def bridged(tracks: Sequence[Track], spectrum: Spectrum, noise: float) -> tuple[list[Track], float]:
    """The tracks with their samples bridged, and the variance that test functions then see."""
    variance, filled, present, result = 0.0, 0, 0, []
    for track in tracks:
        series = track.series.copy()
        for part in parts(len(series), CHUNK) if track.gaps else ():
            weight = np.sin(np.linspace(0, np.pi, part.stop - part.start)) ** 2
            variance += bridge(series[part], track.t[part], spectrum, weight)
        present += int(np.isfinite(track.sample).sum())
        filled += int(np.isnan(track.sample).sum() - np.isnan(series).sum())
        result.append(replace(track, sample=series.reshape(track.sample.shape)))
    # A filled value repeats the noise of the frames around it, which then count for more.
    return result, noise**2 * (1 + filled / present) + variance / (present + filled)


def window_among_gaps(gaps: np.ndarray, longest: int) -> int:
    """A window's length in frames. A gap (times, series) costs its point the whole window."""
    shortest = min(longest, max(_SHORTEST, longest // 8))

    def lost(frames: int) -> float:
        starts = [part.start for part in parts(len(gaps), frames)]
        return float(np.logical_or.reduceat(gaps, starts).mean()) if gaps.size else 0.0

    while longest // 2 >= shortest and lost(longest) > lost(shortest) + _LOSS:
        longest = -(-longest // 2)
    return longest
