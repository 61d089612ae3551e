"""Turning what a user passes into a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def real_tensor(name: str, value: Any) -> Tensor:
    """Return a number, list, array or tensor as float32 or float64, sharing memory if it can."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except (ValueError, RuntimeError):
            array = np.empty(0, dtype=object)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} is not an array of numbers with one shape. Pass a NumPy array or a tensor."
            )
        # torch takes neither reversed, read-only nor big-endian arrays.
        single = array.dtype.kind == "f" and array.itemsize == 4
        dtype = complex if array.dtype.kind == "c" else np.float32 if single else float
        value = torch.from_numpy(np.require(array, dtype, ["C", "W"]).reshape(array.shape))
    if value.is_complex():
        raise TypeError(
            f"{name} is complex, and the operator is real. "
            "Pass the real and imaginary parts as separate samples."
        )
    return value if value.dtype == torch.float32 else value.double()
