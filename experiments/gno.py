"""neuraloperator's GNOBlock at its best on a CPU, for comparisons on point clouds.

As shipped, it searches for neighbours in every call, with a matrix of all distances, and without
the compiled torch_scatter it adds them up in a Python loop. Both would flatter us, so it gets the
neighbours ready-made and torch's own scatter.
"""

from unittest import mock

import numpy as np
import torch
from neuralop.layers import integral_transform
from neuralop.layers.gno_block import GNOBlock
from scipy.spatial import cKDTree
from torch import Tensor, nn


class Neighbours(nn.Module):
    """Stands in for the block's search, and remembers its answer for each set of points."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[Tensor, dict[str, Tensor]] = {}

    def forward(self, data: Tensor, queries: Tensor, radius: float) -> dict[str, Tensor]:
        if data not in self.found:
            near = cKDTree(data.numpy()).query_ball_point(queries.numpy(), radius)
            self.found[data] = {
                "neighbors_index": torch.from_numpy(np.concatenate(near)),
                "neighbors_row_splits": torch.tensor([0, *map(len, near)]).cumsum(0),
            }
        return self.found[data]


def segment_sum(values: Tensor, splits: Tensor, reduction: str, use_scatter: bool) -> Tensor:
    """For values (batch, pairs, channels)."""
    counts = splits[0].diff()
    total = values.new_zeros(len(values), len(counts), values.shape[2])
    total = total.index_add(1, torch.repeat_interleave(counts), values)
    return total / counts[:, None] if reduction == "mean" else total


class Block(GNOBlock):
    """Maps (batch, points, channels) to the same shape, with a kernel for each channel."""

    def __init__(self, channels: int, ndim: int, radius: float, **options: object) -> None:
        super().__init__(
            channels, channels, ndim, radius, use_open3d_neighbor_search=False, **options
        )
        self.neighbor_search = Neighbours()

    def forward(self, points: Tensor, field: Tensor) -> Tensor:
        with mock.patch.object(integral_transform, "segment_csr", segment_sum):
            return super().forward(points, points, field)
