"""Terms that a user writes: modules with parameters, and integrands that count y = x."""

import copy

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import distance


class Saturating(nn.Module):
    """A bond that yields: tanh(a δu) / a."""

    def __init__(self, a=1.0):
        super().__init__()
        self.a = nn.Linear(1, 1, bias=False)
        nn.init.constant_(self.a.weight, a)

    def forward(self, u_x, u_y, xi):
        return self.a((u_y - u_x)[..., None])[..., 0].tanh() / self.a.weight[0]


def bonds(a=1.0):
    return nlk.NonlocalLayer(horizon=0.5, num_basis=4, terms=[Saturating(a)])


def test_a_module_is_moved_saved_and_copied_with_its_layer():
    layer, u = bonds(3.0).double(), torch.randn(2, 1, 20, dtype=torch.float64)
    assert [p.dtype for p in layer.parameters()] == [torch.float64] * 2
    other, twin = bonds().double(), copy.deepcopy(layer)
    other.load_state_dict(layer.state_dict())
    assert_close(other(u, 0.1), layer(u, 0.1))
    twin(u, 0.1).square().sum().backward()
    assert all(p.grad is not None for p in twin.parameters())
    assert all(p.grad is None for p in layer.parameters())


def test_a_released_state_which_lacks_the_module_still_loads():
    layer, saved = bonds(3.0), bonds()
    layer.load_state_dict({k: v for k, v in saved.state_dict().items() if "term_modules" not in k})
    assert_close(list(layer.parameters()), [saved.weight, torch.tensor([[3.0]])])


def test_a_bond_law_is_learned_with_its_kernel(tmp_path):
    truth, u, r = bonds(2.5), torch.randn(8, 1, 40), torch.linspace(0.1, 0.5, 5)
    truth.set_kernel(lambda r: 6 - 10 * r)
    module = nlk.OperatorRegression(bonds(), dx=0.1, lr=0.05)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(accelerator="cpu", max_steps=200, **quiet)
    trainer.fit(module, nlk.OperatorDataModule(u, truth(u, 0.1).detach()))
    trainer.save_checkpoint(path := tmp_path / "law.ckpt")
    law = Saturating()
    layer = nlk.OperatorRegression.load_from_checkpoint(path, terms=[law]).model
    assert law.a.weight.item() == pytest.approx(2.5, rel=0.03)
    assert distance(layer.kernel(r), truth.kernel(r)) < 0.03
    with pytest.raises(ValueError, match=r"terms=\["):
        nlk.OperatorRegression.load_from_checkpoint(path)


def value_there(u_x, u_y, xi):
    return u_y


value_there.centre = True
CLOUD = nlk.PointCloud(np.random.default_rng(0).uniform(0, 1, (63, 2)), volumes=1 / 63)


@pytest.mark.parametrize(
    ("quadrature", "where"), [("riemann", 0.1), ("interpolated", 0.1), ("riemann", CLOUD)]
)
def test_a_function_that_asks_for_the_centre_is_the_convolution(quadrature, where):
    options = {"horizon": 0.3, "ndim": 2, "num_basis": 4, "quadrature": quadrature}
    named = nlk.NonlocalLayer(terms="convolution", dtype=torch.float64, **options)
    written = nlk.NonlocalLayer(terms=[value_there], dtype=torch.float64, **options)
    written.weight = named.weight
    u = torch.randn(3, 1, *([63] if where is CLOUD else [9, 7]), dtype=torch.float64)
    f = named(u, where).detach()
    assert_close(written(u, where), f)
    options |= {"cloud": where} if where is CLOUD else {"dx": where, "boundary": "zeros"}
    fit = nlk.fit_kernel(u, f, terms=[value_there], noise_u=0, **options)
    assert distance(fit.kernel([0.0, 0.1, 0.2]), named.kernel([0.0, 0.1, 0.2])[0, 0]) < 1e-4
