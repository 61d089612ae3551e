"""The sparse matrices of a cloud's integrals. Their size grows with the pairs."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk._limits import MAX_CLOUD_ENTRIES, refuse_above
from torchnlk.geometry.cloud import PointCloud, pair_blocks, species_pairs
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.basis import Basis
from torchnlk.operator.applying.sparse import Rows
from torchnlk.operator.bonds import basis_values, monomial_values
from torchnlk.operator.plan import Monomial
from torchnlk.operator.tracing import for_keeps, is_real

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
        centre, limit = any(centre for _, centre in monomials), MAX_CLOUD_ENTRIES // per_pair
        found = list(pair_blocks(cloud, basis.horizon, species, centre, limit=limit))
        # A row has a start even if it is empty, as most are with many species.
        rows = len(cloud) * len(monomials) * basis.size * max(1, len(species_pairs(species)))
        entries = per_pair * sum(map(len, found)) + rows
        remedy = "Use a smaller horizon, B-splines, or fewer functions, terms or species."
        refuse_above(MAX_CLOUD_ENTRIES, entries, "matrix entries", 12 * entries, remedy)
        with for_keeps():
            patches = [_patch(pairs, cloud, basis, species, monomials, like) for pairs in found]
            kept[key] = Expansion(patches, torch.cat([p.points for p in patches]).argsort())
    return kept[key]


def _patch(
    pairs: Pairs,
    cloud: PointCloud,
    basis: Basis,
    species: tuple,
    monomials: Sequence[Monomial],
    like: Tensor,
) -> Patch:
    values, count = basis_values(pairs, basis, species).tocoo(), len(pairs.centres)
    pair, size = values.row, values.shape[1]
    own_row, all_rows = pairs.row[pair] * size + values.col, np.arange(count * size)
    there, here = cloud.volumes[pairs.neighbour], cloud.volumes[pairs.centre]
    rows, columns, entries = [], [], []
    for place, (powers, centre) in enumerate(monomials):
        factor = monomial_values(pairs, (powers, centre))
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
