import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.kernel.stencils import stencil
from torchnlk.operator.symbol import Symbol
from torchnlk.solver.ridge import Ridge
from torchnlk.solver.stability import constrained, stability

BASIS = Basis("bspline", 2.3, 3, 1)


def setting(terms, ndim, channels, quadrature="riemann"):
    layout = Layout.checked(terms, ndim, channels, channels)
    return layout, quadrature_rule(quadrature, BASIS.horizon, (1.0, 0.9, 1.1)[:ndim]), BASIS


def plane_waves(layout, rule, basis, coefficients, phase):
    """−L on exp(i k · x), summed over the whole box: (..., waves, outputs, inputs)."""
    box = stencil(layout, rule, basis, coefficients).flatten(-layout.ndim).numpy()
    offsets = np.array(list(itertools.product(*[range(-m, m + 1) for m in rule.reach])))
    return -np.moveaxis(box @ np.exp(1j * offsets @ phase.T), -1, -3)


def whole_zone(ndim, count):
    ticks = np.linspace(-np.pi, np.pi, count)
    phase = np.array(list(itertools.product(ticks, repeat=ndim)))
    phase = phase[abs(phase).max(1) > 1e-9]
    rim = phase[abs(phase).max(1) == np.pi]
    return np.concatenate([phase, *(scale * rim for scale in (1e-3, 0.01, 0.02, 0.035))])


def ridge_around(layout, minimizer):
    """The loss |c − minimizer|²."""
    right = minimizer.flatten(1).T.numpy()
    return Ridge(torch.eye(len(right)).double(), np.ones(len(right)), right, 1.0, 1.0)


@pytest.mark.parametrize("quadrature", ["riemann", "interpolated"])
@pytest.mark.parametrize(
    ("terms", "ndim", "channels"),
    [("bond,shear", 3, 3), ("difference,bond,drift", 2, 2), ("convolution,drift", 1, 2)],
)
def test_the_symbol_is_the_sum_over_the_whole_box(terms, ndim, channels, quadrature):
    layout, rule, basis = setting(terms, ndim, channels, quadrature)
    coefficients = torch.randn(2, layout.columns, layout.slots, 3).double()
    symbol = Symbol.of(layout, rule, basis, coefficients)
    phase = np.pi * np.array(list(itertools.product(range(6), repeat=ndim))) / 5
    expected = np.moveaxis(plane_waves(layout, rule, basis, coefficients, phase), -3, -1)
    np.testing.assert_allclose(symbol.at(torch.tensor(phase)), expected, atol=1e-11)
    np.testing.assert_allclose(symbol.on_grid([5] * ndim).flatten(-ndim), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("terms", "channels", "order"),
    [
        ("bond,shear", 2, None),
        ("bond", 2, 2),
        ("difference,bond", 2, 1),
        ("difference,drift", 1, 1),
        ("difference,drift", 2, 1),
        ("difference,convolution", 1, 2),
    ],
)
def test_a_stable_fit_is_the_optimum_that_slsqp_finds(terms, channels, order):
    layout, rule, basis = setting(terms, 2, channels)
    free = 0.4 + torch.randn(layout.columns, layout.slots, 3).double()
    free[..., 2] = -3
    if "drift" in terms and channels == 2:  # which the fit makes symmetric
        drift = layout.places(layout.terms[1])
        free.view(-1, 3)[drift[..., 0, 1]] = free.view(-1, 3)[drift[..., 1, 0]]
    assert stability(layout, rule, basis, free, order).stable is False
    options = {"stable": True, "wave_speed": None, "order": order}
    best = constrained(ridge_around(layout, free), 0, layout, rule, basis, **options).T
    assert stability(layout, rule, basis, best.reshape(free.shape), order).stable

    phase = whole_zone(2, 161 if channels == 1 else 41)
    each = torch.eye(free.numel()).double().unflatten(1, free.shape)
    symbols = plane_waves(layout, rule, basis, each, phase)
    symbols = (symbols + symbols.swapaxes(-1, -2)).real
    symbols /= abs(symbols).max((0, 2, 3), keepdims=True)

    def lowest(c):
        return np.linalg.eigvalsh(np.tensordot(c, symbols, 1))[:, 0]

    ours, free = best.flatten().numpy(), free.flatten().numpy()
    assert lowest(ours).min() > -1e-7
    bound = {"type": "ineq", "fun": lowest}
    peer = minimize(lambda c: np.sum((c - free) ** 2), ours, constraints=bound, tol=1e-8)
    assert np.sum((ours - free) ** 2) == pytest.approx(peer.fun, rel=2e-3)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(["bond,shear", "difference,bond", "drift,difference"]))
def test_the_verdict_is_that_of_a_search_of_the_whole_zone(seed, terms):
    layout, rule, basis = setting(terms, 2, 2)
    shape = (layout.columns, layout.slots, 3)
    coefficients = torch.tensor(np.random.default_rng(seed).normal(0.5, 0.5, shape))
    rates = -np.linalg.eigvals(plane_waves(layout, rule, basis, coefficients, whole_zone(2, 61)))
    found = stability(layout, rule, basis, coefficients, 1)
    assert found.stable == (rates.real.max() < 0)
    assert found.growth_rate == pytest.approx(max(rates.real.max(), 0), rel=0.3, abs=0.02)


