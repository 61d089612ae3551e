"""N: what white noise of variance 1 in u adds, on average, to the normal equations.

For a linear term it depends on the geometry alone: the inner products of the nodes' stencils.
"""

import math
from collections import defaultdict
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.assembly import design, products
from torchnlk.assembly.batch import Batch, NoiseTransfer
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.examples import on_equations
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes
from torchnlk.geometry.cloud import pair_blocks
from torchnlk.geometry.grid import DERIVATIVE_REACH
from torchnlk.kernel.interpolation import sparse_rows
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Powers
from torchnlk.kernel.terms import LinearTerm

_SAMPLED_PAIRS = 2**19  # of a cloud; more are thinned to about this many
_DENSE = 2**16  # weights of all stencils, up to which sparse products cost more than they save
_PROBE = 1e-6  # the step, relative to u, of the difference that linearizes a term

# A family of stencils, one for each node: its monomial, whether it has u(y) for δu, its species.
_Family = tuple[Powers, bool, int]


def noise_equations(batch: Batch, nodes: Nodes, layout: Layout, count: float) -> Equations:
    """The expected equations of the noise alone, for a batch with `count` observed values."""
    transfer = batch.noise or NoiseTransfer()
    weight = batch.volume
    sides = torch.from_numpy(transfer.covariance[1:, 1:] * weight * layout.outputs)
    cross = torch.zeros(layout.slots * nodes.size, len(sides), layout.columns, dtype=torch.float64)
    if not layout.linear:
        kernels = _linearized(batch, nodes, layout, batch.white_noise(transfer.channels))
    elif layout.state:
        drawn = _of_a_draw(batch, nodes, layout, transfer)
        kernels = transfer.covariance[0, 0] * drawn.normal
        cross = drawn.right[:, None] * torch.from_numpy(transfer.covariance[0, 1:, None])
    else:
        couplings = _couplings(layout)
        matrices = np.stack(list(couplings.values()))
        deviations = 1.0 if transfer.channels is None else np.sqrt(transfer.channels)
        entries = _entries(matrices * deviations)
        if isinstance(nodes, GridNodes):
            inner, own = _overlaps_on_grid(batch, nodes, list(couplings), transfer)
            blocks = torch.from_numpy(inner).view((len(couplings), nodes.size) * 2)
            left = torch.einsum("eps,piqj->esiqj", torch.from_numpy(entries), blocks)
            kernels = torch.einsum("esiqj,eqt->sitj", left, torch.from_numpy(entries))
        else:
            kernels, own = _overlaps_on_cloud(batch, nodes, layout, list(couplings), entries)
        kernels = weight * transfer.covariance[0, 0] * kernels.reshape(len(cross), -1)
        if batch.material is not None:  # exact where it changes little within a horizon
            kernels = kernels * float(batch.material.square().mean())
            own = own * float(batch.material.mean())
        weighted = torch.from_numpy(matrices * deviations**2)
        shared = transfer.covariance[:1, 1:]
        if transfer.slope is not None:
            shared = np.stack([shared[0], transfer.covariance[0, 0] * transfer.slope])
        if shared.any():  # which needs as many outputs as inputs
            # Each output's noise goes with that of its own input.
            onto = weighted.diagonal(0, 2, 3).sum(2, True) if layout.stacked else weighted[:, :, 0]
            at_x = torch.from_numpy(weight * own @ shared).view(len(couplings), nodes.size, -1)
            cross = torch.einsum("pso,pie->sieo", onto, at_x).flatten(0, 1)
    if len(sides) == 1:
        return Equations(kernels, cross[:, 0], float(sides), count)
    whole = torch.cat(
        [torch.cat([kernels, cross[..., 0]], 1), torch.cat([cross[..., 0].T, sides], 1)]
    )
    return Equations(whole[:-1, :-1], whole[:-1, -1:], float(sides[-1, -1]), count)


def _couplings(layout: Layout) -> dict[_Family, np.ndarray]:
    """How each family enters each slot: (slots, outputs of a column, inputs)."""
    rows = layout.outputs // layout.columns
    found: dict[_Family, np.ndarray] = defaultdict(
        lambda: np.zeros((layout.slots, rows, layout.inputs))
    )
    for term, pair, part in layout.measures:
        assert isinstance(term, LinearTerm)
        places = layout.places(term)[pair, part]
        for powers, matrix in term.coupling(layout.ndim).items():
            coupling = found[powers, term.centre, pair]
            if term.mixes:
                coupling[(places[:rows], *np.indices(coupling.shape[1:]))] = matrix[part, 0, 0]
            else:
                coupling[places.item()] = matrix[part]
    return found


