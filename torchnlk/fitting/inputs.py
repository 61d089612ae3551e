"""Checking a user's (u, f, mask) and cutting it into batches of one shape."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk.geometry.grid import crop

_BLOCK = 2**21  # values of u converted to float64 at once


@dataclass(frozen=True)
class Batch:
    """Float64 pairs on one grid, with f cut to the points that enter the loss."""

    u: Tensor  # (samples, channels, *grid)
    f: Tensor  # (samples, outputs, *output grid), 0 where not observed
    observed: Tensor | None  # (samples, 1, *output grid)

    def head(self, samples: int) -> "Batch":
        """A copy of the first samples on the CPU."""
        u, f = (a[:samples].to("cpu", copy=True) for a in (self.u, self.f))
        seen = None if self.observed is None else self.observed[:samples].to("cpu", copy=True)
        return Batch(u, f, seen)

    def cropped(self, reach: tuple[int, ...]) -> "Batch":
        """The same pairs with the loss taken `reach` cells further from each edge."""
        seen = None if self.observed is None else crop(self.observed, reach)
        return Batch(self.u, crop(self.f, reach), seen)


def infer_ndim(u: Any, ndim: Any) -> Any:
    """`ndim` if it is given, and otherwise the only value that the shape of u allows."""
    if ndim is None and (shape := _shaped("u", u).shape)[2:]:
        raise ValueError(
            f"u has shape {tuple(shape)}, which could be images or channels of 1-D data. "
            "Pass ndim, the number of grid axes."
        )
    return 1 if ndim is None else ndim


def batches(u: Any, f: Any, mask: Any, ndim: int, rim: tuple[int, ...]) -> Iterator[Batch]:
    """Yield checked blocks of samples. f may cover the grid, or the grid less `rim` at each end."""
    u, f = _shaped("u", u), _shaped("f", f)
    if mask is None and isinstance(f, np.ma.MaskedArray):
        mask, f = ~np.ma.getmaskarray(f), f.data
    if mask is not None:
        mask = _with_all_axes("mask", _checked_mask(mask, f.shape), ndim)
    shapes = f"u has shape {tuple(u.shape)} and f has shape {tuple(f.shape)}"
    u, f = _with_all_axes("u", u, ndim), _with_all_axes("f", f, ndim)
    inner = tuple(size - 2 * m for size, m in zip(u.shape[2:], rim, strict=True))
    if len(u) != len(f) or tuple(f.shape[2:]) not in (tuple(u.shape[2:]), inner):
        raise ValueError(
            f"{shapes}, so they differ in samples or grid. Give both as (samples, *grid) or "
            "(samples, channels, *grid), at the same points. A cropped f needs the horizon."
        )
    step = max(1, _BLOCK // int(np.prod(u.shape[1:])))
    for start in range(0, len(u), step):
        some = slice(start, start + step)
        batch = _checked_block(u[some], f[some], None if mask is None else mask[some], start)
        yield batch if tuple(f.shape[2:]) == inner else batch.cropped(rim)


def grid_of(u: Any, ndim: int) -> tuple[int, ...]:
    """The shape of the grid of u."""
    return tuple(_with_all_axes("u", _shaped("u", u), ndim).shape[2:])


def _shaped(name: str, value: Any) -> Any:
    """Leave arrays as they are, so that a large one is converted only a block at a time."""
    return value if isinstance(value, Tensor | np.ndarray) else real_tensor(name, value)


def _with_all_axes(name: str, array: Any, ndim: int) -> Any:
    shape = tuple(array.shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one sample.")
    if not ndim <= len(shape) <= ndim + 2:
        raise ValueError(
            f"{name} has shape {shape}, which does not suit ndim={ndim}. "
            "Give it as (*grid), (samples, *grid) or (samples, channels, *grid)."
        )
    array = array[None] if len(shape) == ndim else array
    return array[:, None] if array.ndim == ndim + 1 else array


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> Tensor:
    mask = mask if isinstance(mask, Tensor) else torch.tensor(np.array(mask))
    if mask.dtype != torch.bool:
        raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans, True where f is observed.")
    try:
        return mask.broadcast_to(shape)
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)} and f has shape {tuple(shape)}. "
            "Give the mask the shape of f."
        ) from None


def _checked_block(u: Any, f: Any, mask: Tensor | None, start: int) -> Batch:
    if np.ma.is_masked(u) or np.ma.is_masked(f):
        raise ValueError(
            "Only f may be a masked array, and then without mask=. u is needed at every point: "
            "fill or interpolate it."
        )
    u = real_tensor("u", u).detach().double()
    f = real_tensor("f", f).detach().to(u)
    observed = None
    if mask is not None and not mask.all():
        # The output channels share G, so a point counts only where all of them are known.
        observed = mask.to(u.device).all(1, keepdim=True)
        f = torch.where(observed, f, 0.0)
    remedies = "Remove or interpolate those values", "Pass mask=np.isfinite(f) to leave them out"
    for name, values, remedy in zip("uf", (u, f), remedies, strict=True):
        if not values.sum().isfinite():
            sample = start + int(values.isfinite().flatten(1).all(1).int().argmin())
            raise ValueError(f"{name} has NaN or infinite values, in sample {sample}. {remedy}.")
    return Batch(u, f, observed)
