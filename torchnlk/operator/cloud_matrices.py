"""The sparse matrices of a cloud's integrals. Their size grows with the pairs."""

import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk._limits import MAX_CLOUD_ENTRIES, MAX_PAIRS, refuse_above
from torchnlk.geometry.cloud import PointCloud, pair_blocks, species_pairs
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Powers
from torchnlk.operator.sparse import Rows
from torchnlk.operator.tables import for_keeps, is_real

Monomial = tuple[Powers, bool]  # an integral's powers of e, and whether it has a centre

_KEPT = 4  # sets of matrices per cloud: enough for a network with a few horizons
_matrices: "weakref.WeakKeyDictionary[PointCloud, dict]" = weakref.WeakKeyDictionary()


class Patch(NamedTuple):
    """The rows of some nearby points, one for each (point, monomial, pair of species, function)."""

    points: Tensor
    forward: Rows
    adjoint: Rows  # each function's matrix transposed, which has the same pattern


class Expansion(NamedTuple):
    """The integrals of every basis function. They do not depend on the coefficients."""

    patches: list[Patch]
    place: Tensor  # (points,) each point's place among those of all patches


def expansion(
    cloud: PointCloud, basis: Basis, species: tuple, monomials: tuple[Monomial, ...], like: Tensor
) -> Expansion:
    """Build the matrices with the dtype and device of `like`. They live as long as the cloud."""
    kept = _matrices.setdefault(cloud, {}) if is_real(like) else {}
    key = (basis, species, monomials, like.dtype, like.device)
    if key not in kept:
        while len(kept) >= _KEPT:
            del kept[next(iter(kept))]
        per_pair = len(monomials) * basis.matrix(np.zeros(1)).nnz
        found = list(_blocks(cloud, basis, species, monomials, MAX_CLOUD_ENTRIES // per_pair))
        # A row has a start even if it is empty, as most are with many species.
        rows = len(cloud) * len(monomials) * basis.size * max(1, len(species_pairs(species)))
        entries = per_pair * sum(map(len, found)) + rows
        remedy = "Use a smaller horizon, B-splines, or fewer functions, terms or species."
        refuse_above(MAX_CLOUD_ENTRIES, entries, "matrix entries", 12 * entries, remedy)
        with for_keeps():
            patches = [_patch(pairs, cloud, basis, species, monomials, like) for pairs in found]
            kept[key] = Expansion(patches, torch.cat([p.points for p in patches]).argsort())
    return kept[key]


def assembled(
    cloud: PointCloud,
    basis: Basis,
    species: tuple,
    monomials: Sequence[Monomial],
    weights: np.ndarray,
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Yield points, and their rows (point, out) by (point, in) of one operator's matrix.

    `weights` is (out, in, monomials · pairs of species · basis.size).
    """
    outputs, inputs = weights.shape[:2]
    each = np.split(weights.reshape(outputs * inputs, -1).T, len(monomials))
    for pairs in _blocks(cloud, basis, species, monomials, MAX_PAIRS):
        count = len(pairs.centres)
        values, volume = _basis_values(pairs, basis, species), cloud.volumes[pairs.neighbour]
        totals = np.zeros((2, len(pairs), outputs * inputs))  # without a centre, and with one
        for monomial, weight in zip(monomials, each, strict=True):
            totals[int(monomial[1])] += (volume * _factor(pairs, monomial))[:, None] * (
                values @ weight
            )
        row_sums = sparse.csc_array(
            (np.ones(len(pairs)), pairs.row, np.arange(len(pairs) + 1)), (count, len(pairs))
        )
        row = np.concatenate([pairs.row, np.arange(count)])
        column = np.concatenate([pairs.neighbour, pairs.centres])
        order = np.argsort(row * len(cloud) + column)
        blocks = np.concatenate([totals.sum(0), -(row_sums @ totals[0])])[order]
        starts = np.searchsorted(row[order], np.arange(count + 1))
        parts = blocks.reshape(-1, outputs, inputs), column[order], starts
        matrix = sparse.bsr_array(parts, (count * outputs, len(cloud) * inputs)).tocsr()
        matrix.sum_duplicates()
        yield pairs.centres, matrix


def _blocks(
    cloud: PointCloud, basis: Basis, species: tuple, monomials: Sequence[Monomial], limit: int
) -> Iterator[Pairs]:
    centre = any(centre for _, centre in monomials)
    return pair_blocks(cloud, basis.horizon, species, centre, limit=limit)


def _patch(
    pairs: Pairs,
    cloud: PointCloud,
    basis: Basis,
    species: tuple,
    monomials: Sequence[Monomial],
    like: Tensor,
) -> Patch:
    values, count = _basis_values(pairs, basis, species).tocoo(), len(pairs.centres)
    pair, size = values.row, values.shape[1]
    own_row, all_rows = pairs.row[pair] * size + values.col, np.arange(count * size)
    there, here = cloud.volumes[pairs.neighbour], cloud.volumes[pairs.centre]
    rows, columns, entries = [], [], []
    for place, (powers, centre) in enumerate(monomials):
        factor = _factor(pairs, (powers, centre))
        # Each pair also occurs reversed, with −e. The imaginary part carries the transpose.
        weight = values.data * (factor * (there + 1j * (-1) ** sum(powers) * here))[pair]
        diagonal = np.bincount(own_row, weight.real * (centre - 1), count * size)
        used = all_rows[diagonal != 0]
        row = np.concatenate([own_row, used])
        rows.append(row + (row // size * (len(monomials) - 1) + place) * size)
        columns += [pairs.neighbour[pair], pairs.centres[used // size]]
        entries += [weight, diagonal[used] * (1 + 1j)]
    index = np.concatenate(rows), np.concatenate(columns)
    shape = (count * len(monomials) * size, len(cloud))
    matrix = sparse.csr_array((np.concatenate(entries), index), shape)
    forward = adjoint = Rows.of(matrix.real, like.dtype, like.device)
    if not np.array_equal(matrix.data.real, matrix.data.imag):
        transposed = torch.from_numpy(matrix.data.imag.copy()).to(like.device, like.dtype)
        adjoint = forward._replace(values=transposed)
    return Patch(torch.tensor(pairs.centres, device=like.device), forward, adjoint)


def _basis_values(pairs: Pairs, basis: Basis, species: tuple) -> sparse.csr_array:
    """(pairs, pairs of species · basis.size)."""
    values = basis.matrix(pairs.r)
    columns = values.indices + basis.size * np.repeat(
        pairs.label.astype(int), np.diff(values.indptr)
    )
    shape = (len(pairs), basis.size * max(1, len(species_pairs(species))))
    return sparse.csr_array((values.data, columns, values.indptr), shape)


def _factor(pairs: Pairs, monomial: Monomial) -> np.ndarray:
    """Π e^powers at each pair; 0 where a point meets itself, unless that counts."""
    powers, centre = monomial
    factor = ((pairs.r > 0) | centre).astype(float)
    if any(powers):
        length = np.linalg.norm(pairs.xi, axis=0)
        for axis in np.repeat(range(len(powers)), powers):
            factor *= pairs.xi[axis] / np.where(pairs.r > 0, length, np.inf)
    return factor
