"""The exploration measure ρ: how strongly the data probes each radius."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.boundary import extend

_BLOCK = 2**17  # values compared at once: small enough to stay in cache over all offsets


def pair_sums(u: Tensor, rings: np.ndarray, periodic: bool) -> Tensor:
    """Σ |u(x) − u(y)| over the pairs of grid points at each radius, as (groups, radii).

    u is (samples, groups, channels, *grid), and `rings` gives the radius of each offset.
    """
    reach = [size - 1 for size in rings.shape]
    grid = u.shape[3:]
    pairs = [
        (ring, *_overlap(offset, grid, reach if periodic else None))
        for offset in itertools.product(*(range(-m, m + 1) for m in reach))
        if offset > (0,) * len(reach)
        and (ring := rings[tuple(map(abs, offset))]) >= 0
        and (periodic or all(abs(o) < size for o, size in zip(offset, grid, strict=True)))
    ]
    total = u.new_zeros(u.shape[1], int(rings.max()) + 1)
    if not pairs:
        return total
    index = torch.tensor([ring for ring, _, _ in pairs], device=u.device)
    fields = u.transpose(0, 1).flatten(1, 2)
    axes = tuple(range(1, fields.ndim))
    for block in fields.split(max(1, _BLOCK // fields[:, 0].numel()), 1):
        wide = extend(block, reach, "periodic") if periodic else block
        sums = [(block[here] - wide[there]).abs_().sum(axes) for _, here, there in pairs]
        total.index_add_(1, index, torch.stack(sums, 1))
    return total


def _overlap(
    offset: tuple[int, ...], grid: tuple[int, ...], wrap: list[int] | None
) -> tuple[tuple, tuple]:
    """Indices of the points x and x + offset; the second into a grid extended by `wrap`."""
    if wrap is not None:
        shifted = (slice(m + o, m + o + n) for o, n, m in zip(offset, grid, wrap, strict=True))
        return (...,), (..., *shifted)
    here = (slice(max(-o, 0), n - max(o, 0)) for o, n in zip(offset, grid, strict=True))
    there = (slice(max(o, 0), n - max(-o, 0)) for o, n in zip(offset, grid, strict=True))
    return (..., *here), (..., *there)
