"""The exploration measure ρ: how strongly the data probes each radius."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.boundary import extend

_BLOCK = 2**17  # differences held at once: few enough to stay in cache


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


def _distances(windows: Tensor, lines: Tensor) -> Tensor:
    # Left to itself, the difference would take the windows' overlapping layout, which sums slowly.
    difference = torch.sub(windows, lines, out=windows.new_empty(windows.shape))
    return difference.abs_().flatten(2).sum(2)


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
    """Σ |here(x) − there(x + lag)| for each lag from 0, as (groups, lags)."""
    groups, _, points = here.shape
    lines = max(1, _BLOCK // (groups * points * min(lags, 8)))
    total = here.new_zeros(groups, lags)
    for a, b in zip(here.split(lines, 1), there.split(lines, 1), strict=True):
        wide = extend(b, [lags - 1], "periodic" if periodic else "zeros")[..., lags - 1 :]
        windows = wide.unfold(-1, points, 1).transpose(1, 2)
        parts = windows.split(max(1, _BLOCK // a.numel()), 1)
        total += torch.cat([_distances(part, a[:, None]) for part in parts], 1)
    if not periodic:  # take out the points whose partner lay in the padding
        total[:, 1:] -= here[..., points - lags + 1 :].abs().sum(1).flip(1).cumsum(1)
    return total
