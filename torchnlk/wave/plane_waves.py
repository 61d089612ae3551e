"""Dispersion and group velocity of the discrete operator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnlk._checks import spacing
from torchnlk.kernel.symbol import LONG_WAVE, eigenvalues, omega_squared
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.wave.inputs import broadcasts, finite_tensor, require_medium


def dispersion(layer: NonlocalLayer, k: Any, dx: Spacing, *, direction: Any = None) -> Tensor:
    """Return ω² of the plane waves of wavenumbers `k` on an unbounded grid; differentiable.

    The result is shaped like `k`. With several channels it is (*k.shape, channels): the
    eigenvalues of the symbol by rising real part, complex if any of them is.

    `direction` is the waves' direction, (ndim,) or (*k.shape, ndim), of any length. The default
    is the first axis.
    """
    k, branches, dtype = _prepare(layer, k, dx, direction)
    return _finish(branches(k), dtype)


def group_velocity(layer: NonlocalLayer, k: Any, dx: Spacing, *, direction: Any = None) -> Tensor:
    """Return dω/dk along `direction`, shaped like `dispersion`; NaN where the wave grows.

    At k = 0 it is the speed of long waves.
    """
    k, branches, dtype = _prepare(layer, k, dx, direction)
    k = torch.where(k == 0, LONG_WAVE / max(spacing(dx, layer.ndim)), k)
    # A central difference gives ten digits, and unlike autograd it works in every grad mode.
    step = 1e-5 * k.abs().clamp(max=1 / max(layer.horizon, *spacing(dx, layer.ndim)))
    below, squared, above = branches(torch.stack([k - step, k, k + step]))
    speed = (above - below).real / (4 * step[..., None] * squared.real.sqrt())
    return _finish(torch.where(squared == squared.real, speed, math.nan), dtype)


def _prepare(
    layer: NonlocalLayer, k: Any, dx: Spacing, direction: Any
) -> tuple[Tensor, Callable[[Tensor], Tensor], torch.dtype]:
    """Return k in float64, the map from it to ω² (*k.shape, channels), and the result's dtype."""
    require_medium(layer)
    k, stencil = finite_tensor("k", k), layer.stencil(dx)
    dtype = torch.promote_types(k.dtype, stencil.dtype)
    blocks = stencil.double().unflatten(0, (layer.groups, -1))
    symmetric = blocks.shape[1] == 1 or torch.equal(blocks, blocks.transpose(1, 2))
    cell = _unit_vectors(direction, (*k.shape, layer.ndim)).to(blocks)
    cell = cell * cell.new_tensor(spacing(dx, layer.ndim))

    def branches(k: Tensor) -> Tensor:
        symbol = omega_squared(blocks, (k[..., None] * cell).reshape(-1, layer.ndim))
        values = eigenvalues(symbol, symmetric).movedim(0, 1).flatten(1)
        return values.gather(1, values.real.argsort()).reshape(*k.shape, layer.in_channels)

    return k.to(blocks), branches, dtype


def _unit_vectors(direction: Any, shape: tuple[int, ...]) -> Tensor:
    if direction is None:
        return torch.eye(shape[-1])[0]
    direction = torch.atleast_1d(finite_tensor("direction", direction)).double()
    length = direction.norm(dim=-1, keepdim=True)
    if direction.shape[-1] != shape[-1] or not broadcasts(direction.shape, shape) or 0 in length:
        raise ValueError(
            f"direction has shape {tuple(direction.shape)} or a length of zero. Pass one nonzero "
            f"vector with {shape[-1]} components, or one for each k."
        )
    return direction / length


def _finish(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.is_complex() and values.imag.any():
        return values.to(dtype.to_complex())
    return values.real.to(dtype).squeeze(-1)
