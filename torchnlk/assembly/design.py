"""The design: each term's value for each node as the kernel, D(x), formed a block at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.fft import next_fast_len
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes
from torchnlk.assembly.tangent import tangent_design
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import Grid, crop, extend
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Powers
from torchnlk.kernel.stencils import shell_offsets
from torchnlk.kernel.terms import StencilTerm, Term
from torchnlk.operator.material import on_pairs

_TILE = 2**23  # values of one sample's design that are held at once
_GROUP = 2**20  # the same for several samples
CACHED = 2**17  # values that are worked on at once


class Block(NamedTuple):
    """The design of some samples at some of the points that have equations."""

    samples: slice
    points: np.ndarray  # their flat indices
    terms: list[Tensor]  # for each, (samples, measures, channels, nodes, points)


def blocks(
    batch: Batch, nodes: Nodes, layout: Layout, pairs: Iterable[Pairs] | None = None
) -> Iterator[Block]:
    """Cover the equations of a `restricted` batch. A block may overwrite the one before it.

    On a cloud, `pairs` limits them to its centres.
    """
    found: Iterator[Block]
    if layout.state:
        parts = tangent_design(batch, nodes, layout, blocks)
        found = (Block(some, np.arange(values.shape[-1]), [values]) for some, values in parts)
    elif isinstance(nodes, GridNodes):
        found = _grid_blocks(batch, batch.grid, nodes, layout)
    else:
        found = _cloud_blocks(batch, batch.cloud, nodes, layout, pairs)
    for block in found:
        if batch.time_filter is not None:
            filtered = [
                torch.tensordot(batch.time_filter.to(part), part, 1) for part in block.terms
            ]
            block = Block(slice(None), block.points, filtered)
        yield block


def spectral_integrals(
    spectrum: Tensor,
    term: StencilTerm,
    nodes: GridNodes,
    sizes: tuple[int, ...],
    parts: Iterable[tuple[slice, ...]],
    split: bool = False,
) -> Iterator[Tensor]:
    """Map the `rfftn` of u, (samples, channels, *k), to (samples, parts, channels, nodes, *k).

    It comes in pieces that stay in cache, one for each of the `parts` of (nodes, *k). With `split`
    they are real, with the imaginary parts as further samples.
    """
    factors = []
    for powers, matrix in term.coupling(len(sizes)).items():
        odd = sum(power % 2 for power in powers)
        coupled = _coupled(matrix, spectrum * 1j**odd if odd else spectrum)
        coupled = real_rows(coupled) if split else coupled
        symbol = _symbols(nodes, powers, term.centre, sizes, spectrum)
        rows = np.flatnonzero(matrix.any((0, 2))).tolist() if matrix.shape[1] > 1 else [slice(None)]
        factors += [(row, coupled[:, :, row], symbol) for row in rows]
    for part in parts:
        waves: tuple = (..., *part[1:], *[slice(None)] * (1 + len(sizes) - len(part)))
        pieces = [(row, field[waves], symbol[part]) for row, field, symbol in factors]
        if len(pieces) == 1 and matrix.shape[1] == 1:
            yield pieces[0][1] * pieces[0][2]
            continue
        total = coupled.new_zeros(*coupled.shape[:3], *pieces[0][2].shape)
        for row, field, symbol in pieces:
            total[:, :, row].addcmul_(field, symbol)
        yield total


def real_rows(values: Tensor) -> Tensor:
    """The real parts of (samples, ...), then any imaginary parts as further samples."""
    return torch.cat([values.real, values.imag]) if values.is_complex() else values


def _coupled(matrix: np.ndarray, u: Tensor) -> Tensor:
    """Apply (parts, size, size) to (samples, channels, *grid), and leave an axis for the nodes."""
    weights = torch.from_numpy(matrix).to(u)
    if matrix.shape[-1] == 1:
        return weights.view(-1, *[1] * u.ndim) * u[:, None, :, None]
    return torch.einsum("pab,sb...->spa...", weights, u).unsqueeze(3).contiguous()


def _symbols(
    nodes: GridNodes, powers: Powers, centre: bool, sizes: tuple[int, ...], like: Tensor
) -> Tensor:
    """The nodes' symbols (nodes, *k), less a factor i for each axis with an odd power."""
    if nodes.cache.get("sizes") != (sizes, like.device):
        nodes.cache.update(sizes=(sizes, like.device), symbols={})
    if (powers, centre) not in nodes.cache["symbols"]:
        *others, (power, m, size) = zip(powers, nodes.rule.reach, sizes, strict=True)
        # The last axis may be long, so it goes by FFT. The others are short sums of waves.
        lines = nodes.wrapped_lines(powers, centre, size)
        spectrum = torch.fft.rfft(torch.from_numpy(lines).to(like.device))
        symbol = (spectrum.imag if power % 2 else spectrum.real).contiguous()
        for power, m, size in reversed(others):
            angles = np.outer(np.arange(size), np.arange(-m, m + 1)) % size * (2 * np.pi / size)
            waves = torch.from_numpy(np.sin(angles) if power % 2 else np.cos(angles)).to(symbol)
            symbol = (waves @ symbol.view(-1, 2 * m + 1, symbol.shape[1])).flatten(1)
        nodes.cache["symbols"][powers, centre] = symbol.view(nodes.size, *sizes[:-1], -1)
    return nodes.cache["symbols"][powers, centre]


