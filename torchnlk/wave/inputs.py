"""Users' layers, fields and time-dependent loads, checked."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.applying.prepare import require_geometry
from torchnlk.operator.core import Operator


def operator_of(layer: Any, dx: Any, cloud: Any = None) -> Operator:
    """A user's layer on a grid or a cloud. `dx` may be the cloud."""
    if not isinstance(layer, NonlocalLayer):
        raise TypeError(
            f"layer is a {type(layer).__name__}. Pass a NonlocalLayer; for a fit, fit.layer()."
        )
    if (dx is None) == (cloud is None):
        raise TypeError("Pass either dx, the spacing of a grid, or cloud, a PointCloud.")
    if dx is None and not isinstance(cloud, PointCloud):
        raise TypeError(f"cloud is a {type(cloud).__name__}. Pass nlk.PointCloud(points).")
    return in_time(layer.operator(cloud if dx is None else dx))


def in_time(operator: Operator) -> Operator:
    """The same operator, if it can be that of an equation in time on its geometry."""
    layout, geometry = operator.layout, operator.geometry
    if layout.inputs != layout.outputs:
        raise ValueError(
            f"The kernel maps {operator.channels} channels to {operator.groups * layout.outputs}, "
            "so u_tt = L[u] has no meaning. Use one with as many channels out as in."
        )
    require_geometry(operator.plan, geometry, geometry.shape or ())
    return operator


def with_collar(operator: Operator, collar: Any, held: Any) -> Operator:
    """The operator of a run with these arguments. A collar alone makes a grid "valid"."""
    if collar is None or held is not None:
        return operator
    if not isinstance(operator.geometry, Grid):
        raise ValueError(
            "A cloud has no outer cells for collar to move. Also pass held=, which is True "
            "at each point that follows the collar."
        )
    return replace(operator, geometry=operator.geometry.with_boundary("valid"))


def field_of(
    operator: Operator, name: str, value: Any, like: Tensor, frames: bool = False
) -> Tensor:
    """A field (batch, channels, *points) on the device of `like`, and at least as precise.

    The batch axis is optional, and so is a lone channel's. `frames` allows more axes in front.
    """
    field, geometry, channels = finite_tensor(name, value), operator.geometry, operator.channels
    lead = field.shape[: -geometry.axes]
    if channels == 1 and (frames or len(lead) < 2):
        fits = field.ndim >= geometry.axes
    else:
        fits = lead[-1:] == (channels,) and (frames or len(lead) <= 2)
    wanted = f"*grid) with {geometry.axes} grid axes, none empty"
    if geometry.shape:
        fits = fits and field.shape[-1:] == geometry.shape
        wanted = f"{geometry.shape[0]}) on this cloud, with the points last"
    if not fits or not field.numel():
        raise ValueError(
            f"{name} has shape {tuple(field.shape)}, but this layer takes (batch, {channels}, "
            f"{wanted}. Reshape {name}."
        )
    return field.to(like.device, torch.promote_types(field.dtype, like.dtype))


def batched(operator: Operator, field: Tensor) -> Tensor:
    """A field as (batch, channels, *points)."""
    return field.reshape(-1, operator.channels, *field.shape[-operator.geometry.axes :])


def moving_of(held: Any, shape: Sequence[int]) -> Tensor | None:
    """True at the points that a user does not hold; None if that is all of them."""
    if held is None:
        return None
    held = held if isinstance(held, Tensor) else torch.tensor(np.array(held))
    if held.dtype != torch.bool or held.shape != tuple(shape):
        raise ValueError(
            f"held has shape {tuple(held.shape)} and dtype {held.dtype}. Pass True or False "
            f"for each point, in the shape {tuple(shape)}."
        )
    return ~held


def finite_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a finite floating-point tensor. Tensors keep their gradients."""
    tensor = real_tensor(name, value)
    if not is_finite(tensor):
        raise ValueError(f"{name} holds NaN or infinity. Remove or fill those values.")
    return tensor


def is_finite(tensor: Tensor) -> bool:
    """Tell whether a tensor holds neither NaN nor infinity. A meta tensor holds nothing."""
    return tensor.is_meta or bool(tensor.isfinite().all())


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Tell whether an array of `shape` expands to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def like(name: str, value: Tensor, field: Tensor) -> Tensor:
    """Expand `value` to the shape, dtype and device of the displacement `field`."""
    if not broadcasts(value.shape, field.shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the "
            f"displacement's {tuple(field.shape)}. Give it on the whole grid."
        )
    return value.to(field).expand_as(field)


def schedule(
    name: str, load: Any, field: Tensor, shape: Sequence[int], dt: float, rows: Sequence[int]
) -> Callable[[float], Tensor]:
    """Turn a function of t, a constant or a table over time into step -> tensor of `shape`.

    Each value broadcasts to `field`. `rows` lists the lengths that a table may have. Past its end,
    its last row holds.
    """

    def shaped(label: str, value: Any) -> Tensor:
        return like(label, real_tensor(label, value), field).reshape(shape)

    if callable(load):
        return lambda step: shaped(f"{name}(t)", load(step * dt))
    table = finite_tensor(name, load)
    if broadcasts(table.shape, field.shape):
        constant = shaped(name, table)
        return lambda step: constant
    if len(table) not in rows or not broadcasts(table.shape[1:], field.shape):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Pass something that broadcasts to u0's "
            f"{tuple(field.shape)}, {rows[-1]} of those along a first axis (steps + 1), or a "
            "function of t."
        )
    # Indexing a tensor at each step would make the backward pass quadratic in the steps.
    frames = table.unbind() if table.requires_grad else table
    return lambda step: shaped(name, frames[min(int(step), len(frames) - 1)])
