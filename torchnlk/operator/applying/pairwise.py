"""Terms that are known only by their integrand: gather along the pairs, weigh, and add up."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk._limits import MAX_HELD_PAIRS, refuse_above
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import Grid
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.kernel.stencils import shell_offsets
from torchnlk.kernel.terms import Term
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.material import on_pairs

_BLOCK = 2**18  # pairs of a grid that are gathered at once


class _Block(NamedTuple):
    place: Tensor  # (pairs,) of x among the output points
    centre: Tensor
    neighbour: Tensor
    xi: Tensor
    weight: Tensor  # (groups, parts, 1, pairs): φ times the quadrature weight


def on_cloud(
    term: Term,
    kernels: Tensor,
    basis: Basis,
    cloud: PointCloud,
    species: tuple,
    dtype: torch.dtype,
    material: Tensor | None = None,
) -> Apply:
    """Prepare the term for its `kernels`, which are shaped as `Slots.take` returns them."""
    columns = kernels[:, 0, :, :, 0].transpose(1, 2).flatten(2)

    def block(pairs: Pairs) -> _Block:
        values = basis.matrix(pairs.r)
        index = values.indices.reshape(len(pairs), -1) + basis.size * pairs.label[:, None].astype(
            int
        )
        weighted = values.data.reshape(index.shape) * cloud.volumes[pairs.neighbour, None]
        chosen = columns[..., torch.as_tensor(index, device=columns.device)]
        return _block(pairs, pairs.centre, (chosen * columns.new_tensor(weighted)).sum(-1), dtype)

    found = pair_blocks(cloud, basis.horizon, species, term.centre, limit=MAX_HELD_PAIRS)
    return _summed(term, map(block, filter(len, found)), len(kernels), (len(cloud),), material)


def on_grid(
    term: Term,
    kernels: Tensor,
    basis: Basis,
    quadrature: str,
    grid: Grid,
    shape: Sequence[int],
    dtype: torch.dtype,
    material: Tensor | None = None,
) -> Apply:
    """The same on a grid."""
    rule = quadrature_rule(quadrature, basis.horizon, grid.spacing)
    offsets, shell = shell_offsets(rule)
    count = len(offsets) * math.prod(shape)
    remedy = "A function is evaluated at each. Use a smaller horizon, or a named term."
    refuse_above(MAX_HELD_PAIRS, count, "pairs", 64 * count, remedy)
    own = kernels[:, 0, 0, :, 0]
    by_offset = (own @ own.new_tensor(rule.weights(basis)))[..., shell]
    if term.centre:
        at_centre = rule.table(basis, (0,) * grid.ndim, True).reshape(basis.size, -1)[:, :1]
        offsets = np.pad(offsets, [(0, 1), (0, 0)])
        by_offset = torch.cat([by_offset, own @ own.new_tensor(at_centre)], -1)
    rim = rule.reach if grid.boundary == "valid" else (0,) * grid.ndim
    interior = tuple(slice(m, size - m) for m, size in zip(rim, shape, strict=True))
    centres = np.arange(math.prod(shape)).reshape(shape)[interior]

    def blocks() -> Iterator[_Block]:
        for places in np.array_split(np.arange(centres.size), 1 + count // _BLOCK):
            pairs = grid.pairs(shape, offsets, centres.ravel()[places])
            label = torch.as_tensor(pairs.label, device=kernels.device)
            yield _block(pairs, places[pairs.row], by_offset.index_select(2, label), dtype)

    return _summed(term, blocks(), len(kernels), centres.shape, material)


def _block(pairs: Pairs, place: np.ndarray, weight: Tensor, dtype: torch.dtype) -> _Block:
    device = weight.device
    x, y = (torch.as_tensor(index, device=device) for index in (pairs.centre, pairs.neighbour))
    xi = torch.tensor(pairs.xi, dtype=dtype, device=device)  # a copy, which a function may write to
    return _Block(torch.as_tensor(place, device=device), x, y, xi, weight[:, :, None].to(dtype))


def _summed(
    term: Term, found: Iterable[_Block], groups: int, shape: Sequence[int], material: Tensor | None
) -> Apply:
    blocks = list(found)

    def operator(u: Tensor) -> Tensor:
        # One more point stands for the zeros outside a grid.
        fields = torch.nn.functional.pad(u.flatten(2), (0, 1))
        fields, total = fields.unflatten(1, (groups, -1)).flatten(0, 1), None
        for block in blocks:
            u_x, u_y = (fields.index_select(2, index) for index in (block.centre, block.neighbour))
            g = term.integrand(u_x, u_y, block.xi).unflatten(0, (-1, groups))
            if material is not None:
                g = g * on_pairs(material, block.centre, block.neighbour)[:, None, None]
            weighted = (g * block.weight).sum(2).flatten(1, 2)
            if total is None:
                total = weighted.new_zeros(*weighted.shape[:2], math.prod(shape))
            total = total.index_add(2, block.place, weighted)
        assert total is not None
        return total.unflatten(2, shape)

    return operator
