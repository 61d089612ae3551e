"""G and g from the sums D_s(x) = Σ_{o in shell s} (u(x + o) − u(x)), formed a block at a time.

This serves every dimension, boundary and mask. Shapes here and in `lagged`: u is (samples, groups,
channels, *grid) and already extended by the reach, f is (samples, outputs, *output grid).
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.grid import crop

_BLOCK = 2**23  # values of D held at once


def shell_sums(u: Tensor, inside: Tensor | None, shells: np.ndarray) -> Tensor:
    """D as (shells, *u.shape[:3], *output grid). `inside` is 1 on the points that count."""
    centre = crop(u, [size - 1 for size in shells.shape])
    sums = _neighbour_sums(u, shells)
    if inside is None:
        inside = u.new_ones(1, 1, 1, *(2 * size - 1 for size in shells.shape))
    return sums.addcmul_(_neighbour_sums(inside, shells), centre, value=-1)


def blocks(samples: int, grid: tuple[int, ...], width: int) -> Iterator[tuple[slice, slice]]:
    """Slices of the samples and of the first grid axis, for `width` values of D per point."""
    rows = max(1, _BLOCK // (width * math.prod(grid[1:])))
    together = max(1, rows // grid[0])
    for sample in range(0, samples, together):
        for row in range(0, grid[0], rows):
            yield slice(sample, sample + together), slice(row, min(row + rows, grid[0]))


def _neighbour_sums(u: Tensor, shells: np.ndarray) -> Tensor:
    shape = crop(u, [size - 1 for size in shells.shape]).shape
    sums = u.new_zeros(int(shells.max()) + 1, *shape)
    _fold(u, shells, sums.unbind())
    return sums


def _fold(u: Tensor, shells: np.ndarray, sums: tuple[Tensor, ...]) -> None:
    """Add mirror images one axis at a time, so that 2^d offsets share most of their additions."""
    axis, reach = -shells.ndim, len(shells) - 1
    size = u.shape[axis] - 2 * reach
    for offset, rest in enumerate(shells):
        if rest.max() < 0:
            continue
        images = [u.narrow(axis, reach + shift, size) for shift in {offset, -offset}]
        if rest.ndim:
            _fold(sum(images[1:], images[0]), rest, sums)
        else:
            for image in images:
                sums[rest].add_(image)


def products(
    u: Tensor,
    f: Tensor | None,
    observed: Tensor | None,
    inside: Tensor | None,
    shells: np.ndarray,
    projection: Tensor | None,
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield each block's Σ D Dᵀ, (groups, K, K), and Σ D f, (K, outputs).

    K runs over (channel, shell), or over (channel, row) of a projection (rows, shells).
    """
    samples, groups, channels = u.shape[:3]
    grid = tuple(crop(u, [size - 1 for size in shells.shape]).shape[3:])
    halo = 2 * (len(shells) - 1)
    for some, rows in blocks(samples, grid, groups * channels * (int(shells.max()) + 1)):
        wide = slice(rows.start, rows.stop + halo)
        part = None if inside is None else inside[:, :, :, wide]
        sums = shell_sums(u[some, :, :, wide], part, shells).flatten(4)
        if observed is not None:
            sums *= observed[some, :, rows].flatten(2)[:, None]
        if projection is not None:
            sums = torch.tensordot(projection, sums, dims=1)
        design = sums.permute(2, 3, 0, 1, 4).reshape(groups, channels * len(sums), -1)
        target = None if f is None else f[some, :, rows].movedim(1, -1).flatten(0, -2)
        yield design @ design.mT, None if target is None else design[0] @ target
