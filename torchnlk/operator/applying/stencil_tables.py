"""The stencil of each basis function on a grid: computed once, and visible to torch.compile."""

from dataclasses import astuple
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Powers, quadrature_rule
from torchnlk.operator.tracing import for_keeps, is_real, pinned


def stencil_table(
    basis: Basis,
    quadrature: str,
    spacing: tuple[float, ...],
    like: Tensor,
    powers: Powers = (),
    centre: bool = False,
) -> Tensor:
    """`Quadrature.table`, with the dtype and device of `like`. Do not write to it."""
    dtype, device = like.dtype, like.device
    powers = powers or (0,) * len(spacing)
    if torch.compiler.is_dynamo_compiling():
        kind, *numbers = astuple(basis)
        arguments = (quadrature, pinned(spacing), pinned(powers), centre, dtype, device)
        return _opaque_table(kind, *pinned(numbers), *arguments)
    key = (basis, quadrature, spacing, powers, centre, dtype, device)
    table = _placed(*key) if is_real(like) else _table(*key)
    if table.numel() == basis.size:
        warn(
            f"horizon={basis.horizon:.6g} is under one cell (dx={min(spacing):.6g}), so the "
            'Riemann sum is empty. Use quadrature="interpolated" or a larger horizon.'
        )
    return table


def _table(basis: Basis, quadrature: str, spacing: tuple[float, ...], *rest: Any) -> Tensor:
    powers, centre, dtype, device = rest
    table = quadrature_rule(quadrature, basis.horizon, spacing).table(basis, powers, centre)
    return torch.from_numpy(table).to(device, dtype)


@lru_cache(maxsize=32)
def _placed(*key: Any) -> Tensor:
    with for_keeps():
        return _table(*key)


# The schema is spelled out because torch 2.6 cannot infer one from `list[float]`.
@torch.library.custom_op(
    "torchnlk::stencil_table",
    mutates_args=(),
    schema="(str kind, float horizon, int size, int degree, float grading, str quadrature, "
    "float[] spacing, int[] powers, bool centre, ScalarType dtype, Device device) -> Tensor",
)
def _opaque_table(*arguments: Any) -> Tensor:
    """Keeps the compiler out of NumPy and SciPy."""
    *basis, quadrature, spacing, powers, centre, dtype, device = arguments
    key = (Basis(*basis), quadrature, tuple(spacing), tuple(powers), centre, dtype, device)
    return _placed(*key).clone()


@_opaque_table.register_fake
def _(*arguments: Any) -> Tensor:
    _, horizon, size, _, _, quadrature, spacing, _, _, dtype, device = arguments
    reach = quadrature_rule(quadrature, horizon, tuple(spacing)).reach
    return torch.empty(size, *[m + 1 for m in reach], dtype=dtype, device=device)
