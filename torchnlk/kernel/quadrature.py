"""The one linear map from a kernel's coefficients to a stencil.

A stencil w is even along every axis, so only one orthant is kept: L[u](x) = Σ_o w[|o|] (u(x + o) −
u(x)) for offsets |o_i| ≤ reach_i. Offsets whose weights agree for every kernel form a shell.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk._limits import MAX_SPHERE, MAX_STENCIL, MAX_TABLE, refuse_above
from torchnlk.geometry.pairs import EDGE
from torchnlk.kernel import interpolation
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.slices import sliced_table

DEFAULT_QUADRATURE = "riemann"

Powers = tuple[int, ...]  # of the components of the direction e = ξ / |ξ|, in a monomial

_SPHERE_CELLS = {1: 2**18, 2: 256, 3: 48}  # along an axis; past these, spheres take seconds
_SMALLER = "Use a smaller horizon or a coarser grid, and check that horizon and dx share a unit."


class Quadrature(ABC):
    """A rule for the integral over the ball of radius `horizon` on a grid.

    Attributes:
        reach: the stencil's half-width along each axis, in cells.
        shells: (m1 + 1, ..., md + 1), each offset's shell; −1 for the centre and unused offsets.
        radii: the distinct distances between grid points within the horizon, where ρ lives.
        rings: like `shells`, each offset's place in `radii`.
    """

    shells: np.ndarray

    def __init__(self, horizon: float, spacing: tuple[float, ...]) -> None:
        self.horizon, self.spacing = horizon, spacing
        self.cell_volume = math.prod(spacing)
        points = math.prod(2 * horizon / step + 1 for step in spacing)
        refuse_above(MAX_STENCIL, points, "stencil points", 64 * points, _SMALLER)
        self.reach = tuple(self._half_width(horizon / step) for step in spacing)
        self._offsets = np.moveaxis(np.indices([m + 1 for m in self.reach]), 0, -1)
        distance = np.linalg.norm(self._offsets * spacing, axis=-1)
        inside = (distance > 0) & (distance <= max(horizon * (1 + EDGE), self._least_radius()))
        self.rings, first = _group(np.round(distance / min(spacing), 9), inside)
        self.radii = np.minimum(distance[inside][first], horizon)

    @property
    def num_shells(self) -> int:
        """How many independent weights the stencil has."""
        return int(self.shells.max()) + 1

    @abstractmethod
    def weights(self, basis: Basis) -> np.ndarray:
        """Each basis function's weight on each shell: (basis.size, num_shells)."""

    @abstractmethod
    def _weighted_values(self, basis: Basis, rho: np.ndarray) -> np.ndarray:
        """Values (points, basis.size) of the basis times the root of ρ's mass at each point."""

    @abstractmethod
    def _on_offsets(self, basis: Basis, powers: Powers) -> np.ndarray:
        """The weights of `table` with the centre's, as (basis.size, offsets in one orthant)."""

    @abstractmethod
    def _half_width(self, cells: float) -> int: ...

    def _least_radius(self) -> float:
        return 0.0

    def gram(self, basis: Basis, rho: np.ndarray) -> Tensor:
        """The paper's B: the (size, size) inner products of the basis in L²(ρ)."""
        values = torch.from_numpy(self._weighted_values(basis, rho))
        return values.T @ values

    def table(self, basis: Basis, powers: Powers, centre: bool = False) -> np.ndarray:
        """The weights of ∫ φ_j Π e^powers u(x + ξ) dξ: (basis.size, m1 + 1, ..., md + 1).

        They are odd along each axis that has an odd power. That of u(x) is 0 unless `centre`.
        """
        _refuse_large_table(basis.size * self.shells.size)
        table = self._on_offsets(basis, powers)
        table[:, 0] *= centre
        return table.reshape(basis.size, *self.shells.shape)

    def stencils(self, weights: np.ndarray) -> np.ndarray:
        """Spread weights (rows, num_shells) over the orthant: (rows, m1 + 1, ..., md + 1)."""
        _refuse_large_table(len(weights) * self.shells.size)
        return np.take(np.column_stack([weights, np.zeros(len(weights))]), self.shells, axis=1)

    def monomial(self, powers: Powers) -> np.ndarray:
        """Π e^powers at each offset of the orthant, with e = 0 at the centre."""
        if not any(powers):
            return np.ones(self.shells.shape)
        xi = self._offsets * self.spacing
        e = xi / np.linalg.norm(xi, axis=-1, keepdims=True).clip(min=min(self.spacing))
        return (e**powers).prod(-1)


