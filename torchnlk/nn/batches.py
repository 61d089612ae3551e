"""Finding u in a batch, and calling a model on it, by the conventions that users follow."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchnlk._arrays import real_tensor


def inputs_of(batches: Any, like: Tensor) -> Iterator[Tensor]:
    """Yield u, on the device of `like`, from one batch or an iterable of them.

    A batch is u, a pair (u, f), or neuraloperator's {"x": u, "y": f}.
    """
    if isinstance(batches, Tensor | np.ndarray | Mapping):
        batches = [batches]
    if not isinstance(batches, Iterable):
        raise TypeError(
            f"Cannot calibrate on a {type(batches).__name__}. "
            "Pass a tensor (batch, channels, *grid) or an iterable of them."
        )
    for batch in batches:
        u = batch[0] if isinstance(batch, list | tuple) else batch
        u = u.get("x", u) if isinstance(u, Mapping) else u
        if not isinstance(u, Tensor | np.ndarray):
            raise TypeError(
                f'A batch is a {type(u).__name__}. Pass tensors u, pairs (u, f) or {{"x": u}}, '
                "for instance through a generator that picks u from each batch."
            )
        yield u.to(like.device) if isinstance(u, Tensor) else real_tensor("u", u).to(like)


def call(model: nn.Module, u: Tensor, dx: Any) -> Tensor:
    """Run `model(u, dx)`, or `model(u)` for a model such as an FNO, whose forward needs no dx."""
    inner = model
    while hasattr(inner, "_orig_mod") or isinstance(inner, _WRAPPERS):
        inner = inner.module if isinstance(inner, _WRAPPERS) else inner.get_submodule("_orig_mod")
    parameters = inspect.signature(inner.forward).parameters
    if dx is None:
        if "dx" in parameters and parameters["dx"].default is inspect.Parameter.empty:
            raise TypeError(f"This {type(inner).__name__} needs the grid spacing. Pass dx.")
        return model(u)
    if "dx" in parameters:
        return model(u, dx=dx)
    first_two = list(parameters.values())[:2]
    required = [p for p in first_two if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    wanted = len(required) == 2 or any(p.kind is p.VAR_POSITIONAL for p in required)
    return model(u, dx) if wanted else model(u)


# Like a compiled model, these hide the signature of the model inside them.
_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)
