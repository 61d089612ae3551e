"""A layer's operator, prepared for thousands of applications to fields of one shape."""

import copy
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchnlk._checks import spacing
from torchnlk.geometry.grid import require_interior
from torchnlk.nn.convolution import Operator
from torchnlk.nn.layer import NonlocalLayer, Spacing


def bind(layer: NonlocalLayer, boundary: str, field: Tensor, dx: Spacing) -> Operator:
    """Return u -> L[u] for fields like this one. With "valid", the collar's values mean nothing."""
    grid, reach = field.shape[-layer.ndim :], layer.reach(dx)
    if boundary == "valid":
        require_interior(grid, reach, layer.horizon, spacing(dx, layer.ndim))
    if layer.groups < layer.in_channels:
        uncropped = _with_boundary(layer, "zeros" if boundary == "valid" else boundary)
        mixing = uncropped._bind(grid, dx, field.dtype)
        return lambda u: mixing(u.reshape(-1, layer.in_channels, *grid)).reshape(u.shape)

    # What wraps around lands in the padding, or in the collar.
    margins = reach if boundary in ("zeros", "free") else (0,) * layer.ndim
    sizes = [next_fast_len(n + m, real=True) for n, m in zip(grid, margins, strict=True)]
    operator = _multiplier(layer, grid if boundary == "periodic" else sizes, field, dx)
    if boundary != "free":
        return operator
    # "zeros" ties each point to the outside as well. Those bonds are all that a constant feels.
    outside = operator(field.new_ones(field.shape[-layer.ndim - (layer.in_channels > 1) :]))
    return lambda u: operator(u).addcmul(u, outside, value=-1)


def _multiplier(layer: NonlocalLayer, sizes: Sequence[int], field: Tensor, dx: Spacing) -> Operator:
    """One product between two FFTs, for channels that do not mix."""
    axes, grid = list(range(-layer.ndim, 0)), field.shape[-layer.ndim :]
    # In float32, ω²(0) would miss 0 by enough for a constant to grow over a long run.
    spike = field.new_zeros(1, layer.in_channels, *sizes, dtype=torch.float64)
    spike.flatten(2)[..., 0] = 1
    response = _with_boundary(layer, "periodic")(spike, dx)[0].squeeze(0)
    symbol = torch.fft.rfftn(response, dim=axes).real.to(field.dtype.to_complex())
    if tuple(sizes) == grid:
        return lambda u: torch.fft.irfftn(torch.fft.rfftn(u, dim=axes) * symbol, sizes, axes)
    window = (..., *map(slice, grid))
    return lambda u: torch.fft.irfftn(torch.fft.rfftn(u, sizes, axes) * symbol, sizes, axes)[window]


def _with_boundary(layer: NonlocalLayer, boundary: str) -> NonlocalLayer:
    twin = copy.copy(layer)  # shares the weight
    twin.boundary = boundary
    return twin