def test_long_shear_waves_along_a_diagonal_are_found():
    # Springs of stiffness 1 and 10 at r = 1 and √2, and a at r = 2: C11 − C12 = 1 + 4a.
    layout, basis = Layout.checked("bond", 2, 2, 2), Basis("bspline", 2.1, 5, 0)
    rule = quadrature_rule("riemann", 2.1, (1.0, 1.0))
    for excess, stable in ((1e-7, True), (-1e-7, False)):
        springs = torch.tensor([[[0, 0, 1, 10, excess - 0.25]]], dtype=torch.float64)
        found = stability(layout, rule, basis, springs, None)
        assert found.stable is stable
        speeds = {"longitudinal": 10**0.5, "transverse": 10**0.5}
        assert found.wave_speeds == pytest.approx(speeds, rel=1e-6)


def test_a_lattice_without_shear_stiffness_can_be_made_stable():
    layout, basis = Layout.checked("bond", 2, 2, 2), Basis("bspline", 2.1, 5, 0)
    rule = quadrature_rule("riemann", 2.1, (1.0, 1.0))
    directions = torch.eye(5).double()[:, [2, 4]]  # no diagonal springs
    ridge = Ridge(directions, np.ones(2), np.array([[1.0], [-1.0]]), 1.0, 1.0)
    best = constrained(ridge, 0, layout, rule, basis, stable=True, wave_speed=None, order=2)
    np.testing.assert_allclose(best[:, 0], [20 / 17, -5 / 17], rtol=1e-4)  # onto c1 + 4 c2 = 0


def test_wave_speed_sets_the_longitudinal_one():
    layout, _, basis = setting("bond,shear", 2, 2)
    rule = quadrature_rule("riemann", basis.horizon, (0.5, 0.5))
    ridge = ridge_around(layout, torch.ones(1, 2, 3).double())
    best = constrained(ridge, 0, layout, rule, basis, stable=True, wave_speed=6.0, order=None)
    speeds = stability(layout, rule, basis, best.view(1, 2, 3), None).wave_speeds
    assert speeds["longitudinal"] == pytest.approx(6.0)


def test_a_lattice_has_the_same_speeds_as_a_grid_and_as_a_cloud():
    layout, rule, basis = setting("bond,shear", 2, 2)
    points = np.indices((5, 6)).reshape(2, -1).T * rule.spacing
    cloud = PointCloud(points, volumes=0.9, cell=[5, 5.4])
    coefficients = torch.rand(1, 2, 3).double()
    on_grid, on_cloud = (stability(layout, at, basis, coefficients, 2) for at in (rule, cloud))
    assert on_cloud.stable and on_cloud.wave_speeds == pytest.approx(on_grid.wave_speeds)


def test_unequal_springs_in_a_chain_act_in_series():
    cloud = PointCloud([0, 0.8, 2, 2.8], volumes=[1.0, 3.0] * 2, cell=[4.0])
    basis, springs = Basis("bspline", 1.5, 3, 0), torch.tensor([[[0, 5.0, 2.0]]]).double()
    found = stability(Layout.checked("difference", 1, 1, 1), cloud, basis, springs, None)
    narrow = PointCloud([0, 0.8], cell=[2.0])  # where data would show only 5 + 2
    assert not stability(
        Layout.checked("difference", 1, 1, 1), narrow, basis, springs, 2
    ).wave_speeds
    stiffness, mass = 3 / (1 / 5 + 1 / 2), 4
    assert found.wave_speeds == pytest.approx({"speed": 2 * (stiffness / mass) ** 0.5})


@pytest.mark.parametrize("count", [60, 320])
def test_a_fit_on_a_cloud_is_made_just_stable(count):
    rng = np.random.default_rng(0)
    points, volumes = count**0.5 * rng.random((count, 2)), 0.5 + rng.random(count)
    cloud, layout = PointCloud(points, volumes=volumes), Layout.checked("bond,shear", 2, 2, 2)
    free = torch.tensor([[[2, 1, -1.5], [0.2, 0.1, -0.3]]]).double()
    assert "ω² = -" in stability(layout, cloud, BASIS, free, None).growing_mode
    options = {"stable": True, "wave_speed": None, "order": None}
    best = constrained(ridge_around(layout, free), 0, layout, cloud, BASIS, **options).view(1, 2, 3)

    def lowest(coefficients):
        xi = points - points[:, None]
        r = np.linalg.norm(xi, axis=-1)
        bond, shear = BASIS.evaluate(coefficients[0], torch.tensor(r)).numpy() * volumes * (r > 0)
        along = np.einsum("xya,xyb,xy->xayb", xi, xi, (bond - shear) / r.clip(1e-9) ** 2)
        blocks = along + np.einsum("xy,ab->xayb", shear, np.eye(2))
        blocks[range(count), :, range(count)] -= blocks.sum(2)
        return np.linalg.eigvals(-blocks.reshape(2 * count, -1)).real.min()

    assert lowest(best) > -1e-4 > lowest(best + 0.05 * (free - best))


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
    layout, rule, basis = setting(terms, 2, channels)
    free = torch.ones(layout.columns, layout.slots, 3).double()
    options = {"stable": True, "wave_speed": None, "order": None} | change
    with pytest.raises(ValueError, match=message):
        constrained(ridge_around(layout, free), 0, layout, rule, basis, **options)
    if not change:
        assert stability(layout, rule, basis, free, None).stable is None
