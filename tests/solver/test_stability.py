import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchnlk as nlk
from tests.operator.test_symbol import BASIS, operator_of, plane_waves
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.solver.ridge import Ridge
from torchnlk.solver.stability import constrained


def whole_zone(ndim, count):
    ticks = np.linspace(-np.pi, np.pi, count)
    phase = np.array(list(itertools.product(ticks, repeat=ndim)))
    phase = phase[abs(phase).max(1) > 1e-9]
    rim = phase[abs(phase).max(1) == np.pi]
    return np.concatenate([phase, *(scale * rim for scale in (1e-3, 0.01, 0.02, 0.035))])


def nearest(operator, stable=True, wave_speed=None, order=None, **options):
    """The operator that minimizes |c − its own|² under the constraints."""
    right = operator.coefficients.flatten(1).T.numpy()
    ridge = Ridge(torch.eye(len(right)).double(), np.ones(len(right)), right, 1.0, 1.0)
    options |= {"stable": stable, "wave_speed": wave_speed, "order": order}
    best = constrained(ridge, 0, operator, **options)
    return replace(operator, coefficients=best.T.reshape(operator.coefficients.shape))


def lattice(springs):
    """Springs on a square lattice, at r = 1, √2 and 2."""
    operator = operator_of("bond", 2, 2, [[[0, 0, *springs]]])
    return replace(operator, basis=Basis("bspline", 2.1, 5, 0), geometry=Grid((1.0, 1.0), "zeros"))


def speeds_of(operator):
    return {name: speed for name, (speed,) in operator.long_waves().speeds(np.eye(1, 2)).items()}


@pytest.mark.parametrize(
    ("terms", "channels", "order", "harmonics"),
    [
        ("bond,shear", 2, None, 0),
        ("bond", 2, 2, 2),
        ("difference,bond", 2, 1, 0),
        ("difference,drift", 1, 1, 0),
        ("difference,drift", 2, 1, 0),
        ("difference,convolution", 1, 2, 0),
    ],
)
def test_a_stable_fit_is_the_optimum_that_slsqp_finds(terms, channels, order, harmonics):
    operator = operator_of(terms, 2, channels, harmonics=harmonics)
    free, layout = operator.coefficients.add_(0.4), operator.layout
    free[..., 2] = -3
    if "drift" in terms and channels == 2:  # which the fit makes symmetric
        drift = layout.places(layout.terms[1])
        free.view(-1, 3)[drift[..., 0, 1]] = free.view(-1, 3)[drift[..., 1, 0]]
    assert operator.stability(order).stable is False
    best = nearest(operator, order=order)
    assert best.stability(order).stable

    each = torch.eye(free.numel()).double().unflatten(1, free.shape)
    symbols = plane_waves(operator, whole_zone(2, 161 if channels == 1 else 41), each)
    symbols = (symbols + symbols.swapaxes(-1, -2)).real
    symbols /= abs(symbols).max((0, 2, 3), keepdims=True)

    def lowest(c):
        return np.linalg.eigvalsh(np.tensordot(c, symbols, 1))[:, 0]

    ours, free = best.coefficients.flatten().numpy(), free.flatten().numpy()
    assert lowest(ours).min() > -1e-7
    bound = {"type": "ineq", "fun": lowest}
    peer = minimize(lambda c: np.sum((c - free) ** 2), ours, constraints=bound, tol=1e-8)
    assert np.sum((ours - free) ** 2) == pytest.approx(peer.fun, rel=2e-3)


@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.sampled_from(
        [("bond,shear", 0), ("bond", 2), ("difference,bond", 0), ("drift,difference", 0)]
    ),
)
def test_the_verdict_is_that_of_a_search_of_the_whole_zone(seed, model):
    operator = operator_of(model[0], 2, 2, harmonics=model[1])
    values = np.random.default_rng(seed).normal(0.5, 0.5, operator.coefficients.shape)
    operator.coefficients.copy_(torch.tensor(values))
    rates = -np.linalg.eigvals(plane_waves(operator, whole_zone(2, 61)))
    found = operator.stability(1)
    assert found.stable == (rates.real.max() < 0)
    assert found.growth_rate == pytest.approx(max(rates.real.max(), 0), rel=0.3, abs=0.02)


