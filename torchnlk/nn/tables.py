"""The stencil of each basis function on a grid: computed once, and visible to torch.compile."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Powers, quadrature_rule


def stencil_table(
    basis: Basis,
    quadrature: str,
    spacing: tuple[float, ...],
    like: Tensor | None = None,
    powers: Powers = (),
    centre: bool = False,
) -> Tensor:
    """`Quadrature.table`, with the dtype and device of `like` or in float64. Do not write to it."""
    dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
    powers = powers or (0,) * len(spacing)
    if torch.compiler.is_dynamo_compiling():
        kind, *numbers = astuple(basis)
        arguments = (quadrature, pinned(spacing), pinned(powers), centre, dtype, device)
        return _opaque_table(kind, *pinned(numbers), *arguments)
    table = _table(basis, quadrature, spacing, powers, centre)
    if table[0].size == 1:
        warn(
            f"horizon={basis.horizon:.6g} is under one cell (dx={min(spacing):.6g}), so the "
            'Riemann sum is empty. Use quadrature="interpolated" or a larger horizon.'
        )
    if not is_plain(like):
        return torch.from_numpy(table).to(device, dtype)
    return _placed(basis, quadrature, spacing, powers, centre, dtype, device)


def constant(values: tuple, like: Tensor) -> Tensor:
    """Nested tuples as a tensor like `like`, which goes to the device once. Do not write to it."""
    if torch.compiler.is_compiling() or not is_plain(like):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _constant(values, like.dtype, like.device)


def is_plain(like: Any) -> bool:
    """False inside a tracer or a function transform, whose tensors must not live on in a cache."""
    return type(like) is Tensor and not torch._C._are_functorch_transforms_active()


def pinned(numbers: Sequence[Any]) -> list[Any]:
    """Keep numbers on which a stencil or a transform's size depends out of a graph's symbols."""
    if not torch.compiler.is_dynamo_compiling():
        return list(numbers)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return [guard_scalar(number) for number in numbers]


@lru_cache(maxsize=32)
def _table(basis: Basis, quadrature: str, spacing: tuple[float, ...], *monomial: Any) -> np.ndarray:
    # An array, unlike a tensor, is untouched by inference mode, devices and tracing.
    return quadrature_rule(quadrature, basis.horizon, spacing).table(basis, *monomial)


@lru_cache(maxsize=32)
def _placed(*arguments: Any) -> Tensor:
    *key, dtype, device = arguments
    with torch.inference_mode(False):
        return torch.from_numpy(_table(*key)).to(device, dtype)


@lru_cache(maxsize=64)
def _constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


# The schema is spelled out because torch 2.6 cannot infer one from `list[float]`.
@torch.library.custom_op(
    "torchnlk::stencil_table",
    mutates_args=(),
    schema="(str kind, float horizon, int size, int degree, float grading, str quadrature, "
    "float[] spacing, int[] powers, bool centre, ScalarType dtype, Device device) -> Tensor",
)
def _opaque_table(*arguments: Any) -> Tensor:
    """Keeps the compiler out of NumPy and SciPy."""
    return _placed(*_key(arguments), *arguments[-2:]).clone()


@_opaque_table.register_fake
def _(*arguments: Any) -> Tensor:
    return torch.empty(_table(*_key(arguments)).shape, dtype=arguments[-2], device=arguments[-1])


def _key(arguments: tuple) -> tuple:
    *basis, quadrature, spacing, powers, centre = arguments[:-2]
    return Basis(*basis), quadrature, tuple(spacing), tuple(powers), centre
