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


def stencil_table(basis: Basis, quadrature: str, spacing: tuple[float, ...]) -> Tensor:
    """The float64 CPU table (basis.size, m1 + 1, ..., md + 1). Do not write to it."""
    if not torch.compiler.is_dynamo_compiling():
        table = _table(basis, quadrature, spacing)
        if table[0].size == 1:
            warn(
                f"horizon={basis.horizon:.6g} is under one cell (dx={min(spacing):.6g}), so the "
                'Riemann sum is empty. Use quadrature="interpolated" or a larger horizon.'
            )
        return torch.from_numpy(table)
    kind, *numbers = astuple(basis)
    return _opaque_table(kind, *pinned(numbers), quadrature, pinned(spacing))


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


@torch.library.custom_op("torchnlk::stencil_table", mutates_args=())
def _opaque_table(
    kind: str,
    horizon: float,
    size: int,
    degree: int,
    grading: float,
    quadrature: str,
    spacing: list[float],
) -> Tensor:
    """Keeps the compiler out of NumPy and SciPy."""
    return _copy(kind, horizon, size, degree, grading, quadrature, spacing)


def _copy(*arguments: Any) -> Tensor:
    *basis, quadrature, spacing = arguments
    return torch.tensor(_table(Basis(*basis), quadrature, tuple(spacing)))


_opaque_table.register_fake(_copy)