def _entries(matrices: np.ndarray) -> np.ndarray:
    """The couplings for each output and input that they join: (entries, families, slots)."""
    entries = np.moveaxis(matrices.reshape(*matrices.shape[:2], -1), 2, 0)
    return entries[entries.any((1, 2))]


def _overlaps_on_grid(
    batch: Batch, nodes: GridNodes, families: list[_Family], transfer: NoiseTransfer
) -> tuple[np.ndarray, np.ndarray]:
    """The stencils' mean inner products, and their covariance with the noise at x and its slope."""
    boundary, shape, reach = batch.geometry.boundary, batch.u.shape[2:], nodes.rule.reach
    parts = [nodes.stencils(powers, centre) for powers, centre, _ in families]
    stencils = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    middle = stencils.shape[1] // 2
    at_x = np.eye(stencils.shape[1], 1, -middle)
    if transfer.slope is not None:
        impulses = torch.from_numpy(np.pad(at_x[:, 0], DERIVATIVE_REACH))
        slope = -batch.grid.with_boundary("valid").derivative(impulses, 0).numpy()
        at_x = np.column_stack([at_x, slope])
    if transfer.correlation is not None:
        axes = (_toeplitz(c, 2 * m + 1) for c, m in zip(transfer.correlation, reach, strict=True))
        spread = stencils @ reduce(sparse.kron, axes)
        return (spread @ stencils.T).toarray(), spread @ at_x
    covariance = stencils @ at_x
    if boundary == "periodic" and any(2 * m >= n for m, n in zip(reach, shape, strict=True)):
        stencils, middle = stencils @ _wrapping(reach, shape), 0

    if math.prod(stencils.shape) <= _DENSE:
        stencils = stencils.toarray()
    own = stencils @ np.eye(stencils.shape[1], 1, -middle)
    share = np.ones(stencils.shape[1])  # of the points x for which an offset is on the grid
    if boundary in ("zeros", "free"):
        lines = (1 - abs(np.arange(-m, m + 1)) / n for m, n in zip(reach, shape, strict=True))
        share = reduce(np.multiply.outer, lines).clip(min=0).ravel()
    share[middle] = 0  # the one dense column, which is added below
    inner = _dense((stencils * share) @ stencils.T)
    weights = np.ones(1)
    if boundary == "free":  # near an edge, the centre balances fewer neighbours
        felt, weights = _weight_inside(_dense(stencils), shape, reach)
        differences = np.repeat([not centre for _, centre, _ in families], nodes.size)
        own = own - differences[:, None] * felt
    covariance[:, 0] = own @ weights
    return inner + (own * weights) @ own.T, covariance


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _wrapping(reach: tuple[int, ...], shape: tuple[int, ...]) -> sparse.csr_array:
    """The matrix that takes each offset of the box to its place on a periodic grid."""
    offsets = np.ix_(*(np.arange(-m, m + 1) for m in reach))
    place = np.ravel_multi_index(offsets, tuple(shape), mode="wrap").ravel()
    entries = np.ones(len(place)), place, np.arange(len(place) + 1)
    return sparse.csr_array(entries, (len(place), math.prod(shape)))


def _toeplitz(correlation: np.ndarray, size: int) -> sparse.csr_array:
    lags = np.arange(1 - min(len(correlation), size), min(len(correlation), size))
    return sparse.diags_array(correlation[abs(lags)], offsets=lags, shape=(size, size)).tocsr()


