import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchnlk as nlk
from torchnlk.solver.stability import Family, constrain


def family_of(kernels, horizon, dx=1.0, ndim=1, **basis):
    kernels = torch.as_tensor(kernels).double()
    options = {"horizon": horizon, "num_basis": kernels.shape[1], "boundary": "periodic"}
    layer = nlk.NonlocalLayer(ndim=ndim, **options, **basis)
    return Family(layer.operator(dx, torch.float64), kernels[:, None, None])


def problem(cells, ndim=1, seed=0, dx=1.0, size=6):
    """A random quadratic loss over radial cosines, whose minimizer is unstable."""
    rng = np.random.default_rng(seed)
    c0 = np.append(0.1, rng.standard_normal(size - 1))
    c0[1] = abs(c0[1]) + 1
    factor = rng.standard_normal((size, size)) + 2 * np.eye(size)
    family = family_of(np.eye(size) / dx**ndim, cells * dx, dx, ndim, basis="cosine")
    return family, torch.tensor(c0), torch.tensor(factor)


@pytest.mark.parametrize("wave_speed", [None, 0.7])
def test_the_result_is_the_optimum_that_slsqp_finds_on_a_dense_grid(wave_speed):
    family, c0, factor = problem(12, dx=0.1)
    phase, offsets = np.linspace(1e-5, np.pi, 3000)[:, None], np.arange(1, 13)
    rows = (2 * np.sin(phase * offsets / 2) / phase) ** 2 @ np.cos(
        np.pi * np.outer(offsets / 12, range(6))
    )

    def speeds(y):
        return rows @ (c0.numpy() + factor.numpy() @ y) * 0.1**2

    constraints = [{"type": "ineq", "fun": speeds}]
    if wave_speed:
        constraints.append({"type": "eq", "fun": lambda y: speeds(y)[0] - wave_speed**2})
    best = minimize(lambda y: y @ y, np.zeros(6), constraints=constraints, tol=1e-12)
    c = constrain(family, c0, factor, True, wave_speed)
    assert best.fun > 1e-3
    assert torch.linalg.solve(factor, c - c0).square().sum() == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize(("cells", "ndim", "period"), [(29, 1, 2**19), (8, 2, 1400), (4, 3, 180)])
