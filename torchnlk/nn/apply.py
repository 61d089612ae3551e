"""From a kernel and a boundary condition to an operator on fields, by the cheapest path."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchnlk.nn import convolution
from torchnlk.nn.convolution import Operator, Stencil

# Export cannot follow the matrices' layouts with a dynamic batch. torch 2.6 lacks `is_exporting`.
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)


def bind(
    coefficients: Tensor, table: Tensor, grid: Sequence[int], boundary: str, groups: int
) -> Operator:
    """Prepare u (batch, in, *grid) -> L[u] for a kernel's coefficients (out, in // groups, n).

    `table` holds the stencil of each basis function: (n, m1 + 1, ..., md + 1).
    """
    outputs, inputs, size = coefficients.shape
    if outputs * inputs < size:  # fewer kernels than basis functions: let them be the basis
        table = torch.tensordot(coefficients.flatten(0, 1), table, dims=1)
        identity = torch.eye(len(table), dtype=table.dtype, device=table.device)
        coefficients = identity.view(outputs, inputs, -1)
    if boundary == "free":
        table = table[(slice(None), *[slice(points) for points in grid])]
    table = _centred(table)
    if boundary in ("zeros", "free"):  # drop the offsets that join no two points of the grid
        table = table[(slice(None), *[slice(points) for points in grid])]
    stencil = Stencil(coefficients, table, groups)
    convolve = choose_path(stencil, grid)(
        stencil, grid, "zeros" if boundary == "free" else boundary
    )
    if boundary != "free":
        return convolve
    # A constant feels only the bonds to the outside, which "free" does not have.
    weigh = stencil.pointwise(_weight_on_grid(table, grid).flatten(1))
    return lambda u: convolve(u) - weigh(u.flatten(2)).unflatten(2, grid)


def choose_path(stencil: Stencil, grid: Sequence[int]) -> Callable[..., Operator]:
    """The fastest way to convolve, by limits measured on a CPU."""
    # Only single precision has a fast direct convolution, and on a GPU it would round to TF32.
    cpu_single = stencil.table.dtype == torch.float32 and stencil.table.device.type == "cpu"
    if (
        stencil.mixes
        and cpu_single
        and len(grid) == 1
        and 0 < stencil.reach[0] < min(7, grid[0] - 1)
    ):
        return convolution.direct
    longest = max([points + m for points, m in zip(grid, stencil.reach, strict=True)])
    if len(grid) > 1 and longest <= (80 if stencil.mixes else 40) and not _is_exporting():
        return convolution.by_matrices
    return convolution.by_fft


def _centred(table: Tensor) -> Tensor:
    """Put −Σ w at the centre, which turns Σ w (u(x + o) − u(x)) into a convolution."""
    total = table
    while total.ndim > 1:
        total = 2 * total.sum(-1) - total[..., 0]
    return torch.cat([-total[:, None], table.flatten(1)[:, 1:]], 1).view(table.shape)


def _weight_on_grid(table: Tensor, grid: Sequence[int]) -> Tensor:
    for axis, points in enumerate(grid, start=1):
        room = torch.arange(points, device=table.device).clamp(max=table.shape[axis] - 1)
        behind = table.cumsum(axis).index_select(axis, room)
        table = behind + behind.flip(axis) - table.narrow(axis, 0, 1)
    return table
