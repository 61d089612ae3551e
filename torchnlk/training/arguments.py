"""Checks of the arguments of `OperatorRegression`."""

from typing import Any

from torchnlk import _checks
from torchnlk.geometry.cloud import PointCloud
from torchnlk.training.objective import LOSSES, Loss


def spacing_or_cloud(dx: Any, cloud: Any) -> tuple[float | list[float] | None, PointCloud | None]:
    """The spacing as plain numbers, and the cloud. One of them is None."""
    if (dx is None) == (cloud is None):
        raise TypeError(
            "Pass either dx, the grid spacing, or cloud, a PointCloud. It serves the batches "
            'that hold no "dx" or "cloud" of their own.'
        )
    if isinstance(given := dx if cloud is None else cloud, PointCloud):
        return None, given
    if cloud is not None:
        raise TypeError(f"cloud is a {type(cloud).__name__}. Pass torchnlk.PointCloud(points).")
    dx = dx.tolist() if hasattr(dx, "tolist") else dx
    if isinstance(dx, list | tuple):
        return list(_checks.spacing(dx, len(dx))), None
    return _checks.positive("dx", dx), None


def noise(noise_u: Any, quadratic: bool) -> float | None:
    """The deviation of the noise in u, if the loss can be corrected for it."""
    if noise_u is None:
        return None
    noise_u = _checks.positive("noise_u", noise_u, or_zero=True)
    if noise_u and not quadratic:
        raise ValueError(
            f"noise_u={noise_u} can be corrected for only in a single NonlocalLayer that is linear "
            'in all its parameters, under loss="squared". Leave noise_u out.'
        )
    return noise_u


def loss(given: Any) -> Loss:
    """A loss by its name, or a function."""
    if callable(given) or given in LOSSES:
        return given
    raise ValueError(
        f'loss={given!r} is unknown. Choose "squared" or "relative", or pass a function of '
        "(prediction, f)."
    )
