"""The loss and the relative error of an epoch, with each sample counted once."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchnlk.training.loaders import Repeat, nth_loader, repeat_in, rows_that_count


class Metrics:
    """Sums over the batches of one stage, "train", "val" or "test", for each of its loaders."""

    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._sums: dict[int, Tensor] = {}
        self._repeats: dict[int, Repeat | None] = {}

    def add(self, measured: Tensor, index: int, loaders: Any, which: int) -> Tensor:
        """Add `Objective.measure` of batch `index` of a loader; return its sums and its samples."""
        if which not in self._repeats:
            self._repeats[which] = repeat_in(nth_loader(loaders, which))
        rows = torch.nn.functional.pad(measured, (0, 1), value=1)
        sums = rows[rows_that_count(self._repeats[which], index, len(rows))].sum(0)
        self._sums[which] = self._sums.get(which, 0) + sums.detach()
        return sums

    def log(self, module: LightningModule) -> None:
        """Log the loss and the error over all processes, and start again."""
        for which, sums in self._sums.items():
            loss, error, size, samples = module.trainer.strategy.reduce(sums.clone()).tolist()
            suffix = f"_{which}" if which else ""
            relative = math.sqrt(error / size) if size else math.nan
            module.log(f"{self._stage}_loss{suffix}", loss / samples, sync_dist=True)
            module.log(f"{self._stage}_error{suffix}", relative, prog_bar=True, sync_dist=True)
        self.clear()

    def clear(self) -> None:
        """Forget the batches added so far."""
        self._sums.clear()
        self._repeats.clear()
