"""Dispersion and group velocity of the discrete operator, on a grid or in a periodic cell."""

import math
from typing import Any

import torch
from torch import Tensor

from torchnlk._checks import choice
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.core import Operator
from torchnlk.operator.properties import (
    FIRST_ORDER,
    is_vector,
    require_linear,
    require_second_order,
)
from torchnlk.operator.spectral.symbol import LONG_WAVE
from torchnlk.wave.inputs import broadcasts, finite_tensor, operator_of

BRANCHES = ("longitudinal", "transverse")

_LONG_WAVE_IN_A_CELL = 1e-3  # k · horizon; a cell's matrix loses digits of ω² like 1 / k²


def dispersion(
    layer: NonlocalLayer,
    k: Any,
    dx: Any = None,
    *,
    direction: Any = None,
    branch: str | None = None,
    cloud: PointCloud | None = None,
) -> Tensor:
    """Return ω² of the plane waves of wavenumbers `k`; differentiable.

    The waves run on an unbounded grid, or on a periodic cloud, which goes where `dx` goes. The
    result is shaped like `k`, with a last axis if there are several branches: one for each channel
    and each point of a cell, by rising real part. It is complex if any ω² is, as with drift.

    Args:
        direction: of the waves, (ndim,) or (*k.shape, ndim), of any length. By default the first
            axis.
        branch: for a vector field, only the "longitudinal" wave, which moves most nearly along
            `direction`, or the "transverse" one, the slower of two in 3-D.
    """
    operator = operator_of(layer, dx, cloud)
    k, along, dtype = _waves(layer, k, direction, branch)
    return _finish(_squared(operator, k, along, branch), dtype)


def group_velocity(
    layer: NonlocalLayer,
    k: Any,
    dx: Any = None,
    *,
    direction: Any = None,
    branch: str | None = None,
    cloud: PointCloud | None = None,
) -> Tensor:
    """Return dω/dk along `direction`, shaped like `dispersion`; NaN where the wave grows.

    At k = 0 it is the speed of long waves.
    """
    operator = operator_of(layer, dx, cloud)
    require_second_order(layer.layout, "group_velocity", FIRST_ORDER)
    k, along, dtype = _waves(layer, k, direction, branch)
    return _finish(group_speeds(operator, k, along, branch), dtype)


def group_speeds(operator: Operator, k: Tensor, along: Tensor, branch: str | None = None) -> Tensor:
    """dω/dk as (*k.shape, branches), along unit vectors that broadcast to (*k.shape, ndim)."""
    # A central difference gives many digits, and unlike autograd it works in every grad mode.
    horizon, geometry = operator.basis.horizon, operator.geometry
    if isinstance(geometry, PointCloud):
        least = _LONG_WAVE_IN_A_CELL / horizon
        k = torch.where(k.abs() < least, k.new_tensor(least).copysign(k), k)
        step = 1e-3 * k.abs().clamp(max=1 / horizon)
    else:
        k = torch.where(k == 0, LONG_WAVE / max(geometry.spacing), k)
        step = 1e-5 * k.abs().clamp(max=1 / max(horizon, *geometry.spacing))
    below, squared, above = _squared(operator, torch.stack([k - step, k, k + step]), along, branch)
    speed = (above - below).real / (4 * step[..., None] * squared.real.sqrt())
    return torch.where(squared == squared.real, speed, math.nan)


def _waves(
    layer: NonlocalLayer, k: Any, direction: Any, branch: str | None
) -> tuple[Tensor, Tensor, torch.dtype]:
    """A user's wavenumbers and unit directions in float64, and the result's dtype."""
    require_linear(layer.layout, "Dispersion", "Run a small wave, and measure its frequency.")
    if branch is not None:
        _check_branch(layer, branch)
    k = finite_tensor("k", k)
    dtype = torch.promote_types(k.dtype, layer.weight.dtype)
    k = k.to(layer.weight.device, torch.float64)
    return k, _unit_vectors(direction, (*k.shape, layer.ndim)).to(k), dtype


def _squared(operator: Operator, k: Tensor, along: Tensor, branch: str | None) -> Tensor:
    along = along.expand(*k.shape, -1).reshape(-1, along.shape[-1])
    values = operator.dispersion(k.reshape(-1), along, branch)
    return values.reshape(*k.shape, values.shape[1])


def _check_branch(layer: NonlocalLayer, branch: str) -> None:
    choice("branch", branch, BRANCHES)
    if not is_vector(layer.layout) or layer.groups > 1:
        raise ValueError(
            f'branch="{branch}" needs a vector field, under the "bond", "shear" or "state" term. '
            "Leave it out to get every branch."
        )
    if branch == "transverse" and layer.in_channels == 1:
        raise ValueError('There is no transverse wave in 1-D. Use branch="longitudinal".')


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
        return values.to(dtype.to_complex()).squeeze(-1)
    return values.real.to(dtype).squeeze(-1)
