import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

import torchnlk as nlk
from torchnlk.training.loaders import fixed_randomness, repeat_in, rows_that_count


def labels(loader):
    return [int(sample[0]) for u, _ in loader for sample in u]


def test_the_split_is_disjoint_complete_and_repeatable():
    u = np.arange(10)[:, None].repeat(4, 1)
    first, second = (nlk.OperatorDataModule(u, u, batch_size=3, validation=0.3) for _ in range(2))
    train, validation = labels(first.train_dataloader()), labels(first.val_dataloader())
    assert len(validation) == 3
    assert sorted(train + validation) == list(range(10))
    assert train == labels(second.train_dataloader())
    assert labels(first.test_dataloader()) == validation


def test_separate_pairs_are_used_as_given():
    u = torch.ones(2, 4)
    data = nlk.OperatorDataModule(u, u, validation=(2 * u, u), test=(3 * u, u))
    assert labels(data.val_dataloader()) == [2, 2]
    assert labels(data.test_dataloader()) == labels(data.predict_dataloader()) == [3, 3]


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="same number of samples"):
        nlk.OperatorDataModule(torch.ones(2, 4), torch.ones(3, 4))
    with pytest.raises(ValueError, match="leaves none"):
        nlk.OperatorDataModule(torch.ones(2, 4), torch.ones(2, 4), validation=0.9)


class Sorting(BatchSampler):
    """Orders a shard by itself, as samplers that bucket by length do."""

    def __iter__(self):
        return iter(BatchSampler(sorted(self.sampler), self.batch_size, drop_last=False))


@pytest.mark.parametrize(
    "load",
    [
        lambda data, shard, size: DataLoader(data, size, sampler=shard),
        lambda data, shard, size: DataLoader(data, batch_sampler=BatchSampler(shard, size, False)),
        lambda data, shard, size: DataLoader(data, batch_sampler=Sorting(shard, size, False)),
        lambda data, shard, size: DataLoader(data, None, sampler=BatchSampler(shard, size, False)),
        lambda data, shard, size: DataLoader(data[:, None], None, sampler=shard),
    ],
)
@given(st.integers(1, 12), st.integers(1, 5), st.integers(1, 4))
def test_padded_shards_count_each_sample_once(load, samples, processes, batch_size):
    data, counted = torch.arange(samples), []
    for rank in range(processes):
        loader = load(data, DistributedSampler(data, processes, rank), batch_size)
        for index, batch in enumerate(loader):
            counted += batch[rows_that_count(repeat_in(loader), index, len(batch))].tolist()
    assert sorted(counted) == list(range(samples))


@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_reading_ahead_is_repeatable_and_leaves_the_random_state_alone(generator):
    loader, orders = DataLoader(range(20), 20, shuffle=True, generator=generator), []
    source = generator or torch.default_generator
    for seed in (1, 2):
        state = source.manual_seed(seed).get_state()
        with fixed_randomness(loader):
            orders += list(loader)
        assert torch.equal(source.get_state(), state)
    assert torch.equal(*orders)
