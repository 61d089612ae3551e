"""An instrumental variable for noise: q, the error in interpolating u from its neighbours.

In 2-D and 3-D, and on irregular points, no radial sum gives q. The residual of exact u is then
independent of q, however rough u is, and noise enters both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import Nodes
from torchnlk.assembly.products import normal_equations
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import crop
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.local import linearized

# On a cloud the interpolant is kriging's. Its constants change how much q shows, but bias nothing.
_NEIGHBOURS = 20
_LENGTH = 0.45  # of the Gaussian covariance, in distances to the furthest of those
_MEAN, _NUGGET = 1e3, 1e-4  # the variances of a constant and of white noise, beside that one's


@dataclass(frozen=True)
class Instrument:
    """Sums of q times other fields, weighted as the equations are."""

    design: Tensor  # Σ q D: (K, columns)
    noise: Tensor  # the expected part of that per unit variance of noise in u
    response: float  # Σ q f
    energy: float  # Σ q²

    @classmethod
    def of(
        cls,
        batch: Batch,
        nodes: Nodes,
        layout: Layout,
        local: tuple[str, ...],
        channels: np.ndarray | None,
    ) -> "Instrument | None":
        """For linear terms, and a `restricted` batch with u shaped like f, if it has equations."""
        geometry, u = batch.geometry, batch.u
        q = (
            _kriging_errors(geometry, nodes, layout)
            if isinstance(geometry, PointCloud)
            else _second_differences
        )
        rim = [(a - b) // 2 for a, b in zip(u.shape[2:], batch.f.shape[2:], strict=True)]

        def with_q(part: Batch) -> Batch:
            return replace(part, f=crop(q(part.u), rim))

        draw = batch.white_noise(channels)
        probe = replace(batch, u=draw)
        if batch.local is not None:
            probe = replace(probe, local=crop(linearized(local, u, draw, geometry)[1], rim))
        seen, one_fold = with_q(batch), np.zeros((1, 1), int)
        data = normal_equations(seen, nodes, layout, one_fold)
        unit = normal_equations(with_q(probe), nodes, layout, one_fold)
        if not data:
            return None
        products, (cell, roots) = (seen.f * batch.f).sum(1).flatten(1), batch.weights
        response = cell * float((products if roots is None else roots.square() * products).sum())
        return cls(data[0].right, unit[0].right, response, data[0].total)


def _second_differences(u: Tensor) -> Tensor:
    """The second difference along every axis in turn. What wraps around an edge biases nothing."""
    for axis in range(2, u.ndim):
        u = 2 * u - u.roll(1, axis) - u.roll(-1, axis)
    return u


def _kriging_errors(cloud: PointCloud, nodes: Nodes, layout: Layout) -> Callable[[Tensor], Tensor]:
    # Neighbours are taken within the horizon, where an equation is known to have no gaps.
    blocks = pair_blocks(cloud, nodes.horizon, layout.species, layout.centre)
    errors = reduce(add, (_errors(pairs.where(pairs.r > 0), len(cloud)) for pairs in blocks))
    return lambda u: torch.from_numpy(u.flatten(0, 1).numpy() @ errors.T).reshape(u.shape)


def _errors(pairs: Pairs, points: int) -> sparse.csr_array:
    """The matrix (points, points) that gives q at these centres, in rows of unit norm."""
    order = np.lexsort((pairs.r, pairs.row))
    row = pairs.row[order]
    rank = 1 + np.arange(len(row)) - np.searchsorted(row, row)  # the centre itself has rank 0
    near, at = order[rank <= _NEIGHBOURS], (row[rank <= _NEIGHBOURS], rank[rank <= _NEIGHBOURS])
    index = np.repeat(pairs.centres[:, None], 1 + _NEIGHBOURS, 1)
    xi, present = np.zeros((*index.shape, len(pairs.xi))), np.zeros(index.shape)
    index[at], xi[at], present[at], present[:, 0] = pairs.neighbour[near], pairs.xi.T[near], 1, 1
    scaled = torch.from_numpy(xi / (_LENGTH * (np.linalg.norm(xi, axis=2).max(1).mean() or 1)))
    covariance = (-0.5 * torch.cdist(scaled, scaled).square()).exp().numpy() + _MEAN
    covariance *= present[:, None] * present[:, :, None]
    identity = np.eye(1 + _NEIGHBOURS)
    # A row of the inverse covariance is a multiple of the value less its kriging estimate.
    weights = np.linalg.solve(covariance + _NUGGET * identity, identity[:, :1])[..., 0]
    weights *= present[:, 1:2] / np.linalg.norm(weights, axis=1, keepdims=True)
    places = np.repeat(pairs.centres, 1 + _NEIGHBOURS), index.ravel()
    return sparse.csr_array((weights.ravel(), places), (points, points))
