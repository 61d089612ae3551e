"""The running statistics of one model, over batches, geometries, files and processes."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torchnlk._limits import MAX_FITTED_SPECIES, MAX_RADII, refuse_above
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.coverage import restricted
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.examples import Examples
from torchnlk.assembly.expected_noise import noise_equations
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes, choose_nodes, joined
from torchnlk.assembly.products import normal_equations
from torchnlk.assembly.roughness import roughness_sums
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import Term

_FLAT = 1e-27  # a design below this share of Σ u² is the round-off of a constant
_TOTALS = ("exploration", "samples", "groups", "volume", "independent", "u_squared", "roughness")
_FOLDS = 8
_FOLD_VALUES = 2**20  # of G in all folds together, past which there are fewer, down to two


@dataclass(frozen=True)
class Model:
    """The equation to fit: Σ terms + Σ local = f. `species` are taken from the data if None.

    `reach` is set if the horizon was estimated: a radius that the kernel is unlikely to pass.
    `clear_of_jumps` is set if the equations beside jumps in the material were left out.
    """

    terms: tuple[Term, ...]
    horizon: float
    quadrature: str
    local: tuple[str, ...] = ()
    species: tuple[Any, ...] | None = None
    reach: float | None = None
    clear_of_jumps: bool = False

    def layout(self, batch: Batch) -> Layout:
        """The kernels that this model has for such data."""
        geometry = batch.geometry
        species = geometry.labels if self.species is None else self.species
        if isinstance(geometry, PointCloud):
            for term in self.terms:
                term.check_cloud()
        channels = batch.u.shape[1], batch.f.shape[1]
        return Layout.checked(self.terms, geometry.ndim, *channels, species, bool(self.local))

    @property
    def state(self) -> bool:
        """Whether the sums are those of a tangent. See `Layout.state`."""
        return self.terms[0].hops > 1

    def around(self, basis: Basis, coefficients: Tensor) -> "Model":
        """The model linearized at these kernels."""
        return replace(self, terms=tuple(term.at(basis, coefficients) for term in self.terms))


@dataclass(frozen=True, kw_only=True)
class Sums:
    """All that a fit needs of its data: float64 sums on the CPU, with points weighted by volume.

    Attributes:
        geometry: the first batch's.
        examples: some samples, to check and draw a fit on.
        folds: the paper's G and g over (slot, node), for disjoint parts of the data.
        blocked: the folds are blocks in space, as there is only one group.
        noise: the expected part of G and g per unit variance of noise in u; None if u is exact.
        exploration: ρ before it is normalized, (measures, radii).
        groups: how many independent samples or runs there were.
        volume: that of all points that have an equation.
        independent: the number of observed values, less those that a filter made redundant.
        u_squared: what G would be if u(x) were the whole integrand.
        roughness: see `roughness_sums`.
        material: the one that all samples share, (1, 1, *points), or none of them if they differ.
    """

    model: Model
    layout: Layout
    geometry: Geometry
    nodes: Nodes
    examples: Examples
    folds: dict[int, Equations]
    blocked: bool
    noise: Equations | None
    exploration: Tensor
    samples: int
    groups: int
    volume: float
    independent: float
    u_squared: float
    roughness: np.ndarray
    material: Tensor | None = None

    @cached_property
    def equations(self) -> Equations:
        """Those of all folds."""
        return reduce(add, self.folds.values())

    @property
    def rho(self) -> Tensor:
        """The exploration measures, (measures, radii). Each sums to 1, unless it has no pairs."""
        return (self.exploration / self.exploration.sum(1, keepdim=True)).nan_to_num()

    def merged(self, other: "Sums", basis: Basis | None = None, shift: int | None = None) -> "Sums":
        """Add other data, whose folds move on by `shift`: by default, to follow these."""
        if replace(self.layout, terms=()) != replace(other.layout, terms=()):
            raise ValueError(
                "These pairs have other numbers of channels, dimensions or species than the "
                "earlier ones. Give every batch as (samples, channels, *grid) with the same "
                "channels, and name all species beforehand with species=."
            )
        nodes = joined(self.nodes, other.nodes, basis)
        ours, theirs = self._on(nodes), other._on(nodes)
        folds: dict[int, Equations] = {}
        for side, offset in ((ours, 0), (theirs, self.groups if shift is None else shift)):
            for fold, equations in side.folds.items():
                # Blocks in space were a stopgap for a single group, which now makes one fold.
                place = (fold * (not side.blocked) + offset) % _fold_count(self.layout, nodes)
                folds[place] = folds[place] + equations if place in folds else equations
        return replace(
            self,
            nodes=nodes,
            examples=self.examples.merged(other.examples, self.samples),
            folds=folds,
            blocked=False,
            material=_shared_material(self.material, other.material),
            noise=ours.noise and theirs.noise and ours.noise + theirs.noise,
            **{name: getattr(ours, name) + getattr(theirs, name) for name in _TOTALS},
        )

    def in_basis(self, basis: Basis) -> "Sums":
        """The same sums, for the kernels of one basis only."""
        return self._projected(replace(self.nodes, basis=basis), self.nodes.weights(basis))

    def require_signal(self) -> None:
        """Refuse pairs from which no kernel can be learned."""
        if not self.folds:
            raise ValueError(
                "The mask leaves no point to fit, or gaps in u lie within a horizon of every "
                "point. Set the mask to True where f is observed, or use a smaller horizon."
            )
        unexplored = self.exploration.numel() and not self.exploration.any()
        largest = self.equations.normal.diagonal().max()
        if unexplored or largest <= _FLAT * self.u_squared * self.layout.plain:
            raise ValueError(
                "u is constant or a straight line within the horizon, so L[u] is the same for "
                "every kernel. Use samples of u that curve."
            )
        if self.equations.total == 0:
            raise ValueError(
                "f is 0 at every point that enters the loss, so the kernel is 0. Check the data; "
                'with boundary="valid", points within a horizon of an edge are left out.'
            )

    def _projected(self, nodes: Nodes, weights: np.ndarray) -> "Sums":
        """The sums for other nodes, which are the combinations `weights` of these."""
        change = torch.from_numpy(weights), self.layout.slots
        folds = {fold: sums.projected(*change) for fold, sums in self.folds.items()}
        noise = self.noise and self.noise.projected(*change)
        return replace(self, nodes=nodes, folds=folds, noise=noise)

    def _on(self, nodes: Nodes) -> "Sums":
        """Move a lattice's sums to nodes that hold its shells."""
        if not isinstance(nodes, CloudNodes) or nodes is self.nodes or not self.nodes.pointwise:
            return self
        rho, radii = self.exploration, self.nodes.radii
        if rho.numel():
            ring = torch.from_numpy(nodes.ring(radii))
            rho = rho.new_zeros(len(rho), len(nodes.radii)).index_add_(1, ring, rho)
        return replace(self._projected(nodes, nodes.at(radii).toarray().T), exploration=rho)


