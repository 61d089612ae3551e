"""A part of a batch that is small enough to hold its design, for any terms and functions of r."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from torchnlk.assembly import design
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes
from torchnlk.geometry.cloud import pair_blocks
from torchnlk.geometry.grid import Grid, crop, extend
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout

_PAIRS = 2**17  # of a cloud, around points that are drawn at random
_PAIR_VALUES = 2**20  # of an integrand over all samples


@dataclass(frozen=True, kw_only=True)
class Functions(Basis):
    """Any functions of r as a basis: `values` maps (radii,) to (radii, size)."""

    values: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def rings(cls, edges: np.ndarray) -> "Functions":
        """The indicator of each interval between these radii, closed on the right."""

        def values(r: np.ndarray) -> np.ndarray:
            return np.searchsorted(edges, r * (1 - 1e-6))[:, None] == np.arange(1, len(edges))

        return cls("rings", edges[-1], len(edges) - 1, values=values)

    @classmethod
    def combinations(cls, basis: Basis, coefficients: np.ndarray) -> "Functions":
        """The kernels that have these coefficients (basis.size, kernels)."""
        rows = coefficients.T
        return cls("kernels", basis.horizon, len(rows), values=lambda r: basis.evaluate(rows, r).T)

    def matrix(self, r: np.ndarray) -> sparse.csr_array:
        """See `Basis.matrix`."""
        return sparse.csr_array(self.dense(r))

    def dense(self, r: np.ndarray) -> np.ndarray:
        """See `Basis.dense`."""
        return self.values(r).astype(float)


@dataclass(frozen=True)
class Window:
    """Some samples of a `restricted` batch, and of those a box of the grid or some of the points.

    Attributes:
        index: takes the window's part of any field that is shaped like the whole batch's f.
        pairs: on a cloud, the neighbours of the points that have equations here.
    """

    batch: Batch
    nodes: Nodes
    index: tuple = ()
    pairs: Pairs | None = None
    _nodes_for: dict[Basis, Nodes] = field(default_factory=dict)  # they cache their symbols

    @classmethod
    def of(cls, batch: Batch, nodes: Nodes, layout: Layout, count: int, radius: float) -> "Window":
        """About `count` equations where f is strong, for functions of r that end by `radius`."""
        geometry, wanted = batch.geometry, max(count // batch.f[0].numel(), 2)
        if isinstance(nodes, CloudNodes):
            batch, samples = _busy(batch, max(wanted, _PAIR_VALUES // _PAIRS // layout.inputs))
            pairs = pair_blocks(batch.cloud, radius, layout.species, layout.centre, sample=_PAIRS)
            return cls(batch, nodes, (samples,), Pairs.joined(list(pairs)))
        batch, samples = _busy(batch, wanted)
        f = batch.f if batch.observed is None else batch.f * batch.observed
        reach = list(layout.reach(nodes.rule.reach))
        # Bonds that leave the grid may differ from all others, so such equations stay out.
        zeros = geometry.boundary == "zeros" and batch.material is not None
        differ = zeros or geometry.boundary == "free"
        rim = [m * differ for m in reach]
        if batch.f.numel() < 1.5 * count or (np.multiply(rim, 2) >= f.shape[2:]).any():
            return cls(batch, nodes, (samples,))
        energy = crop(f, rim).square().sum((0, 1)).numpy()
        box = _strongest(energy, count / len(batch) / layout.outputs)
        box = [slice(part.start + m, part.stop + m) for part, m in zip(box, rim, strict=True)]
        return cls(_boxed(batch, batch.grid, box, reach), nodes, (samples, slice(None), *box))

    @property
    def points(self) -> np.ndarray:
        """The flat indices, in f, of the points whose design is known."""
        if self.pairs is None:
            return np.arange(self.batch.f[0, 0].numel())
        return self.pairs.centres

    def design(
        self, layout: Layout, basis: Basis, points: np.ndarray, quadrature: str = "riemann"
    ) -> list[np.ndarray]:
        """For each term, (measures, basis.size, channels, samples, points).

        Where the functions reach past the edge of a "valid" grid, those bonds are left out.
        """
        if (nodes := self._nodes_for.get(basis)) is None:
            nodes = self._nodes_for[basis] = self.nodes.for_basis(basis, quadrature)
        batch, shape, near = self.batch, np.array(self.batch.f.shape[2:]), None
        if self.pairs is not None:
            pairs = self.pairs.within(basis.horizon)
            near = [pairs if layout.species else replace(pairs, label=0 * pairs.label)]
        if isinstance(nodes, GridNodes):
            rim = np.array(batch.geometry.rim(layout.reach(nodes.rule.reach)))
            if (batch.u.shape[2:] - 2 * rim < shape).any():
                batch, rim = replace(batch, geometry=Grid(nodes.rule.spacing, "free")), 0 * rim
            if ((outer := batch.u.shape[2:] - 2 * rim) > shape).any():
                at = np.unravel_index(points, shape) + (outer - shape)[:, None] // 2
                points, shape = np.ravel_multi_index(tuple(at), outer), outer
        parts: list[np.ndarray] = []
        for block in design.blocks(batch, nodes, layout, near):
            place = np.full(shape.prod(), -1)
            place[block.points] = np.arange(len(block.points))
            place = place[points]
            held = slice(None) if place.min() >= 0 else place >= 0
            terms = [values.numpy().transpose(1, 3, 2, 0, 4) for values in block.terms]
            parts = parts or [np.empty((*a.shape[:3], len(batch), len(points))) for a in terms]
            for part, values in zip(parts, terms, strict=True):
                part[..., block.samples, held] = values.take(place[held], -1)
        return parts


def _busy(batch: Batch, wanted: int) -> tuple[Batch, list[int]]:
    """About so many samples, spread over those whose f is not 0, and their places."""
    f = batch.f if batch.observed is None else batch.f * batch.observed
    busy = np.flatnonzero(f.flatten(1).any(1).numpy())
    if wanted >= len(batch) or not len(busy):
        return batch, list(range(len(batch)))
    samples = np.unique(busy[np.linspace(0, len(busy) - 1, wanted).astype(int)]).tolist()
    return batch.take(samples), samples


def _strongest(energy: np.ndarray, points: float) -> list[slice]:
    """A box of about so many points that holds much of the energy."""
    box = [slice(0, size) for size in energy.shape]
    for done, axis in enumerate(np.argsort(energy.shape)):
        side = min(energy.shape[axis], max(int(points ** (1 / (energy.ndim - done))), 1))
        along = np.moveaxis(energy[tuple(box)], axis, 0).reshape(energy.shape[axis], -1).sum(1)
        running = np.append(0, along.cumsum())
        start = int((running[side:] - running[:-side]).argmax())
        box[axis], points = slice(start, start + side), points / side
    return box


def _boxed(batch: Batch, grid: Grid, box: list[slice], reach: list[int]) -> Batch:
    """The equations in a box, as a "valid" batch."""
    wider: tuple = (..., *(slice(a.start, a.stop + 2 * m) for a, m in zip(box, reach, strict=True)))
    fields = {name: getattr(batch, name) for name in ("f", "observed", "local")}
    fields = {name: a[(..., *box)] for name, a in fields.items() if a is not None}
    fields["u"] = extend(batch.u, reach, grid.boundary)[wider]
    if batch.material is not None:
        fields["material"] = extend(batch.material, reach, grid.boundary)[wider]
    return replace(batch, known=None, geometry=grid.with_boundary("valid"), **fields)
