"""Applying a stencil to a field: through the FFT, or directly when the stencil is tiny."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchnlk.kernel.boundary import crop, extend

Operator = Callable[[Tensor], Tensor]

_CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)


def bind(
    coefficients: Tensor, table: Tensor, grid: Sequence[int], boundary: str, groups: int
) -> Operator:
    """Prepare u (batch, in, *grid) -> L[u] for a kernel's coefficients (out, in // groups, n).

    `table` holds the stencil of each basis function: (n, m1 + 1, ..., md + 1).
    """
    if boundary == "free":
        return _free(coefficients, table, grid, groups)
    table = _centred(table, _total(table))
    if boundary == "zeros":
        table = _clip(table, grid)
    return _convolution(coefficients, table, grid, boundary, groups)


def prefers_direct(reach: Sequence[int], pairs: int, dtype: torch.dtype) -> bool:
    """Whether a plain convolution beats the FFT, for `pairs` channel pairs in a group."""
    taps = math.prod([2 * m + 1 for m in reach])
    return dtype == torch.float32 and pairs > 1 and taps <= 5


def _convolution(
    coefficients: Tensor, table: Tensor, grid: Sequence[int], boundary: str, groups: int
) -> Operator:
    reach = [size - 1 for size in table.shape[1:]]
    pairs = coefficients.shape[0] // groups * coefficients.shape[1]
    if prefers_direct(reach, pairs, table.dtype):
        return _direct(coefficients, table, boundary, groups)
    return _spectral(coefficients, table, grid, boundary, groups)


def _direct(coefficients: Tensor, table: Tensor, boundary: str, groups: int) -> Operator:
    reach = [size - 1 for size in table.shape[1:]]
    for axis, m in enumerate(reach, start=1):
        table = table.index_select(axis, torch.arange(-m, m + 1, device=table.device).abs())
    weight = torch.tensordot(coefficients, table, dims=1)
    convolve = _CONVOLUTIONS[len(reach) - 1]
    return lambda u: convolve(extend(u, reach, boundary), weight, groups=groups)


def _spectral(
    coefficients: Tensor, table: Tensor, grid: Sequence[int], boundary: str, groups: int
) -> Operator:
    reach = [size - 1 for size in table.shape[1:]]
    axes = list(range(-len(grid), 0))
    # What wraps around lands in the padding, or in the rim that "valid" crops.
    sizes = [
        n if boundary == "periodic" else fast_length(n + m if boundary == "zeros" else n)
        for n, m in zip(grid, reach, strict=True)
    ]
    symbol = _combine(coefficients, table, lambda stencils: _symbol(stencils, sizes))
    window = (..., *(slice(n) for n in grid))

    def operator(u: Tensor) -> Tensor:
        spectrum = torch.view_as_real(torch.fft.rfftn(u, sizes, axes))
        # An even stencil has a real symbol, which halves the cost of mixing channels.
        mixed = torch.view_as_complex(_mix(symbol[..., None], spectrum, groups).contiguous())
        out = torch.fft.irfftn(mixed, sizes, axes)[window]
        return crop(out, reach) if boundary == "valid" else out

    return operator


def _free(coefficients: Tensor, table: Tensor, grid: Sequence[int], groups: int) -> Operator:
    """Σ w u(y) over the grid, less u(x) times the weight that falls on the grid around x."""
    table = _clip(table, grid)
    neighbours = _convolution(coefficients, table, grid, "zeros", groups)
    weight = _combine(coefficients, table, lambda stencils: _weight_on_grid(stencils, grid))
    return lambda u: neighbours(u) - _mix(weight, u, groups)


def _mix(field: Tensor, x: Tensor, groups: int) -> Tensor:
    """Multiply x (batch, in, ...) by one matrix per point: field is (out, in // groups, ...)."""
    if field.shape[1] == 1 and len(field) == groups:
        return x * field[:, 0]
    field, x = field.unflatten(0, (groups, -1)), x.unflatten(1, (groups, -1))
    return torch.einsum("goi...,bgi...->bgo...", field, x).flatten(1, 2)


def _combine(coefficients: Tensor, table: Tensor, linear: Operator) -> Tensor:
    """Apply a linear map to the kernel's stencils, or to the basis's if those are fewer."""
    if coefficients.shape[0] * coefficients.shape[1] > len(table):
        return torch.tensordot(coefficients, linear(table), dims=1)
    stencils = torch.tensordot(coefficients.flatten(0, 1), table, dims=1)
    return linear(stencils).unflatten(0, coefficients.shape[:2])


def _symbol(stencils: Tensor, sizes: Sequence[int]) -> Tensor:
    """The stencils' Fourier multipliers at the frequencies of `rfftn`: one cosine sum per axis."""
    for axis, size in reversed(list(enumerate(sizes, start=1))):
        w = stencils.movedim(axis, -1)
        periods = functional.pad(w, (0, -w.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-2)
        transform = torch.fft.rfft if axis == len(sizes) else torch.fft.fft
        stencils = (2 * transform(periods).real - w[..., :1]).movedim(-1, axis)
    return stencils


def _weight_on_grid(stencils: Tensor, grid: Sequence[int]) -> Tensor:
    for axis, size in enumerate(grid, start=1):
        room = torch.arange(size, device=stencils.device).clamp(max=stencils.shape[axis] - 1)
        behind = stencils.cumsum(axis).index_select(axis, room)
        stencils = behind + behind.flip(axis) - stencils.narrow(axis, 0, 1)
    return stencils


def _total(table: Tensor) -> Tensor:
    """The sum (n,) of each stencil over all its offsets."""
    while table.ndim > 1:
        table = 2 * table.sum(-1) - table[..., 0]
    return table


def _centred(table: Tensor, total: Tensor) -> Tensor:
    """Put −total at the centre, which turns Σ w (u(x + o) − u(x)) into a convolution."""
    return torch.cat([-total[:, None], table.flatten(1)[:, 1:]], 1).view(table.shape)


def _clip(table: Tensor, grid: Sequence[int]) -> Tensor:
    """Drop the offsets that join no two points of the grid."""
    return table[(slice(None), *(slice(size) for size in grid))]


def fast_length(size: int) -> int:
    """The least length from `size` on that is a power of two times a small odd number."""
    # Plain arithmetic, because torch.compile cannot trace scipy.fft.next_fast_len.
    lengths = []
    for length in (2, 6, 10, 14, 18, 30, 50):
        while length < size:
            length *= 2
        lengths.append(length)
    return min(lengths)
