"""A linear operator as a sparse matrix, on any geometry."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import require_interior
from torchnlk.operator.applying.prepare import require_geometry
from torchnlk.operator.bonds import Bonds, cloud_bonds, grid_bonds, stacked
from torchnlk.operator.material import on_pairs
from torchnlk.operator.plan import weights_of
from torchnlk.operator.properties import require_linear

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator


def matrix(operator: "Operator", shape: Sequence[int]) -> sparse.csr_array:
    """See `Operator.matrix`."""
    require_linear(operator.layout, "A matrix", "Apply the operator to fields instead.")
    points, shift = math.prod(shape), float(operator.local.get("u", 0))
    blocks = [(each.pairs.centres, each.rows(points)) for each in bonds(operator, shape)]
    whole = stacked(blocks)
    if not shift:
        return whole
    centres = np.sort(np.concatenate([centres for centres, _ in blocks]))
    own = (points * np.arange(operator.channels)[:, None] + centres).ravel()
    return whole + shift * sparse.eye_array(whole.shape[1], format="csr")[own]


def bonds(operator: "Operator", shape: Sequence[int]) -> Iterator[Bonds]:
    """The bonds of the linear terms, weighted by the material, for some points at a time."""
    geometry, basis = operator.geometry, operator.basis
    require_geometry(operator.plan, geometry, shape)
    coefficients = operator.coefficients.detach().cpu().double()
    weights = weights_of(operator.plan.linear, coefficients, operator.groups)
    if isinstance(geometry, PointCloud):
        found = cloud_bonds(weights, basis, geometry, operator.layout.species)
    else:
        require_interior(shape, geometry.rim(operator.rule.reach), basis.horizon, geometry.spacing)
        found = grid_bonds(weights, basis, operator.rule, geometry, shape)
    if operator.material is None:
        return found
    material = operator.material.detach().cpu().double()
    return (_weighted(each, material) for each in found)


def _weighted(bonds: Bonds, material: Tensor) -> Bonds:
    ends = map(torch.from_numpy, (bonds.pairs.centre, bonds.pairs.neighbour))
    (mean,) = on_pairs(material, *ends).numpy()[:, 0, :, None, None, None]
    return Bonds(bonds.pairs, mean * bonds.there, mean * bonds.here)
