"""`fit_model`, against the closed form, known kernels, and the loss that training minimizes."""

import copy
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchnlk as nlk
from torchnlk.fitting import model_calls

ROOT = Path(__file__).parents[2]
DX, POINTS = 0.1, 48
R = torch.arange(1, 9).double() * DX


def bell(r, width=0.35):
    return 3 * torch.exp(-((r / width) ** 2))


def layer_of(kernel=None, *channels, **options):
    options = {"horizon": 0.8, "num_basis": 8, "boundary": "periodic"} | options
    layer = nlk.NonlocalLayer(*channels, **options).double()
    if kernel is not None:
        layer.set_kernel(kernel)
    return layer


def waves(samples, channels=1):
    spectrum = torch.randn(samples, channels, 14, dtype=torch.complex128)
    return torch.fft.irfft(spectrum, POINTS) * 8


def noisy(values, level=0.01):
    values = values.detach()
    return values + level * values.std() * torch.randn_like(values)


def error(found, true=bell):
    return float((found.detach().squeeze() - true(R)).norm() / true(R).norm())


class Model(nn.Module):
    """Any function of the parts that are given by name."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_module = isinstance(part, nn.Module)
            setattr(self, name, part if is_module else nn.Parameter(torch.as_tensor(part).double()))

    def forward(self, u):
        return self.function(self, u)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(("channels", "groups"), [((1, 1), 1), ((2, 2), 1), ((2, 2), 2)])
def test_with_a_strength_a_layer_ends_at_the_papers_minimum(channels, groups):
    u, layer = waves(4, channels[0]), layer_of(None, *channels, groups=groups)
    f, reference = noisy(layer_of(None, *channels, groups=groups)(u, DX), 0.1), copy.deepcopy(layer)
    result = nlk.fit_model(layer, (u, DX), f, strength=1e-3)
    reference.calibrate(u, DX)

    def loss(weight):
        reference.weight.data = weight
        reference.zero_grad()
        total = (reference(u, DX) - f).square().sum() * DX / 4 + 1e-3 * reference.rkhs_penalty()
        total.backward()
        return reference.weight.grad.flatten().clone()

    zero = torch.zeros_like(reference.weight)
    hessian = torch.stack(
        [loss(e.view_as(zero)) - loss(zero) for e in torch.eye(zero.numel()).double()]
    )
    best = -torch.linalg.solve(hessian, loss(zero))
    reference.weight.data = best.view_as(zero)
    assert_close(layer.kernel(R), reference.kernel(R), rtol=1e-5, atol=1e-6)
    assert_close(layer.rkhs_penalty(), reference.rkhs_penalty(), rtol=1e-5, atol=0)
    assert_close(result.kernel(R).view_as(layer.kernel(R)), layer.kernel(R))


def two_layers(first=None, second=None, rate=0.0):
    def function(own, u):
        return own.first(u, DX) + own.second(u.square(), DX) + own.rate * u.sin()

    return Model(function, first=layer_of(first), second=layer_of(second, num_basis=6), rate=rate)


def test_several_layers_and_a_number_are_found_where_training_stays():
    u, model = waves(6), two_layers()
    f = noisy(two_layers(bell, lambda r: 0.1 * (1 - r), 0.8)(u))
    result = nlk.fit_model(model, (u,), f)
    assert error(result.kernel(R, "first")) < 0.05
    assert error(result.kernel(R, model.second), lambda r: 0.1 * (1 - r)) < 0.1
    assert (
        (result.kernel(R, "first") - bell(R)).abs() < 4 * result.kernel_std(R, "first") + 0.02
    ).all()
    assert result.identified(R, "second").shape == R.shape
    assert abs(model.rate - 0.8) < 3 * result.parameter_std("rate") < 0.05
    assert result.noise == pytest.approx(0.01 * float(f.std()), rel=0.15)
    assert "Converged" in str(result) and "rate" in str(result)
    misfit = (model(u) - f).square().sum() * DX / len(u)
    pulls = torch.autograd.grad(misfit, list(model.parameters()), retain_graph=True)
    total = misfit + result.strength * nlk.rkhs_penalty(model)
    left = torch.autograd.grad(total, list(model.parameters()))
    assert sum(a.norm() for a in left) < 1e-5 * sum(a.norm() for a in pulls)
    with pytest.raises(ValueError, match=r"\['first', 'second'\]"):
        result.kernel(R)
    with pytest.raises(ValueError, match="not among the fitted parameters"):
        result.parameter_std("growth")


def test_batches_give_the_result_of_the_whole(monkeypatch):
    u, start, sizes = waves(6), two_layers(), []
    f = noisy(two_layers(bell, bell, 0.8)(u))
    f[f > f.quantile(0.8)] = torch.nan
    whole = nlk.fit_model(copy.deepcopy(start), (u,), f)
    loaded = nlk.fit_model(copy.deepcopy(start), DataLoader(TensorDataset(u, f), 4))
    monkeypatch.setattr(model_calls, "_JACOBIAN", 2 * POINTS * 14)
    start.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    for other in (loaded, nlk.fit_model(start, (u,), f)):
        assert_close(other.kernel(R, "first"), whole.kernel(R, "first"))
        assert other.strength == pytest.approx(whole.strength, rel=1e-3)
    assert set(sizes[3:]) == {2}


@pytest.mark.parametrize("solver", ["rk4", "dopri5", "adjoint"])
def test_a_kernel_is_found_through_torchdiffeq(solver):
    torchdiffeq = pytest.importorskip("torchdiffeq")
    odeint = torchdiffeq.odeint_adjoint if solver == "adjoint" else torchdiffeq.odeint
    method = {"method": "rk4"} if solver == "rk4" else {"rtol": 1e-4, "atol": 1e-6}

    class Rate(nn.Module):
        def __init__(self, kernel):
            super().__init__()
            self.layer = layer_of(kernel, num_basis=5)

        def forward(self, t, u):
            return self.layer(u, DX) - u**3 / 10

    def function(own, u):
        return odeint(own.rate, u, torch.tensor([0.0, 0.3]).double(), **method)[1] + own.offset

    u, true = waves(2), Model(function, rate=Rate(bell), offset=0.5)
    model = Model(function, rate=Rate(None), offset=0.0)
    result = nlk.fit_model(model, (u,), noisy(true(u), 0.003))
    assert error(result.kernel(R), lambda r: true.rate.layer.kernel(r).detach()[0, 0]) < 0.03


def test_a_kernel_is_found_through_simulate_in_single_precision():
    def function(own, u):
        return nlk.wave.simulate(own.layer, u, dx=DX, dt=0.2, steps=6, save_every=3).u

    u, model = waves(2).float(), Model(function, layer=layer_of()).float()
    result = nlk.fit_model(model, u, noisy(Model(function, layer=layer_of(bell))(u)))
    assert model.layer.weight.dtype == torch.float32
    assert error(result.kernel(R)) < 0.1 and error(model.layer.kernel(R)) < 0.1


def test_an_unknown_material_is_found_with_the_kernel():
    def function(own, u):
        return own.layer(u, DX, material=own.logarithm.exp())

    true = 0.5 * torch.sin(torch.arange(POINTS) * 2 * torch.pi / POINTS)
    u, model = waves(8), Model(function, layer=layer_of(), logarithm=torch.zeros(POINTS))
    f = noisy(Model(function, layer=layer_of(bell), logarithm=true)(u))
    with pytest.warns(nlk.KernelWarning, match="only their product"):
        result = nlk.fit_model(model, (u,), f)
    assert result.converged and error(result.kernel(R)) < 0.05
    assert ((model.logarithm - true).abs() < 4 * result.parameter_std("logarithm")).all()
    assert result.parameter_std("logarithm").max() < 0.02


def test_tied_layers_share_the_fit_and_frozen_ones_stay():
    def function(own, u):
        return own.first(own.frozen(u, DX), DX) + own.second(u, DX)

    u, parts = waves(3), {name: layer_of(bell) for name in ("first", "second", "frozen")}
    model = Model(function, **parts)
    f, model.second.weight = noisy(model(u), 0.001), model.first.weight
    model.first.set_kernel(lambda r: 1 + 0 * r)
    before = model.frozen.requires_grad_(False).weight.clone()
    nlk.fit_model(model, (u,), f)
    assert error(model.second.kernel(R)) < 0.02 and torch.equal(model.frozen.weight, before)


def test_doubts_are_named():
    u = waves(4)
    f = noisy(layer_of(bell)(u, DX) + u)
    curved = Model(lambda own, u: (own.layer(u, DX) + u).sinh(), layer=layer_of())
    with pytest.warns(nlk.KernelWarning) as caught:
        assert not nlk.fit_model(curved, u, f.sinh(), max_steps=1).converged
    assert "not converged after 1 step" in str(caught[0].message)
    with pytest.warns(nlk.KernelWarning, match="not white noise"):
        nlk.fit_model(layer_of(), (u, DX), f + waves(4) / 3)
    with pytest.warns(nlk.KernelWarning, match="No kernel explains"):
        nlk.fit_model(layer_of(), (u, DX), torch.randn_like(f))
    twice = Model(
        lambda own, u: own.layer(u, DX) + (own.a + own.b) * u, layer=layer_of(), a=0.0, b=0.0
    )
    with pytest.warns(nlk.KernelWarning, match="every entry of 'a' and 'b'"):
        assert nlk.fit_model(twice, u, f).parameter_std("a").isinf()


BAD = {
    "holds no NonlocalLayer": lambda u, f: (nn.Linear(POINTS, POINTS).double(), (u,), f),
    "is frozen": lambda u, f: (layer_of().requires_grad_(False), (u, DX), f),
    "never applies the layer": lambda u, f: (Model(lambda own, u: u, layer=layer_of()), u, f),
    r"shape \(3, 1, 48\), and observed has shape \(3, 48\)": lambda u, f: (
        layer_of(),
        (u, DX),
        f[:, 0],
    ),
    "NaN or infinite values at the start": lambda u, f: (
        Model(lambda own, u: own.layer(u, DX).log(), layer=layer_of()),
        u,
        f,
    ),
    "Nothing is observed": lambda u, f: (layer_of(), (u, DX), f * np.nan),
    "infinite ones": lambda u, f: (layer_of(), (u, DX), f / 0),
    "does not see 'idle'": lambda u, f: (
        Model(lambda own, u: own.layer(u, DX), layer=layer_of(), idle=1.0),
        u,
        f,
    ),
    "does not see 'weight'": lambda u, f: (layer_of(), (torch.ones_like(u), DX), f),
    "returns a tuple": lambda u, f: (
        Model(lambda own, u: (own.layer(u, DX),), layer=layer_of()),
        u,
        f,
    ),
    "observed is missing": lambda u, f: (layer_of(), iter([(u, DX, f)])),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(message):
    u = waves(3)
    model, *data = BAD[message](u, layer_of(bell)(u, DX).detach())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        nlk.fit_model(model, *data)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training


def test_tensorboard_gets_every_step(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    u, model = (
        waves(3),
        Model(lambda own, u: own.layer(u, DX) + own.rate * u, layer=layer_of(), rate=0.0),
    )
    result = nlk.fit_model(model, u, noisy(layer_of(bell)(u, DX) + u), log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path), {"images": 0, "scalars": 0}).Reload()
    assert len(events.Images("kernel/layer")) == result.steps
    assert events.Scalars("rate")[-1].value == pytest.approx(model.rate.item())


@pytest.mark.parametrize("scale", [1e-5, 100.0])
def test_a_kernel_far_from_the_start_is_found_through_solve(scale):
    def solved(kernel):
        return Model(
            lambda own, f: own.layer.solve(f, DX), layer=layer_of(kernel, boundary="zeros")
        )

    f = waves(4)
    result = nlk.fit_model(solved(None), f, noisy(solved(lambda r: bell(r) / scale)(f), 0.001))
    assert error(scale * result.kernel(R)) < 0.03


def fit_a_share(rank, store):
    """Each process starts from other random kernels, with 2 or 3 of the samples. None takes all."""
    torch.manual_seed(0)
    u, own = waves(5), {0: slice(2), 1: slice(2, None), None: slice(None)}[rank]
    f = noisy(two_layers(bell, bell, 0.8)(u))
    if rank is None:
        return nlk.fit_model(two_layers(), u, f)
    torch.manual_seed(rank)
    torch.distributed.init_process_group("gloo", store, timedelta(seconds=120), 2, rank)
    try:
        return nlk.fit_model(two_layers(), u[own], f[own], distributed=True)
    finally:
        torch.distributed.destroy_process_group()


def test_processes_with_their_own_samples_end_at_the_fit_of_all(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store = (tmp_path / "store").as_uri()
    code = f"from tests.fitting.test_fit_model import *; print(fit_a_share(1, {store!r}).strength)"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, cwd=ROOT) as other:
        shared, whole = fit_a_share(0, store), fit_a_share(None, store)
        assert float(other.communicate()[0].split()[-1]) == shared.strength
    gap = shared.kernel(R, "first") - whole.kernel(R, "first")
    assert (gap.abs() < 0.1 * whole.kernel_std(R, "first")).all()
    assert shared.noise == pytest.approx(whole.noise, rel=1e-3)


def test_a_small_network_beside_the_layer_is_fitted_on_a_cloud():
    cloud = nlk.PointCloud(
        (np.arange(POINTS) + 0.3 * np.sin(np.arange(POINTS)))[:, None] * DX, volumes=DX
    )
    net = nn.Sequential(nn.Conv1d(1, 3, 1), nn.Tanh(), nn.Conv1d(3, 1, 1)).double()
    u, model = (
        waves(8),
        Model(lambda own, u: own.layer(u, cloud) + own.net(u), layer=layer_of(), net=net),
    )
    f = layer_of(bell)(u, cloud) + (2 * u).tanh() - 0.5 * (u - 1).tanh()
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):  # of spare weights
        result = nlk.fit_model(model, u, noisy(f))
    assert result.residual < 0.012 and error(result.kernel(R)) < 0.1
