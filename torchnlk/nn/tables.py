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
from torchnlk.kernel.quadrature import quadrature_rule


def stencil_table(
    basis: Basis, quadrature: str, spacing: tuple[float, ...], like: Tensor | None = None
) -> Tensor:
    """The table (basis.size, m1 + 1, ..., md + 1), like `like` or in float64. Read-only."""
    dtype, device = (torch.float64, "cpu") if like is None else (like.dtype, like.device)
    if torch.compiler.is_dynamo_compiling():
        kind, *numbers = astuple(basis)
        return _opaque_table(kind, *pinned(numbers), quadrature, pinned(spacing), dtype, device)
    table = _table(basis, quadrature, spacing)
    if table[0].size == 1:
        warn(
            f"horizon={basis.horizon:.6g} is under one cell (dx={min(spacing):.6g}), so the "
            'Riemann sum is empty. Use quadrature="interpolated" or a larger horizon.'
        )
    if not is_plain(like):
        return torch.from_numpy(table).to(device, dtype)
    return _placed(basis, quadrature, spacing, dtype, device)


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
def _table(basis: Basis, quadrature: str, spacing: tuple[float, ...]) -> np.ndarray:
    # An array, unlike a tensor, is untouched by inference mode, devices and tracing.
    rule = quadrature_rule(quadrature, basis.horizon, spacing)
    return rule.stencils(rule.weights(basis))


@lru_cache(maxsize=32)
def _placed(
    basis: Basis, quadrature: str, spacing: tuple[float, ...], dtype: torch.dtype, device: Any
) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(_table(basis, quadrature, spacing)).to(device, dtype)


# The schema is spelled out because torch 2.6 cannot infer one from `list[float]`.
@torch.library.custom_op(
    "torchnlk::stencil_table",
    mutates_args=(),
    schema="(str kind, float horizon, int size, int degree, float grading, str quadrature, "
    "float[] spacing, ScalarType dtype, Device device) -> Tensor",
)
def _opaque_table(*arguments: Any) -> Tensor:
    """Keeps the compiler out of NumPy and SciPy."""
    *basis, quadrature, spacing, dtype, device = arguments
    return _placed(Basis(*basis), quadrature, tuple(spacing), dtype, device).clone()


@_opaque_table.register_fake
def _(*arguments: Any) -> Tensor:
    *basis, quadrature, spacing, dtype, device = arguments
    shape = _table(Basis(*basis), quadrature, tuple(spacing)).shape
    return torch.empty(shape, dtype=dtype, device=device)