class Riemann(Quadrature):
    """The paper's sum: φ(|o|) times the cell volume at each grid point within the horizon."""

    def __init__(self, horizon: float, spacing: tuple[float, ...]) -> None:
        super().__init__(horizon, spacing)
        self.shells = self.rings

    def weights(self, basis: Basis) -> np.ndarray:
        """See `Quadrature.weights`."""
        return self.cell_volume * _on_radii(self, basis)[1:].T

    def _weighted_values(self, basis: Basis, rho: np.ndarray) -> np.ndarray:
        """ρ sits on the radii, the only places where this rule sees φ."""
        return np.sqrt(rho)[:, None] * _on_radii(self, basis)[1:]

    def _on_offsets(self, basis: Basis, powers: Powers) -> np.ndarray:
        place = self.shells.ravel() + 1
        weight = self.cell_volume * self.monomial(powers).ravel()
        weight[1:] *= place[1:] > 0
        table = _on_radii(self, basis).T.take(place, 1)
        table *= weight  # in place, since it may fill much of the memory
        return table

    def _half_width(self, cells: float) -> int:
        return math.floor(cells * (1 + EDGE))


class Interpolated(Quadrature):
    """φ integrated against the piecewise-cubic interpolant of u."""

    def __init__(self, horizon: float, spacing: tuple[float, ...]) -> None:
        super().__init__(horizon, spacing)
        if len(spacing) > 1:
            size = self.rings.size
            remedy = f'Use quadrature="riemann", which is accurate on so many points. {_SMALLER}'
            refuse_above(MAX_SPHERE, size, "interpolated weights", 2e4 * size, remedy)
        gap = np.linalg.norm(
            np.maximum(self._offsets - interpolation.SUPPORT, 0) * spacing, axis=-1
        )
        used = self._offsets.any(-1) & (gap < horizon * (1 - EDGE))
        # Swapping two axes of equal spacing leaves a weight unchanged.
        canonical = self._offsets.copy()
        for step in set(spacing):
            equal = np.equal(spacing, step)
            canonical[..., equal] = np.sort(canonical[..., equal])
        key = np.ravel_multi_index(tuple(np.moveaxis(canonical, -1, 0)), used.shape)
        self.shells, _ = _group(key, used)
        # A sphere's weights are close to polynomials in r on each cell, and in 1-D exactly cubic.
        cells = math.ceil(horizon / min(spacing) * (1 - EDGE))
        self._panels = np.append(np.arange(cells) * min(spacing), horizon)
        self._sliced = cells > _SPHERE_CELLS[len(spacing)]
        self._order = 4 if len(spacing) == 1 else 5

    def weights(self, basis: Basis) -> np.ndarray:
        """See `Quadrature.weights`."""
        _refuse_large_table(basis.size * self.num_shells)
        powers = (0,) * len(self.spacing)
        if self._sliced:
            return self._on_offsets(basis, powers) @ self._shell_means
        return (self._on_spheres(basis) @ self._shell_spheres).toarray()

    def _weighted_values(self, basis: Basis, rho: np.ndarray) -> np.ndarray:
        """This rule sees φ everywhere, so each radius spreads its ρ halfway to its neighbours."""
        edges = np.concatenate([[0], (self.radii[1:] + self.radii[:-1]) / 2, [self.horizon]])
        r, dr = interpolation.gauss(np.union1d(edges, basis.breakpoints), 4)
        mass = dr * (rho / np.diff(edges))[np.searchsorted(edges[1:-1], r)]
        return np.sqrt(mass)[:, None] * basis.dense(r)

    def _on_offsets(self, basis: Basis, powers: Powers) -> np.ndarray:
        if self._sliced:
            return sliced_table(basis, self.spacing, self.reach, powers).reshape(basis.size, -1)
        return (self._on_spheres(basis) @ _spheres(self, powers)).toarray()

    def table(self, basis: Basis, powers: Powers, centre: bool = False) -> np.ndarray:
        """See `Quadrature.table`. The plain one is exactly equal on a shell, as in a fit."""
        if centre or any(powers):
            return super().table(basis, powers, centre)
        _refuse_large_table(basis.size * self.shells.size)
        return self.stencils(self.weights(basis))

    def _on_spheres(self, basis: Basis) -> sparse.csr_array:
        """Each basis function's weight on the sphere at each node of the panels: (size, nodes)."""
        r, dr = interpolation.gauss(np.union1d(self._panels, basis.breakpoints), self._order + 1)
        spheres = interpolation.piecewise_polynomial(self._panels, self._order, r)
        volume = sparse.diags_array(dr * r ** (len(self.spacing) - 1))
        return basis.matrix(r).T @ (volume @ spheres)

    @cached_property
    def _shell_spheres(self) -> sparse.csr_array:
        """Each shell's weight on those spheres: (nodes, num_shells)."""
        return _spheres(self, (0,) * len(self.spacing)) @ self._shell_means

    @cached_property
    def _shell_means(self) -> sparse.csr_array:
        """(offsets, num_shells), which takes the mean over each shell."""
        offset = np.flatnonzero(self.shells >= 0)
        shell = self.shells.ravel()[offset]
        shape = (self.shells.size, self.num_shells)
        return sparse.csr_array((1 / np.bincount(shell)[shell], (offset, shell)), shape)

    def _half_width(self, cells: float) -> int:
        return math.ceil(cells * (1 - EDGE)) + interpolation.SUPPORT - 1

    def _least_radius(self) -> float:
        # A horizon under one cell is explored by nearest neighbours.
        return min(self.spacing) * (1 + EDGE)


