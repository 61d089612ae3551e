"""The pairs of points (x, y) over which an operator sums, on any geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

EDGE = 2e-7  # a point on the horizon counts, also when its position went through single precision


@dataclass(frozen=True, eq=False)
class Pairs:
    """All the neighbours y of some points x, in no particular order.

    Attributes:
        centres: (points,) the index of each x.
        row: (pairs,) the place of each pair's x in `centres`.
        neighbour: (pairs,) the index of y. On a grid of n points, n stands for the zeros outside.
        xi: (ndim, pairs) y − x. In a periodic cell, each image of y makes a pair of its own.
        r: (pairs,) |y − x|, at most the horizon on a cloud.
        label: (pairs,) on a grid, the place of the pair's offset in the list of offsets. On a
            cloud, the place of its two species in `species_pairs`.
    """

    centres: np.ndarray
    row: np.ndarray
    neighbour: np.ndarray
    xi: np.ndarray
    r: np.ndarray
    label: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    @property
    def centre(self) -> np.ndarray:
        """(pairs,) the index of x."""
        return self.centres[self.row]

    def where(self, kept: np.ndarray) -> "Pairs":
        """The pairs at which `kept` (pairs,) is true."""
        if kept.all():
            return self
        return replace(self, **{f.name: getattr(self, f.name)[..., kept] for f in fields(self)[1:]})

    def within(self, horizon: float) -> "Pairs":
        """The pairs of a shorter horizon."""
        near = self.where(self.r <= horizon * (1 + EDGE))
        return replace(near, r=near.r.clip(max=horizon))

    @classmethod
    def joined(cls, blocks: Sequence["Pairs"]) -> "Pairs":
        """Those of several sets of centres."""
        starts = np.cumsum([0, *(len(block.centres) for block in blocks)])
        moved = [replace(b, row=b.row + at) for b, at in zip(blocks, starts, strict=False)]
        return cls(*(np.concatenate([getattr(b, f.name) for b in moved], -1) for f in fields(cls)))
