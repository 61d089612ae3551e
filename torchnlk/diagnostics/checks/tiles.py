"""Tiles of neighbouring points, whose sums show and allow for correlated noise on any geometry.

Points are put in an order in which each run of 2, 4, 8, ... of them is a compact patch.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy

_FEWEST_TILES = 20  # from which a variance is still estimated


@lru_cache(maxsize=8)
def grid_order(shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of a grid along Morton's curve."""
    code = np.zeros(shape, np.int64)
    for axis, along in enumerate(np.ix_(*map(np.arange, shape))):
        bits = range(int(along.max()).bit_length())
        code += sum((along >> bit & 1) << (len(shape) * bit + axis) for bit in bits)
    return code.ravel().argsort()


def cloud_order(points: np.ndarray) -> np.ndarray:
    """The order of the leaves of a balanced tree over points (n, ndim)."""
    return scipy.spatial.cKDTree(points, leafsize=2).indices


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
