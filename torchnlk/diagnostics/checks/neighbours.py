"""A term's integrand, summed over the neighbours of some points with any weights."""

import math
from abc import ABC, abstractmethod
from dataclasses import fields

import numpy as np
import torch
from scipy import fft, sparse
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.design import integrand
from torchnlk.assembly.examples import on_equations
from torchnlk.diagnostics.checks.residual import Rows
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import Grid, crop
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import StencilTerm, Term


class Neighbours(ABC):
    """The bonds within a radius: the offsets of a grid, or the pairs of a cloud.

    Attributes:
        xi: (ndim, bonds); r, label: (bonds,), as in `Pairs`.
        volume: (bonds,) the weight of each in a Riemann sum.
        complete: (points,) whether the data holds all neighbours of each of the rows' points.
    """

    batch: Batch
    rows: Rows
    xi: np.ndarray
    r: np.ndarray
    label: np.ndarray
    volume: np.ndarray
    complete: np.ndarray

    @abstractmethod
    def supports(self, term: Term) -> bool:
        """Whether `sums` takes this term."""

    @abstractmethod
    def sums(self, term: Term, weights: np.ndarray, u: Tensor | None = None) -> np.ndarray:
        """Σ weight · g for weights (n, bonds), as (parts, n, samples, channels, points).

        `u` takes the place of the batch's.
        """


class OnGrid(Neighbours):
    """Sums by FFT. Past the edge of a "valid" grid, u counts as missing."""

    def __init__(self, batch: Batch, rows: Rows, radius: float) -> None:
        assert isinstance(batch.geometry, Grid)
        self.batch, self.rows, self._grid = batch, rows, batch.geometry
        spacing, shape = self._grid.spacing, batch.u.shape[2:]
        self._reach = [int(radius / step + 1e-6) for step in spacing]
        offsets = np.indices([2 * m + 1 for m in self._reach]).reshape(len(shape), -1).T
        offsets = offsets - self._reach
        r = np.linalg.norm(offsets * spacing, axis=1)
        inside = r <= radius * (1 + 1e-6)
        self._offsets, self.r = offsets[inside], r[inside]
        self.xi = (self._offsets * spacing).T
        self.label = np.zeros(len(self.r), int)
        self.volume = np.full(len(self.r), math.prod(spacing))
        rim = [m * (self._grid.boundary == "valid") for m in self._reach]
        complete = torch.zeros(shape, dtype=torch.bool)
        complete[tuple(slice(m, max(n - m, 0)) for m, n in zip(rim, shape, strict=True))] = True
        lost = [(a - b) // 2 for a, b in zip(shape, batch.f.shape[2:], strict=True)]
        self.complete = rows.pick(crop(complete, lost))
        # Rows of a "valid" grid that are complete never reach around it.
        padded = self._grid.boundary in ("zeros", "free")
        self._sizes = [
            n if self._grid.boundary == "periodic" else fft.next_fast_len(n + m * padded, True)
            for n, m in zip(shape, self._reach, strict=True)
        ]

    def supports(self, term: Term) -> bool:
        """See `Neighbours.supports`."""
        return isinstance(term, StencilTerm)

    def sums(self, term: Term, weights: np.ndarray, u: Tensor | None = None) -> np.ndarray:
        """See `Neighbours.sums`."""
        assert isinstance(term, StencilTerm)
        u = self.batch.u if u is None else u
        matrices = term.matrices(torch.from_numpy(self.xi))
        stencils = matrices[:, None] * torch.from_numpy(weights * self.volume)[:, None, None]
        symbols = self._symbols(stencils)  # (parts, n, size, size, *k)
        axes = self._grid.ndim

        def coupled(factors: Tensor, field: Tensor) -> Tensor:
            if factors.shape[2] == 1:
                return factors[:, :, :1] * field
            return sum(factors[:, :, None, :, b] * field[:, b, None] for b in range(axes))  # type: ignore[return-value]

        if not term.centre and self._grid.boundary != "free":
            symbols = symbols - stencils.sum(-1).view(*stencils.shape[:4], *[1] * axes)
        integrals = self._inverse(coupled(symbols, torch.fft.rfftn(u, self._sizes)))
        if not term.centre and self._grid.boundary == "free":
            inside = torch.fft.rfftn(torch.ones_like(u[0, 0]), self._sizes)
            integrals = integrals - coupled(self._inverse(symbols * inside), u)
        if not term.linear:
            whole = Grid(self._grid.spacing, self._grid.boundary.replace("valid", "free"))
            integrals = term.finish(u, integrals.movedim(0, 2), whole).movedim(2, 0)
        return self.rows.pick(on_equations(self.batch, integrals))

    def _symbols(self, stencils: Tensor) -> Tensor:
        place = np.ravel_multi_index(tuple(-self._offsets.T), self._sizes, mode="wrap")
        box = stencils.new_zeros(*stencils.shape[:-1], math.prod(self._sizes))
        box.index_add_(-1, torch.from_numpy(place), stencils)
        return torch.fft.rfftn(box.unflatten(-1, self._sizes), self._sizes)

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self._sizes)[(..., *map(slice, self.batch.u.shape[2:]))]


class OnCloud(Neighbours):
    """Sums over the `pairs` of as many points, drawn at random, as have about `most` of them."""

    def __init__(self, batch: Batch, layout: Layout, radius: float, most: int) -> None:
        cloud = batch.geometry
        assert isinstance(cloud, PointCloud)
        blocks = list(pair_blocks(cloud, radius, layout.species, layout.centre, sample=most))
        joined = {
            field.name: np.concatenate([getattr(block, field.name) for block in blocks], -1)
            for field in fields(Pairs)
        }
        self.batch, self.rows = batch, Rows.of(batch, layout.columns, joined["centres"])
        place = np.empty(len(cloud), int)
        place[self.rows.points] = np.arange(len(self.rows.points))
        row = place[np.concatenate([block.centre for block in blocks])]
        self.pairs = Pairs(**joined | {"centres": self.rows.points, "row": row})
        self.xi, self.r, self.label = self.pairs.xi, self.pairs.r, self.pairs.label
        self.volume = cloud.volumes[self.pairs.neighbour]
        self.complete = np.ones(len(self.rows.points), bool)

    def supports(self, term: Term) -> bool:
        """See `Neighbours.supports`."""
        return True

    def sums(self, term: Term, weights: np.ndarray, u: Tensor | None = None) -> np.ndarray:
        """See `Neighbours.sums`. The weights may be a sparse array."""
        entries = sparse.csc_array(weights)
        used = (np.diff(entries.indptr) > 0) & (term.centre | (self.r > 0))
        pairs, entries, points = self.pairs.where(used), entries[:, used], len(self.rows.points)
        each = np.diff(entries.indptr)
        data = entries.data * np.repeat(self.volume[used], each)
        places = entries.indices * points + np.repeat(pairs.row, each)
        adding = sparse.csc_array(
            (data, places, entries.indptr), (entries.shape[0] * points, len(pairs))
        )
        g = integrand(term, self.batch.u if u is None else u, pairs)
        if self.batch.time_filter is not None:
            g = torch.tensordot(self.batch.time_filter.to(g), g, 1)
        sums = (adding @ g.flatten(0, 2).T.numpy()).reshape(-1, points, *g.shape[:3])
        return sums.transpose(3, 0, 2, 4, 1)
