"""Joining the few equations of each window into batches of a useful size."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchnlk.assembly.batch import Batch
from torchnlk.trajectories.tracks import BLOCK


def joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Join small batches, since each costs the statistics a fixed time."""
    waiting: list[Batch] = []
    for batch in batches:
        if waiting and not _joinable(waiting, batch):
            yield _join(waiting)
            waiting = []
        waiting.append(batch)
    yield _join(waiting)


def _joinable(waiting: list[Batch], batch: Batch) -> bool:
    small = sum(other.u.numel() for other in [*waiting, batch]) <= BLOCK // 2
    return small and batch.time_filter is None and batch.u.shape[1:] == waiting[0].u.shape[1:]


def _join(batches: list[Batch]) -> Batch:
    first = batches[0]
    if len(batches) == 1:
        return first
    fields: dict[str, Any] = {}
    for name in ("u", "f", "local", "observed", "known"):
        pieces = [getattr(batch, name) for batch in batches]
        if any(piece is not None for piece in pieces):
            fields[name] = torch.cat(
                [
                    torch.ones_like(batch.u[:, :1], dtype=torch.bool) if piece is None else piece
                    for batch, piece in zip(batches, pieces, strict=True)
                ]
            )
    groups = np.concatenate([batch.groups for batch in batches if batch.groups is not None])
    noises, sizes = [batch.noise for batch in batches if batch.noise], list(map(len, batches))
    noise = replace(noises[0], covariance=np.average([n.covariance for n in noises], 0, sizes))
    if noise.slope is not None:
        weights = [size * n.covariance[0, 0] for size, n in zip(sizes, noises, strict=True)]
        noise = replace(noise, slope=np.average(np.array([n.slope for n in noises]), 0, weights))
    return replace(first, **fields, noise=noise, groups=groups)
