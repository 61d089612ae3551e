"""Scattered points: noise in u is found there, and an integral is told from a sum."""

import numpy as np
import pytest
from scipy import special

import torchnlk as nlk
from experiments import study
from tests.fitting.quiet import quietly
from tests.oracles import distance
from torchnlk.kernel.interpolation import gauss


def cone(r):
    return np.maximum(1 - r, 0)


def mesh(ndim, seed=0):
    """Jittered points, with the volume of each. The horizon is 1."""
    side, step = {1: (500, 0.125), 2: (30, 0.3), 3: (10, 0.45)}[ndim]
    nodes = np.indices((side,) * ndim).reshape(ndim, -1).T + 0.5
    return (nodes + np.random.default_rng(seed).uniform(-0.3, 0.3, nodes.shape)) * step, step**ndim


def waves(points, channels=1):
    """Wave vectors (4, channels, 40, ndim), and the waves (4, channels, 40, points)."""
    rng = np.random.default_rng(1)
    k = rng.normal(0, 2, (4, channels, 40, points.shape[1]))
    return k, np.cos(k @ points.T + rng.uniform(0, 7, (4, channels, 40, 1))) / 20**0.5


def dense_sum(u, points, volume, term):
    xi = points.T[:, None] - points.T[..., None]
    r = np.linalg.norm(xi, axis=0)
    weights, e = cone(r) * volume, xi / r.clip(1e-12)
    if term == "convolution":
        return u @ weights
    coupling = e[:, None] * e if term == "bond" else np.eye(u.shape[1])[..., None, None]
    coupling = coupling * weights
    return np.einsum("abxy,sby->sax", coupling, u) - np.einsum("abxy,sbx->sax", coupling, u)


def noisy(values, level, seed):
    return values + level * np.random.default_rng(seed).standard_normal(values.shape)


def error(fit):
    r = fit.radii.numpy()
    return distance(fit.kernel(r).numpy().reshape(-1, len(r))[0], cone(r), fit.rho.numpy())


SUMS = [(1, 1, "difference"), (2, 1, "difference"), (2, 2, "difference"), (2, 2, "bond")]


@pytest.mark.parametrize(("ndim", "channels", "term"), [*SUMS, (3, 3, "bond")])
def test_noise_in_u_is_found_and_exact_u_is_left_alone(ndim, channels, term):
    points, volume = mesh(ndim)
    u = waves(points, channels)[1].sum(2)
    f = dense_sum(u, points, volume, term)
    f = noisy(f, 0.02 * f.std(), 2)
    options = {"cloud": nlk.PointCloud(points, volumes=volume), "horizon": 1, "terms": term}
    assert nlk.fit_kernel(u, f, **options).noise_u == 0
    fit = nlk.fit_kernel(noisy(u, 0.1, 3), f, **options)
    assert fit.noise_u == pytest.approx(0.1, rel=0.1)
    assert error(fit) < 0.5 * error(
        quietly(nlk.fit_kernel, noisy(u, 0.1, 3), f, noise_u=0, **options)
    )


def test_strong_noise_raises_no_false_alarm_and_stays_in_the_band():
    points, volume = mesh(2)
    u = waves(points)[1].sum(2)
    f, cloud = dense_sum(u, points, volume, "difference"), nlk.PointCloud(points, volumes=volume)
    fits = [nlk.fit_kernel(noisy(u, 0.2, seed), f, cloud=cloud, horizon=1) for seed in range(3, 7)]
    r = fits[0].radii.numpy()
    assert np.mean([study.coverage(fit, r, cone(r), fit.rho.numpy()) for fit in fits]) > 0.85
    assert (
        error(quietly(nlk.fit_kernel, noisy(u, 0.2, 3), f, cloud=cloud, horizon=1, num_basis=30))
        < 0.6
    )


def test_noise_is_found_with_gaps_local_terms_and_no_horizon():
    points, volume = mesh(2)
    u = waves(points)[1].sum(2)
    f = dense_sum(u, points, volume, "difference") + 0.2 * u
    u = noisy(u, 0.08, 3)
    u[0, :, 100] = np.nan
    cloud, mask = nlk.PointCloud(points, volumes=volume), np.ones(len(points), bool)
    fit = quietly(nlk.fit_kernel, u, f, cloud=cloud, local="u", mask=mask)
    assert fit.noise_u == pytest.approx(0.08, rel=0.1)
    assert fit.local["u"] == pytest.approx(0.2, rel=0.02) and error(fit) < 0.06


def test_a_sum_that_the_basis_cannot_match_is_not_taken_for_noise():
    points, volume = mesh(2)
    u, r = waves(points)[1].sum(2), np.linalg.norm(points[:, None] - points, axis=-1)
    weights = volume * ((r < 1) + 2.0 * (r < 0.43))
    cloud = nlk.PointCloud(points, volumes=volume)
    assert nlk.fit_kernel(u, u @ weights - u * weights.sum(1), cloud=cloud, horizon=1).noise_u == 0


@pytest.mark.parametrize(
    ("ndim", "term"), [(1, "difference"), (2, "bond"), (2, "convolution"), (3, "difference")]
)
def test_an_integral_is_told_from_a_sum(ndim, term):
    points, volume = mesh(ndim)
    k, parts = waves(points)
    r, dr = gauss(np.linspace(0, 1, 5), 8)
    size = np.linalg.norm(k, axis=-1, keepdims=True)
    mean = {1: np.cos, 2: special.j0, 3: lambda z: np.sin(z) / z}[ndim](size * r)
    mass = cone(r) * (2, 2 * np.pi * r, 4 * np.pi * r**2)[ndim - 1] * dr
    if term == "bond":  # on longitudinal waves
        parts = parts * np.moveaxis(k / size, -1, 1)[:, :, 0, :, None]
        mean = (mean - special.jv(2, size * r) + 1) / 2
    u = parts.sum(2)
    f = (((mean - (term != "convolution")) @ mass)[..., None] * parts).sum(2)
    inside = ((points > 1) & (points < points.max() - 1)).all(1)
    options = {"cloud": nlk.PointCloud(points, volumes=volume), "horizon": 1, "terms": term}
    with pytest.warns(nlk.KernelWarning, match="smoother than a sum over these points"):
        nlk.fit_kernel(u, noisy(f, 0.01 * f.std(), 2), mask=inside, **options)
    summed = noisy(dense_sum(u, points, volume, term), 0.01 * f.std(), 2)
    assert "irregular" in nlk.fit_kernel(u, summed, mask=inside, **options).diagnostics.checked


def test_too_many_species_are_refused_before_any_work():
    cloud = nlk.PointCloud(np.arange(40.0), species=np.arange(40) % 17)
    with pytest.raises(ValueError, match="at most 16 species"):
        nlk.fit_kernel(np.ones(40), np.ones(40), cloud=cloud, horizon=2)
