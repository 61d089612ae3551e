"""A material: a positive factor a at each point, which weights a bond by (a(x) + a(y)) / 2.

A bond to the zeros outside a grid is weighted by a(x).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk.geometry.grid import cropped_like
from torchnlk.operator.applying.convolution import Apply


def checked_material(material: Any, shape: Sequence[int], samples: int | None = None) -> Tensor:
    """A user's material for fields (samples, channels, *shape), as (samples or 1, 1, *shape)."""
    material, shape = real_tensor("material", material), tuple(shape)
    material = material.expand(shape) if material.ndim == 0 else material
    lead = tuple(material.shape[: material.ndim - len(shape)])
    count = lead[0] if lead else 1
    fits = material.shape[-len(shape) :] == shape and lead[1:] in ((), (1,))
    if not fits or samples not in (None, count) and count != 1:
        each = f"({'samples' if samples is None else samples}, {', '.join(map(str, shape))})"
        raise ValueError(
            f"material has shape {tuple(material.shape)}. Give it the shape of the grid or the "
            f"points, {shape}, or {each} for a material in each sample."
        )
    if _has_values(material) and material.isnan().any():
        raise ValueError(
            "material must be positive at every point, and has NaN. Fill those points in: even "
            "where there is no data, their bonds need a stiffness."
        )
    if _has_values(material) and not ((material > 0) & material.isfinite()).all():
        least, most = map(float, material.detach().aminmax())
        raise ValueError(
            f"material must be positive and finite, and runs from {least:g} to {most:g}. "
            "Pass the factor by which each point is "
            "stiffer than the reference; to learn it, pass the exponential of a parameter."
        )
    return material.reshape(count, 1, *shape)


def weighted(
    operator: Apply, differences: Apply | None, material: Tensor, groups: int, inputs: int
) -> Apply:
    """(a L[u] + L[a u] − u L[a]) / 2, which takes only operators that have no material.

    Args:
        differences: the part of L that acts on u(y) − u(x), without bonds to the outside.
        inputs: the channels of u in each group.
    """
    felt = []
    if differences is not None:
        eye = torch.eye(inputs, dtype=material.dtype, device=material.device).repeat(1, groups)
        probes = eye.view(inputs, 1, -1, *[1] * (material.ndim - 2)) * material
        felt = list(differences(probes.flatten(0, 1)).unflatten(1, (groups, -1)).chunk(inputs))

    def apply(u: Tensor) -> Tensor:
        plain, total = operator(torch.cat([u, material * u])).chunk(2)
        total = total + cropped_like(material, plain) * plain
        here = cropped_like(u, plain).unflatten(1, (groups, inputs, 1)).unbind(2)
        for channel, factor in zip(here, felt, strict=False):
            total = total - (channel * factor).flatten(1, 2)
        return total / 2

    return apply


def on_pairs(material: Tensor, centre: Tensor, neighbour: Tensor) -> Tensor:
    """The weights (samples, 1, pairs) of bonds between points with these flat indices."""
    values = material.flatten(2)
    other = torch.where(neighbour < values.shape[2], neighbour, centre)
    return (values.index_select(2, centre) + values.index_select(2, other)) / 2


def _has_values(tensor: Tensor) -> bool:
    """False where a tracer or a transform forbids to branch on them."""
    if tensor.is_meta or torch.compiler.is_compiling():
        return False
    return not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
