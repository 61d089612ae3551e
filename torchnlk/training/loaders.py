"""Seeing each sample once, although a distributed sampler repeats some to even out its shards."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset


def each_sample_once(loader: Any) -> Iterable[Any]:
    """This process's batches in a fixed order, with no sample repeated or dropped.

    The training loop's own iterator and the global random state are left alone.
    """
    if isinstance(loader, Iterator):
        raise TypeError(
            "The training data is an iterator, which calibration would use up. "
            "Pass a DataLoader, or another iterable that can be read more than once."
        )
    if not isinstance(loader, DataLoader):
        return loader
    options: dict[str, Any] = {"batch_size": loader.batch_size}
    if not isinstance(loader.dataset, IterableDataset):
        with torch.random.fork_rng(devices=[]):
            if loader.batch_size is not None:
                options["sampler"] = sorted(list(loader.sampler)[: _real_samples(loader)])
            elif loader.batch_sampler is not None:
                options = {"batch_sampler": list(loader.batch_sampler)}
            else:
                options["sampler"] = list(loader.sampler)[: _real_samples(loader)]
    generator = torch.Generator()
    return DataLoader(loader.dataset, collate_fn=loader.collate_fn, generator=generator, **options)


def nth_loader(loaders: Any, which: int) -> Any:
    """One of the loaders given to a Trainer: singly, in a list or in a dict."""
    loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
    return loaders[which] if isinstance(loaders, list | tuple) else loaders


def real_in_batch(loader: Any, index: int, size: int) -> int:
    """How many leading samples of batch number `index`, of `size` samples, are not repeats."""
    real = _real_samples(loader)
    if real is None:
        return size
    if loader.batch_size is None:  # the data set's items are whole batches
        return size if index < real else 0
    return max(0, min(size, real - index * loader.batch_size))


def _real_samples(loader: Any) -> int | None:
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None
    return math.ceil((len(sampler.dataset) - sampler.rank) / sampler.num_replicas)  # type: ignore[arg-type]
