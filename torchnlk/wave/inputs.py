"""Users' fields and time-dependent loads, checked."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchnlk._arrays import real_tensor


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
    name: str, load: Any, field: Tensor, dt: float, rows: Sequence[int]
) -> Callable[[int], Tensor]:
    """Turn a function of t, a constant or a table over time into step -> tensor like `field`.

    `rows` lists the lengths that a table may have. Past its end, its last row holds.
    """
    if callable(load):
        return lambda step: like(f"{name}(t)", real_tensor(f"{name}(t)", load(step * dt)), field)
    table = finite_tensor(name, load)
    if broadcasts(table.shape, field.shape):
        constant = like(name, table, field)
        return lambda step: constant
    if len(table) not in rows or not broadcasts(table.shape[1:], field.shape):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Pass something that broadcasts to u0's "
            f"{tuple(field.shape)}, {rows[-1]} of those along a first axis (steps + 1), or a "
            "function of t."
        )
    # Indexing a tensor at each step would make the backward pass quadratic in the steps.
    frames = table.unbind() if table.requires_grad else table
    return lambda step: like(name, frames[min(step, len(frames) - 1)], field)
