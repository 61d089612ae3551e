"""The exploration measures ρ: how strongly each term's integrand probes each radius."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.absolute_differences import pair_sums
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.design import integrand, some_of
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import Grid
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.stencils import unfold

# ρ only shapes a norm, so past these numbers of pairs in a sample it is taken from a seeded choice
# of the points x. The difference term has a faster way to take them all.
_ALL_PAIRS, _ALL_DIFFERENCES, _SAMPLED_PAIRS = 2**20, 2**23, 2**17
_VALUES = 2**20  # of an integrand, held at once

# Pairs, the place of each among the radii, and its weight.
_Weighted = tuple[Pairs, np.ndarray, np.ndarray]


def exploration(batch: Batch, nodes: Nodes, layout: Layout, groups: int = 1) -> Tensor:
    """Σ |g| over the samples and the pairs at each radius, by volume: (groups, measures, radii).

    The groups are equal runs of samples. On a grid that is not periodic, only pairs of its own
    points count.
    """
    u = batch.u
    if isinstance(nodes, GridNodes):
        grid, rule, periodic = batch.grid, nodes.rule, batch.grid.boundary == "periodic"
        rings = unfold(rule.rings, (0,) * grid.ndim)
        quick = grid.ndim == 1 or u[0, 0].numel() * (rings >= 0).sum() <= _ALL_DIFFERENCES
        if layout.plain and quick and batch.known is None and batch.material is None:
            once = pair_sums(u.unflatten(0, (groups, -1)).transpose(0, 1), rule.rings, periodic)
            return 2 * rule.cell_volume**2 * once[:, None]
        inner = grid.with_boundary("periodic" if periodic else "free")
        fields = [term.fields(u, inner).flatten(2) for term in layout.terms]
        found = _grid_pairs(u.shape[2:], inner, nodes, rings)
    else:
        fields, found = [u] * len(layout.terms), _cloud_pairs(batch.cloud, nodes, layout)

    kinds, radii = len(layout.pairs), len(nodes.radii)
    sums = [u.new_zeros(groups, term.kernels(layout.ndim), kinds * radii) for term in layout.terms]
    group_of = torch.arange(len(u), device=u.device) * groups // len(u)
    for near, ring, weight in found:
        place = ring + radii * near.label.astype(int) if kinds > 1 else ring
        for term, own, total in zip(layout.terms, fields, sums, strict=True):
            kept = (near.r > 0) | term.centre
            pairs = near.where(kept)
            sizes = u.new_zeros(groups, total.shape[1], len(pairs))
            step = max(1, _VALUES // (len(pairs) * own.shape[1] + 1))
            for samples in (slice(start, start + step) for start in range(0, len(u), step)):
                # The squares of one order's harmonics add up to a constant. So each order
                # explores as the radial term does, in whatever way the data is turned.
                radial = term.radial if term.harmonics or layout.state else term
                g = integrand(radial, own[samples], pairs, some_of(batch.material, samples))
                if batch.known is not None:
                    known = batch.known[samples].flatten(2)
                    g = g * (known[..., pairs.centre] & known[..., pairs.neighbour])[:, None]
                size = g.abs() if term.mixes else g.square().sum(2, keepdim=True).sqrt()
                sizes.index_add_(0, group_of[samples], size.sum(2).expand(-1, total.shape[1], -1))
            index = torch.from_numpy(place[kept]).to(u.device)
            total.index_add_(2, index, sizes * u.new_tensor(weight[kept]))
    return torch.cat([s.unflatten(2, (kinds, -1)).transpose(1, 2).flatten(1, 2) for s in sums], 1)


def _grid_pairs(
    shape: tuple[int, ...], grid: Grid, nodes: GridNodes, rings: np.ndarray
) -> Iterator[_Weighted]:
    used = rings >= 0
    used[nodes.rule.reach] = nodes.centre
    offsets, ring = np.argwhere(used) - nodes.rule.reach, rings[used] + nodes.centre
    points = math.prod(shape)
    centres = np.arange(points)
    if points * len(offsets) > _ALL_PAIRS:
        # One point from each stretch of the grid, so that no part of it is missed.
        count = math.ceil(_SAMPLED_PAIRS / len(offsets))
        jitter = np.random.default_rng(0).random(count)
        centres = ((np.arange(count) + jitter) * points / count).astype(int)
    pairs = grid.pairs(shape, offsets, centres)
    weight = nodes.rule.cell_volume**2 * points / len(centres)
    yield pairs, ring[pairs.label], np.full(len(pairs), weight)


def _cloud_pairs(cloud: PointCloud, nodes: CloudNodes, layout: Layout) -> Iterator[_Weighted]:
    blocks = list(pair_blocks(cloud, nodes.horizon, layout.species, layout.centre, _ALL_PAIRS))
    thinning = len(cloud) / sum(len(pairs.centres) for pairs in blocks)
    for pairs in blocks:
        weight = thinning * cloud.volumes[pairs.centre] * cloud.volumes[pairs.neighbour]
        yield pairs, nodes.ring(pairs.r), weight