def test_long_shear_waves_along_a_diagonal_are_found():
    # With springs 1, 10 and a, C11 − C12 = 1 + 4a.
    for excess, stable in ((1e-7, True), (-1e-7, False)):
        operator = lattice([1, 10, excess - 0.25])
        assert operator.stability(None).stable is stable
        speeds = {"longitudinal": 10**0.5, "transverse": 10**0.5}
        assert speeds_of(operator) == pytest.approx(speeds, rel=1e-6)


def test_a_lattice_without_shear_stiffness_can_be_made_stable():
    directions = torch.eye(5).double()[:, [2, 4]]  # no diagonal springs
    ridge = Ridge(directions, np.ones(2), np.array([[1.0], [-1.0]]), 1.0, 1.0)
    best = constrained(ridge, 0, lattice([0, 0, 0]), stable=True, wave_speed=None, order=2)
    np.testing.assert_allclose(best[:, 0], [20 / 17, -5 / 17], rtol=1e-4)  # onto c1 + 4 c2 = 0


def test_wave_speed_sets_the_longitudinal_one():
    operator = operator_of("bond,shear", 2, 2, torch.ones(1, 2, 3))
    best = nearest(replace(operator, geometry=Grid((0.5, 0.5), "zeros")), wave_speed=6.0)
    assert speeds_of(best)["longitudinal"] == pytest.approx(6.0)


@pytest.mark.parametrize("count", [60, 320])
def test_a_fit_on_a_cloud_is_made_just_stable(count):
    rng = np.random.default_rng(0)
    points, volumes = count**0.5 * rng.random((count, 2)), 0.5 + rng.random(count)
    operator = operator_of("bond,shear", 2, 2, [[[2, 1, -1.5], [0.2, 0.1, -0.3]]])
    operator = replace(operator, geometry=PointCloud(points, volumes=volumes))
    assert "ω² = -" in operator.stability(None).growing_mode
    free, best = operator.coefficients, nearest(operator).coefficients

    def lowest(coefficients):
        xi = points - points[:, None]
        r = np.linalg.norm(xi, axis=-1)
        bond, shear = BASIS.evaluate(coefficients[0], torch.tensor(r)).numpy() * volumes * (r > 0)
        along = np.einsum("xya,xyb,xy->xayb", xi, xi, (bond - shear) / r.clip(1e-9) ** 2)
        blocks = along + np.einsum("xy,ab->xayb", shear, np.eye(2))
        blocks[range(count), :, range(count)] -= blocks.sum(2)
        return np.linalg.eigvals(-blocks.reshape(2 * count, -1)).real.min()

    assert lowest(best) > -1e-4 > lowest(best + 0.05 * (free - best))


def dense(layer, size, dx=1.0):
    return layer(torch.eye(size).double()[:, None], dx)[:, 0].T.detach().numpy()


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_a_free_body_is_judged_and_constrained_with_its_edges():
    options = {"horizon": 4, "num_basis": 4, "degree": 0, "boundary": "free"}
    truth, u = nlk.NonlocalLayer(**options).double(), torch.randn(4, 1, 40).double()
    truth.set_kernel(lambda r: torch.tensor([-4.0, 4, 5, 1]).double()[r.long()])
    f = truth(u, 1.0).detach() + 0.01 * torch.randn_like(u)
    free, held = (nlk.fit_kernel(u, f, dx=1.0, ndim=1, stable=s, **options) for s in (False, True))
    assert (free.stable, free.stability.cause, held.stable) == (False, "edges", True)
    assert np.linalg.eigvalsh(dense(free.layer(), 40)).max() > 0.1
    for size in (23, 40, 57, 300):
        assert np.linalg.eigvalsh(dense(held.layer(), size)).max() < 1e-9
        nlk.wave.simulate(held.layer(), np.ones(size), dx=1.0, dt=0.01, steps=1)
    between = held.layer()
    between.set_kernel(lambda r: 0.95 * held.kernel(r) + 0.05 * free.kernel(r))
    assert np.linalg.eigvalsh(dense(between, 40)).max() > 1e-3  # it gave up no more than it had to


