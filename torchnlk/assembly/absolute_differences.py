"""Σ |u(x) − u(y)| by distance on a grid, without forming the pairs: ρ of the difference term."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_BLOCK = 2**18  # values of shifted copies held at once: few enough to stay in cache


def pair_sums(u: Tensor, rings: np.ndarray, periodic: bool) -> Tensor:
    """Σ |u(x) − u(y)| over the pairs of grid points at each radius, as (groups, radii).

    u is (samples, groups, channels, *grid), and `rings` gives the radius of each offset.
    """
    radii = int(rings.max()) + 1
    if not periodic:
        rings = rings[tuple(slice(size) for size in u.shape[3:])]
    fields = u.transpose(0, 1).flatten(1, 2)
    # Only differences matter, and a large mean would cancel in the correction at the edge.
    fields = fields - fields.flatten(2)[..., 0].reshape(*fields.shape[:2], *[1] * rings.ndim)
    total = u.new_zeros(len(fields), radii + 1)  # the last column takes the unused offsets
    origin = (0,) * (rings.ndim - 1)
    for shift in itertools.product(*(range(1 - size, size) for size in rings.shape[:-1])):
        row = rings[tuple(map(abs, shift))]
        # Each pair counts once: with its last offset positive, or else with its shift positive.
        row = np.concatenate([row[:1] if shift > origin else [-1], row[1:]])
        if (row >= 0).any():
            row = row[: np.flatnonzero(row >= 0)[-1] + 1]
            sums = _lag_sums(*_shifted(fields, shift, periodic), len(row), periodic)
            total.index_add_(1, torch.tensor(row % (radii + 1), device=u.device), sums)
    return total[:, :-1].clamp(min=0)


def _shifted(fields: Tensor, shift: tuple[int, ...], periodic: bool) -> tuple[Tensor, Tensor]:
    """Lines along the last axis, (groups, lines, points), at x and at x + shift."""
    here = there = fields
    for axis, step in enumerate(shift, start=2):
        if periodic:
            there = there.roll(-step, axis)
        else:
            size = fields.shape[axis] - abs(step)
            here = here.narrow(axis, max(-step, 0), size)
            there = there.narrow(axis, max(step, 0), size)
    return here.flatten(1, -2), there.flatten(1, -2)


def _lag_sums(here: Tensor, there: Tensor, lags: int, periodic: bool) -> Tensor:
    """Σ |here(x) − there(x + lag)| for each lag from 0, as (groups, lags).

    Every lag is the difference of one of √lags small shifts and one of √lags large ones. So
    `pdist`, torch's one fused and vectorized L¹ kernel, finds them all among few copies of a line.
    """
    groups, _, points = here.shape
    small = math.isqrt(lags)
    large = range(small - 1, lags + small - 1, small)
    rows = small + len(large)
    # Zeros after a line turn it into a periodic one, plus terms at its edges.
    period = points if periodic else points + lags - 1
    lines = max(1, _BLOCK // (groups * rows * period))
    total = here.new_zeros(groups, rows * (rows - 1) // 2)
    for pair in zip(here.split(lines, 1), there.split(lines, 1), strict=True):
        a, b = (pad(line, (0, period - points)) for line in pair)
        a, b = (line.repeat(1, 1, 2 + large[-1] // period) for line in (a, b))
        copies = [a[..., s : s + period] for s in range(small)]
        copies += [b[..., s : s + period] for s in large]
        total += torch.stack([torch.pdist(x, 1) for x in torch.stack(copies, 1).flatten(2)])
    # pdist lists the pairs (i, j) of the upper triangle, row by row.
    lag = torch.arange(lags, device=here.device)
    i, j = small - 1 - lag % small, small + lag // small
    total = total[:, i * (2 * rows - i - 1) // 2 + j - i - 1]
    if not periodic:
        edges = here[..., points - lags + 1 :].flip(2).abs() + there[..., : lags - 1].abs()
        total[:, 1:] -= edges.sum(1).cumsum(1)
    return total
