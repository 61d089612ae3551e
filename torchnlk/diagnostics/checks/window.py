"""A part of the examples that is small enough to hold its design, so checks cost alike anywhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.assembly import design
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import GridNodes
from torchnlk.diagnostics.checks.neighbours import Neighbours, OnCloud, OnGrid
from torchnlk.diagnostics.checks.residual import Offer, Residual, Rows
from torchnlk.geometry.grid import Grid, extend
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import Term
from torchnlk.solver.closed_form import Estimate

WIDER = 1.5  # how far the neighbours reach, in units of the horizon and one step

_EQUATIONS = 2**13  # enough to see 6% of f under noise as large as f
_PER_UNKNOWN = 6  # equations, with fewer of which a refit leaves too little to test
_DESIGN = 2**23  # values, past which only the fitted kernel's scale is refitted
_PAIRS = 2**17  # on a cloud
_PAIR_VALUES = 2**20  # of an integrand over all samples


@dataclass(frozen=True)
class Window:
    """Some equations with their design, their prediction and their neighbours."""

    estimate: Estimate
    batch: Batch
    prediction: Tensor
    neighbours: Neighbours

    @classmethod
    def of(cls, estimate: Estimate, batch: Batch, prediction: Tensor) -> "Window":
        """Take samples from all over a batch of examples, and of a large grid the busiest part."""
        layout, nodes = estimate.problem.sums.layout, estimate.problem.sums.nodes
        radius = WIDER * (nodes.horizon + nodes.step)
        wanted = max(_EQUATIONS, 2 * _PER_UNKNOWN * estimate.unknowns.numel())
        count = max(wanted // batch.f[0].numel(), 2)
        if not isinstance(batch.geometry, Grid):
            count = max(count, _PAIR_VALUES // _PAIRS // layout.inputs)
        busy = np.flatnonzero(prediction.flatten(1).any(1).numpy())
        if count < len(batch) and len(busy):
            chosen = np.unique(busy[np.linspace(0, len(busy) - 1, count).astype(int)]).tolist()
            batch, prediction = batch.take(chosen), prediction[chosen]
        if not isinstance(batch.geometry, Grid):
            return cls(estimate, batch, prediction, OnCloud(batch, layout, radius, _PAIRS))
        if batch.f.numel() > 1.5 * wanted:
            points = wanted / len(batch) / layout.outputs
            batch, prediction = _cropped(estimate, batch, prediction, points, radius)
        return cls(
            estimate, batch, prediction, OnGrid(batch, Rows.of(batch, layout.columns), radius)
        )

    @property
    def layout(self) -> Layout:
        """The fit's."""
        return self.estimate.problem.sums.layout

    @property
    def rows(self) -> Rows:
        """The equations."""
        return self.neighbours.rows

    @cached_property
    def errors(self) -> np.ndarray:
        """f less the fit's prediction, as rows."""
        return self.rows(self.batch.f - self.prediction)

    @cached_property
    def design(self) -> np.ndarray | None:
        """(unknowns, 1, fields, points), or None if that is too large or too few rows bear it."""
        unknowns, errors = len(self.estimate.unknowns), self.errors[0]
        if not _PER_UNKNOWN / 3 * unknowns <= errors.size <= _DESIGN / unknowns:
            return None
        layout, size = self.layout, self.estimate.basis.size
        channels = layout.outputs // layout.columns
        values = np.zeros((unknowns, len(self.batch), channels, len(self.rows.points)))
        kernels = values[: layout.slots * size].reshape(layout.slots, size, *values.shape[1:])
        for term, part in zip(layout.terms, self._integrals(), strict=True):
            places = layout.places(term).reshape(len(part), *layout.places(term).shape[2:])
            if not term.mixes:
                kernels[places[:, 0, 0]] = part
            for output in range(channels * term.mixes):
                kernels[places[:, output], :, :, output] = np.moveaxis(part, 3, 1)
        if self.batch.local is not None:
            values[layout.slots * size :] = self.rows.pick(self.batch.local.transpose(0, 1))
        values *= self.rows.roots
        return values.reshape(unknowns, 1, *errors.shape)

    @cached_property
    def residual(self) -> Residual:
        """The errors, clear of the design."""
        predicted = self.rows(self.prediction)
        design = predicted[None] if self.design is None else self.design
        return Residual.of(self.errors, design, float(np.vdot(predicted, predicted)))

    @cached_property
    def inner(self) -> Residual:
        """The same, at the points of which the data holds all the neighbours."""
        return self.residual.where(self.neighbours.complete)

    def offer_inner(self, sums: np.ndarray) -> Offer:
        """Offer that residual some `weighted` sums."""
        return self.inner.offer(self.rows.weigh(sums).compress(self.neighbours.complete, -1))

    def profile(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """A term's kernels as one φ on the bonds, (bonds,), times a mixing (outputs, inputs)."""
        return self._profiles[term.name]

    @cached_property
    def _profiles(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {term.name: self._profile(term) for term in self.layout.terms}

    def _profile(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        kernels, places = self.estimate.kernels.flatten(0, 1), self.layout.places(term)
        own = np.moveaxis(kernels.numpy()[places[:, 0]], 0, 2)  # (outputs, inputs, pairs, size)
        left, scales, right = np.linalg.svd(own.reshape(-1, own[0, 0].size), full_matrices=False)
        values = self._on_bonds @ (scales[0] * right[0])
        return values, left[:, 0].reshape(own.shape[:2])

    def weighted(self, term: Term, weights: np.ndarray, u: Tensor | None = None) -> np.ndarray:
        """`Neighbours.sums` with the channels mixed as the term's are, and parts joined to n."""
        sums = self.neighbours.sums(term, weights, u)
        sums = sums.reshape(-1, *sums.shape[2:])
        mixing = self.profile(term)[1]
        return sums * mixing if mixing.size == 1 else mixing @ sums

    def rings(self, ring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ring and the indicator (bonds,) of each ring and pair of species that has bonds.

        `ring` is (bonds,), and −1 for a bond in none.
        """
        kinds = len(self.layout.pairs)
        place = np.where(ring >= 0, ring * kinds + self.neighbours.label, -1).astype(int)
        places = np.flatnonzero(np.bincount(place + 1)[1:])
        return places // kinds, (place == places[:, None]).astype(float)

    @cached_property
    def _on_bonds(self) -> sparse.csr_array:
        """The value (bonds, (pair of species, basis function)) of each function on each bond."""
        basis, bonds = self.estimate.basis, self.neighbours
        near = bonds.r <= basis.horizon * (1 + 1e-6)
        values = basis.matrix(np.minimum(bonds.r[near], basis.horizon))
        each = np.zeros(len(near) + 1, int)
        each[1:][near] = np.diff(values.indptr)
        places = values.indices + basis.size * np.repeat(bonds.label.astype(int), each[1:])
        shape = len(near), len(self.layout.pairs) * basis.size
        return sparse.csr_array((values.data, places, each.cumsum()), shape)

    def _integrals(self) -> list[np.ndarray]:
        """For each term, (measures, basis functions, samples, channels, points)."""
        nodes, basis = self.estimate.problem.sums.nodes, self.estimate.basis
        if not isinstance(nodes, GridNodes):
            sums = (self.neighbours.sums(term, self._on_bonds.T) for term in self.layout.terms)
            by_pair = (a.reshape(len(a), -1, basis.size, *a.shape[2:]).swapaxes(0, 1) for a in sums)
            return [a.reshape(-1, *a.shape[2:]) for a in by_pair]
        parts: list[Tensor] = []
        for block in design.blocks(self.batch, replace(nodes, basis=basis), self.layout):
            if len(block.terms[0]) == len(self.batch) and len(block.points) == len(
                self.rows.points
            ):
                parts = block.terms
                break
            sizes = [(len(self.batch), *a.shape[1:-1], len(self.rows.points)) for a in block.terms]
            parts = parts or [torch.empty(size, dtype=torch.float64) for size in sizes]
            for part, values in zip(parts, block.terms, strict=True):
                part[block.samples][..., torch.from_numpy(block.points)] = values
        ordered = self.layout.ndim == 1
        picked = (a.numpy() if ordered else a.numpy().take(self.rows.points, -1) for a in parts)
        return [a.transpose(1, 3, 0, 2, 4) for a in picked]


def _cropped(
    estimate: Estimate, batch: Batch, prediction: Tensor, points: float, radius: float
) -> tuple[Batch, Tensor]:
    """A "valid" batch of about so many points, where the prediction is largest."""
    grid, sums = batch.geometry, estimate.problem.sums
    assert isinstance(grid, Grid) and isinstance(sums.nodes, GridNodes)
    reach = [m + sums.layout.margin for m in sums.nodes.rule.reach]
    # The equations of a "free" grid differ from all others near its edges.
    rim = [m * (grid.boundary == "free") for m in reach]
    room = [n - 2 * m for n, m in zip(batch.f.shape[2:], rim, strict=True)]
    if min(room) < 1:
        return batch, prediction
    sides = list(room)
    for done, axis in enumerate(np.argsort(room)):
        least = 4 * (radius / grid.spacing[axis] - reach[axis])  # for rows with all neighbours
        sides[axis] = min(room[axis], int(max(points ** (1 / (grid.ndim - done)), least, 1)))
        points /= sides[axis]
    energy, inner, outer = prediction.square().sum((0, 1)).numpy(), [], []
    for axis, (side, m) in enumerate(zip(sides, rim, strict=True)):
        along = np.moveaxis(energy, axis, 0).reshape(energy.shape[axis], -1).sum(1)
        running = np.append(0, along[m : len(along) - m].cumsum())
        start = m + int((running[side:] - running[:-side]).argmax())
        inner.append(slice(start, start + side))
        outer.append(slice(start, start + side + 2 * reach[axis]))
        energy = energy[(slice(None),) * axis + (inner[-1],)]
    fields = {name: getattr(batch, name) for name in ("f", "observed", "local")}
    fields = {name: field[(..., *inner)] for name, field in fields.items() if field is not None}
    u = extend(batch.u, reach, grid.boundary)[(slice(None), slice(None), *outer)]
    valid = replace(grid, boundary="valid")
    prediction = prediction[(slice(None), slice(None), *inner)]
    return replace(batch, u=u, known=None, geometry=valid, **fields), prediction