@pytest.mark.parametrize(
    ("local", "cause", "shift"),
    [
        ({}, "kernel", 0),
        ({"u": -0.5}, "kernel", -0.5),
        ({"u": -1.5}, None, -1.5),
        ({"u": 1.5, "u^2": -0.7}, None, -1.5),  # about the carrying capacity
        ({"u": 0.25, "u^3": -1.0}, "kernel", -0.5),
        ({"u": 0.3}, "kernel", 0.3),
    ],
)
@pytest.mark.parametrize("cloud", [None, PointCloud(np.arange(20), cell=[20])])
def test_local_terms_count(local, cause, shift, cloud):
    layer = nlk.NonlocalLayer(horizon=2, num_basis=2, degree=0, boundary="periodic").double()
    layer.set_kernel(lambda r: torch.where(r < 1, -0.25, 1.0))
    found = replace(layer.operator(cloud or 1.0), local=local).stability(1)
    fastest = np.linalg.eigvalsh(dense(layer, 20)).max() + shift
    assert found.cause == cause and found.growth_rate == pytest.approx(max(fastest, 0))
    assert found.saturates == (len(local) > 1)


@pytest.mark.parametrize(("local", "order"), [({"u": 0.3}, 1), ({"u_t": 0.3}, 2)])
def test_growth_by_a_local_term_alone_is_not_blamed_on_the_kernel(local, order):
    operator = replace(operator_of("difference", 1, 1, torch.ones(1, 1, 3)), local=local)
    found = operator.stability(order)
    assert (found.stable, found.cause, found.growth_rate) == (False, "local", pytest.approx(0.3))
    best = nearest(operator, order=order, local=lambda _: local)
    assert torch.equal(best.coefficients, operator.coefficients)


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("decay", [1.5, 0.8])
def test_a_stable_fit_leans_on_its_local_term(decay):
    options = {"horizon": 2, "num_basis": 2, "degree": 0, "boundary": "periodic"}
    truth, u = nlk.NonlocalLayer(**options).double(), 1 + torch.randn(4, 1, 40).double()
    truth.set_kernel(lambda r: torch.where(r < 1, -0.25, 1.0))  # by itself, a mode grows at rate 1
    f = truth(u, 1.0).detach() - decay * u + 0.01 * torch.randn_like(u)
    free, held = (
        nlk.fit_kernel(u, f, dx=1.0, ndim=1, local="u", stable=s, **options) for s in (False, True)
    )
    assert free.stable == (decay > 1) and held.stable
    fastest = np.linalg.eigvalsh(dense(held.layer(), 40)).max() + held.local["u"]
    assert fastest == pytest.approx(min(1 - decay, 0), abs=0.01) and fastest <= 0


@pytest.mark.parametrize(
    ("terms", "channels", "change", "message"),
    [
        ("mean_field", 1, {}, "nonlinear"),
        ("difference,drift", 1, {}, "order=1"),
        ("convolution", 1, {}, "constants"),
        ("difference", 1, {"order": 1, "wave_speed": 1.0}, "first order"),
        ("difference", 2, {"wave_speed": 1.0}, "one channel"),
    ],
)
def test_a_constraint_without_meaning_says_so(terms, channels, change, message):
    operator = operator_of(terms, 2, channels)
    with pytest.raises(ValueError, match=message):
        nearest(operator, **change)
    if not change:
        assert operator.stability(None).stable is None
