"""Which points of a cloud are in its bulk, where no surface cuts their neighbourhood."""

import weakref

import numpy as np

from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud, pair_blocks

_CENTRED = 1e-5  # of the horizon: a lattice's positions are often written with six digits
_FLAT = 0.6  # of the largest second moment of a neighbourhood; a ball's are all equal

_found: "weakref.WeakKeyDictionary[PointCloud, dict]" = weakref.WeakKeyDictionary()


def bulk_weights(cloud: PointCloud, horizon: float) -> np.ndarray:
    """(points,) weights that take a mean over the bulk."""
    known = _found.setdefault(cloud, {})
    if horizon not in known:
        bulk = True if cloud.cell is not None else cloud.bulk
        weights = cloud.volumes * (_deepest(cloud, horizon) if bulk is None else bulk)
        known[horizon] = weights / weights.sum()
    return known[horizon]


def _deepest(cloud: PointCloud, horizon: float) -> np.ndarray:
    """A surface moves the centroid of a neighbourhood off its point, whatever the body's shape."""
    moments = np.zeros((cloud.ndim + 1, cloud.ndim + 1, len(cloud)))
    for pairs in pair_blocks(cloud, horizon):
        powers = np.vstack([np.ones(len(pairs)), pairs.xi / horizon])
        for a, b in np.ndindex(moments.shape[:2]):
            values = cloud.volumes[pairs.neighbour] * powers[a] * powers[b]
            moments[a, b, pairs.centres] = np.bincount(pairs.row, values, len(pairs.centres))
    volume = moments[0, 0]
    offset = np.linalg.norm(moments[0, 1:], axis=0) / np.where(volume > 0, volume, np.nan)
    deepest = (offset <= _CENTRED) & (volume >= (1 - _CENTRED) * volume.max())
    if not deepest.any():  # scattered points are never quite centred
        deepest = offset <= np.nanquantile(offset, 0.25)
    extents = np.linalg.eigvalsh(moments[1:, 1:, deepest].sum(-1))
    if extents[0] < _FLAT * extents[-1]:
        warn(
            f'The "state" term takes its stiffness from the bulk, and this cloud has none: it is '
            f"thinner than two horizons of {horizon:.6g}. A kernel from a thicker body will be too "
            "soft here. Use a grid, which knows its bulk, or a finer cloud and a shorter horizon."
        )
    return deepest
