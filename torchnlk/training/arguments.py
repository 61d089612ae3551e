"""Checks of the arguments of `OperatorRegression`."""

from typing import Any

from torch import nn

from torchnlk import _checks
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer


def spacing_or_cloud(dx: Any, cloud: Any) -> tuple[float | list[float] | None, PointCloud | None]:
    """The spacing as plain numbers, and the cloud. One of them is None."""
    if (dx is None) == (cloud is None):
        raise TypeError("Pass either dx, the grid spacing, or cloud, a PointCloud.")
    if isinstance(given := dx if cloud is None else cloud, PointCloud):
        return None, given
    if cloud is not None:
        raise TypeError(f"cloud is a {type(cloud).__name__}. Pass torchnlk.PointCloud(points).")
    dx = dx.tolist() if hasattr(dx, "tolist") else dx
    if isinstance(dx, list | tuple):
        return list(_checks.spacing(dx, len(dx))), None
    return _checks.positive("dx", dx), None


def noise(noise_u: Any, model: nn.Module) -> float | None:
    """The deviation of the noise in u, if this model can be corrected for it."""
    if noise_u is None:
        return None
    noise_u = _checks.positive("noise_u", noise_u, or_zero=True)
    if noise_u and not isinstance(model, NonlocalLayer):
        raise ValueError(
            f"noise_u={noise_u} can be corrected for only in a single NonlocalLayer, and the model "
            f"is a {type(model).__name__}. Leave noise_u out, or train the layer alone."
        )
    return noise_u
