"""Linear terms on a point cloud, by sparse products.

Fields are (points, groups, channels, batch) here, so that each entry of a matrix meets one run of
memory. Weights are (groups, out, in, functions).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchnlk._limits import MAX_CLOUD_ENTRIES
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.basis import Basis
from torchnlk.operator.applying.cloud_matrices import Expansion, expansion
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.mixing import transposed
from torchnlk.operator.applying.sparse import Rows, has_sparse_product
from torchnlk.operator.bonds import Bonds, cloud_bonds, row_order, stacked
from torchnlk.operator.plan import Plan, weights_of
from torchnlk.operator.tracing import for_keeps

_CACHE = 2**19  # integrals formed at once on a CPU: few enough to be weighed while in its cache
_FEW_KERNELS = 16  # pairs of channels up to which one matrix for the whole operator is smaller


def bind(
    plan: Plan,
    basis: Basis,
    coefficients: Tensor,
    cloud: PointCloud,
    groups: int,
    dtype: torch.dtype,
    repeated: bool,
) -> Apply:
    """Prepare u (batch, in, points) -> the sum of the plan's linear integrals."""
    each = weights_of(plan.linear, coefficients, groups)
    weights = torch.cat(list(each.values()), -1)
    few = groups * weights[..., 0].numel() <= _FEW_KERNELS
    if repeated and few and has_sparse_product(weights):
        plain = {key: weight.detach().cpu().double() for key, weight in each.items()}
        bonds = partial(cloud_bonds, plain, basis, cloud, plan.species)
        return _fixed(bonds, len(cloud), dtype, weights.device)
    weights = weights.to(dtype)
    matrices = expansion(cloud, basis, plan.species, tuple(each), weights)

    def operator(u: Tensor) -> Tensor:
        x = _reversed(u).unflatten(1, (groups, -1))
        plain = has_sparse_product(x.detach()) and has_sparse_product(weights.detach())
        out = (_Integrals.apply if plain else _Integrals.forward)(x, weights, matrices)
        return _reversed(out.flatten(1, 2))

    return operator


def _reversed(x: Tensor) -> Tensor:
    """The three axes in reverse order. Two plain transpositions beat one strided copy."""
    if x.shape[0] < x.shape[2]:
        return transposed(x.transpose(0, 1).flatten(0, 1)).view(x.shape[::-1])
    return transposed(x.flatten(1)).unflatten(0, x.shape[1:]).transpose(0, 1).contiguous()


def _fixed(
    bonds: Callable[[], Iterator[Bonds]], points: int, dtype: torch.dtype, device: torch.device
) -> Apply:
    """One matrix for kernels that do not change. Past the limit, it is rebuilt in each call."""

    def placed(matrix: sparse.csr_array) -> Rows:
        with for_keeps():
            return Rows.of(matrix, dtype, device)

    def in_blocks(x: Tensor) -> Tensor:
        blocks = [(each.pairs.centres, placed(each.rows(points)).times(x)) for each in bonds()]
        centres, values = zip(*blocks, strict=True)
        order = row_order(centres, len(values[0]))
        return torch.cat(values)[torch.as_tensor(order, device=device)]

    def whole() -> Callable[[Tensor], Tensor] | None:
        blocks, entries = [], 0
        for each in bonds():
            blocks.append((each.pairs.centres, each.rows(points)))
            entries += blocks[-1][1].nnz
            if entries > MAX_CLOUD_ENTRIES // 4:  # joining copies them
                return None
        return placed(stacked(blocks)).times

    times = whole() or in_blocks
    return lambda u: times(u.flatten(1).T.contiguous()).T.contiguous().view(len(u), -1, points)


class _Integrals(torch.autograd.Function):
    """Σ_j weights_j M_j x, a few rows at a time.

    Both gradients come from the products M_jᵀ grad, so nothing the size of M x is ever stored.
    """

    @staticmethod
    def forward(x: Tensor, weights: Tensor, matrices: Expansion) -> Tensor:
        parts = [_weighed(z, weights) for _, z in _products(matrices, x, weights.shape[-1], False)]
        return torch.cat(parts).index_select(0, matrices.place)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        *tensors, ctx.matrices = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:  # type: ignore[override]
        x, weights = ctx.saved_tensors
        parts, for_weights = [], torch.zeros_like(weights)
        for points, z in _products(ctx.matrices, grad.contiguous(), weights.shape[-1], True):
            if ctx.needs_input_grad[0]:
                parts.append(_weighed(z, weights.transpose(1, 2)))
            if ctx.needs_input_grad[1]:
                for_weights = for_weights + _correlated(z, x.index_select(0, points))
        for_x = torch.cat(parts).index_select(0, ctx.matrices.place) if parts else None
        return for_x, for_weights, None

    @staticmethod
    def jvp(ctx: Any, of_x: Tensor, of_weights: Tensor, _: None) -> Tensor:  # type: ignore[override]
        (x, weights), apply = ctx.saved_tensors, _Integrals.forward
        return apply(of_x, weights, ctx.matrices) + apply(x, of_weights, ctx.matrices)


def _products(
    matrices: Expansion, x: Tensor, functions: int, adjoint: bool
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points, and each function's integral there: (points, functions, *x.shape[1:])."""
    columns = x.reshape(len(x), -1)
    in_cache = x.is_cpu and type(x) is Tensor
    step = max(1, _CACHE // (functions * columns.shape[1])) if in_cache else len(x)
    for patch in matrices.patches:
        rows = patch.adjoint if adjoint else patch.forward
        for first in range(0, len(patch.points), step):
            z = rows.between(first * functions, (first + step) * functions).times(columns)
            yield patch.points[first : first + step], z.view(-1, functions, *x.shape[1:])


def _weighed(z: Tensor, weights: Tensor) -> Tensor:
    if weights.shape[1:3] == (1, 1) and len(weights) > 1:
        factors = weights.permute(3, 0, 1, 2).expand(z.shape[1:]).contiguous()
        return (z * factors).sum(1)
    points, _, groups, _, batch = z.shape
    product = _by_group(z) @ weights.permute(0, 3, 2, 1).reshape(groups, -1, weights.shape[1])
    return product.view(groups, points, batch, -1).permute(1, 0, 3, 2)


def _correlated(z: Tensor, x: Tensor) -> Tensor:
    if z.shape[3] == x.shape[2] == 1:
        return (z * x[:, None]).sum(0).sum(-1, keepdim=True).permute(1, 2, 3, 0)
    _, functions, groups, outputs, _ = z.shape
    product = _by_group(z).transpose(1, 2) @ _by_group(x[:, None])
    return product.view(groups, functions, outputs, -1).permute(0, 2, 3, 1)


def _by_group(z: Tensor) -> Tensor:
    """(groups, points · batch, functions · channels). `jacobian(vectorize=True)` has no einsum."""
    return z.permute(2, 0, 4, 1, 3).reshape(z.shape[2], -1, z.shape[1] * z.shape[3])
