import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchnlk as nlk


@pytest.fixture
def trainer():
    """Builds a quiet CPU Trainer."""
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lambda **options: lightning.Trainer(**quiet | options)


@pytest.fixture
def loader():
    """Builds a DataLoader of tensors, by default with one batch."""

    def build(*tensors, batch_size=100, **options):
        return DataLoader(TensorDataset(*tensors), batch_size, **options)

    return build


@pytest.fixture
def pairs():
    """Seven smooth inputs with dx = 0.1 and their noisy images under a kernel of horizon 1."""
    generator = torch.Generator().manual_seed(0)
    u = torch.randn(7, 1, 60, generator=generator, dtype=torch.float64).cumsum(-1).cumsum(-1) / 50
    truth = nlk.NonlocalLayer(horizon=1.0, dtype=torch.float64)
    truth.set_kernel(lambda r: torch.exp(-2 * r))
    f = truth(u, 0.1).detach()
    return u, f + 0.05 * f.std() * torch.randn(f.shape, generator=generator, dtype=f.dtype)
