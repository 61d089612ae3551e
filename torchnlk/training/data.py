"""A Lightning data module for pairs (u, f) that fit in memory."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset, random_split

from torchnlk import _checks
from torchnlk._arrays import real_tensor
from torchnlk.io import read_data

Samples = Any  # a Dataset or a list: anything with a length and items
_Path = str | os.PathLike


class OperatorDataModule(LightningDataModule):
    """Batches of (u, f), shuffled anew each epoch in an order that a resumed run repeats.

    Args:
        u, f: arrays or tensors, (samples, channels, *grid); one channel needs no axis.
            Or the paths of two .npy or .pt files with one array each. Or `u` alone, the path of
            a file of pairs for `read_data`, whose dx or cloud and gaps then go into each batch.
        batch_size: samples per batch, in each process.
        validation: the fraction of the samples to hold out, or a pair (u, f) or a path.
        test: a pair or a path for `Trainer.test` and `Trainer.predict`. Without one they use the
            validation samples, and without those the training samples.
        seed: of the split and the shuffling.
        reading: options for `read_data`.
    """

    def __init__(
        self,
        u: Any,
        f: Any = None,
        *,
        batch_size: int = 16,
        validation: Any = 0.0,
        test: Any = None,
        seed: int = 0,
        reading: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = _checks.integer("batch_size", batch_size, 1)
        self._seed = _checks.integer("seed", seed, 0)
        self._validation: Samples | None
        samples = partial(_samples, reading=reading or {})
        self._train = samples(u if f is None else (u, f))
        if isinstance(validation, tuple | list | _Path):
            self._validation = samples(validation)
        else:
            self._train, self._validation = _split(self._train, validation, self._seed)
        self._test = samples(test) if test is not None else self._validation or self._train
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


def _samples(given: Any, reading: dict[str, Any]) -> Samples:
    if isinstance(given, _Path):
        return _read(given, reading)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(
            f"The data is a {type(given).__name__}. Pass both u and f, or the path of a file that "
            "holds both."
        )
    return _pairs(*(_array(one) if isinstance(one, _Path) else one for one in given))


def _read(path: _Path, reading: dict[str, Any]) -> Samples:
    data = read_data(path, **reading)
    if data.f is None:
        raise ValueError(f"{path} holds frames, not pairs (u, f). Fit it with fit_trajectories.")
    fields = {"x": data.u, "y": data.f} | ({} if data.mask is None else {"mask": data.mask})
    if data.cloud is None and data.u.ndim == data.ndim + 1:
        fields = {key: field[:, None] for key, field in fields.items()}
    where = {"dx": data.dx} if data.cloud is None else {"cloud": data.cloud}
    return [where | {k: torch.tensor(a[n]) for k, a in fields.items()} for n in range(len(data.u))]


def _array(path: _Path) -> Any:
    if (suffix := Path(path).suffix) == ".npy":
        return np.load(path, allow_pickle=False)
    if suffix in (".pt", ".pth"):
        return torch.load(path, map_location="cpu", weights_only=True)
    raise ValueError(
        f"{path} is not a .npy or .pt file of one array. For any other format, pass one file that "
        "holds both u and f, and leave f out."
    )


def _pairs(u: Any, f: Any) -> TensorDataset:
    u, f = real_tensor("u", u), real_tensor("f", f)
    if min(u.ndim, f.ndim) < 2 or len(u) != len(f) or len(u) == 0:
        raise ValueError(
            f"u has shape {tuple(u.shape)} and f has shape {tuple(f.shape)}. Pass "
            "(samples, channels, *grid) with the same number of samples, at least one, in both."
        )
    return TensorDataset(u, f)


def _split(pairs: Samples, fraction: float, seed: int) -> tuple[Samples, Samples | None]:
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
