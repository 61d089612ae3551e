"""A geometry is a grid or a cloud. `base` has the questions that both answer."""

from typing import Any

from torchnlk import _checks
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import BOUNDARIES, Grid

Geometry = Grid | PointCloud


def geometry_of(dx: Any, cloud: Any, ndim: Any, boundary: str) -> Geometry:
    """The grid or the cloud that a user's arguments describe. A cloud may stand for dx."""
    boundary = _checks.choice("boundary", boundary, BOUNDARIES)
    if isinstance(dx, PointCloud) and cloud is None:
        dx, cloud = None, dx
    if (dx is None) == (cloud is None):
        raise TypeError("Pass either dx, for data on a grid, or cloud, for data on a PointCloud.")
    if cloud is None:
        return Grid(_checks.spacing(dx, _checks.integer("ndim", ndim, 1, 3)), boundary)
    if not isinstance(cloud, PointCloud):
        raise TypeError(f"cloud is a {type(cloud).__name__}. Pass torchnlk.PointCloud(points).")
    return cloud
