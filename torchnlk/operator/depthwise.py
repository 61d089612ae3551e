"""Integrals on a grid where each channel meets only its own kernels, as in a network's blocks.

The symbol is linear in the coefficients. That of each one is kept, so that a call is one small
matrix product, and one complex product between two FFTs.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.operator import convolution, on_grid
from torchnlk.operator.convolution import Apply
from torchnlk.operator.plan import Integral
from torchnlk.operator.tables import for_keeps, is_real, stencil_table

_KEPT = 2**22  # coefficients times grid points, past which the symbols take too much memory


class _Responses(NamedTuple):
    """What each of a channel's K coefficients adds to the operator."""

    symbols: Tensor  # (K, frequencies · 2), real and imaginary parts in turn
    diagonals: Tensor | None  # (K, points), the correction for free edges
    sizes: list[int]
    rim: list[int]


def suits(integrals: Sequence[Integral], coefficients: Tensor, groups: int, points: int) -> bool:
    """Whether `bind` serves these integrals. A compiler handles complex tensors poorly."""
    if torch.compiler.is_compiling() or not is_real(coefficients):
        return False
    alone = all(
        each.inputs == each.slots.shape[0] == 1
        and not (isinstance(each.coupling, tuple) and len(each.coupling) > 1)
        for each in integrals
    )
    return alone and coefficients.numel() // groups * points <= _KEPT


def bind(
    integrals: Sequence[Integral],
    basis: Basis,
    quadrature: str,
    coefficients: Tensor,
    groups: int,
    grid: Grid,
    shape: Sequence[int],
    dtype: torch.dtype,
) -> Apply:
    """Prepare u (batch, groups, *shape) -> the sum of the integrals."""
    stencil_table(basis, quadrature, grid.spacing, coefficients)  # warns if the sum is empty
    rows = coefficients.reshape(groups, -1)
    where = grid, tuple(shape), rows.shape[1], rows.dtype, rows.device
    symbols, diagonals, sizes, rim = _responses(tuple(integrals), basis, quadrature, *where)
    symbol = torch.view_as_complex((rows @ symbols).to(dtype).view(groups, *sizes[:-1], -1, 2))
    convolve = convolution.between_ffts(symbol.mul, sizes, shape, rim)
    if diagonals is None:
        return convolve
    diagonal = (rows @ diagonals).to(dtype).view(groups, *shape)
    return lambda u: torch.addcmul(convolve(u), u, diagonal)


@lru_cache(maxsize=16)
def _responses(
    integrals: tuple[Integral, ...],
    basis: Basis,
    quadrature: str,
    grid: Grid,
    shape: tuple[int, ...],
    count: int,
    dtype: torch.dtype,
    device: torch.device,
) -> _Responses:
    """Take each coefficient for a channel of its own, in which it is 1 and the others are 0."""
    with for_keeps():
        ones = torch.eye(count, dtype=dtype, device=device).view(count, -1, basis.size)
        table = partial(stencil_table, basis, quadrature, grid.spacing, ones)
        stencils = on_grid.stencils_of(integrals, table, ones, count, shape, grid.boundary)
        sizes, rim = convolution.fft_sizes(shape, stencils[0].reach, grid.boundary)
        symbols = ones.new_zeros(count, math.prod(sizes[:-1]) * (sizes[-1] // 2 + 1), 2)
        for stencil in stencils:
            own = stencil.coefficients[:, 0] @ convolution.symbol_of(stencil, sizes)
            symbols[..., sum(stencil.odd) % 2] += own
        felt = on_grid.felt_by_constant(integrals, stencils, shape, grid.boundary)
        return _Responses(symbols.flatten(1), felt and -felt[0][:, 0] @ felt[1], sizes, rim)
