"""The one test that the checks share: do further columns explain the residual?

It is a score test. The columns and the residual are both taken clear of what a refit of the kernel
could absorb, and the variance comes from tiles, so that it holds for uneven and correlated noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.diagnostics.checks import tiles
from torchnlk.geometry.cloud import PointCloud

LEVEL = 1e-4  # of each test. With about 25 of them, under 1 sound fit in 400 fails one by chance.
DEVIATIONS = float(-special.ndtri(LEVEL / 20))  # the same for the largest of ten normal values

_COLLINEAR = 1e-13  # a direction with less than this share of its columns' energy is round-off
_ROUND_OFF = 1e-14  # so is a gain under this share of the signal
# Quadrature alone can leave a pattern of 1% of f that resembles a further term. A smaller gain
# counts only if it is most of the residual.
_QUADRATURE = 0.01**2
_MOST = 0.5
_PER_COLUMN = 4  # the price of a column when explanations are compared, in variances


@dataclass(frozen=True)
class Gain:
    """A significant fall in the squared residual.

    Attributes:
        share: the fall, over the squared residual.
        size: the norm of what the columns add to f, over that of the prediction.
        coefficients: (columns,).
        merit: by which explanations of one residual are ranked; it counts the columns against them.
    """

    share: float
    size: float
    coefficients: np.ndarray
    merit: float


@dataclass(frozen=True)
class Rows:
    """Some of a batch's equations, as arrays (columns, fields, points) in the order of the tiles.

    The columns are the layout's. A field is one sample, or one channel of it if those are stacked.

    Attributes:
        points: (points,) their flat indices.
        roots: (samples, 1, points), the root of each equation's weight; 0 where it has none.
    """

    points: np.ndarray
    roots: np.ndarray
    columns: int
    axes: int

    @classmethod
    def of(cls, batch: Batch, columns: int, points: np.ndarray | None = None) -> "Rows":
        """All equations, or those at some `points` of a cloud."""
        geometry, shape = batch.geometry, tuple(batch.f.shape[2:])
        if isinstance(geometry, PointCloud):
            points = np.arange(len(geometry)) if points is None else points
            points = points[tiles.cloud_order(geometry.points[points])]
            roots = np.sqrt(geometry.volumes[points])
        else:
            points = tiles.grid_order(shape)
            roots = np.full(len(points), math.sqrt(math.prod(geometry.spacing)))
        roots = np.broadcast_to(roots, (len(batch), 1, len(points)))
        if batch.observed is not None:
            roots = roots * batch.observed.flatten(2).numpy().take(points, -1)
        return cls(points, roots, columns, len(shape))

    def pick(self, field: Tensor) -> np.ndarray:
        """A field (..., samples, channels, *points) at these points, without weights."""
        return field.flatten(-self.axes).numpy().take(self.points, -1)

    def weigh(self, picked: np.ndarray) -> np.ndarray:
        """From (..., samples, outputs, points) to weighted (..., columns, fields, points)."""
        values = picked * self.roots
        if self.columns > 1:
            return values.swapaxes(-3, -2)
        return values.reshape(*values.shape[:-3], 1, -1, values.shape[-1])

    def __call__(self, field: Tensor) -> np.ndarray:
        """A field (..., samples, outputs, *points) as rows."""
        return self.weigh(self.pick(field))


@dataclass(frozen=True)
class Residual:
    """What is left of f after a refit of the `design`.

    Attributes:
        values: (columns, fields, points).
        design: (any, columns or 1, fields, points), of which each column gets its own multiples.
        whitening: (rank, any), which makes the design orthonormal.
        signal: the squared norm of the prediction.
        energy: the squared norm of the residual that a gain is a share of.
        count: the number of equations, less the rank.
    """

    values: np.ndarray
    design: np.ndarray
    whitening: np.ndarray
    signal: float
    energy: float
    count: float

    @classmethod
    def of(cls, values: np.ndarray, design: np.ndarray, signal: float) -> "Residual":
        """Refit. A design with a column axis of 1 serves each column; otherwise it serves all."""
        flat = design.reshape(len(design), -1)
        whitening = orthonormalizing(flat @ flat.T)
        count = int(np.count_nonzero(values)) - len(whitening) * (values.size // flat.shape[1])
        raw = cls(values, design, whitening, signal, 0.0, count)
        values = raw.cleared(values[None])[0]
        return replace(raw, values=values, energy=float(np.vdot(values, values)))

    def where(self, kept: np.ndarray) -> "Residual":
        """Refit on the equations at which `kept` (points,) is true."""
        if kept.all():
            return self
        values, design = (a.compress(kept, -1) for a in (self.values, self.design))
        return Residual.of(values, design, self.signal * float(kept.mean()))

    def cleared(self, columns: np.ndarray) -> np.ndarray:
        """The part of columns (any, *values.shape) that the design cannot give."""
        design = self.design.reshape(len(self.design), -1)
        flat = columns.reshape(-1, design.shape[1])
        multiples = flat @ design.T @ self.whitening.T @ self.whitening
        return (flat - multiples @ design).reshape(columns.shape)

    def test(self, columns: np.ndarray) -> Gain | None:
        """The gain from columns (any, *values.shape), if it is significant."""
        return self.offer(columns).test(range(len(columns)))

    def offer(self, columns: np.ndarray) -> "Offer":
        """Prepare columns (any, *values.shape), to test several choices of them."""
        given, clear = (a.reshape(len(a), -1) for a in (columns, self.cleared(columns)))
        return Offer(self, clear, given @ given.T, clear @ clear.T, clear @ self.values.ravel())


@dataclass(frozen=True)
class Offer:
    """Columns that are clear of the design, with their products before and after that."""

    residual: Residual
    columns: np.ndarray
    before: np.ndarray
    after: np.ndarray
    moments: np.ndarray

    def test(self, chosen: Sequence[int]) -> Gain | None:
        """The gain from some of the columns, if it is significant at `LEVEL`."""
        residual, chosen = self.residual, list(chosen)
        before, after = (gram[chosen][:, chosen] for gram in (self.before, self.after))
        whitening = orthonormalizing(after, before.diagonal())
        amplitudes = whitening @ self.moments[chosen]
        fall, rank = float(amplitudes @ amplitudes), len(amplitudes)
        least = min(_QUADRATURE * residual.signal, _MOST * residual.energy)
        spare = residual.count - rank
        if spare < 1 or fall <= max(least, _ROUND_OFF * residual.signal):
            return None
        rest = max(residual.energy - fall, _ROUND_OFF * residual.signal)
        if not significant(fall, rank, rest / spare, spare):
            return None
        frame = whitening @ self.columns[chosen]
        scores = frame * (residual.values.ravel() - amplitudes @ frame)
        variance, freedom = tiled_variance(scores.reshape(rank, -1, residual.values.shape[-1]))
        if not significant(fall, rank, variance, freedom):
            return None
        coefficients = amplitudes @ whitening
        size = math.sqrt(max(coefficients @ before @ coefficients, 0) / residual.signal)
        merit = math.log(residual.energy / (rest + _PER_COLUMN * rank * variance))
        return Gain(min(fall / residual.energy, 1.0), size, coefficients, merit)


def significant(fall: float, rank: float, variance: float, freedom: float, tests: int = 1) -> bool:
    """The F-test, for `rank` columns and a variance with so many degrees of `freedom`."""
    ratio = fall / max(rank * variance, _ROUND_OFF * fall) if fall > 0 else 0.0
    return bool(special.fdtrc(rank, freedom, ratio) * tests < LEVEL)


def tiled_variance(scores: np.ndarray) -> tuple[float, float]:
    """The mean variance of the sums of scores (any, fields, points), and its degrees of freedom.

    It is that of the size of tile which makes it largest.
    """
    squares = max((np.square(sums) for sums in tiles.coarsened(scores)), key=np.sum)
    return float(squares.sum()) / len(scores), tiles.effective_count(squares)


def orthonormalizing(gram: np.ndarray, energies: np.ndarray | None = None) -> np.ndarray:
    """W (rank, n) with W gram Wᵀ = I, without what is round-off of the columns' `energies`."""
    energies = gram.diagonal() if energies is None else energies
    units = np.divide(1, np.sqrt(energies.clip(0)), out=np.zeros(len(gram)), where=energies > 0)
    values, vectors = np.linalg.eigh(units[:, None] * gram * units)
    kept = values > _COLLINEAR * max(values[-1], 1)
    return (vectors[:, kept] / np.sqrt(values[kept])).T * units
