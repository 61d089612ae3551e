"""Integrals on a grid: from kernels and a boundary condition to the cheapest convolution."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchnlk.kernel.quadrature import Powers
from torchnlk.operator.applying import convolution
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.mixing import Stencil, joined, pointwise
from torchnlk.operator.plan import Integral

# Measured on a CPU: the reach up to which a direct convolution wins, and the padded length up to
# which transforms are quicker as matrix products.
_DIRECT_REACH = 6
_MATRIX_LENGTH = 80


def bind(
    integrals: Sequence[Integral],
    table_of: Callable[[Powers, bool], Tensor],
    coefficients: Tensor,
    groups: int,
    grid: Sequence[int],
    boundary: str,
    dtype: torch.dtype,
) -> Apply:
    """Prepare u (batch, in, *grid) -> the sum of the integrals.

    `table_of(powers, centre)` holds the stencil of each basis function: (n, m1 + 1, ..., md + 1).
    """
    stencils = stencils_of(integrals, table_of, coefficients, groups, grid, boundary)
    path = choose_path(stencils, grid, dtype, not any(each.centre for each in integrals))
    convolve = path(stencils, grid, "zeros" if boundary == "free" else boundary, dtype)
    if (felt := felt_by_constant(integrals, stencils, grid, boundary)) is None:
        return convolve
    weigh = pointwise(*felt, groups, dtype)
    return lambda u: convolve(u) - weigh(u.flatten(2)).unflatten(2, grid)


def stencils_of(
    integrals: Sequence[Integral],
    table_of: Callable[[Powers, bool], Tensor],
    coefficients: Tensor,
    groups: int,
    grid: Sequence[int],
    boundary: str,
) -> list[Stencil]:
    """Each integral as a convolution, for the arguments of `bind`."""
    return [
        _stencil(each, table_of(each.powers, each.centre), coefficients, groups, grid, boundary)
        for each in integrals
    ]


def felt_by_constant(
    integrals: Sequence[Integral], stencils: Sequence[Stencil], grid: Sequence[int], boundary: str
) -> tuple[Tensor, Tensor] | None:
    """The factor of u(x) that "free" edges subtract, as coefficients and values (n, points).

    A constant feels only the bonds to the outside, which "free" does not have.
    """
    differences = [s for s, each in zip(stencils, integrals, strict=True) if not each.centre]
    if boundary != "free" or not differences:
        return None
    return joined([(s.coefficients, _weight_on_grid(s, grid).flatten(1)) for s in differences])


def choose_path(
    stencils: Sequence[Stencil], grid: Sequence[int], dtype: torch.dtype, sums_to_zero: bool
) -> Callable[..., Apply]:
    """The fastest way to convolve."""
    if any(any(stencil.odd) for stencil in stencils):
        return convolution.by_fft
    reach, mixes = stencils[0].reach, stencils[0].mixes
    # Only single precision has a fast direct convolution, and on a GPU it would round to TF32.
    direct = sums_to_zero and dtype == torch.float32 and stencils[0].table.device.type == "cpu"
    if direct and mixes and len(grid) == 1 and 0 < reach[0] <= min(_DIRECT_REACH, grid[0] - 2):
        return convolution.direct
    longest = max([points + m for points, m in zip(grid, reach, strict=True)])
    # Export cannot follow the matrices' layouts with a dynamic batch.
    if mixes and len(grid) > 1 and longest <= _MATRIX_LENGTH and not torch.compiler.is_exporting():
        return convolution.by_matrices
    return convolution.by_fft


def _stencil(
    integral: Integral,
    table: Tensor,
    coefficients: Tensor,
    groups: int,
    grid: Sequence[int],
    boundary: str,
) -> Stencil:
    kernels = integral.kernels(coefficients, groups)
    if kernels[..., 0].numel() < len(table):  # fewer kernels than functions: let them be the basis
        table = torch.tensordot(kernels.flatten(0, 2), table, dims=1)
        identity = torch.eye(len(table), dtype=table.dtype, device=table.device)
        kernels = identity.view(*kernels.shape[:3], -1)
    odd = tuple(power % 2 == 1 for power in integral.powers)
    on_grid = (slice(None), *[slice(points) for points in grid])  # offsets that join two points
    if boundary == "free":
        table = table[on_grid]
    if not integral.centre and not any(odd):  # odd weights sum to 0 already
        table = _centred(table)
    if boundary == "zeros":
        table = table[on_grid]
    return Stencil(integral.coupled(kernels), table, groups, odd)


def _centred(table: Tensor) -> Tensor:
    """Put −Σ w at the centre, which turns Σ w (u(x + o) − u(x)) into a convolution."""
    total = table
    while total.ndim > 1:
        total = 2 * total.sum(-1) - total[..., 0]
    return torch.cat([-total[:, None], table.flatten(1)[:, 1:]], 1).view(table.shape)


def _weight_on_grid(stencil: Stencil, grid: Sequence[int]) -> Tensor:
    table = stencil.table
    for axis, (points, odd) in enumerate(zip(grid, stencil.odd, strict=True), start=1):
        room = torch.arange(points, device=table.device).clamp(max=table.shape[axis] - 1)
        behind = table.cumsum(axis).index_select(axis, room)
        table = behind.flip(axis) + (-behind if odd else behind - table.narrow(axis, 0, 1))
    return table
