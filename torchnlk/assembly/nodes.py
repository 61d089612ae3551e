"""The functions of r by which pairs are summed, so that the sums serve any basis afterwards.

Where the pairs lie on a few shells of equal distance, each shell is a node, and every basis is
exact. Otherwise the nodes are the functions of one basis, and others are projected.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.core import Geometry
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.interpolation import sparse_rows
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Powers, Quadrature, Riemann, quadrature_rule
from torchnlk.kernel.stencils import monomial_stencils, unfold
from torchnlk.kernel.terms import StencilTerm

GRADING = 1.3  # of the default splines, which crowd r = 0 for singular kernels
WIDE = 2048  # shells over all kernels, past which their sums take too much memory to prefer them

_SAME_RADIUS = 2e-5  # of the horizon: a lattice's positions are often written with six digits
_MOST_SHELLS = 128
_PAIRS_PER_SHELL = 6  # on average; with fewer, equal distances are chance and not a lattice
_BINS = 256  # of ρ on scattered points
_SCATTERED_SPLINES = 48
_ALL_SPLINES = 512  # of all pairs of species together
_MOST_SPLINES = 128


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseNodes(ABC):
    """What the solver's side knows of a geometry.

    Attributes:
        radii: the distances at which ρ is kept.
        step: the distance between neighbouring points.
        lattice: the pairs lie on shells of equal distance, as they do on any grid.
        basis: the one whose functions are the nodes. None if the shells are.
    """

    horizon: float
    radii: np.ndarray
    step: float
    lattice: bool = True
    basis: Basis | None = None
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.radii) if self.basis is None else self.basis.size

    @property
    def positions(self) -> np.ndarray:
        """(size,) the radius that each node stands for."""
        return self.radii if self.basis is None else self.basis.horizon * self.basis.positions

    @property
    @abstractmethod
    def pointwise(self) -> bool:
        """Whether the operator evaluates φ at the `radii` alone."""

    def for_basis(self, basis: Basis, quadrature: str) -> Self:
        """Nodes on the same points that are the functions of this basis, with its horizon."""
        return replace(self, horizon=basis.horizon, basis=basis)

    def weights(self, basis: Basis) -> np.ndarray:
        """Each basis function as a combination of the nodes: (basis.size, size)."""
        if self.basis is None:
            return self._shell_weights(basis)
        if basis == self.basis:
            return np.eye(basis.size)
        return self.basis.project(lambda r: basis.dense(r).T)

    def gram(self, basis: Basis, rho: np.ndarray) -> Tensor:
        """The paper's B: the (basis.size, basis.size) inner products of the basis in L²(ρ)."""
        values = torch.from_numpy(np.sqrt(rho)[:, None] * basis.dense(self.radii))
        return values.T @ values

    def _shell_weights(self, basis: Basis) -> np.ndarray:
        return basis.dense(self.radii).T

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}


