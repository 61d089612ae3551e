"""A sample of a cloud's interior: points whose neighbourhoods no surface cuts."""

import weakref
from typing import NamedTuple

import numpy as np
import scipy

from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud, periodic_images

_WHOLE = 4  # a periodic cell of up to this many times the points asked for is taken whole
# Beside a surface, the centroid of the nearest points lies 0.4 of their radius inwards. Among this
# many random points, chance moves it by 0.06.
_NEAREST, _LOPSIDED = 80, 0.2
_BULK = 4096  # points among which the bulk is sought

_weights: "weakref.WeakKeyDictionary[PointCloud, dict]" = weakref.WeakKeyDictionary()


class Interior(NamedTuple):
    """A cloud without a cell, whose first `inner` points have all their neighbours in it.

    Attributes:
        source: (points,) which of those each point is, or is a periodic image of; −1 for none.
    """

    cloud: PointCloud
    inner: int
    source: np.ndarray


def interior(cloud: PointCloud, radius: float, size: float = np.inf) -> Interior | None:
    """About `size` points near the middle, with all within `radius`. None if the body is thin."""
    radius = cloud.within(radius)
    positions, source = periodic_images(cloud, radius)
    tree = scipy.spatial.cKDTree(positions, balanced_tree=False)
    inner = np.arange(len(cloud))
    if cloud.cell is None or len(cloud) > _WHOLE * size:
        inner = _near_the_middle(positions[: len(cloud)], size)
    if cloud.cell is None:
        inner = _away_from_surfaces(cloud, tree, inner, radius)
        if not len(inner):
            return None
    index = np.concatenate([inner, np.setdiff1d(_around(tree, inner, radius), inner)])
    place = np.full(len(cloud), -1)
    place[inner] = np.arange(len(inner))
    part = cloud.part(source[index], positions[index])
    part.bulk = np.arange(len(part)) < len(inner)
    return Interior(part, len(inner), place[source[index]])


def bulk_weights(cloud: PointCloud, horizon: float) -> np.ndarray:
    """(points,) weights that take a mean over the bulk."""
    known = _weights.setdefault(cloud, {})
    if horizon not in known:
        bulk = True if cloud.cell is not None else cloud.bulk
        weights = cloud.volumes * (_bulk(cloud, horizon) if bulk is None else bulk)
        known[horizon] = weights / weights.sum()
    return known[horizon]


def _bulk(cloud: PointCloud, horizon: float) -> np.ndarray:
    tree = scipy.spatial.cKDTree(cloud.points, balanced_tree=False)
    middle = _near_the_middle(cloud.points, _BULK)
    deep = _away_from_surfaces(cloud, tree, middle, cloud.within(horizon))
    if not len(deep):
        warn(
            'The "state" term takes its stiffness from the bulk, and this cloud has none: it is '
            f"thinner than two horizons of {horizon:.6g}. A kernel from a thicker body will be too "
            "soft here. Use a grid, which knows its bulk, or a finer cloud and a shorter horizon."
        )
        counts = tree.query_ball_point(cloud.points[middle], horizon, return_length=True)
        deep = middle[counts == counts.max()]
    return np.isin(np.arange(len(cloud)), deep)


def _near_the_middle(points: np.ndarray, size: float) -> np.ndarray:
    middle = points[np.linalg.norm(points - points.mean(0), axis=1).argmin()]
    order = np.linalg.norm(points - middle, axis=1).argsort(kind="stable")
    return order[: int(min(len(points), size))]


def _around(tree: "scipy.spatial.cKDTree", index: np.ndarray, radius: float) -> np.ndarray:
    distance, _ = scipy.spatial.cKDTree(tree.data[index]).query(
        tree.data, distance_upper_bound=radius
    )
    return np.flatnonzero(np.isfinite(distance))


def _away_from_surfaces(
    cloud: PointCloud, tree: "scipy.spatial.cKDTree", index: np.ndarray, radius: float
) -> np.ndarray:
    points, near = cloud.points, _around(tree, index, radius)
    distance, nearest = tree.query(points[near], max(min(_NEAREST, len(cloud) // 4), 2))
    volumes = cloud.volumes[nearest]
    centroid = np.einsum("pn,pnd->pd", volumes, points[nearest]) / volumes.sum(1, keepdims=True)
    lopsided = np.linalg.norm(centroid - points[near], axis=1) > _LOPSIDED * distance[:, -1]
    deep = np.setdiff1d(index, _around(tree, near[lopsided], radius))
    if len(deep):
        return deep
    # In a small body, take the points furthest from the sides of its box. A sheet has no top.
    spread = points[:, np.ptp(points, axis=0) > cloud.step / 2]
    depth = np.minimum(spread - spread.min(0), spread.max(0) - spread).min(1)
    return np.flatnonzero(depth > max(depth.max() - cloud.step / 2, 0.8 * radius))
