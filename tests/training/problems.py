"""The models that are trained on the `pairs` fixture, and what they are compared with."""

import pytest
import torch

import torchnlk as nlk
from tests.oracles import distance

DX = 0.1

short_run = pytest.mark.filterwarnings("ignore:Training ended .* short:torchnlk.KernelWarning")


def new_layer(horizon=1.0, **options):
    return nlk.NonlocalLayer(horizon=horizon, num_basis=8, **options)


def new_operator():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nlk.NonlocalOperator(1, 1, horizon=1, ndim=1, hidden_channels=4, n_layers=2)


def closed_form(u, f, **options):
    defaults = {"dx": DX, "horizon": 1.0, "ndim": 1, "boundary": "zeros", "num_basis": 8}
    return nlk.fit_kernel(u, f, **defaults | options)


def gap(layer, fit):
    return distance(layer.kernel(fit.radii).double().squeeze(), fit.kernel(fit.radii), fit.rho)