@dataclass
class Collector:
    """Turns batches into `Sums`.

    Attributes:
        basis: one that the fit is known to use. It saves work on a grid with more shells, and
            makes that basis exact on scattered points.
        noise: False if u is known to be exact.
        brief: skip ρ and the folds, which the search for the horizon does not need.
    """

    model: Model
    basis: Basis | None = None
    noise: bool = True
    brief: bool = False
    sums: Sums | None = None
    _last: tuple[Geometry, Nodes] | None = None

    def add(self, batches: Iterable[Batch]) -> "Collector":
        """Add batches. If one is refused, none is added."""
        trial = copy.copy(self)
        for batch in batches:
            trial._add(batch)
        self.sums, self._last = trial.sums, trial._last
        return self

    def merge(self, other: Sums | None) -> None:
        """Add the sums of other data for the same model."""
        if other is not None:
            self.sums = other if self.sums is None else self.sums.merged(other, self.basis)

    def all_reduce(self, group: Any = None) -> None:
        """Give every process of a torch.distributed group the sums of all."""
        if not distributed.is_initialized():
            raise ValueError(
                "all_reduce needs a process group. Call torch.distributed.init_process_group first."
            )
        # Processes may hold other clouds, or no data, so their sums have no common shape. This
        # call also finds the device that the group's backend needs. A function need not pickle.
        everyone: list[Any] = [None] * distributed.get_world_size(group)
        distributed.all_gather_object(everyone, _with_terms(self.sums, ()), group)
        self.sums = None
        for sums in everyone:
            self.merge(sums and _with_terms(sums, self.model))

    def result(self) -> Sums:
        """The sums so far."""
        if self.sums is None:
            raise ValueError("There are no pairs to fit. Call update(u, f) first.")
        return self.sums

    def _add(self, batch: Batch) -> None:
        earlier = self.sums
        model = self.model
        if earlier is not None and model.species is None and earlier.layout.species:
            model = replace(model, species=earlier.layout.species)
        layout = model.layout(batch)
        nodes = self._nodes(batch.geometry, layout)
        batch = restricted(batch, nodes, layout)
        count = 1 if self.brief else _fold_count(layout, nodes)
        groups = np.arange(len(batch)) if batch.groups is None else np.asarray(batch.groups)
        distinct = len(np.unique(groups))
        blocked = earlier is None and distinct == 1 and count > 1
        folds = _blocks(batch, count) if blocked else groups[:, None] % count
        equations = normal_equations(batch, nodes, layout, folds)
        observed = sum(part.count for part in equations.values())
        on_grid, cell = isinstance(nodes, GridNodes), batch.weights[0]
        weight = 1.0 if on_grid and nodes.basis is None else cell  # a grid's shells leave it out
        rho = torch.zeros(0, 0) if self.brief else exploration(batch, nodes, layout)[0].cpu()
        more = Sums(
            model=model,
            layout=layout,
            geometry=batch.geometry,
            nodes=nodes,
            examples=Examples.of(batch.thinned(model.horizon * model.terms[0].hops)),
            folds=equations,
            blocked=blocked,
            noise=noise_equations(batch, nodes, layout, observed) if self.noise else None,
            exploration=rho,
            samples=len(batch),
            groups=distinct,
            volume=batch.volume,
            independent=observed / (batch.noise.redundancy if batch.noise else 1),
            u_squared=cell * weight**2 * float(batch.u.flatten() @ batch.u.flatten()),
            material=_shared_material(batch.material),
            roughness=roughness_sums(batch.u)
            if on_grid and self.noise
            else np.zeros((3, layout.inputs)),
        )
        # Numbered groups keep their folds from batch to batch, and other samples take turns.
        shift = 0 if self.brief or batch.groups is not None else None
        self.sums = more if earlier is None else earlier.merged(more, self.basis, shift)

    def _nodes(self, geometry: Geometry, layout: Layout) -> Nodes:
        if self._last is None or self._last[0] != geometry:
            if len(layout.species) > MAX_FITTED_SPECIES:
                raise ValueError(
                    f"{len(layout.species)} species have {len(layout.pairs)} pairs, each with its "
                    f"own kernel, and a fit takes at most {MAX_FITTED_SPECIES} species. Give kinds "
                    "that are alike one label."
                )
            model = self.model
            nodes = choose_nodes(geometry, layout, model.horizon, model.quadrature, self.basis)
            count = layout.slots * nodes.size
            remedy = "Use a smaller horizon, a coarser grid, or fewer channels or species."
            refuse_above(MAX_RADII, count, "radii (over all kernels)", 100.0 * count**2, remedy)
            self._last = geometry, nodes
        return self._last[1]


