"""Local minima of a smooth function of a few variables, found between its samples."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

_MAX_STARTS = 512
_NEWTON_STEPS = 8


def grid_of(axes: Sequence[Tensor]) -> Tensor:
    """All combinations of the values along each axis: (*lengths, ndim)."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def local_minima(
    function: Callable[[Tensor], Tensor], axes: Sequence[Tensor], samples: Tensor, below: float
) -> tuple[Tensor, Tensor]:
    """The places (minima, ndim) and values of the local minima that may be under `below`.

    `function` maps places (any, ndim) to values. `samples` holds them on `grid_of(axes)`, which is
    even, fine enough to show every dip, and one step wider at each end than the region to search.
    """
    cell = torch.stack([axis[1] - axis[0] for axis in axes])
    corner = torch.stack([axis[1] for axis in axes])
    start = corner + torch.from_numpy(_dips(samples.numpy(), below)) * cell
    return _descend(function, start, cell) if len(start) else (start, start[:, 0])


def _dips(samples: np.ndarray, below: float) -> np.ndarray:
    """Index the inner local minima whose curvature could take them under `below`, lowest first."""
    inner = (slice(1, -1),) * samples.ndim
    middle = samples[inner]
    is_minimum, floor = np.ones(middle.shape, bool), middle.copy()
    for axis in range(samples.ndim):
        before, after = (np.roll(samples, by, axis)[inner] for by in (1, -1))
        is_minimum &= (middle <= before) & (middle <= after)
        floor -= (before + after) / 2 - middle  # four times what a parabola could drop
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
