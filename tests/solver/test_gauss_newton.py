"""The Gauss–Newton loop, against the closed form, SciPy's least squares and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import torchnlk as nlk
from torchnlk.solver import derivatives, fields
from torchnlk.solver.gauss_newton import gauss_newton
from torchnlk.solver.kernel_space import KernelSpace
from torchnlk.solver.misfit import Observations
from torchnlk.solver.options import Options

DX, POINTS = 0.1, 48


def waves(samples, seed=0):
    generator = torch.Generator().manual_seed(seed)
    spectrum = torch.randn(samples, 1, 12, dtype=torch.complex128, generator=generator)
    return torch.fft.irfft(spectrum, POINTS) * 8


def noisy(values, level, seed=1):
    generator = torch.Generator().manual_seed(seed)
    return values + level * torch.randn(values.shape, dtype=values.dtype, generator=generator)


@pytest.fixture(scope="module")
def true():
    layer = nlk.NonlocalLayer(horizon=0.8, num_basis=8, boundary="periodic", dtype=torch.float64)
    layer.set_kernel(lambda r: 3 * torch.exp(-((r / 0.35) ** 2)))
    operator = layer.operator(DX)
    return replace(operator, coefficients=operator.coefficients.detach())


def run(operator, batches, u, options=None, others=None, **settings):
    start = {"kernel": torch.ones_like(operator.coefficients)} | (others or {})
    spaces = {"kernel": KernelSpace.explored(operator, u)}
    return gauss_newton(batches, start, lambda _: spaces, options, **settings)


def applied(operator, values, u):
    return replace(operator, coefficients=values["kernel"]).apply(u)


def evolved(operator, values, u):
    frames = [u]
    for _ in range(3):
        frames.append(u := u + 0.3 * (applied(operator, values, u) + values["rate"] * u.sin()))
    return torch.stack(frames, 1)


def test_a_linear_model_gives_the_closed_form(true):
    u = waves(5)
    f = noisy(true.apply(u), 0.05)
    batch = Observations(lambda v: applied(true, v, u), f, DX / 5, torch.arange(5)[:, None, None])
    optimum = run(true, [batch], u, Options(strength=1e-4))
    where = {"dx": DX, "horizon": 0.8, "boundary": "periodic", "noise_u": 0}
    fit = nlk.fit_kernel(u[:, 0], f[:, 0], num_basis=8, strength=1e-4, **where)
    assert optimum.converged
    assert torch.allclose(optimum.values["kernel"], fit.solution.coefficients, atol=1e-7)
    assert optimum.noise == pytest.approx(fit.noise, rel=1e-3)
    assert optimum.held_out()[0] == pytest.approx(fit.held_out, rel=1e-3)


def test_it_ends_where_scipy_does_with_the_same_deviations(true):
    u, truth = waves(3), {"kernel": true.coefficients, "rate": torch.tensor(0.7).double()}
    data = noisy(evolved(true, truth, u), 0.02)
    data[:, :, :, ::3] = torch.nan
    batches = [
        Observations(lambda v, k=k: evolved(true, v, u[k : k + 1]), data[k : k + 1])
        for k in range(3)
    ]
    optimum = run(true, batches, u, others={"rate": torch.tensor(0.0).double()})
    directions = optimum.norm.ridge.directions

    def residuals(y):
        y = torch.from_numpy(y)
        values = {"kernel": (directions @ y[1:]).view(1, 1, -1), "rate": y[0]}
        misfit = (evolved(true, values, u) - data)[~data.isnan()]
        return torch.cat([misfit, optimum.strength**0.5 * y[1:]]).numpy()

    found = optimize.least_squares(residuals, np.zeros(1 + directions.shape[1]), x_scale="jac")
    std = (np.linalg.inv(found.jac.T @ found.jac)[0, 0] * optimum.variance) ** 0.5
    assert float(optimum.std("rate")) == pytest.approx(std, rel=0.02)
    assert abs(optimum.values["rate"] - found.x[0]) < 0.05 * std
    kernel = directions @ torch.from_numpy(found.x[1:])
    assert ((optimum.values["kernel"] - kernel).abs() < 0.1 * optimum.std("kernel")).all()


def test_conjugate_gradients_eliminate_a_field_as_dense_algebra_does(true, monkeypatch):
    u, rate = waves(2), {"rate": torch.tensor(0.7).double()}
    data = noisy(evolved(true, {"kernel": true.coefficients} | rate, u), 0.03)
    batch = Observations(lambda v: evolved(true, v | rate, v["start"]), data)
    settings = {"others": {"start": torch.zeros_like(u)}, "smooth": {"start": 1}}
    dense = run(true, [batch], u, **settings)
    monkeypatch.setattr(fields, "_DENSE", 0)
    iterated = run(true, [batch], u, **settings)
    assert dense.converged and iterated.converged and not iterated.fields.dense
    assert 0.7 < ((dense.values["start"] - u) / dense.std("start")).std() < 1.3
    for name, spread in (("kernel", 0.1), ("start", 0.5)):
        assert ((iterated.values[name] - dense.values[name]).abs() < 0.5 * dense.std(name)).all()
        assert torch.allclose(iterated.std(name), dense.std(name), rtol=spread)


def test_a_step_into_nan_is_halved(true):
    u = waves(3)

    def predict(values):
        # From 3, Newton's step towards log 0.05 ends at a negative level.
        return applied(true, values, u) + values["level"].log()

    data = noisy(true.apply(u) + np.log(0.05), 0.01)
    others = {"level": torch.tensor(3.0).double()}
    optimum = run(true, [Observations(predict, data)], u, others=others)
    assert optimum.converged
    assert abs(optimum.values["level"] - 0.05) < 3 * optimum.std("level")


@pytest.mark.parametrize("way", ["_forward", "_reverse_twice", "_differences"])
def test_each_way_to_differentiate_gives_the_jacobian(way):
    x, tangents = torch.tensor([0.3, -2.0, 40.0]).double(), waves(4)[:, 0, :3]
    found = getattr(derivatives, way)(
        derivatives.Point(lambda x: x.square().cumsum(0), x, x.abs(), 3), tangents
    )
    assert torch.allclose(found, (2 * x * tangents).cumsum(1))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 5), st.booleans())
def test_block_conjugate_gradients_match_a_dense_solve(seed, count, guess):
    generator = torch.Generator().manual_seed(seed)
    root, sides = torch.randn(2, 20, 20, dtype=torch.float64, generator=generator)
    matrix, sides = root @ root.T + torch.eye(20), 1e6 * sides[:count]
    found = fields.conjugate_gradients(
        lambda v: v @ matrix, sides, matrix.diagonal(), root[: 3 * guess]
    )
    assert torch.allclose(found, torch.linalg.solve(matrix, sides.T).T, atol=1.0)
