"""A Lightning data module for pairs (u, f) that fit in memory."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, TensorDataset, random_split

from torchnlk import _checks
from torchnlk._arrays import real_tensor


class OperatorDataModule(LightningDataModule):
    """Batches of (u, f), shuffled anew each epoch in an order that a resumed run repeats.

    Args:
        u, f: arrays or tensors, (samples, channels, *grid); one channel needs no axis.
        batch_size: samples per batch, in each process.
        validation: the fraction of the samples to hold out, or a separate pair (u, f).
        test: a pair (u, f) for `Trainer.test` and `Trainer.predict`. Without one they use the
            validation samples, and without those the training samples.
        seed: of the split and the shuffling.
    """

    def __init__(
        self,
        u: Any,
        f: Any,
        *,
        batch_size: int = 16,
        validation: float | tuple[Any, Any] = 0.0,
        test: tuple[Any, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = _checks.integer("batch_size", batch_size, 1)
        self._seed = _checks.integer("seed", seed, 0)
        self._train: Dataset
        self._validation: Dataset | None
        if isinstance(validation, tuple | list):
            self._train, self._validation = _pairs(u, f), _pairs(*validation)
        else:
            self._train, self._validation = _split(_pairs(u, f), validation, self._seed)
        self._test = _pairs(*test) if test is not None else self._validation or self._train
        if self._validation is None:
            self.val_dataloader = None  # type: ignore[assignment]  # how Lightning hears "none"

    def train_dataloader(self) -> DataLoader:
        """The training samples."""
        trainer = self.trainer
        world = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        # This sampler's order depends only on the seed and the epoch, in one process too.
        sampler: DistributedSampler = DistributedSampler(self._train, *world, seed=self._seed)
        return DataLoader(self._train, batch_size=self.batch_size, sampler=sampler)

    def val_dataloader(self) -> DataLoader:
        """The validation samples."""
        assert self._validation is not None
        return DataLoader(self._validation, batch_size=self.batch_size)

    def test_dataloader(self) -> DataLoader:
        """The test samples."""
        # Lightning rebuilds the loader to predict, and fails on a batch size given by position.
        return DataLoader(self._test, batch_size=self.batch_size)

    def predict_dataloader(self) -> DataLoader:
        """The test samples."""
        return self.test_dataloader()


def _pairs(u: Any, f: Any) -> TensorDataset:
    u, f = real_tensor("u", u), real_tensor("f", f)
    if min(u.ndim, f.ndim) < 2 or len(u) != len(f) or len(u) == 0:
        raise ValueError(
            f"u has shape {tuple(u.shape)} and f has shape {tuple(f.shape)}. Pass "
            "(samples, channels, *grid) with the same number of samples, at least one, in both."
        )
    return TensorDataset(u, f)


def _split(pairs: TensorDataset, fraction: float, seed: int) -> tuple[Dataset, Dataset | None]:
    fraction = _checks.positive("validation", fraction, or_zero=True)
    if fraction == 0:
        return pairs, None
    held = max(1, round(fraction * len(pairs)))
    if held >= len(pairs):
        raise ValueError(
            f"validation={fraction} leaves none of the {len(pairs)} samples to train on. "
            "Pass a smaller fraction, or a separate pair (u, f)."
        )
    generator = torch.Generator().manual_seed(seed)
    train, validation = random_split(pairs, [len(pairs) - held, held], generator)
    return train, validation
