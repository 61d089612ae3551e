import copy
import sys

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import BOUNDARIES, distance, loss, regression, splines

DOUBLE = {"dtype": torch.float64}


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("grid", [(30,), (13, 12), (11, 11, 12)])
def test_the_three_norms_are_those_of_the_lemma(boundary, grid):
    dx, size = (0.1,) * len(grid), 4
    options = {"ndim": len(grid), "boundary": boundary, "quadrature": "riemann", "groups": 2}
    horizon = 0.5 if len(grid) == 1 else 0.3
    layer = nlk.NonlocalLayer(4, 2, horizon=horizon, num_basis=size, **options, **DOUBLE)
    u = torch.randn(3, 4, *grid, **DOUBLE).cumsum(-1)
    layer.calibrate(u.split(2), dx)

    r = np.linspace(0, horizon, size)
    coefficients = layer.kernel(r).detach().numpy() @ np.linalg.inv(splines(horizon, size)(r)).T
    norms = np.zeros(3)
    for c, inputs in zip(coefficients, np.split(u.numpy(), 2, 1), strict=True):
        _, normal, metric = regression(inputs, dx, horizon, size, boundary)
        values, vectors = scipy.linalg.eigh(normal, metric)
        squares = (vectors.T @ metric @ c.ravel()) ** 2
        norms += [(squares * values).sum(), squares.sum(), (squares / values).sum()]
    ours = [loss(layer, u, 0, dx), layer.L2_penalty(), layer.rkhs_penalty()]
    np.testing.assert_allclose(torch.stack(ours).detach(), norms, rtol=1e-8)
    assert layer.l2_penalty().item() == pytest.approx((coefficients**2).sum())


@pytest.mark.parametrize("quadrature", ["riemann", "interpolated"])
@pytest.mark.parametrize("horizon", [0.25, 2.0])
def test_calibration_keeps_the_output_and_the_parameter(quadrature, horizon):
    layer = nlk.NonlocalLayer(2, 3, horizon=horizon, quadrature=quadrature, **DOUBLE)
    u, weight = torch.randn(4, 2, 60, **DOUBLE), layer.weight
    before = layer(u, 0.1)
    layer.calibrate(u, 0.1)
    assert layer.weight is weight
    assert_close(layer(u, 0.1), before, rtol=0, atol=1e-5)


def test_the_kernel_stays_in_the_identifiable_space():
    u = torch.sin(torch.arange(64, **DOUBLE) * 2 * torch.pi / 64)[None, None]
    layer = nlk.NonlocalLayer(horizon=1.0, boundary="periodic", **DOUBLE)
    layer.calibrate(u, 2 * torch.pi / 64)
    kernels = []
    for _ in range(3):
        nn.init.normal_(layer.weight)
        kernels.append(layer.kernel(np.linspace(0, 1, 20)).detach().flatten())
    assert torch.linalg.matrix_rank(torch.stack(kernels), rtol=1e-9) == 1


def test_the_penalty_needs_calibration():
    layer = nlk.NonlocalLayer(horizon=1.0)
    with pytest.raises(ValueError, match="calibrate"):
        layer.rkhs_penalty()
    layer.calibrate(torch.randn(1, 1, 30), 0.1)
    layer.reset_parameters()
    with pytest.raises(ValueError, match="calibrate"):
        nlk.rkhs_penalty(nn.Sequential(layer))


@pytest.mark.parametrize(
    ("u", "message"),
    [(torch.ones(2, 1, 30), "constant"), ([], "no samples"), (torch.zeros(1, 1, 9) / 0, "NaN")],
)
def test_useless_data_is_refused_and_changes_nothing(u, message):
    layer = nlk.NonlocalLayer(horizon=0.5)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match=message):
        layer.calibrate(u, 0.1)
    assert_close(layer.state_dict(), before)


