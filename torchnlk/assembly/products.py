"""The normal equations G = Σ D Dᵀ and g = Σ D f of a batch, for each fold, by the cheapest path."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly import design, lagged
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.nodes import GridNodes, Nodes
from torchnlk.geometry.grid import extend
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import StencilTerm

_SPECTRAL_VALUES = 2**26  # of the design over all wavenumbers, past which tiles take less memory


class _Products:
    """Running inner products of the design's columns.

    The columns of a term that mixes channels are the same for every output, and are kept once.
    The others, among them the local terms and f, have a value for each output.
    """

    def __init__(self) -> None:
        self.shared: Tensor | None = None  # (S, S)
        self.cross: Tensor | None = None  # (outputs, S, T)
        self.own: Tensor | None = None  # (T, T)

    def add(self, layout: Layout, terms: list[Tensor], sides: Tensor) -> None:
        """Add a block's terms, and its local terms and f, (samples, any, outputs, points)."""
        parts = list(zip(layout.terms, terms, strict=True))
        shared = [part.movedim(0, 3).flatten(0, 2).flatten(1) for term, part in parts if term.mixes]
        own = [part.permute(1, 3, 2, 0, 4).flatten(0, 1) for term, part in parts if not term.mixes]
        tied = _joined([part.flatten(2) for part in (*own, sides.movedim(0, 2))])
        mixing = _joined(shared) if shared else tied.new_zeros(0, tied.shape[2])
        cross = (mixing @ tied.flatten(0, 1).T).unflatten(1, tied.shape[:2]).movedim(2, 0)
        self.include(mixing @ mixing.T, cross, tied.flatten(1) @ tied.flatten(1).T)

    def include(self, shared: Tensor, cross: Tensor, own: Tensor) -> None:
        """Add products that were formed elsewhere."""
        if self.shared is None or self.cross is None or self.own is None:
            self.shared, self.cross, self.own = shared, cross, own
        else:
            self.shared += shared
            self.cross += cross
            self.own += own

    def equations(self, layout: Layout, count: float) -> Equations:
        """The products in the layout's order, on the CPU. The last of the sides is f."""
        assert self.shared is not None and self.cross is not None and self.own is not None
        shared, cross, own = self.shared.cpu(), self.cross.cpu(), self.own.cpu()
        if len(own) == 1 and not layout.stacked:
            return Equations(shared, cross[..., 0].T, float(own), count)
        diagonal, cross = torch.block_diag(*[shared] * len(cross)), cross.flatten(0, 1)
        whole = torch.cat([torch.cat([diagonal, cross], 1), torch.cat([cross.T, own], 1)])
        return Equations(whole[:-1, :-1], whole[:-1, -1:], float(own[-1, -1]), count)


def normal_equations(
    batch: Batch, nodes: Nodes, layout: Layout, folds: np.ndarray
) -> dict[int, Equations]:
    """Each fold's equations, weighted by the volume of their points.

    `folds` gives the fold of each sample, (samples, 1), or of each point of all, (1, points).
    """
    grid, sides = batch.geometry, _sides(batch)
    uniform = batch.observed is None and batch.time_filter is None and batch.material is None
    if isinstance(nodes, GridNodes) and uniform and not layout.state:
        if grid.ndim == 1 and layout.plain and nodes.basis is None and grid.boundary != "free":
            return _counted(_by_correlation(batch, nodes, sides, folds), batch, layout, folds)
        small = layout.slots * nodes.size * batch.u[0].numel() * layout.inputs <= _SPECTRAL_VALUES
        if grid.boundary == "periodic" and layout.linear and small and folds.shape[1] == 1:
            return _counted(_by_spectrum(batch, nodes, layout, sides, folds), batch, layout, folds)
    return from_blocks(design.blocks(batch, nodes, layout), batch, layout, folds)


def from_blocks(
    blocks: Iterable[design.Block], batch: Batch, layout: Layout, folds: np.ndarray
) -> dict[int, Equations]:
    """`normal_equations` for a design that is given block by block."""
    products: dict[int, _Products] = defaultdict(_Products)
    sides, roots = _sides(batch).flatten(3), batch.weights[1]
    for samples, points, terms in blocks:
        whole = np.array_equal(points, np.arange(sides.shape[3]))
        at = slice(None) if whole else torch.from_numpy(points)
        parts = [*terms, sides[samples][..., at]]
        if roots is not None:
            root = roots[samples][:, at]
            parts = [part * root.view(len(root), *[1] * (part.ndim - 2), -1) for part in parts]
        by_sample = folds.shape[1] == 1
        labels = (
            np.broadcast_to(folds[:, 0], len(batch))[samples] if by_sample else folds[0, points]
        )
        for fold, members in _members(labels):
            *own, side = (part[members] if by_sample else part[..., members] for part in parts)
            products[fold].add(layout, own, side)
    return _counted(products, batch, layout, folds)