def test_no_negative_omega_squared_is_left_on_a_far_finer_grid(cells, ndim, period):
    family, c0, factor = problem(cells, ndim, seed=ndim % 2)
    ticks = [torch.arange(period // 2 + 1)] * ndim
    before, after = (
        family.at(c).symbol.on_grid(ticks, [period] * ndim)
        for c in (c0, constrain(family, c0, factor, True))
    )
    assert before.min() < 0
    assert after.min() > -1e-14 * after.max()


@settings(max_examples=8)
@given(st.integers(0, 100), st.sampled_from([1e-9, 1e9]), st.sampled_from([1e-6, 1e6]))
def test_units_do_not_matter(seed, scale, length):
    family, c0, factor = problem(8, seed=seed)
    expected = constrain(family, c0, factor, True, 2.0)
    other = problem(8, dx=length)[0]
    scaled = constrain(other, scale * c0, factor / scale, True, 2.0 * length * scale**0.5)
    torch.testing.assert_close(scaled / scale, expected, rtol=0, atol=1e-4 * expected.norm())


def test_a_stable_minimizer_is_left_alone():
    family, _, factor = problem(8)
    c0 = torch.eye(6).double()[0]
    assert torch.equal(constrain(family, c0, factor, True), c0)


def test_impossible_constraints_are_refused():
    one = torch.ones(1, 1).double()
    with pytest.raises(ValueError, match="stable=True cannot be met"):
        constrain(family_of([[-1, 1]], 2, degree=0), one[0], one, True)
    with pytest.raises(ValueError, match="wave_speed=1 cannot be met"):
        constrain(family_of([[4, -1]], 2, degree=0), one[0], one, False, 1)


def test_data_of_the_wrong_sign_gives_a_warning():
    one = torch.ones(1, 1).double()
    with pytest.warns(nlk.KernelWarning, match="sign of f"):
        constrain(family_of([[1]], 1, degree=0), -one[0], one, True)


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("coupling", [0.0, 1.3])
def test_several_channels_get_a_symmetric_stable_kernel(coupling):
    matrix = torch.tensor([[1, coupling], [coupling, 1]])
    truth = nlk.NonlocalLayer(2, 2, horizon=1.0, boundary="periodic").double()
    truth.set_kernel(lambda r: matrix[..., None] * (1 - r))
    u = torch.randn(6, 2, 80).double()
    f = truth(u, 0.1).detach() + 0.01 * torch.randn_like(u)
    options = {"dx": 0.1, "horizon": 1.0, "ndim": 1, "boundary": "periodic", "stable": True}
    fit = nlk.fit_kernel(u, f, num_basis=4, **options)

    r = fit.radii
    symbol = fit.kernel(r) @ (1 - torch.outer(r, torch.linspace(0.01, 10 * np.pi, 5000)).cos())
    assert fit.stable and torch.linalg.eigvalsh(symbol.movedim(-1, 0)).min() > -1e-10
    # The nearest stable medium drops the negative eigenvalue of the coupling.
    nearest = matrix if coupling < 1 else torch.full((2, 2), (1 + coupling) / 2)
    torch.testing.assert_close(fit.kernel(0.5).float(), nearest / 2, rtol=0, atol=0.05)
    with pytest.raises(ValueError, match="as many channels"):
        nlk.fit_kernel(u, f[:, :1], **options)


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("regularizer", ["rkhs", "L2"])
def test_a_stable_fit_minimizes_the_layers_penalized_loss_among_stable_kernels(regularizer):
    truth = nlk.NonlocalLayer(horizon=1.0, boundary="periodic").double()
    truth.set_kernel(lambda r: torch.cos(6 * r) + 0.1)
    u = torch.randn(3, 1, 40).double()
    f = truth(u, 0.1).detach() + 0.1 * torch.randn_like(u)
    options = {"dx": 0.1, "horizon": 1.0, "ndim": 1, "boundary": "periodic", "num_basis": 5}
    free = nlk.fit_kernel(u, f, regularizer=regularizer, **options)
    fit = nlk.fit_kernel(u, f, regularizer=regularizer, stable=True, **options)
    assert not free.stable and fit.stable and fit.strength == free.strength

    layer, k = fit.layer(), torch.linspace(1e-3, 10 * np.pi, 2000).double()
    penalty = layer.rkhs_penalty if regularizer == "rkhs" else layer.L2_penalty

    @torch.no_grad()
    def at(weight):
        layer.weight.copy_(torch.tensor(weight))
        loss = 0.1 * (layer(u, 0.1) - f).square().sum() / 3 + fit.strength * penalty()
        return loss.item(), nlk.wave.dispersion(layer, k, 0.1) / k**2

    ours = layer.weight.flatten().tolist()
    stable = {"type": "ineq", "fun": lambda weight: at(weight)[1]}
    best = minimize(lambda weight: at(weight)[0], np.zeros(5), constraints=stable, tol=1e-12)
    assert at(ours)[0] == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("ndim", [1, 2])
def test_a_fit_takes_the_given_long_wave_speed(ndim):
    truth = nlk.NonlocalLayer(horizon=0.5, ndim=ndim, boundary="periodic").double()
    u = torch.randn(3, 1, *[24] * ndim).double()
    f = truth(u, 0.1).detach() + 0.1 * torch.randn_like(u)
    options = {"dx": 0.1, "horizon": 0.5, "ndim": ndim, "boundary": "periodic"}
    fit = nlk.fit_kernel(u, f, stable=True, wave_speed=0.05, **options)
    assert fit.stable
    assert nlk.wave.group_velocity(fit.layer(), 0.0, 0.1).item() == pytest.approx(0.05, rel=1e-7)
