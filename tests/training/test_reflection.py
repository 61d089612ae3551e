"""A network of even kernels warns of data with a direction. Any other warning is an error here."""

import pytest
import torch

import torchnlk as nlk
from experiments.operators import problems

POINTS = 64


def fit(trainer, loader, u, f, where=None, **options):
    options = {"coordinates": False, "boundary": "periodic", "n_layers": 1} | options
    network = nlk.NonlocalOperator(1, 1, horizon=0.25, ndim=1, hidden_channels=4, **options)
    trainer(max_steps=1).fit(nlk.OperatorRegression(network, dx=where or 1 / POINTS), loader(u, f))


def transported(generate=problems.advection):
    return [field[..., :: problems.LINE // POINTS] for field in generate(64, 0)]


@pytest.mark.parametrize("generate", [problems.advection, problems.burgers])
@pytest.mark.parametrize("on_cloud", [False, True])
def test_transport_is_pointed_out(trainer, loader, generate, on_cloud):
    cloud = nlk.PointCloud(torch.arange(POINTS).double() / POINTS, volumes=1 / POINTS, cell=[1.0])
    with pytest.warns(nlk.KernelWarning, match='left from right.*block="product"'):
        fit(trainer, loader, *transported(generate), cloud if on_cloud else None)


@pytest.mark.parametrize("options", [{"terms": "difference,drift"}, {"coordinates": True}])
def test_a_network_with_a_direction_is_left_alone(trainer, loader, options):
    fit(trainer, loader, *transported(), **options)


def test_a_symmetric_map_with_noise_is_left_alone(trainer, loader):
    u, _ = transported()
    f = torch.tanh(u.roll(5, -1) + u.roll(-5, -1)) * u
    fit(trainer, loader, u, f + 0.1 * torch.randn_like(f))
