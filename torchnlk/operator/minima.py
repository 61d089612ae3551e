"""Local minima of a smooth even function on the Brillouin zone, found between its samples."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_MAX_STARTS = 512
_NEWTON_STEPS = 8


def zone_minima(
    function: Callable[[Tensor], Tensor], samples: Tensor, below: float
) -> tuple[Tensor, Tensor]:
    """Return the phases (minima, ndim) and values of the local minima that may be under `below`.

    `function` maps phases (waves, ndim) to values. `samples` holds its values on a uniform grid
    from 0 to π, fine enough to show every dip.
    """
    cell = math.pi / (torch.tensor(samples.shape, dtype=samples.dtype) - 1)
    phase = torch.from_numpy(_dips(samples.numpy(), below)) * cell
    if not len(phase):
        return phase, phase[:, 0]
    phase, value = _descend(function, phase, cell)
    return math.pi - (math.pi - phase.abs()).abs(), value


def _dips(samples: np.ndarray, below: float) -> np.ndarray:
    """Index the local minima whose curvature could take them under `below`, lowest first."""
    is_minimum, floor = np.ones(samples.shape, bool), samples.copy()
    for axis, size in enumerate(samples.shape):
        # The function is even about 0 and about π.
        before = samples.take(np.append(1, np.arange(size - 1)), axis)
        after = samples.take(np.append(np.arange(1, size), size - 2), axis)
        is_minimum &= (samples <= before) & (samples <= after)
        floor -= (before + after) / 2 - samples  # four times what a parabola could drop
    chosen = is_minimum & (floor <= below)
    return np.argwhere(chosen)[floor[chosen].argsort()[:_MAX_STARTS]]


def _descend(
    function: Callable[[Tensor], Tensor], phase: Tensor, cell: Tensor
) -> tuple[Tensor, Tensor]:
    """Run Newton's method from all starts at once, on quadratics fitted to 3^ndim probes."""
    count, ndim = phase.shape
    probes = torch.cartesian_prod(*[torch.tensor([0, -1, 1]).to(phase)] * ndim).reshape(-1, ndim)
    squares = (probes[:, :, None] * probes[:, None, :]).flatten(1) / 2
    fit = torch.linalg.pinv(torch.cat([torch.ones_like(probes[:, :1]), probes, squares], 1)).T
    width = torch.full_like(phase[:, :1], 0.25)
    visited, found = [], []
    for _ in range(_NEWTON_STEPS):
        points = phase[:, None] + (width * cell)[:, None] * probes
        values = function(points.reshape(-1, ndim)).reshape(count, -1)
        visited.append(points)
        found.append(values)
        _, slope, hessian = (values @ fit).split([1, ndim, ndim**2], dim=1)
        curvature, axes = torch.linalg.eigh(hessian.reshape(count, ndim, ndim))
        # Downhill also where the curvature is negative, and never further than one cell.
        along = (slope[:, None] @ axes)[:, 0] / curvature.abs()
        step = -(axes @ (width * along.nan_to_num()).clamp(-1, 1)[..., None])[..., 0]
        phase = phase + step * cell
        width = (step.abs().amax(1, keepdim=True) / 4).clamp(min=1e-3)
    value, best = torch.cat(found, 1).min(1)
    return torch.cat(visited, 1)[torch.arange(count), best], value