def _fold_count(layout: Layout, nodes: Nodes) -> int:
    return int(np.clip(_FOLD_VALUES // (layout.slots * nodes.size) ** 2, 2, _FOLDS))


def _shared_material(*materials: Tensor | None) -> Tensor | None:
    given = [material.cpu() for material in materials if material is not None]
    if not given:
        return None
    first = given[0][:1]
    alike = all(len(own) and own.shape[1:] == first.shape[1:] for own in given)
    same = alike and len(given) == len(materials) and all((own == first).all() for own in given)
    return first[: int(same)].clone()


def _blocks(batch: Batch, count: int) -> np.ndarray:
    """(1, points): slabs with equal shares of the observed points, along a long axis."""
    order = batch.geometry.sweep(batch.f.shape[2:])
    points = len(order)
    seen = np.ones(points) if batch.observed is None else batch.observed.any(0).cpu().numpy()
    before = np.cumsum(seen.ravel()[order])
    folds = np.empty(points, int)
    folds[order] = np.maximum(before - 1, 0) * count // max(before[-1], 1)
    return folds[None]


def _with_terms(sums: Sums | None, model: Any) -> Sums | None:
    """Swap the terms for their names, or with a `Model`, back."""
    if sums is None:
        return None
    old = sums.layout
    layout = old.with_terms(model.terms if model else old.keys)
    return replace(sums, layout=layout, model=replace(sums.model, terms=layout.terms))
