"""What lies outside the grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

BOUNDARIES = ("zeros", "free", "periodic", "valid")


def extend(u: Tensor, reach: Sequence[int], boundary: str) -> Tensor:
    """Pad the last axes of u so that every output point has its whole neighbourhood."""
    if boundary == "valid":
        return u
    if boundary != "periodic":
        return torch.nn.functional.pad(u, [m for m in reversed(reach) for _ in range(2)])
    # Circular padding wraps only once, and a horizon may span several periods.
    for axis, m in enumerate(reach, start=u.ndim - len(reach)):
        size = u.shape[axis]
        u = u.index_select(axis, torch.arange(-m, size + m, device=u.device) % size)
    return u


def crop(u: Tensor, reach: Sequence[int]) -> Tensor:
    """Drop `reach` points from both ends of the last axes."""
    for axis, m in enumerate(reach, start=u.ndim - len(reach)):
        u = u.narrow(axis, m, u.shape[axis] - 2 * m)
    return u


def require_interior(
    grid: Sequence[int], reach: Sequence[int], horizon: float, spacing: Sequence[float]
) -> None:
    """Refuse a grid that boundary="valid" would crop to nothing."""
    for size, m, step in zip(grid, reach, spacing, strict=True):
        if size <= 2 * m:
            widest = ((size - 1) // 2 - max(m - int(horizon / step + 1 - 1e-6), 0)) * step
            smaller = f"a horizon of at most {widest:.6g}" if widest > 0 else "a larger grid"
            raise ValueError(
                f"horizon={horizon:.6g} leaves no interior points on a grid "
                f'{(size - 1) * step:.6g} long with boundary="valid". '
                f'Use {smaller}, or boundary="zeros" if u vanishes outside the grid.'
            )
