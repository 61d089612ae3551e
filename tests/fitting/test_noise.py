"""Noise in u, on data from the continuous operator."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from experiments.accuracy import kinds
from experiments.accuracy.__main__ import PLAIN, errors, estimate
from experiments.battery import scenes
from experiments.noise.evolution import TUNING, Medium
from experiments.noise.pairs import pairs
from tests.fitting.quiet import quietly
from tests.oracles import distance, pairwise_sum

MEDIUM = Medium(TUNING["parabola"])
OPTIONS = {"dx": MEDIUM.dx, "horizon": MEDIUM.horizon}
quiet = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def noisy(values, level, seed):
    return values + level * values.std() * np.random.default_rng(seed).standard_normal(values.shape)


def measured(level, samples=8, medium=MEDIUM, points=800):
    u, f = pairs(medium, samples, points, np.random.default_rng(0))
    return noisy(u, level, 1), noisy(f, 0.02, 2), level * u.std()


@quiet
@pytest.mark.parametrize(("level", "bound"), [(0.01, 0.025), (0.1, 0.1)])
def test_noise_is_found_and_its_bias_taken_out(level, bound):
    u, f, noise = measured(level)
    fit = nlk.fit_kernel(u, f, **OPTIONS)
    assert fit.noise_u == pytest.approx(noise, rel=0.06)
    assert MEDIUM.error(fit.kernel) < bound
    assert MEDIUM.error(nlk.fit_kernel(u, f, noise_u=0, **OPTIONS).kernel) > 0.5


def test_the_error_falls_as_data_is_added_and_batches_give_the_same_fit():
    u, f, _ = measured(0.05, samples=128)
    accumulator, errors = nlk.KernelAccumulator(**OPTIONS), []
    for part in (slice(2), slice(2, None)):
        fit = accumulator.update(u[part], f[part]).fit()
        errors.append(MEDIUM.error(fit.kernel))
    assert errors[1] < errors[0] / 2
    assert_close(nlk.fit_kernel(u, f, **OPTIONS).kernel(fit.radii), fit.kernel(fit.radii))


def test_a_mask_a_cloud_and_an_estimated_horizon_allow_for_the_noise():
    u, f, noise = measured(0.02)
    mask = np.random.default_rng(3).random(f.shape) < 0.7
    cloud = nlk.PointCloud(0.05 * np.arange(800), volumes=0.05)
    inner = abs(np.arange(800) - 399.5) < 372
    for options in (
        OPTIONS | {"mask": mask},
        {"cloud": cloud, "horizon": 1.4, "mask": inner},
        {"dx": 0.05},
    ):
        fit = nlk.fit_kernel(u, f, **options)
        assert fit.noise_u == pytest.approx(noise, rel=0.08)
        assert MEDIUM.error(fit.kernel) < 0.06


@quiet
def test_noise_in_bond_displacements_is_corrected():
    medium = Medium(TUNING["parabola"], horizon=0.3, ndim=2, bond=True)
    u, f, noise = measured(0.05, samples=4, medium=medium, points=64)
    options = {"dx": 0.05, "horizon": 0.3, "ndim": 2, "terms": "bond"}
    fit, plain = (nlk.fit_kernel(u, f, noise_u=given, **options) for given in (None, 0))
    assert fit.noise_u == pytest.approx(noise, rel=0.1)
    assert medium.error(fit.kernel) < 0.4 * medium.error(plain.kernel)


@pytest.mark.parametrize("rounded", [lambda u: u.round(4), lambda u: u.astype(np.float32)])
def test_rounded_values_count_as_noise(rounded):
    u, _ = pairs(MEDIUM, 8, 800, np.random.default_rng(0))
    u = u / u.std()
    f = pairwise_sum(MEDIUM.kernel, u[:, None], (0.05,), 1.4, "valid")[:, 0]
    fit = nlk.fit_kernel(rounded(u), f, **OPTIONS)
    assert MEDIUM.error(fit.kernel) < 2e-3
    if rounded(u).dtype == float:
        assert fit.noise_u == pytest.approx(1e-4 / 12**0.5, rel=0.1)


WHITE = np.random.default_rng(0).standard_normal((4, 500))
X = np.linspace(-12.5, 12.5, 500)


@pytest.mark.parametrize(
    "u",
    [
        WHITE,
        WHITE.cumsum(1),
        np.sin(np.outer([1, 2, 3, 4], X)),
        np.sin(np.outer([1, 2, 3, 4], X) + 1) * (abs(X) < 3),
        np.sin(np.outer([1, 2, 3, 4], X)) + 0.1 * WHITE,
    ],
    ids=["white", "rough", "smooth", "jumps", "smooth and white"],
)
@quiet
def test_exact_u_is_found_to_be_exact(u):
    f = noisy(pairwise_sum(MEDIUM.kernel, u[:, None], (0.05,), 1.4, "valid")[:, 0], 0.03, 5)
    fit, plain = (nlk.fit_kernel(u, f, noise_u=given, **OPTIONS) for given in (None, 0))
    assert fit.noise_u == 0
    assert_close(fit.kernel(fit.radii), plain.kernel(fit.radii))


def test_a_function_has_no_exact_correction_and_says_so():
    def stiffening(u_x, u_y, xi):
        return torch.sinh(u_y - u_x)

    u, f, _ = measured(0.03, samples=4)
    with pytest.warns(nlk.KernelWarning) as caught:
        nlk.fit_kernel(u, f, terms=[stiffening], **OPTIONS)
    assert any("noise" in str(w.message) and "stiffening" in str(w.message) for w in caught)


def test_a_noise_level_that_cannot_be_is_refused():
    u, f, _ = measured(0.01, samples=2)
    with pytest.raises(ValueError, match="leaves no signal"):
        nlk.fit_kernel(u, f, noise_u=1e3 * u.std(), **OPTIONS)
    with pytest.raises(ValueError, match="too late"):
        nlk.KernelAccumulator(noise_u=0, **OPTIONS).update(u, f).fit(noise_u=0.01)


def test_the_shared_noisy_pairs(shared):
    data = np.load(shared / "noisy/pairs.npz")
    fit = nlk.fit_kernel(data["u"], data["f"], dx=0.05, horizon=1.4)
    truth = 4 * torch.exp(-((fit.radii / 0.45) ** 2))
    assert distance(fit.kernel(fit.radii), truth, fit.radii.clamp(max=0.5)) < 0.015


@quiet
@pytest.mark.parametrize(("shear", "warned"), [(0.0, []), (0.3, ["bond"])])
def test_noise_in_u_is_not_taken_for_a_missing_shear_term(shear, warned):
    class Solid(Medium):
        def bond_symbols(self, k):
            along, across = super().bond_symbols(k)  # the shear term's are the same, swapped
            return [along + shear * across, across + shear * along]

    solid = Solid(TUNING["parabola"], horizon=0.5, ndim=2, bond=True)
    u, f, noise = measured(0.1, 4, solid, 96)
    fit = nlk.fit_kernel(u, f, dx=solid.dx, horizon=0.5, ndim=2, terms="bond")
    assert fit.noise_u == pytest.approx(noise, rel=0.06)
    assert [finding.check for finding in fit.diagnostics.findings] == warned


def test_the_band_allows_for_a_cusp_that_the_noise_hides():
    medium = Medium(lambda t: t * np.exp(-9 * t))
    fit = nlk.fit_kernel(*measured(0.03, medium=medium)[:2], **OPTIONS)
    miss = (fit.kernel(fit.radii) - torch.tensor(medium.kernel(fit.radii.numpy()))).abs()
    assert fit.rho[miss <= 1.96 * fit.kernel_std(fit.radii)].sum() > 0.87


@quiet
def test_a_kernel_that_ignores_short_waves_does_not_make_rough_u_noisy():
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.rfftfreq(600, 0.05)
    spectra = np.fft.rfft(rng.standard_normal((4, 600))) * (1 + (k / 3) ** 2) ** -0.25
    u = np.fft.irfft(spectra)
    f = noisy(np.fft.irfft(spectra * k**2 * np.exp(-((k / 8) ** 2))), 0.02, 1)  # of a Mexican hat
    assert nlk.fit_kernel(u, f, dx=0.05, horizon=1.2, boundary="periodic").noise_u < 0.1 * u.std()


@pytest.mark.parametrize("boundary", ["free", "valid"])
def test_noise_in_rough_displacements_is_found_at_three_cells(boundary):
    rng, kernel = np.random.default_rng(0), lambda r: 4 - r
    scene = scenes.Scene(rng, "cone", kernel, 3.1, 2, 1.0, 48, 4, "rough")
    u = scene.filtered(rng.standard_normal((4, 2, 48, 48)), (1 + 16 * scene.k**2) ** -0.75)
    f = noisy(scene.lattice_sum(u, scenes.bond, "free"), 0.02, 1)
    options = {"dx": 1, "ndim": 2, "horizon": 3.1, "terms": "bond", "boundary": boundary}
    assert nlk.fit_kernel(u, f, **options).noise_u == 0
    fit = nlk.fit_kernel(noisy(u, 0.1, 2), f, **options)
    assert fit.noise_u == pytest.approx(0.1 * u.std(), rel=0.1)
    plain = quietly(nlk.fit_kernel, noisy(u, 0.1, 2), f, noise_u=0, **options)
    after, before = (distance(own.kernel(fit.radii), kernel(fit.radii)) for own in (fit, plain))
    assert after < before / 3


def drawn(kind, seed):
    """The default fit's error on a kind of pairs, the plain ridge's, and the noise found / true."""
    pairs = kinds.draw(kind, seed)
    found = errors(pairs.u, pairs.f, pairs.options, pairs.kernel, ["default"])
    return found["default"], found[PLAIN], found["noise"] / (pairs.noise_u or 1)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("correlated noise in u", 2),
        ("correlated noise in u", 3),
        ("plane, correlated noise in u", 9),
        ("channels, units 1 : 1000", 1),
        ("channels, noise 1 : 4", 3),
        ("coarse sum, noise in u", 2),
    ],
)
def test_noise_that_is_correlated_unequal_or_on_few_shells_is_corrected(kind, seed):
    error, plain, noise = drawn(kind, seed)
    assert error < min(0.05, plain / 3)
    assert noise == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("kind", ["correlated noise in f", "plane, correlated noise in f", "jumps"])
def test_a_pattern_in_the_residual_of_exact_u_is_not_taken_for_noise(kind):
    assert [drawn(kind, seed)[2] for seed in range(3)] == [0, 0, 0]


@pytest.mark.parametrize("seed", range(6))
def test_noise_in_static_solutions_is_found_despite_their_jumps(seed):
    rng = np.random.default_rng(seed)
    pairs = kinds.with_noise(rng, kinds.static(rng), 0.01)
    found = estimate(pairs.u, pairs.f, **pairs.options).problem.noise_u
    assert found == pytest.approx(pairs.noise_u, rel=0.15)


def test_the_noise_in_f_is_the_deviation_of_a_residual_that_is_all_model_error():
    x = np.arange(400) * 0.05
    k = np.random.default_rng(0).normal(0, 3, (6, 30, 1))
    waves = np.cos(k * x + k**2)
    u, f = waves.sum(1), ((np.exp(-((k / 5) ** 2)) - 1) * waves).sum(1)  # a bell that 0.8 cuts off
    fit = quietly(nlk.fit_kernel, u, f, dx=0.05, horizon=0.8, noise_u=0)
    residual = fit.predict(u).numpy() - f[:, 16:-16]
    assert fit.noise == pytest.approx(np.sqrt(np.mean(residual**2)), rel=0.02)