def _weight_inside(
    stencils: np.ndarray, shape: tuple[int, ...], reach: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The weights' sum over the grid for each kind of point x, and the share of each kind."""
    felt, shares = stencils.reshape(-1, *(2 * m + 1 for m in reach)), np.ones(())
    for n, m in zip(shape, reach, strict=True):
        at = np.arange(n)
        ends = np.stack([m - np.minimum(at, m), m + 1 + np.minimum(at[::-1], m)])
        (first, last), counts = np.unique(ends, axis=1, return_counts=True)
        running = np.insert(np.moveaxis(felt, 1, -1).cumsum(-1), 0, 0, -1)
        felt, shares = (
            running[..., last] - running[..., first],
            np.multiply.outer(shares, counts / n),
        )
    return felt.reshape(len(felt), -1), shares.ravel()


def _overlaps_on_cloud(
    batch: Batch, nodes: CloudNodes, layout: Layout, families: list[_Family], entries: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """As `_overlaps_on_grid`, with the mean taken over the observed points by their volumes.

    The products are over (slot, node). Over the families they would grow as species⁴ · monomials².
    """
    cloud = batch.cloud
    key = cloud, entries.tobytes()
    if batch.observed is None and nodes.cache.get("noise", (None,))[0] == key:
        return nodes.cache["noise"][1]
    weights = cloud.volumes
    if batch.observed is not None:
        weights = weights * batch.observed.sum((0, 1)).cpu().numpy()
    size, kinds = len(families) * nodes.size, len(layout.pairs)
    to_slots = [sparse.kron(entry, sparse.eye_array(nodes.size), "csr") for entry in entries]
    inner, own, total = np.zeros((to_slots[0].shape[1],) * 2), np.zeros(size), np.finfo(float).tiny
    # Each pair of species has the same monomials, and a pair of points enters only its own.
    monomials = [family[:2] for family in families if family[2] == 0]
    place = np.array([[families.index((*own, kind)) for own in monomials] for kind in range(kinds)])
    differences = sparse.diags_array(np.repeat([1.0 - own[1] for own in families], nodes.size))
    blocks = pair_blocks(cloud, nodes.horizon, layout.species, layout.centre, _SAMPLED_PAIRS)
    for pairs in filter(len, blocks):
        e, points = pairs.xi / np.where(pairs.r > 0, pairs.r, 1), len(pairs.centres)
        factors = np.stack([e[np.repeat(range(len(e)), p)].prod(0) for p, _ in monomials])
        root, itself = np.sqrt(weights[pairs.centres]), pairs.neighbour == pairs.centre
        factors *= cloud.volumes[pairs.neighbour] * root[pairs.row]
        # Each pair's weights, (pairs, (family, node)).
        values = nodes.at(pairs.r)
        radial, node = (a.reshape(len(pairs), 1, -1) for a in (values.data, values.indices))
        node = node + nodes.size * place[pairs.label][..., None]
        weighed = (radial * factors.T[..., None]).reshape(len(pairs), -1)
        rows = sparse_rows(node.reshape(weighed.shape), weighed, size)
        # In a small cell, several pairs are images of one point and carry the same noise.
        _, bond = np.unique(pairs.row * len(cloud) + pairs.neighbour, return_inverse=True)
        apart, to_itself, to_all = (
            sparse_rows(group[:, None], 1.0 * used[:, None], count).T.tocsr() @ rows
            for group, used, count in (
                (bond, ~itself, len(pairs)),
                (pairs.row, itself, points),
                (pairs.row, pairs.r >= 0, points),
            )
        )
        at_centres = to_itself - to_all @ differences
        for change in to_slots:
            others, centres = apart @ change, (at_centres @ change).toarray()
            inner += (others.T @ others).toarray() + centres.T @ centres
        own, total = own + root @ at_centres, total + root @ root
    found = torch.from_numpy(inner / total), own[:, None] / total
    if batch.observed is None:
        nodes.cache["noise"] = key, found
    return found


def _of_a_draw(batch: Batch, nodes: Nodes, layout: Layout, transfer: NoiseTransfer) -> Equations:
    """For a linear term without stencils: the equations of one draw of the noise, as u and as f."""
    draw = batch.white_noise(transfer.channels)
    for axis, lags in enumerate(transfer.correlation or (), start=2):
        waves = np.outer(np.fft.rfftfreq(draw.shape[axis]), 2 * np.pi * np.arange(len(lags)))
        gain = torch.from_numpy(2 * np.cos(waves) @ lags - 1).clamp(min=0).sqrt()
        spectrum = torch.fft.rfft(draw.movedim(axis, -1)) * gain.to(draw)
        draw = torch.fft.irfft(spectrum, draw.shape[axis]).movedim(-1, axis)
    noise = replace(batch, u=draw, f=on_equations(batch, draw), local=None)
    size, folds = layout.slots * nodes.size, np.zeros((1, 1), int)
    none = Equations(torch.zeros(size, size).double(), torch.zeros(size, 1).double(), 0.0, 0.0)
    return products.normal_equations(noise, nodes, layout, folds).get(0, none)


def _linearized(batch: Batch, nodes: Nodes, layout: Layout, draw: Tensor) -> Tensor:
    """For terms that are not linear: the design's response to one draw of the noise."""
    step = _PROBE * (float(batch.u.square().mean().sqrt()) or 1.0)
    # The clamp keeps u within the domain of a root or a logarithm.
    moved = (batch.u + step * draw).clamp(batch.u.min(), batch.u.max())
    before, after = (design.blocks(replace(batch, u=u), nodes, layout) for u in (batch.u, moved))
    changes = (
        old._replace(terms=[(b - a) / step for a, b in zip(old.terms, new.terms, strict=True)])
        for old, new in zip(before, after, strict=True)
    )
    folds = products.from_blocks(changes, batch, layout, np.zeros((1, 1), int))
    size = layout.slots * nodes.size
    return folds[0].normal[:size, :size] if folds else torch.zeros(size, size, dtype=torch.float64)
