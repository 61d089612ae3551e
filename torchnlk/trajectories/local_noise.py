"""The local terms of noisy frames, and the noise that filtered frames carry."""

import numpy as np
import torch

from torchnlk.assembly.batch import Geometry
from torchnlk.geometry.grid import DERIVATIVE_REACH, Grid
from torchnlk.kernel.local import VELOCITY, local_field
from torchnlk.trajectories.filters import Filters

_ADVECTION = "u*u_x"
# Noise n in u changes a term by factor · u^power · n; the advection, by the derivative of that.
_SLOPES = {"1": (0, 0), "u": (1, 0), "u^2": (2, 1), "u^3": (3, 2), _ADVECTION: (1, 1)}
_MOMENTS = 5


def unbiased_field(name: str, u: np.ndarray, geometry: Geometry, variance: float) -> np.ndarray:
    """A local term, less what noise of that variance in u adds to it on average."""
    field = local_field(name, torch.from_numpy(u), geometry).numpy()
    if name == "u^2":
        return field - variance
    return field - 3 * variance * u if name == "u^3" else field


def moments(u: np.ndarray, local: tuple[str, ...]) -> np.ndarray:
    """(powers, frames) the means of u⁰, u¹, ... in each frame, as far as the terms need them."""
    means = np.ones((_MOMENTS, len(u)))
    highest = 2 * max((_SLOPES[name][1] for name in local if name != VELOCITY), default=0)
    if highest:
        values = u.reshape(len(u), -1)
        count = np.maximum(np.isfinite(values).sum(1), 1)
        values, power = np.nan_to_num(values), 1.0
        for degree in range(1, highest + 1):
            power = power * values
            means[degree] = power.sum(1) / count
    return means


def noise_covariance(
    filters: Filters,
    local: tuple[str, ...],
    means: np.ndarray,
    geometry: Geometry,
    correlation: tuple[np.ndarray, ...] | None,
) -> np.ndarray:
    """Of the noise in [u, *local, f] at a point, if that in each frame has variance 1."""
    weights, powers = [filters.value], [0]
    for name in local:
        factor, power = _SLOPES.get(name, (1, 0))
        weights.append(filters.velocity if name == VELOCITY else factor * filters.value)
        powers.append(power)
    stacked, degree = np.stack([*weights, filters.change]), np.array([*powers, 0])
    products = np.einsum("iet,jet->ijt", stacked, stacked) / len(filters.value)
    covariance = (products * means[degree[:, None] + degree]).sum(-1)
    if _ADVECTION in local:
        assert isinstance(geometry, Grid)
        # A central difference of the noise does not go with the noise at the centre.
        place = 1 + local.index(_ADVECTION)
        own = covariance[place, place] * _derivative_gain(geometry, correlation)
        covariance[place] = covariance[:, place] = 0.0
        covariance[place, place] = own
    return covariance


def noise_slope(filters: Filters, local: tuple[str, ...], means: np.ndarray) -> np.ndarray | None:
    """The multiples of the derivative of u's noise that [*local, f] hold."""
    if _ADVECTION not in local:
        return None
    mean = np.average(means[1], weights=np.square(filters.value).sum(0))
    return mean * np.eye(len(local) + 1)[local.index(_ADVECTION)]


def _derivative_gain(grid: Grid, correlation: tuple[np.ndarray, ...] | None) -> float:
    size = 2 * DERIVATIVE_REACH + 1
    impulses = torch.eye(size, dtype=torch.float64)
    stencil = Grid(grid.spacing, "valid").derivative(impulses, 0)[:, 0].numpy()
    lags = np.pad([1.0] if correlation is None else correlation[0], (0, size))
    return float(stencil @ lags[np.abs(np.arange(size)[:, None] - np.arange(size))] @ stencil)