def _grid_blocks(batch: Batch, grid: Grid, nodes: GridNodes, layout: Layout) -> Iterator[Block]:
    """Convolve tiles of the extended field by FFT."""
    u, material, together = batch.u, batch.material, batch.time_filter is not None
    reach, valid = nodes.rule.reach, grid.boundary == "valid"
    wide = extend(u, reach, grid.boundary)
    factors = None if material is None else extend(material, reach, grid.boundary)
    inside = extend(torch.ones_like(u[:1, :1]), reach, grid.boundary)
    shape = crop(wide, reach).shape[2:]
    margin = [layout.margin * valid] * grid.ndim
    index = torch.arange(u[0, 0].numel()).view(u.shape[2:])
    index = crop(index, reach) if valid else index
    width = len(layout.measures) * max(layout.inputs, layout.outputs) * nodes.size
    # A derivative of the integrals needs the whole grid, with its true edges.
    tile = shape if layout.margin else _tile(shape, reach, width * (len(u) if together else 1))
    sizes = tuple(next_fast_len(n + 2 * m, real=True) for n, m in zip(tile, reach, strict=True))
    step = len(u) if together else max(1, _GROUP // (width * math.prod(sizes)))
    places = torch.arange(crop(index, margin).numel()).view(crop(index, margin).shape)

    memory: dict[Term, Tensor] = {}
    for corner in itertools.product(*map(range, [0] * grid.ndim, shape, tile)):
        window = tuple(slice(at, at + n) for at, n in zip(corner, tile, strict=True))
        halo: tuple = (
            ...,
            *(slice(w.start, w.stop + 2 * m) for w, m in zip(window, reach, strict=True)),
        )
        centres = crop(index[window], margin).flatten().numpy()
        for start in range(0, len(u), step):
            samples = slice(start, start + step)
            field = wide[samples][halo]
            spectrum = torch.fft.rfftn(field, sizes)
            terms = []
            for term in layout.terms:
                if not isinstance(term, StencilTerm):
                    terms.append(_by_offsets(term, batch, samples, nodes, centres))
                    continue
                here = crop(field, reach)
                integrals = _convolved(spectrum, term, nodes, sizes, here, memory)
                felt = partial(_felt, term, here, nodes, sizes)
                if grid.boundary == "free" and not term.centre:
                    integrals -= felt(inside[halo])  # the bonds to the zeros outside the grid
                if factors is not None:  # see `material.weighted`
                    a = factors[samples][halo]
                    own = crop(a, reach)[:, None, None]
                    scaled = torch.fft.rfftn(a * field, sizes)
                    integrals = own * integrals + _convolved(scaled, term, nodes, sizes, here, {})
                    if not term.centre:
                        integrals -= felt(a)
                        if grid.boundary == "zeros":
                            integrals += own * felt(inside[halo])
                    integrals /= 2
                values = term.finish(here[:, None], integrals.movedim(3, 1), grid).movedim(1, 3)
                terms.append((values if term.margin else crop(values, margin)).flatten(4))
            yield Block(samples, places[window].flatten().numpy(), terms)


def _tile(shape: Sequence[int], reach: Sequence[int], width: int) -> Sequence[int]:
    """Halve the axes, in units of the reach, until the tile's design is small enough."""
    tile = list(shape)
    while width * math.prod(n + 2 * m for n, m in zip(tile, reach, strict=True)) > _TILE:
        axis = int(np.argmax(np.divide(tile, np.add(reach, 1))))
        if tile[axis] <= 4 * reach[axis] + 4:  # smaller tiles would be mostly overlap
            break
        tile[axis] = math.ceil(tile[axis] / 2)
    return tile


def _convolved(
    spectrum: Tensor,
    term: StencilTerm,
    nodes: GridNodes,
    sizes: tuple[int, ...],
    u: Tensor,
    memory: dict[Term, Tensor],
) -> Tensor:
    """The integrals at the points of u. They reuse `memory`, as fresh pages cost more than FFTs."""
    parts = len(next(iter(term.coupling(len(sizes)).values())))
    shape = (len(u), parts, u.shape[1], nodes.size, *u.shape[2:])
    if term not in memory or memory[term].shape != shape:
        memory[term] = u.new_empty(shape)
    step = max(1, CACHED // (parts * spectrum.numel()))
    some = [(slice(start, start + step),) for start in range(0, nodes.size, step)]
    pieces = spectral_integrals(spectrum, term, nodes, sizes, some)
    for (place,), piece in zip(some, pieces, strict=True):
        memory[term][:, :, :, place] = _inverse(piece, sizes, nodes.rule.reach, u)
    return memory[term]


def _inverse(spectrum: Tensor, sizes: Sequence[int], reach: Sequence[int], like: Tensor) -> Tensor:
    kept = (slice(m, m + n) for m, n in zip(reach, like.shape[2:], strict=True))
    return torch.fft.irfftn(spectrum, sizes)[(..., *kept)]


def _felt(
    term: StencilTerm, u: Tensor, nodes: GridNodes, sizes: tuple[int, ...], scalar: Tensor
) -> Tensor:
    """The integrals of δ(scalar) times u(x), for an extended field (samples or 1, 1, *grid)."""
    spectrum, total = torch.fft.rfftn(scalar, sizes), None
    for powers, matrix in term.coupling(len(sizes)).items():
        symbol = _symbols(nodes, powers, False, sizes, spectrum)
        phase = 1j ** sum(power % 2 for power in powers)
        felt = _inverse(symbol * (spectrum * phase), sizes, nodes.rule.reach, u)[:, None, None]
        coupled = _coupled(matrix, u)
        total = coupled * felt if total is None else total.addcmul_(coupled, felt)
    assert total is not None
    return total


def _by_offsets(
    term: Term, batch: Batch, samples: slice, nodes: GridNodes, centres: np.ndarray
) -> Tensor:
    u, grid, material = batch.u[samples], batch.grid, some_of(batch.material, samples)
    offsets, shell = shell_offsets(nodes.rule)
    fields = torch.nn.functional.pad(u.flatten(2), (0, 1))  # the last point is the outside
    weights, parts = nodes.on_shells()[shell], []
    if term.centre:
        box = nodes.stencils((0,) * grid.ndim, True)
        offsets = np.pad(offsets, [(0, 1), (0, 0)])
        weights = sparse.vstack([weights, box[:, [box.shape[1] // 2]].T], format="csr")
    pieces = math.ceil(len(centres) * len(offsets) * fields[..., 0].numel() / _GROUP)
    for some in np.array_split(centres, min(pieces, len(centres))):
        pairs = grid.pairs(u.shape[2:], offsets, some)
        adding = _adding(weights[pairs.label], pairs.row, len(some))
        parts.append(_pair_sums(term, fields, pairs, adding, 1, material))
    return torch.cat(parts, -1)


def _cloud_blocks(
    batch: Batch,
    cloud: PointCloud,
    nodes: CloudNodes,
    layout: Layout,
    given: Iterable[Pairs] | None,
) -> Iterator[Block]:
    """Evaluate the integrands on the pairs, and add them up by node with a sparse product."""
    u, kinds, together = batch.u, len(layout.pairs), batch.time_filter is not None
    for near in given or pair_blocks(cloud, nodes.horizon, layout.species, layout.centre):
        plans = {}
        for centre in {term.centre for term in layout.terms}:
            pairs = near if centre else near.where(near.r > 0)
            weights = nodes.at(pairs.r)
            weights.data *= np.repeat(cloud.volumes[pairs.neighbour], np.diff(weights.indptr))
            group = pairs.row * kinds + pairs.label
            plans[centre] = pairs, _adding(weights, group, len(near.centres) * kinds)
        values = max(len(near), len(near.centres) * kinds * nodes.size) * u.shape[1]
        step = len(u) if together else max(1, _GROUP // values)
        for start in range(0, len(u), step):
            samples = slice(start, start + step)
            a = some_of(batch.material, samples)
            terms = [_pair_sums(t, u[samples], *plans[t.centre], kinds, a) for t in layout.terms]
            yield Block(samples, near.centres, terms)


def _adding(weights: sparse.csr_array, group: np.ndarray, groups: int) -> sparse.csc_array:
    """The matrix ((group, node), pair) that adds up pairs with their `weights` (pair, node)."""
    pairs, size = weights.shape
    rows = weights.indices + size * np.repeat(group, np.diff(weights.indptr))
    return sparse.csc_array((weights.data, rows, weights.indptr), (groups * size, pairs))


def _pair_sums(
    term: Term,
    fields: Tensor,
    pairs: Pairs,
    adding: sparse.csc_array,
    kinds: int,
    material: Tensor | None,
) -> Tensor:
    g = integrand(term, fields, pairs, material)
    sums = torch.from_numpy(adding @ g.flatten(0, 2).T.cpu().numpy()).to(g.device)
    sums = sums.view(len(pairs.centres), kinds, -1, *g.shape[:3])
    return sums.permute(3, 1, 4, 5, 2, 0).flatten(1, 2)


def some_of(field: Tensor | None, samples: slice) -> Tensor | None:
    """Those samples of a field that a batch may lack."""
    return None if field is None else field[samples]


@torch.no_grad()
def integrand(term: Term, fields: Tensor, pairs: Pairs, material: Tensor | None = None) -> Tensor:
    """A term's g on the pairs, (samples, parts, channels, pairs), from (samples, channels, n)."""
    x, y, xi = (
        torch.tensor(a, device=fields.device) for a in (pairs.centre, pairs.neighbour, pairs.xi)
    )
    shape = (*fields.shape[:2], -1)
    g = term.integrand(fields.gather(2, x.expand(shape)), fields.gather(2, y.expand(shape)), xi)
    if not g.sum().isfinite():
        raise ValueError(
            f"The term {term.name!r} gave NaN or infinite values on this data. Guard its "
            "divisions, roots and logarithms."
        )
    return g if material is None else g * on_pairs(material, x, y)[:, None]
