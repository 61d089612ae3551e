"""Tiles of neighbouring points, whose sums show and allow for correlated noise on any geometry.

Points are put in an order in which each run of 2, 4, 8, ... of them is a compact patch.
"""

from collections.abc import Iterator

import numpy as np

_FEWEST_TILES = 20  # from which a variance is still estimated


def order(positions: np.ndarray, step: float) -> np.ndarray:
    """The order of points (n, ndim) along Morton's curve, through cells of this size."""
    ndim = positions.shape[1]
    cells = np.rint((positions - positions.min(0)) / step).astype(np.int64).T
    if ndim == 1:
        return cells[0].argsort(kind="stable")
    bits = min(int(cells.max()).bit_length(), 63 // ndim)
    cells >>= int(cells.max()).bit_length() - bits
    spread = sum((cells >> bit & 1) << ndim * bit for bit in range(max(bits, 1)))
    return (1 << np.arange(ndim)).dot(spread).argsort(kind="stable")


def pooled(values: np.ndarray, size: int) -> np.ndarray:
    """The sums of each `size` entries of the last axis. The last tile may be short."""
    whole = values.shape[-1] // size * size
    sums = values[..., :whole].reshape(*values.shape[:-1], -1, size) @ np.ones(size)
    if whole == values.shape[-1]:
        return sums
    return np.concatenate([sums, values[..., whole:].sum(-1, keepdims=True)], -1)


def coarsened(values: np.ndarray, factor: int = 4) -> Iterator[np.ndarray]:
    """Values (..., fields, points), then their sums over ever larger tiles while enough remain."""
    yield values
    fields = values.shape[-2]
    while values.shape[-1] > 1 and fields * values.shape[-1] >= factor * _FEWEST_TILES:
        yield (values := pooled(values, factor))


def effective_count(squares: np.ndarray) -> float:
    """The degrees of freedom of a sum of squared normal values of any sizes, by Satterthwaite."""
    total = float(squares.sum())
    return min(3 / float(np.square(squares / total).sum()), squares.size) if total else 1.0


def independent_values(values: np.ndarray) -> float:
    """How many independent ones these values (..., points) amount to."""
    values = values.reshape(-1, values.shape[-1])
    largest = max(np.vdot(sums, sums) for sums in coarsened(values))
    return max(np.count_nonzero(values) * np.vdot(values, values) / largest, 1) if largest else 1


def shared_energy(values: np.ndarray, deviations: float) -> float:
    """The part of Σ values² (fields, points) that neighbouring tiles share.

    A size of tile counts if its neighbours agree by so many `deviations` of white noise.
    """
    shared = 0.0
    for level, sums in enumerate(coarsened(values, 2)):
        products = (sums[:, :-1:2] * sums[:, 1::2]).ravel()
        if (total := abs(float(products.sum()))) > deviations * np.linalg.norm(products):
            shared = max(shared, 2 * total / 2**level)
    return shared