def test_recalibration_clears_the_optimizer_for_that_weight_only():
    layer, other = nlk.NonlocalLayer(horizon=0.5), nn.Parameter(torch.ones(()))
    optimizer, u = torch.optim.Adam([layer.weight, other]), torch.randn(2, 1, 30)
    (other * layer(u, 0.1)).square().sum().backward()
    optimizer.step()
    layer.calibrate(u, 0.1)
    assert list(optimizer.state) == [other]
    assert layer.weight.grad is None


def test_extreme_units_keep_the_output_and_warn_if_the_norm_overflows():
    layer, u = nlk.NonlocalLayer(horizon=3e6, ndim=3, num_basis=4), 1e9 * torch.randn(2, 1, 8, 8, 8)
    before = layer(u, 1e6)
    layer.calibrate(u, 1e6)
    assert distance(layer(u, 1e6), before) < 1e-4
    with pytest.warns(nlk.KernelWarning, match="float64"):
        nlk.NonlocalLayer(horizon=1e-6).calibrate(1e-9 * torch.randn(2, 1, 50), 1e-7)


class TwoLevels(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nlk.NonlocalLayer(1, 2, horizon=0.6, num_basis=5, **DOUBLE)
        self.norm = nn.BatchNorm1d(2, **DOUBLE)
        self.second = nlk.NonlocalLayer(2, 1, horizon=1.0, num_basis=4, **DOUBLE)

    def hidden(self, u, dx):
        return self.norm(self.first(u, dx)).tanh()[..., ::2]

    def forward(self, u, dx):
        return self.second(self.hidden(u, dx), dx=2 * dx)


def test_each_layer_is_calibrated_on_what_it_receives():
    model, u = TwoLevels(), torch.randn(6, 1, 40, **DOUBLE)
    by_hand = copy.deepcopy(model).eval()
    by_hand.second.calibrate(by_hand.hidden(u, 0.1), 0.2)
    by_hand.first.calibrate(u, 0.1)
    nlk.calibrate(model, ((batch, None) for batch in u.split(4)), 0.1)
    expected = by_hand.first.rkhs_penalty() + by_hand.second.rkhs_penalty()
    assert_close(nlk.rkhs_penalty(model), expected)
    assert model.training
    assert model.norm.num_batches_tracked == 0


@pytest.mark.parametrize("name", ["sine", "gaussian", "fractional"])
def test_adam_in_float32_reaches_the_closed_form(name):
    data = nlk.datasets.synthetic(name, dx=0.1, nsr=0.1)
    fit = nlk.fit_kernel(data.u, data.f, dx=0.1, horizon=data.horizon, num_basis=40)
    layer = nlk.NonlocalLayer(horizon=data.horizon, num_basis=40, boundary="valid")
    (m,) = layer.reach(0.1)
    u, f = (torch.tensor(a, dtype=torch.float32)[:, None] for a in (data.u, data.f))
    layer.calibrate(u, 0.1)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    for _ in range(500):
        optimizer.zero_grad()
        (loss(layer, u, f[..., m:-m], 0.1) + fit.strength * layer.rkhs_penalty()).backward()
        optimizer.step()
    assert distance(layer.kernel(fit.radii)[0, 0], fit.kernel(fit.radii), fit.rho) < 1e-3


class WithBias(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.bias = layer, nn.Parameter(torch.zeros(()))

    def forward(self, u, dx):
        return self.layer(u, dx) + self.bias


def test_only_a_hidden_layer_gets_steps_that_are_free_of_units():
    def weight_after(wrap, scale):
        torch.manual_seed(0)
        layer = nlk.NonlocalLayer(horizon=1.0, **DOUBLE)
        u = scale * torch.randn(4, 1, 50, **DOUBLE)
        nlk.calibrate(wrap(layer), u, 0.1)
        return layer.weight.abs()

    def hidden(layer):
        model = WithBias(layer)
        model.register_forward_pre_hook(lambda _, args: (2 * args[0], *args[1:]))
        return model

    assert_close(weight_after(WithBias, 100), weight_after(lambda layer: layer, 100))
    assert_close(weight_after(hidden, 100), weight_after(hidden, 1))


class Rollout(nn.Module):
    """Six Euler steps of u_t = L[u], a tenth of a `unit` of time each."""

    def __init__(self, kernel, unit):
        super().__init__()
        self.layer = nlk.NonlocalLayer(horizon=1.4, num_basis=10, boundary="periodic")
        self.layer.set_kernel(lambda r: kernel(r) / unit)
        self.dt = 0.1 * unit

    def forward(self, u, dx):
        frames, operator = [u], self.layer.bind(u.shape[2:], dx)
        for _ in range(6):
            frames.append(frames[-1] + self.dt * operator(frames[-1]))
        return torch.stack(frames[1:])


@pytest.mark.parametrize(("unit", "lr"), [(1e-4, 0.3), (1, 0.1), (1e4, 0.03)])
def test_given_its_size_a_kernel_is_learned_through_a_rollout_in_any_units(unit, lr):
    def bell(r):
        return 4 * torch.exp(-((r / 0.45) ** 2))  # its integral is 3.2

    u, r = 20 * torch.randn(4, 1, 64), torch.linspace(0.1, 1.4, 14)
    frames, model = Rollout(bell, unit)(u, 0.1).detach(), Rollout(torch.zeros_like, unit)
    model.layer.calibrate(u, 0.1, size=3 / unit)
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        optimizer.zero_grad()
        (model(u, 0.1) - frames).square().mean().backward()
        optimizer.step()
        schedule.step()
    assert distance(unit * model.layer.kernel(r)[0, 0], bell(r)) < 0.03


def test_given_a_size_both_calls_scale_the_weight_alike():
    alone, u = nlk.NonlocalLayer(horizon=1.0), 20 * torch.randn(4, 1, 50)
    inside = copy.deepcopy(alone)
    alone.calibrate(u, 0.1, size=3)
    model = WithBias(inside)
    model.register_forward_pre_hook(lambda _, args: (args[0].clone(), *args[1:]))
    nlk.calibrate(model, u, 0.1, size=3)
    assert_close(inside.weight, alone.weight)


def test_no_optimizer_is_hooked():
    nlk.NonlocalLayer(horizon=1.0).calibrate(torch.randn(2, 1, 30), 0.1)
    hooks = sys.modules["torch.optim.optimizer"]._global_optimizer_pre_hooks.values()
    assert not any(hook.__module__.startswith("torchnlk") for hook in hooks)


class Rate(torch.nn.Module):
    """The right-hand side of an ODE, as torchdiffeq calls it."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, t, u):
        return self.layer(u, 0.1) + t


class Indirect(Rate):
    def __init__(self, layer, way):
        super().__init__(layer)
        self.way = way

    def forward(self, u):
        return self.way(self.layer, u)


WAYS = {
    "bind": lambda layer, u: layer.bind(u.shape[2:], 0.1)(u),
    "simulate": lambda layer, u: nlk.wave.simulate(layer, u, dx=0.1, dt=0.01, steps=0).u,
}


@pytest.mark.parametrize("way", [*WAYS, "forward(t, u)"])
def test_a_layer_is_seen_however_it_is_applied(way):
    u = torch.randn(3, 1, 40, dtype=torch.float64).cumsum(2)
    seen, direct = (nlk.NonlocalLayer(horizon=0.8, num_basis=5).double() for _ in range(2))
    nlk.calibrate(Indirect(seen, WAYS[way]) if way in WAYS else Rate(seen), u, 0.1)
    direct.calibrate(u, 0.1)
    direct.set_kernel(seen.kernel)
    assert seen.rkhs_penalty().item() == pytest.approx(direct.rkhs_penalty().item())
    assert seen.watcher is None
