"""Users' arrays and time-dependent loads, as checked tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def real_tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a finite floating-point tensor. Tensors keep their gradients."""
    tensor = _as_real(name, value)
    if not tensor.is_meta and not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or fill those values.")
    return tensor


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Tell whether an array of `shape` expands to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def _as_real(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} holds values of type {array.dtype}. Pass real numbers.")
        # The copy cures what torch refuses: negative strides, foreign byte order, read-only data.
        value = torch.from_numpy(array.astype(np.float64, order="C"))
    if value.is_complex():
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts separately.")
    return value if value.is_floating_point() else value.double()