def _by_correlation(
    batch: Batch, nodes: GridNodes, sides: Tensor, folds: np.ndarray
) -> dict[int, _Products]:
    (reach,) = nodes.rule.reach
    products: dict[int, _Products] = defaultdict(_Products)
    wide = extend(batch.u, [reach], batch.geometry.boundary)
    for fold, members in _members(folds.ravel()):
        if folds.shape[1] == 1:
            u, side = (wide, sides) if len(folds) == 1 else (wide[members], sides[members])
        else:
            assert isinstance(members, slice)
            u, side = wide[..., members.start : members.stop + 2 * reach], sides[..., members]
        gram, moment = lagged.products(u, side.flatten(1, 2), reach)
        cross = moment.unflatten(1, side.shape[1:3]).movedim(2, 0)
        products[fold].include(gram, cross, _side_products(side))
    return products


def _by_spectrum(
    batch: Batch, nodes: GridNodes, layout: Layout, sides: Tensor, folds: np.ndarray
) -> dict[int, _Products]:
    """By Parseval's identity, with each fold's samples reduced to one per channel."""
    sizes = tuple(batch.u.shape[2:])
    products: dict[int, _Products] = defaultdict(_Products)
    # The real transform keeps one of each two mirrored wavenumbers.
    twice = 2 * torch.arange(sizes[-1] // 2 + 1, device=batch.u.device) % sizes[-1] != 0
    root = ((1 + twice).to(batch.u) / math.prod(sizes)).sqrt()
    terms = [term for term in layout.terms if isinstance(term, StencilTerm)]
    even = not any(p % 2 for term in terms for powers in term.coupling(len(sizes)) for p in powers)
    for fold, members in _members(np.broadcast_to(folds[:, 0], len(batch))):
        fields = torch.cat([batch.u[members], sides[members].flatten(1, 2)], 1)
        spectra = torch.fft.rfftn(fields, sizes)
        spectra = _triangular(_mirrored(spectra) if even else spectra, layout.inputs) * root
        u, side = spectra[:, : layout.inputs], spectra[:, layout.inputs :]
        step = max(1, 2 * design.CACHED // (len(layout.measures) * nodes.size * u[:, :, 0].numel()))
        rows = [slice(at, min(at + step, u.shape[2])) for at in range(0, u.shape[2], step)]
        parts = [(slice(None), own, *map(slice, u.shape[3:])) for own in rows]
        pieces = (design.spectral_integrals(u, term, nodes, sizes, parts, True) for term in terms)
        sums = products[fold]
        for own, *values in zip(rows, *pieces, strict=True):
            known = design.real_rows(side[:, :, own]).flatten(2).unflatten(1, sides.shape[1:3])
            sums.add(layout, [part.flatten(4) for part in values], known)
        assert sums.own is not None  # the reduction dropped the part of the sides that u lacks
        sums.own[-sides.shape[1] :, -sides.shape[1] :] = _side_products(sides[members])
    return products


def _mirrored(spectra: Tensor) -> Tensor:
    """Real and imaginary parts and mirrored wavenumbers, which share an even symbol, as samples."""
    spectra = design.real_rows(spectra)
    for axis, size in enumerate(spectra.shape[2:-1], start=2):
        k = torch.arange(size // 2 + 1, device=spectra.device)
        distinct = (2 * k % size != 0).view(-1, *[1] * (spectra.ndim - axis - 1))
        images = spectra.index_select(axis, -k % size) * distinct
        spectra = torch.cat([spectra.narrow(axis, 0, len(k)), images])
    return spectra


def _triangular(spectra: Tensor, channels: int) -> Tensor:
    """The first rows of R in Gram and Schmidt's (samples, fields) = Q R, at each wavenumber."""
    if len(spectra) <= channels:
        return spectra
    rows = []
    for channel in range(channels):
        products = (spectra[:, channel, None].conj() * spectra).sum(0)
        power = products[channel].real
        scale = torch.where(power > 0, power.rsqrt(), 0)
        rows.append(products * scale)
        if channel + 1 < channels:
            spectra = spectra - (spectra[:, channel, None] * scale) * rows[-1]
    return torch.stack(rows)


def _counted(
    products: dict[int, _Products], batch: Batch, layout: Layout, folds: np.ndarray
) -> dict[int, Equations]:
    points = batch.f[0, 0].numel()
    if batch.observed is None:
        seen = np.full(folds.shape, len(batch) * points / folds.size)
    else:
        axes = tuple(axis for axis in (0, 1) if folds.shape[axis] == 1)
        seen = batch.observed.flatten(1).cpu().numpy().sum(axes, keepdims=True)
    counts = np.bincount(folds.ravel(), seen.ravel()) * layout.outputs
    return {
        fold: sums.equations(layout, float(counts[fold])).scaled(batch.weights[0])
        for fold, sums in products.items()
        if counts[fold]
    }


def _members(labels: np.ndarray) -> Iterator[tuple[int, slice | list[int]]]:
    """Each fold and its places, as a slice where that saves a copy."""
    for fold in np.unique(labels).tolist():
        places = np.flatnonzero(labels == fold)
        run = places[-1] - places[0] + 1 == len(places)
        yield fold, slice(int(places[0]), int(places[-1]) + 1) if run else places.tolist()


def _sides(batch: Batch) -> Tensor:
    """The local terms and f: (samples, any, outputs, *points)."""
    f = batch.f[:, None]
    return f if batch.local is None else torch.cat([batch.local, f], 1)


def _side_products(sides: Tensor) -> Tensor:
    rows = sides.transpose(0, 1).flatten(1)
    return rows @ rows.T


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