@dataclass(frozen=True, eq=False, kw_only=True)
class GridNodes(BaseNodes):
    """The shells of a quadrature rule, after one for the point y = x if `centre`."""

    rule: Quadrature
    centre: bool

    @classmethod
    def of(cls, rule: Quadrature, layout: Layout) -> "GridNodes":
        """The nodes for these terms: shells where those are exact, and otherwise splines."""
        step, basis = min(rule.spacing), None
        directed = any(
            isinstance(term, StencilTerm) and any(map(any, term.coupling(layout.ndim)))
            for term in layout.terms
        )
        if not isinstance(rule, Riemann) and (directed or layout.centre):
            size = int(np.clip(rule.horizon / step + 2 + 1e-6, 3, _MOST_SPLINES))
            basis = Basis("bspline", rule.horizon, size, grading=GRADING)
        radii = np.append([0.0] * layout.centre, rule.radii)
        return cls(
            horizon=rule.horizon,
            radii=radii,
            step=step,
            basis=basis,
            rule=rule,
            centre=layout.centre,
        )

    @property
    def size(self) -> int:
        """See `BaseNodes.size`."""
        return self.rule.num_shells + self.centre if self.basis is None else self.basis.size

    @property
    def pointwise(self) -> bool:
        """See `BaseNodes.pointwise`."""
        return isinstance(self.rule, Riemann)

    def gram(self, basis: Basis, rho: np.ndarray) -> Tensor:
        """See `BaseNodes.gram`."""
        if not self.centre:
            return self.rule.gram(basis, rho)
        if self.pointwise:
            return super().gram(basis, rho)
        return self.rule.gram(basis, np.append(rho[0] + rho[1], rho[2:]))

    def stencils(self, powers: Powers, centre: bool) -> sparse.csr_array:
        """Each node's weights (size, offsets of the whole box), as `monomial_stencils` has them."""
        if (key := (powers, centre)) not in self.cache:
            self.cache[key] = self._stencils(powers, centre)
        return self.cache[key]

    def for_basis(self, basis: Basis, quadrature: str) -> "GridNodes":
        """See `BaseNodes.for_basis`."""
        rule = quadrature_rule(quadrature, basis.horizon, self.rule.spacing)
        return replace(self, horizon=basis.horizon, basis=basis, rule=rule)

    def wrapped_lines(self, powers: Powers, centre: bool, size: int) -> np.ndarray:
        """The stencils' lines along the last axis, reversed on a circle: (any, size)."""
        m = self.rule.reach[-1]
        places = (m - np.arange(2 * m + 1)) % size
        if self.basis is None:
            own = self.stencils(powers, centre)
            node = np.repeat(np.arange(self.size), np.diff(own.indptr))
            line, place = np.divmod(node * own.shape[1] + own.indices, len(places))
            count = self.size * own.shape[1] // len(places) * size
            return np.bincount(line * size + places[place], own.data, count).reshape(-1, size)
        box = monomial_stencils(self.rule, self.basis, powers, centre).reshape(-1, 2 * m + 1)
        lines = np.zeros((len(box), size))
        for start in range(0, len(places), size):  # a line may go round more than once
            lines[:, places[start : start + size]] += box[:, start : start + size]
        return lines

    def on_shells(self) -> sparse.csr_array:
        """Each node's weight on the rule's shells: (num_shells, size)."""
        if self.basis is not None:
            return sparse.csr_array(self.rule.weights(self.basis).T)
        return sparse.eye_array(self.rule.num_shells, self.size, k=int(self.centre), format="csr")

    def _stencils(self, powers: Powers, centre: bool) -> sparse.csr_array:
        if self.basis is not None:
            box = monomial_stencils(self.rule, self.basis, powers, centre)
            return sparse.csr_array(box.reshape(self.size, -1))
        shell = unfold(self.rule.shells, (0,) * len(powers)).ravel()
        offset = np.flatnonzero(shell >= 0)
        node = shell[offset] + self.centre
        weight = unfold(self.rule.monomial(powers), powers).ravel()[offset]
        own = -np.bincount(node, weight, self.size)
        if centre:
            own = np.eye(1, self.size)[0] * (not any(powers))
        rows = np.append(node, np.arange(self.size))
        columns = np.append(offset, np.full(self.size, len(shell) // 2))
        return sparse.csr_array((np.append(weight, own), (rows, columns)), (self.size, len(shell)))

    def _shell_weights(self, basis: Basis) -> np.ndarray:
        weights = self.rule.weights(basis)
        if not self.centre:
            return weights
        return np.hstack([self.rule.cell_volume * basis.dense(np.zeros(1)).T, weights])


@dataclass(frozen=True, eq=False, kw_only=True)
class CloudNodes(BaseNodes):
    """The shells of a lattice, or for scattered points, splines and bins of ρ."""

    splines: int = _SCATTERED_SPLINES

    @classmethod
    def of(
        cls, cloud: PointCloud, horizon: float, layout: Layout, basis: Basis | None = None
    ) -> "CloudNodes":
        """The nodes that suit the distances in this cloud. `basis` is for scattered points."""
        radii, count = np.empty(0), 0
        for pairs in pair_blocks(cloud, horizon, layout.species, layout.centre):
            radii, count = _shells(np.append(radii, pairs.r), horizon), count + len(pairs)
            if len(radii) > _MOST_SHELLS:
                break
        step = min(cloud.step, horizon)
        # Kernels grow as the square of the species, and each has that many fewer pairs to go by.
        splines = int(np.clip(_ALL_SPLINES // len(layout.pairs), 8, _SCATTERED_SPLINES))
        nodes = cls(horizon=horizon, radii=radii, step=step, splines=splines)
        few = len(radii) <= min(_MOST_SHELLS, count / _PAIRS_PER_SHELL)
        return nodes if few else nodes.scattered(basis)

    @property
    def pointwise(self) -> bool:
        """See `BaseNodes.pointwise`."""
        return self.lattice

    def scattered(self, basis: Basis | None = None) -> "CloudNodes":
        """Nodes for any distances."""
        basis = basis or Basis("bspline", self.horizon, self.splines, grading=GRADING)
        bins = (np.arange(_BINS) + 0.5) * self.horizon / _BINS
        return replace(self, radii=bins, basis=basis, lattice=False)

    def joined(self, other: "CloudNodes", basis: Basis | None = None) -> "CloudNodes":
        """Nodes that serve the clouds of both. These or the other's, if they already do."""
        nodes = other if self.lattice and not other.lattice else self
        if self.lattice and other.lattice:
            radii = _shells(np.append(self.radii, other.radii), self.horizon)
            nodes = self if len(radii) == len(self.radii) else replace(self, radii=radii)
            nodes = nodes if len(radii) <= _MOST_SHELLS else self.scattered(basis)
        step = min(self.step, other.step)
        return nodes if nodes.step == step else replace(nodes, step=step)

    def ring(self, r: np.ndarray) -> np.ndarray:
        """The place of the nearest of the `radii` to each distance."""
        return np.searchsorted((self.radii[1:] + self.radii[:-1]) / 2, r)

    def at(self, r: np.ndarray) -> sparse.csr_array:
        """The value of each node at distances (pairs,): (pairs, size)."""
        if self.basis is not None:
            return self.basis.matrix(r)
        return sparse_rows(self.ring(r)[:, None], np.ones((len(r), 1)), self.size)


Nodes = GridNodes | CloudNodes


def joined(ours: Nodes, theirs: Nodes, basis: Basis | None) -> Nodes:
    """Nodes that serve the data of both."""
    if isinstance(ours, CloudNodes) and isinstance(theirs, CloudNodes):
        return ours if ours is theirs else ours.joined(theirs, basis)
    if type(ours) is not type(theirs) or ours.size != theirs.size:
        raise ValueError(
            "Pairs on a grid go only with pairs on a grid of the same spacing. Fit them apart, or "
            "pass each grid as a PointCloud with its cell volume."
        )
    return ours


def choose_nodes(
    geometry: Geometry,
    layout: Layout,
    horizon: float,
    quadrature: str,
    basis: Basis | None = None,
) -> Nodes:
    """Shells, or the `basis` that a fit is known to use if shells are inexact or much more work."""
    if isinstance(geometry, PointCloud):
        return CloudNodes.of(geometry, horizon, layout, basis)
    nodes = GridNodes.of(quadrature_rule(quadrature, horizon, geometry.spacing), layout)
    if basis is None:
        return nodes
    # In 1-D, correlations give the sums of all shells at once.
    cheaper = (basis.size < nodes.size and geometry.ndim > 1) or layout.slots * nodes.size > WIDE
    return replace(nodes, basis=basis) if nodes.basis or cheaper else nodes


def _shells(r: np.ndarray, horizon: float) -> np.ndarray:
    """The middle of each cluster of distances. Clusters that run together count as many."""
    r = np.unique(r)
    if not len(r):
        return r
    breaks = np.flatnonzero(np.diff(r) > _SAME_RADIUS * horizon)
    low, high = r[np.append(0, breaks + 1)], r[np.append(breaks, -1)]
    return (low + high) / 2 if (high - low).max() < 10 * _SAME_RADIUS * horizon else r
