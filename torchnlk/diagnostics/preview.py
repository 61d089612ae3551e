"""A picture of a few samples and their prediction, small enough to keep in a kernel file."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.geometry.grid import Grid, crop

_SAMPLES = 3
_SHOWN = {1: 2000, 2: 96, 3: 96}  # points per axis of a grid
_SHOWN_POINTS = 4000  # of a cloud


@dataclass(frozen=True)
class Preview:
    """The first channel of a few samples, thinned; of a 3-D grid, the last axis's middle plane."""

    coordinates: list[Tensor]  # one or two axes from the grid's first point, or a cloud's own
    u: Tensor  # (samples, *points), like the two below
    f: Tensor  # NaN where not observed
    prediction: Tensor
    scattered: bool = False


def preview(batch: Batch, prediction: Tensor) -> Preview:
    """Thin a `restricted` batch and its prediction, on the points that enter the loss."""
    geometry, shape = batch.geometry, batch.f.shape[2:]
    u = batch.u if batch.known is None else torch.where(batch.known, batch.u, math.nan)
    if batch.time_filter is not None:
        u = u[batch.time_filter.abs().argmax(1)]
    if isinstance(geometry, Grid):
        rim = [(full - size) // 2 for full, size in zip(u.shape[2:], shape, strict=True)]
        kept = [slice(None, None, math.ceil(size / _SHOWN[len(shape)])) for size in shape[:2]]
        u, index = crop(u, rim), (*kept, *(size // 2 for size in shape[2:]))
        coordinates = [
            (m + torch.arange(size, dtype=torch.float64)[part]) * step
            for m, size, part, step in zip(rim, shape, kept, geometry.spacing, strict=False)
        ]
    else:
        index = (slice(None, None, math.ceil(len(geometry) / _SHOWN_POINTS)),)
        coordinates = list(torch.tensor(geometry.points[index].T))
    f = batch.f if batch.observed is None else torch.where(batch.observed, batch.f, math.nan)
    shown: tuple = (slice(_SAMPLES), 0, *index)
    u, f, prediction = (a[shown].clone() for a in (u, f, prediction))
    return Preview(coordinates, u, f, prediction, scattered=not isinstance(geometry, Grid))