_RULES: dict[str, type[Quadrature]] = {"riemann": Riemann, "interpolated": Interpolated}
QUADRATURES = tuple(_RULES)


@lru_cache(maxsize=16)
def quadrature_rule(name: str, horizon: float, spacing: tuple[float, ...]) -> Quadrature:
    """The rule of that name for one horizon and grid."""
    return _RULES[name](horizon, spacing)


@lru_cache(maxsize=16)
def _spheres(rule: Interpolated, powers: Powers) -> sparse.csr_array:
    """Each offset's weight on the sphere at each node of the panels: (nodes, offsets)."""
    r, _ = interpolation.gauss(rule._panels, rule._order)
    if len(powers) == 1:
        return interpolation.line_weights(r / rule.spacing[0], rule.reach[0], powers[0] % 2 == 1)
    panels = (
        interpolation.sphere_weights(nodes, rule.spacing, rule.reach, powers)
        for nodes in r.reshape(-1, rule._order)
    )
    return sparse.vstack([sparse.csr_array(panel) for panel in panels], format="csr")


@lru_cache(maxsize=4)
def _on_radii(rule: Quadrature, basis: Basis) -> np.ndarray:
    """The basis at r = 0, and then at the rule's radii."""
    _refuse_large_table(basis.size * len(rule.radii))
    return basis.dense(np.append(0, rule.radii))


def _refuse_large_table(size: int) -> None:
    refuse_above(MAX_TABLE, size, "stencil weights", 8 * size, f"Lower num_basis. {_SMALLER}")


def _group(key: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys where `chosen` (−1 elsewhere), and find one member of each."""
    labels = np.full(key.shape, -1)
    _, first, labels[chosen] = np.unique(key[chosen], return_index=True, return_inverse=True)
    return labels, first
