"""Integrals on a grid where each channel meets only its own kernels, as in a network's blocks.

The symbol is linear in the coefficients. That of each one is kept, so that a call is one small
matrix product, and one complex product between two Fourier transforms.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.grid import Grid, crop
from torchnlk.kernel.basis import Basis
from torchnlk.operator.applying import convolution, on_grid
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.mixing import Stencil
from torchnlk.operator.applying.stencil_tables import stencil_table
from torchnlk.operator.plan import Integral
from torchnlk.operator.tracing import for_keeps, is_real

_KEPT = 2**22  # coefficients times grid points, past which the symbols take too much memory
_SHORT = 64  # measured on a CPU: the padded length up to which matrices beat a padded 2-D FFT


class _Responses(NamedTuple):
    """What each of a channel's K coefficients adds to the operator."""

    symbols: Tensor  # (K, *frequencies, 2), the real and the imaginary part
    diagonals: Tensor | None  # (K, points), the correction for free edges
    convolution: Callable[[Tensor], Apply]  # of a complex symbol (channels, *frequencies)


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
    symbols, diagonals, of = _responses(tuple(integrals), basis, quadrature, *where)
    symbol = (rows @ symbols.flatten(1)).to(dtype).view(groups, *symbols.shape[1:])
    convolve = of(torch.view_as_complex(symbol))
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
        felt = on_grid.felt_by_constant(integrals, stencils, shape, grid.boundary)
        diagonals = felt and -felt[0][:, 0] @ felt[1]
        sizes, rim = convolution.fft_sizes(shape, stencils[0].reach, grid.boundary)
        if len(shape) != 2 or grid.boundary == "periodic" or max(sizes) > _SHORT:
            even = not any(sum(stencil.odd) % 2 for stencil in stencils)
            by_fft = partial(_by_fft, even, sizes, shape, rim)
            return _Responses(_symbols(stencils, sizes), diagonals, by_fft)
        # The half of the spectrum is along the first axis here, which spares a transposing copy.
        swapped = [each._replace(table=each.table.mT, odd=each.odd[::-1]) for each in stencils]
        mirrored = 2 * torch.arange(sizes[0] // 2 + 1, device=device) % sizes[0] > 0
        shares = (1 + mirrored).to(dtype)[:, None, None] / math.prod(sizes)
        symbols = (_symbols(swapped, sizes[::-1]).transpose(1, 2) * shares).contiguous()
        first, second = (matrix.to(device, dtype) for matrix in _fourier_matrices(shape, sizes))
        return _Responses(symbols, diagonals, partial(_by_matrices, first, second, rim))


def _symbols(stencils: Sequence[Stencil], sizes: Sequence[int]) -> Tensor:
    """(channels, *frequencies of `rfftn`, 2)."""
    shape = len(stencils[0].coefficients), *sizes[:-1], sizes[-1] // 2 + 1
    symbols = stencils[0].table.new_zeros(*shape, 2)
    for stencil in stencils:
        own = stencil.coefficients[:, 0] @ convolution.symbol_of(stencil, sizes)
        symbols[..., sum(stencil.odd) % 2] += own.view(shape)
    return symbols


def _by_fft(even: bool, sizes: list, shape: Sequence[int], rim: list, symbol: Tensor) -> Apply:
    # An even kernel's symbol is real, and the gradient of a real product copies no conjugates.
    twice = torch.stack([symbol.real] * 2, -1) if even and symbol.requires_grad else None

    def multiply(spectrum: Tensor) -> Tensor:
        if twice is None:
            return spectrum * symbol
        return torch.view_as_complex(torch.view_as_real(spectrum) * twice)

    return convolution.between_ffts(multiply, sizes, shape, rim)


def _fourier_matrices(shape: Sequence[int], sizes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The padded transform as real matrices: (frequencies · 2, points), (2 · points, that)."""
    first = np.fft.rfft(np.eye(shape[0]), sizes[0]).T
    second = np.fft.fft(np.eye(shape[1]), sizes[1])
    rows = np.stack([first.real, first.imag], 1).reshape(-1, shape[0])
    return torch.from_numpy(rows), torch.from_numpy(np.vstack([second, 1j * second]).view(float))


def _by_matrices(first: Tensor, second: Tensor, rim: Sequence[int], symbol: Tensor) -> Apply:
    """The way back is the transpose, since the symbol holds the inverse's weights."""
    first, second = first.to(symbol.real.dtype), second.to(symbol.real.dtype)

    def operator(u: Tensor) -> Tensor:
        planes = u.reshape(-1, *u.shape[2:])
        along = first.expand(len(planes), -1, -1)
        spectrum = torch.bmm(along, planes).view(-1, len(second)) @ second
        spectrum = torch.view_as_complex(spectrum.view(-1, *symbol.shape, 2)) * symbol
        rows = torch.view_as_real(spectrum).reshape(-1, second.shape[1]) @ second.T
        out = torch.bmm(along.mT, rows.view(len(planes), len(first), -1))
        return crop(out.view(u.shape), rim).contiguous()

    return operator
