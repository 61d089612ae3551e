"""The one test that the checks share: do further columns explain the residual?

The columns and the residual are both taken clear of what a refit of the kernel could absorb. The
variance comes from tiles, so that the level holds for uneven and correlated noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from torchnlk.diagnostics import tiles

LEVEL = 1e-4  # of each test. With about a dozen, 1 sound fit in 800 fails one by chance.

_COLLINEAR = 1e-13  # a direction with less than this share of its columns' energy is round-off
_ROUND_OFF = 1e-14  # so is a gain under this share of the signal
_PER_COLUMN = 4  # variances that each column is charged, so that gains of any rank compare


@dataclass(frozen=True)
class Gain:
    """A significant fall in the squared residual.

    Attributes:
        share: the fall over the squared residual, less the charge for the columns.
        fall: the same over the squared prediction.
        size: the norm of what the columns add to f, over that of the prediction. It is larger than
            the root of `fall` as far as the kernel has bent to imitate them.
        coefficients: (columns,).
    """

    share: float
    fall: float
    size: float
    coefficients: np.ndarray


@dataclass(frozen=True)
class Refit:
    """What is left of f after a refit of the `design`.

    Attributes:
        errors: (channels, samples, points).
        design: (any, channels or 1, samples, points). With 1, each channel has its own multiples.
        whitening: (rank, any), which makes the design orthonormal.
        signal, energy: the squared norms of the prediction and of the errors.
        count: the number of equations, less the rank.
    """

    errors: np.ndarray
    design: np.ndarray
    whitening: np.ndarray
    signal: float
    energy: float
    count: float

    @classmethod
    def of(cls, errors: np.ndarray, design: np.ndarray, signal: float) -> "Refit":
        """Refit the design to the errors."""
        flat = design.reshape(len(design), -1)
        whitening = orthonormalizing(flat @ flat.T)
        count = int(np.count_nonzero(errors)) - len(whitening) * (errors.size // flat.shape[1])
        raw = cls(errors, design, whitening, signal, 0.0, count)
        errors = raw.cleared(errors)
        return replace(raw, errors=errors, energy=float(np.vdot(errors, errors)))

    def fitted(self, columns: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The best multiples for columns (..., *errors.shape), times a design like this one."""
        own, other = (a.reshape(len(a), -1) for a in (self.design, design))
        multiples = columns.reshape(-1, own.shape[1]) @ own.T @ self.whitening.T @ self.whitening
        return (multiples @ other).reshape(columns.shape)

    def cleared(self, columns: np.ndarray) -> np.ndarray:
        """The part of them that the design cannot give."""
        return columns - self.fitted(columns, self.design)


class ScoreTest:
    """Candidate columns (any, *errors.shape) for a refit, of which any choice can be tested."""

    def __init__(self, refit: Refit, columns: np.ndarray) -> None:
        given = columns.reshape(len(columns), -1)
        self.refit, self.columns = refit, refit.cleared(columns).reshape(given.shape)
        self.before, self.after = given @ given.T, self.columns @ self.columns.T
        self.moments = self.columns @ refit.errors.ravel()

    def fall(self, chosen: Sequence[int]) -> float:
        """By how much these columns lower the squared residual."""
        return float(np.square(self._whitening(chosen) @ self.moments[list(chosen)]).sum())

    def gain(self, chosen: Sequence[int] | None = None) -> Gain | None:
        """That from these columns, or from all, if it is significant at `LEVEL`."""
        refit, chosen = self.refit, list(range(len(self.columns)) if chosen is None else chosen)
        whitening = self._whitening(chosen)
        amplitudes = whitening @ self.moments[chosen]
        fall, rank = float(amplitudes @ amplitudes), len(amplitudes)
        spare, least = refit.count - rank, _ROUND_OFF * refit.signal
        if spare < 1 or fall <= least:
            return None
        if not significant(fall, rank, max(refit.energy - fall, least) / spare, spare):
            return None
        frame = whitening @ self.columns[chosen]
        scores = frame * (refit.errors.ravel() - amplitudes @ frame)
        scores = scores.reshape(rank, -1, refit.errors.shape[-1])
        squares = max((np.square(sums) for sums in tiles.coarsened(scores)), key=np.sum)
        variance = float(squares.sum()) / rank
        if not significant(fall, rank, variance, tiles.effective_count(squares)):
            return None
        coefficients = amplitudes @ whitening
        added = max(coefficients @ self.before[chosen][:, chosen] @ coefficients, 0)
        share = min((fall - _PER_COLUMN * rank * variance) / refit.energy, 1.0)
        return Gain(share, fall / refit.signal, math.sqrt(added / refit.signal), coefficients)

    def _whitening(self, chosen: Sequence[int]) -> np.ndarray:
        chosen = list(chosen)
        return orthonormalizing(self.after[chosen][:, chosen], self.before.diagonal()[chosen])


def significant(fall: float, rank: float, variance: float, freedom: float, tests: int = 1) -> bool:
    """The F-test, for `rank` columns and a variance with so many degrees of `freedom`."""
    ratio = fall / max(rank * variance, _ROUND_OFF * fall) if fall > 0 else 0.0
    return bool(special.fdtrc(rank, freedom, ratio) * tests < LEVEL)


def orthonormalizing(gram: np.ndarray, energies: np.ndarray | None = None) -> np.ndarray:
    """W (rank, n) with W gram Wᵀ = I, without what is round-off of the columns' `energies`."""
    energies = gram.diagonal() if energies is None else energies
    units = np.divide(1, np.sqrt(energies.clip(0)), out=np.zeros(len(gram)), where=energies > 0)
    values, vectors = np.linalg.eigh(units[:, None] * gram * units)
    kept = values > _COLLINEAR * values.max(initial=1)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * units
