"""The bonds of a linear operator, one by one: the sum over pairs that every matrix is made of."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torchnlk.geometry.cloud import PointCloud, pair_blocks, species_pairs
from torchnlk.geometry.grid import Grid
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.kernel.stencils import unfold
from torchnlk.operator.plan import Monomial

# For each monomial, (groups, outputs, inputs, pairs of species · basis.size). See `weights_of`.
Weights = Mapping[Monomial, Tensor]

_BLOCK = 2**18  # pairs of a grid that are formed at once


class Bonds(NamedTuple):
    """L[u](x) = Σ_y there · u(y) − here · u(x). Both are (pairs, groups, outputs, inputs).

    They differ only by terms that have a centre.
    """

    pairs: Pairs
    there: np.ndarray
    here: np.ndarray

    def rows(self, points: int) -> sparse.csr_array:
        """The matrix from (channel, point) to (channel, place in `pairs.centres`)."""
        pairs, count = self.pairs, len(self.pairs.centres)
        starts = np.arange(len(pairs) + 1)
        sums = sparse.csc_array((np.ones(len(pairs)), pairs.row, starts), (count, len(pairs)))
        own = sums @ self.here.reshape(len(pairs), math.prod(self.here.shape[1:]))
        blocks = np.concatenate([self.there, -own.reshape(count, *self.here.shape[1:])])
        row = np.concatenate([pairs.row, np.arange(count)])
        column = np.concatenate([pairs.neighbour, pairs.centres])
        inside = np.flatnonzero(column < points)  # the zeros outside a grid have no column
        order = inside[np.argsort((row * points + column)[inside])]
        starts = np.searchsorted(row[order], np.arange(count + 1))
        pattern = column[order].astype(np.int32), starts.astype(np.int32)
        empty, groups = sparse.csr_array((count, points)), range(blocks.shape[1])
        matrix = sparse.block_array(
            [
                [
                    sparse.csr_array((values, *pattern), empty.shape) if group == other else empty
                    for other in groups
                    for values in output
                ]
                for group in groups
                for output in np.moveaxis(blocks[order, group], 0, -1)
            ],
            format="csr",
        )
        matrix.sum_duplicates()  # a pair may meet through several periodic images
        matrix.eliminate_zeros()
        return matrix


def stacked(blocks: Iterable[tuple[np.ndarray, sparse.csr_array]]) -> sparse.csr_array:
    """Join the `Bonds.rows` of some centres each. The rows are (channel, rising centre)."""
    centres, matrices = zip(*blocks, strict=True)
    return sparse.vstack(matrices, format="csr")[row_order(centres, matrices[0].shape[0])]


def row_order(centres: Sequence[np.ndarray], first_height: int) -> np.ndarray:
    """The order in which `stacked` takes the rows of blocks, the first of which has this many."""
    channels = np.arange(first_height // len(centres[0]))[:, None]
    span = max(block.max() for block in centres) + 1
    return np.concatenate([(channels * span + block).ravel() for block in centres]).argsort()


def cloud_bonds(
    weights: Weights, basis: Basis, cloud: PointCloud, species: tuple
) -> Iterator[Bonds]:
    """The bonds of a patch of points at a time. The weights must be on the CPU, in float64."""
    centre, shape = any(centre for _, centre in weights), next(iter(weights.values())).shape[:3]
    columns = {key: weight.flatten(0, 2).T.numpy() for key, weight in weights.items()}
    for pairs in pair_blocks(cloud, basis.horizon, species, centre):
        values, volume = basis_values(pairs, basis, species), cloud.volumes[pairs.neighbour]
        totals = np.zeros((1 + centre, len(pairs), shape.numel()))
        for monomial, weight in columns.items():
            factor = volume * monomial_values(pairs, monomial)
            totals[int(monomial[1])] += factor[:, None] * (values @ weight)
        parts = totals.reshape(len(totals), len(pairs), *shape)
        yield Bonds(pairs, parts.sum(0) if centre else parts[0], parts[0])


def grid_bonds(
    weights: Weights, basis: Basis, rule: Quadrature, grid: Grid, shape: Sequence[int]
) -> Iterator[Bonds]:
    """The same on a grid of this shape. The rim of "valid" has no bonds of its own."""
    boxes = stencils(weights, basis, rule).numpy()
    used = boxes.any((0, 1, 2, 3))
    here, extra = np.moveaxis(boxes[..., used], -1, 1)
    offsets, there = np.argwhere(used) - rule.reach, here + extra
    inner = tuple(slice(m, n - m) for m, n in zip(grid.rim(rule.reach), shape, strict=True))
    centres = np.arange(math.prod(shape)).reshape(shape)[inner].ravel()
    count = min(1 + len(centres) * len(offsets) // _BLOCK, len(centres))
    for some in np.array_split(centres, count):
        pairs = grid.pairs(shape, offsets, some)
        yield Bonds(pairs, there[pairs.label], here[pairs.label])


def stencils(weights: Weights, basis: Basis, rule: Quadrature) -> Tensor:
    """The weights of u(y) − u(x), then those of u(y): (2, groups, outputs, inputs, *box)."""
    like = next(iter(weights.values()))
    totals = [like.new_zeros(*like.shape[:3], *(2 * m + 1 for m in rule.reach))] * 2
    for (powers, centre), weight in weights.items():
        table = rule.table(basis, powers, centre)
        orthant = weight @ torch.from_numpy(table).flatten(1).to(weight)
        index = unfold(np.arange(table[0].size).reshape(table.shape[1:]), (0,) * len(powers))
        sign = torch.from_numpy(unfold(np.ones(table.shape[1:]), powers)).to(weight)
        totals[centre] = totals[centre] + sign * orthant[..., torch.from_numpy(index)]
    return torch.stack(totals)


def convolution_weights(weights: Weights, basis: Basis, rule: Quadrature) -> Tensor:
    """w in L[u](x) = Σ_o w[reach + o] u(x + o): (groups, outputs, inputs, *box)."""
    boxes = stencils(weights, basis, rule)
    differences, values = boxes.flatten(4)
    own = (differences + differences.flip(3)).sum(3, keepdim=True) / 2  # odd weights give exactly 0
    return (differences + values - pad(own, [values.shape[3] // 2] * 2)).view(boxes.shape[1:])


def basis_values(pairs: Pairs, basis: Basis, species: tuple) -> sparse.csr_array:
    """φ_j at each pair of a cloud: (pairs, pairs of species · basis.size)."""
    values = basis.matrix(pairs.r)
    columns = values.indices + basis.size * np.repeat(
        pairs.label.astype(int), np.diff(values.indptr)
    )
    shape = (len(pairs), basis.size * max(1, len(species_pairs(species))))
    return sparse.csr_array((values.data, columns, values.indptr), shape)


def monomial_values(pairs: Pairs, monomial: Monomial) -> np.ndarray:
    """Π e^powers at each pair; 0 where a point meets itself, unless that counts."""
    powers, centre = monomial
    factor = ((pairs.r > 0) | centre).astype(float)
    if any(powers):
        length = np.where(pairs.r > 0, np.linalg.norm(pairs.xi, axis=0), np.inf)
        for axis in np.repeat(range(len(powers)), powers):
            factor *= pairs.xi[axis] / length
    return factor
