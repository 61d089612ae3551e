"""What training needs to know about a Trainer's loaders: one epoch ahead, repeats, random state."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, SequentialSampler

Repeat = tuple[int, int | None]  # the number of a batch, and a row of it or None for all rows


def one_epoch(trainer: Trainer) -> Iterator[tuple[Any, Repeat | None]]:
    """This process's batches as `training_step` gets them, each with the loader's `repeat_in`.

    They come from the loader's own workers and pass through the Trainer's transfer hooks.
    """
    loader: Any = trainer.train_dataloader
    limit = trainer.num_training_batches
    if isinstance(loader, Iterator):
        raise TypeError(
            "The training data is an iterator, which calibration would use up. "
            "Pass a DataLoader, or another iterable that can be read more than once."
        )
    whole = limit == math.inf or (hasattr(loader, "__len__") and limit == len(loader))
    if isinstance(loader, DataLoader):
        loader = _twin(loader)
    repeat = repeat_in(loader)
    for batch in islice(loader, None if whole else int(limit)):
        batch = trainer.precision_plugin.convert_input(batch)
        batch = trainer.lightning_module._on_before_batch_transfer(batch, dataloader_idx=0)
        yield trainer.strategy.batch_to_device(batch, dataloader_idx=0), repeat


def restart(trainer: Trainer) -> None:
    """Start the loader's epoch again.

    On resuming, Lightning starts it before it has told the sampler the epoch and before the random
    state is back. By then workers have drawn their first batches.
    """
    for sampler in _samplers(trainer.train_dataloader):
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(trainer.current_epoch)
    if trainer.fit_loop._data_fetcher is not None:
        iter(trainer.fit_loop._data_fetcher)


def generators(loader: Any) -> list[torch.Generator]:
    """The sources of the CPU's random numbers: the global one, then the loader's own."""
    found = [getattr(owner, "generator", None) for owner in (loader, *_samplers(loader))]
    return [torch.default_generator, *(g for g in found if isinstance(g, torch.Generator))]


@contextmanager
def fixed_randomness(loader: Any) -> Iterator[None]:
    """Shuffle and augment in the same way every time, and leave the random state as it was."""
    states = [(generator, generator.get_state()) for generator in generators(loader)]
    try:
        for generator, _ in states:
            generator.manual_seed(0)
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


def nth_loader(loaders: Any, which: int) -> Any:
    """One of the loaders given to a Trainer: singly, in a list or in a dict."""
    loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
    return loaders[which] if isinstance(loaders, list | tuple) else loaders


def repeat_in(loader: Any) -> Repeat | None:
    """Where this epoch has the sample that a `DistributedSampler` adds to even out its shards.

    A shard has at most one, as its last.
    """
    *outer, sampler = _samplers(loader) or [None]
    if not isinstance(sampler, DistributedSampler):
        return None
    place = len(sampler) - 1
    if sampler.rank + place * sampler.num_replicas < len(sampler.dataset):  # type: ignore[arg-type]
        return None
    if not outer:  # the data set's items are whole batches
        return place, None
    if type(outer[0]) is BatchSampler:
        return divmod(place, outer[0].batch_size)
    with fixed_randomness(loader):  # a batch sampler of the user's may sort or resize its batches
        last = list(sampler)[-1]
        found = ((n, list(rows).index(last)) for n, rows in enumerate(outer[0]) if last in rows)
        return next(found, None)


def rows_that_count(repeat: Repeat | None, index: int, size: int) -> slice | list[int]:
    """An index that takes the repeat, if it is there, out of batch number `index`."""
    if repeat is None or repeat[0] != index:
        return slice(None)
    return [row for row in range(size) if repeat[1] not in (None, row)]


def _samplers(loader: Any) -> list[Any]:
    """The sampler that the loader draws from, the one that this draws from, and so on."""
    chain = [getattr(loader, "batch_sampler", None)]
    if chain[0] is None:
        chain = [getattr(loader, "sampler", None)]
    while chain[-1] is not None:
        chain.append(getattr(chain[-1], "sampler", None))
    return chain[:-1]


def _twin(loader: DataLoader) -> DataLoader:
    """The same loader, but for the workers that the training loop is using."""
    twin, batches = copy.copy(loader), loader.batch_sampler
    vars(twin).update(_iterator=None, persistent_workers=False)
    if type(batches) is BatchSampler and _shuffles(batches.sampler):
        # What drop_last leaves out of one epoch, another one sees.
        vars(twin)["batch_sampler"] = BatchSampler(batches.sampler, batches.batch_size, False)
    return twin


def _shuffles(sampler: Any) -> bool:
    fixed = isinstance(sampler, SequentialSampler | list | range) or not hasattr(sampler, "__len__")
    return getattr(sampler, "shuffle", not fixed)
