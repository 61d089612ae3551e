import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, DistributedSampler, SubsetRandomSampler

import torchnlk as nlk
from torchnlk.training.loaders import each_sample_once, real_in_batch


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


@given(st.integers(1, 12), st.integers(1, 5), st.integers(1, 4))
def test_padded_shards_count_each_sample_once(samples, processes, batch_size):
    calibrated, trained = [], []
    for rank in range(processes):
        sampler = DistributedSampler(range(samples), processes, rank)
        loader = DataLoader(range(samples), batch_size, sampler=sampler)
        calibrated += [int(n) for batch in each_sample_once(loader) for n in batch]
        for index, batch in enumerate(loader):
            trained += batch[: real_in_batch(loader, index, len(batch))].tolist()
    assert sorted(calibrated) == sorted(trained) == list(range(samples))


def test_calibration_keeps_to_the_sampler_and_leaves_the_random_state_alone():
    loader = DataLoader(range(9), 2, sampler=SubsetRandomSampler([7, 1, 4]), drop_last=True)
    state = torch.get_rng_state()
    assert torch.cat(list(each_sample_once(loader))).tolist() == [1, 4, 7]
    assert torch.equal(torch.get_rng_state(), state)
