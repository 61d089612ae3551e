"""The weak form in time: test functions on a window of frames, and their derivatives.

A test function a turns the equation into b · u = L[a · u] + a · g, if b · u is a · (the derivative
of u). For smooth a that vanishes at both ends, b is the derivative of a. Here b is solved for, to
be exact for every rate in the spectrum of u, which also holds at coarse and uneven steps.
"""

from dataclasses import dataclass

import numpy as np

from torchnlk.trajectories.spectrum import Spectrum, binned
from torchnlk.trajectories.tracks import parts

_BIAS = 0.02  # noise averages out over the points and bias does not, so this much of it weighs as 1
_OFFSETS = 0.3  # the same for fixed offsets, which are corrected for but roughly known
_SPREAD = 0.7  # of ω² among the waves, relative to the typical ω²
_WEAKEST = 0.2  # an equation needs this share of signal, relative to the best one's


@dataclass(frozen=True)
class Filters:
    """Weights (equations, frames) on a window. The equations have independent, equal noise.

    Attributes:
        value: the test functions.
        velocity: gives them applied to u_t.
        change: gives them applied to the derivative on the left of the equation.
        centres: (equations,) the frame about which each lies.
    """

    value: np.ndarray
    velocity: np.ndarray
    change: np.ndarray
    centres: np.ndarray


def design(
    t: np.ndarray, spectrum: Spectrum, rate: float, order: int, frames: int, offsets: float
) -> Filters:
    """The test functions with the most signal for their noise and bias.

    Args:
        rate: the typical frequency or decay rate, which sets how noise in u enters a residual.
        frames: how many frames share one weight.
        offsets: the deviation of a fixed offset at each point. It enters a · u unless a sums to 0.
    """
    bins = parts(len(t), frames)
    modes = binned(spectrum.modes(t, order)[0], bins) / spectrum.noise
    left, strengths, right = np.linalg.svd(modes[0], full_matrices=False)
    kept = strengths > 1e-2 * _BIAS
    left, strengths, right = left[:, kept], strengths[kept], right[kept]

    # Rows are test functions in the coordinates `left`, and the unit of time is 1 / rate.
    exact = [left.T @ modes[k] / rate**k for k in (1, order)]
    velocity, change = (e @ right.T * strengths / (strengths**2 + _BIAS**2) for e in exact)
    roots = np.sqrt([part.stop - part.start for part in bins])
    fixed = left.T @ roots * offsets / spectrum.noise
    bias = np.c_[(exact[1] - change * strengths @ right) / _BIAS, fixed / _OFFSETS]
    identity = np.eye(len(strengths))
    noise = [change, identity] if order == 1 else [change + identity, _SPREAD * identity]
    basis, cost, _ = np.linalg.svd(np.hstack([bias, *noise]), full_matrices=False)
    white = basis.T / cost[:, None]
    tests = np.linalg.svd(white * strengths)[0].T @ white

    signal, size = np.square(tests * strengths).sum(1), np.square(tests).sum(1)
    share = signal / (signal + size)
    share /= share.max()
    tests = (tests * np.sqrt(share)[:, None])[share > _WEAKEST]

    # A rotation changes no sum over the equations. This one places them along the window, with
    # about equal noise in each, so that blocks of time can be held out.
    to_frames = (left.T / roots).repeat([part.stop - part.start for part in bins], 1)
    mixing, _, shapes = np.linalg.svd(tests @ to_frames, full_matrices=False)
    shapes = mixing @ shapes
    centres, rotation = np.linalg.eigh(shapes * np.arange(len(t)) @ shapes.T)
    tests = rotation.T @ tests
    return Filters(
        value=tests @ to_frames,
        velocity=rate * tests @ velocity @ to_frames,
        change=rate**order * tests @ change @ to_frames,
        centres=centres,
    )
