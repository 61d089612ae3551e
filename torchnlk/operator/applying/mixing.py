"""Stencils in factored form, and the product that mixes channels at each point or frequency."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_FEW_CHANNELS = 3  # up to here, sums of products beat a matrix product at each point


class Stencil(NamedTuple):
    """The weights coefficients @ table. Maps that are linear in them act on the smaller table."""

    coefficients: Tensor  # (out, in // groups, n)
    table: Tensor  # (n, m1 + 1, ..., md + 1), one orthant of w in Σ_o w[o] u(x + o)
    groups: int
    odd: tuple[bool, ...]  # the axes along which a mirror image changes sign

    @property
    def reach(self) -> list[int]:
        """The half-width along each axis."""
        return [size - 1 for size in self.table.shape[1:]]

    @property
    def mixes(self) -> bool:
        """False if each channel only meets its own kernel."""
        return self.coefficients.shape[:2] != (self.groups, 1)


def joined(factors: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Write a sum of products coefficients @ values as one."""
    if len(factors) == 1:
        return factors[0]
    return torch.cat([c for c, _ in factors], -1), torch.cat([values for _, values in factors])


def matrices_of(coefficients: Tensor, values: Tensor, groups: int) -> Tensor:
    """Combine values (n, points) into (points, groups, in // groups, out // groups)."""
    blocks = coefficients.unflatten(0, (groups, -1)).permute(3, 0, 2, 1)
    return torch.tensordot(values.T, blocks, dims=1)


def pointwise(
    coefficients: Tensor, values: Tensor, groups: int, dtype: torch.dtype, run: int = 1
) -> Callable[[Tensor], Tensor]:
    """Multiply x (batch, in, points · run) by the combined values (n, points)."""
    if coefficients.shape[1] <= _FEW_CHANNELS:
        factors = (coefficients @ values).to(dtype)
        factors = torch.stack([factors] * run, -1).flatten(2) if run > 1 else factors
        if coefficients.shape[:2] == (groups, 1):
            diagonal = factors[:, 0]
            return lambda x: x * diagonal
        columns = factors.unflatten(0, (groups, -1)).unbind(2)
        return lambda x: _sum_of_products(x, columns)
    matrices = matrices_of(coefficients, values, groups).to(dtype)

    def multiply(x: Tensor) -> Tensor:
        batch, channels, length = x.shape
        rows = transposed(x.flatten(0, 1)).view(len(matrices), run, batch, channels)
        mixed = mix(rows.flatten(1, 2), matrices).unflatten(1, (run, batch))
        return transposed(mixed.flatten(2).flatten(0, 1)).view(batch, -1, length)

    return multiply


def mix(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (points, any, in) by the matrices of `matrices_of`."""
    if matrices.shape[2:] == (1, 1):
        return rows * matrices.flatten(1)[:, None]
    if matrices.shape[1] == 1:
        return rows @ matrices.squeeze(1)
    grouped = rows.unflatten(2, matrices.shape[1:3]).transpose(1, 2)
    return (grouped @ matrices).transpose(1, 2).flatten(2)


def _sum_of_products(x: Tensor, columns: Sequence[Tensor]) -> Tensor:
    inputs = x.unflatten(1, (-1, len(columns), 1)).unbind(2)
    total = inputs[0] * columns[0]
    for channel, column in zip(inputs[1:], columns[1:], strict=True):
        total = torch.addcmul(total, channel, column)
    return total.flatten(1, 2)


def transposed(matrix: Tensor) -> Tensor:
    """A copy, which has a fast path in torch. Flattening first sends the gradient down it too."""
    return matrix.reshape(-1).view(matrix.shape).T.contiguous()
