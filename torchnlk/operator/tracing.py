"""Constants and caches that stay right under torch's tracers and function transforms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


def constant(values: tuple, like: Tensor) -> Tensor:
    """Nested tuples as a tensor like `like`, which goes to the device once. Do not write to it."""
    if torch.compiler.is_compiling() or not is_real(like):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _constant(values, like.dtype, like.device)


def is_real(like: Tensor) -> bool:
    """False for a tracer's tensor. What is made beside one must not live on in a cache."""
    return type(like) is Tensor and not torch.jit.is_tracing()


@contextmanager
def for_keeps() -> Iterator[None]:
    """Make tensors that stay usable after inference mode or a function transform has ended."""
    with torch.inference_mode(False), torch._C._DisableFuncTorch():
        yield


def unwrapped(tensor: Tensor) -> Tensor:
    """The values inside a function transform, to read under `for_keeps`. Not those of a vmap."""
    values = torch.func.debug_unwrap(tensor)
    return values.detach() if values.shape == tensor.shape else tensor


def pinned(numbers: Sequence[Any]) -> list[Any]:
    """Keep numbers on which a stencil or a transform's size depends out of a graph's symbols."""
    if not torch.compiler.is_dynamo_compiling():
        return list(numbers)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return [guard_scalar(number) for number in numbers]


@lru_cache(maxsize=64)
def _constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with for_keeps():
        return torch.tensor(values, dtype=dtype, device=device)
