"""Long waves, dispersion and masses, each against another path."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import torchnlk as nlk
from tests.nn.dense import lattice
from tests.operator.test_symbol import operator_of
from torchnlk import PointCloud, wave
from torchnlk.diagnostics.branches import branches
from torchnlk.operator.spectral.dispersion import acoustic_branches

pytestmark = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def chain(cells, length=1.0, periodic=True, **options):
    """Bonds of 0.4 and 0.6 in turn."""
    x = length * (np.arange(cells)[:, None] + [0, 0.4]).ravel()
    return PointCloud(x, cell=[length * cells] if periodic else None, **options)


def springs(length=1.0, stiffness=1.0):
    layer = nlk.NonlocalLayer(horizon=0.9 * length, num_basis=2, degree=0).double()
    layer.set_kernel(lambda r: stiffness * torch.where(r < 0.45 * length, 5.0, 1.0).double())
    return layer.requires_grad_(False)


def fitted(layer, where, shape, noise=1e-3, seed=0, **options):
    rng = np.random.default_rng(seed)
    u = torch.tensor(rng.standard_normal((6, layer.in_channels, *shape)))
    f = layer(u, where).detach()
    f = f + noise * f.std() * torch.tensor(rng.standard_normal(f.shape))
    place = {"cloud": where} if isinstance(where, PointCloud) else {"dx": where, "ndim": layer.ndim}
    return nlk.fit_kernel(u, f, terms=layer.terms, **{"horizon": layer.horizon} | place | options)


def test_the_springs_of_a_chain_act_in_series_on_every_path():
    fit, k = fitted(springs(), chain(8), (16,), 1e-5), np.array([1e-2, 1.0, 2.5])
    series = 2 / (1 / 5 + 1) * 0.5**2
    assert abs(fit.moduli.item() - series) < 3 * fit.moduli_std.item() < 1e-3
    assert fit.wave_speeds == pytest.approx({"speed": series**0.5}, rel=1e-4)
    (branch,) = branches(fit.operator(), fit.solution, k)
    np.testing.assert_allclose(branch.value, wave.dispersion(springs(), k, chain(1))[:, 0], 1e-4)
    assert branch.value[0] == pytest.approx(series * k[0] ** 2, rel=1e-4)


@pytest.mark.parametrize(("length", "stiffness"), [(1e-10, 1e30), (1e8, 1e-25), (1, 1e-20)])
def test_the_relaxed_limit_has_no_units(length, stiffness):
    rng = np.random.default_rng(0)
    gaps = rng.choice([0.44, 0.6], 40)
    cloud = PointCloud(length * gaps.cumsum(), cell=[length * gaps.sum()])
    layer = replace(springs(length, stiffness).operator(cloud))
    layer = replace(layer, basis=replace(layer.basis, horizon=0.87 * length))
    layer = replace(layer, basis=replace(layer.basis, grading=0.8))
    series = gaps.mean() ** 2 / np.where(gaps < 0.5, 1 / 5, 1).mean()
    assert layer.long_waves().moduli.item() == pytest.approx(series * length**2 * stiffness)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_long_chain_has_the_limit_of_its_cell(periodic, monkeypatch):
    monkeypatch.setattr("torchnlk.operator.spectral.bulk._POINTS", 200)
    found = springs().operator(chain(500, periodic=periodic)).long_waves()
    assert found.moduli.item() == pytest.approx(5 / 12, rel=0.01)


@pytest.mark.parametrize(("terms", "channels"), [("difference,drift", 1), ("bond", 2)])
def test_the_moduli_are_the_second_moments_as_a_grid_a_cell_and_a_body(terms, channels):
    operator = operator_of(terms, 2, channels, harmonics=2)
    weights, spacing = operator.symbol.weights[0].numpy(), operator.geometry.spacing
    xi = lattice((5, 5), spacing) - 2 * np.array(spacing)
    if channels == 1:
        expected = xi.T * weights.ravel() @ xi / 2
    else:
        x, y = xi.T / np.linalg.norm(xi, axis=1).clip(1e-9) ** 0.5
        strains = np.stack([x * x, y * y, x * y])
        expected = strains * np.trace(weights).ravel() @ strains.T / 2
    cell = PointCloud(lattice((3, 2), spacing), volumes=0.9, cell=[3, 1.8])
    ring = lattice((30, 30), spacing)
    ring = PointCloud(ring[np.linalg.norm(ring - ring.mean(0), axis=1) > 4], volumes=0.9)
    small = PointCloud(lattice((7, 7), spacing), volumes=0.9)
    for geometry in (operator.geometry, cell, ring, small):
        found = replace(operator, geometry=geometry).long_waves()
        np.testing.assert_allclose(found.moduli, expected, atol=1e-9)
    assert replace(operator, geometry=PointCloud(lattice((20, 3), spacing))).long_waves() is None


def honeycomb(masses=None):
    cell = np.array([[3**0.5, 0], [3**0.5 / 2, 1.5]])
    return PointCloud([[0, 0], [0, 1]], cell=cell, masses=masses)


def test_relaxed_moduli_speeds_and_branches_agree_with_the_dynamical_matrix():
    operator = operator_of("bond,shear", 2, 2, [[[3, 1, 0.1], [0.5, 0.2, 0]]])
    operator, along = replace(operator, geometry=honeycomb([1, 3])), np.array([0.6, 0.8])
    k, waves = torch.tensor([1e-3, 0.5]).double(), operator.long_waves()
    found = acoustic_branches(operator, k.numpy(), along)
    for label, value, slopes in found:
        varied = replace(operator, coefficients=operator.coefficients.clone().requires_grad_())
        exact = varied.dispersion(k, torch.tensor(along).expand(2, 2), label)[:, 0]
        np.testing.assert_allclose(value, exact.detach(), rtol=1e-6)
        torch.testing.assert_close(
            slopes([1])[0], torch.autograd.grad(exact[1], varied.coefficients)[0]
        )
        assert waves.speeds(along[None])[label] ** 2 == pytest.approx(value[0] * 1e6, rel=1e-5)
    assert waves.moduli[0, 0] == pytest.approx(2 * found[0].value[0] * 1e6, rel=1e-5)
    change = 1e-6 * torch.randn_like(operator.coefficients)
    moved = replace(operator, coefficients=operator.coefficients + change).long_waves().moduli
    np.testing.assert_allclose(
        torch.tensordot(waves.slopes, change, 3), moved - waves.moduli, atol=1e-9
    )


@pytest.mark.parametrize(("ndim", "poisson"), [(2, 1 / 3), (3, 1 / 4)])
def test_bonds_have_the_poisson_ratio_of_their_dimension(ndim, poisson):
    options = {"horizon": 1.5, "ndim": ndim, "boundary": "periodic", "quadrature": "interpolated"}
    layer = nlk.NonlocalLayer(ndim, ndim, terms="bond", **options).double()
    layer.set_kernel(lambda r: 1 + 0 * r)
    limit = fitted(layer, 1.0, (10,) * ndim, **options).limit
    shear = {2: np.pi / 32, 3: np.pi / 37.5}[ndim] * 1.5 ** (ndim + 2)
    assert limit.isotropic and limit.anisotropy < 1e-3
    found = {name: value for name, (value, _) in limit.constants.items()}
    expected = {"E": 2 * shear * (1 + poisson), "nu": poisson, "shear": shear}
    assert found == pytest.approx(expected | {"bulk": shear * (1 + 2 / ndim)}, rel=2e-3)


def test_the_band_of_the_moduli_is_their_scatter_over_draws():
    layer = nlk.NonlocalLayer(horizon=4.0, boundary="periodic").double()
    layer.set_kernel(lambda r: torch.exp(-r / 2))
    truth = layer.operator(1.0).long_waves().moduli.item()
    options = {"boundary": "periodic", "noise_u": 0}
    fits = [fitted(layer, 1.0, (50,), 0.05, seed, **options) for seed in range(12)]
    scores = [(fit.moduli.item() - truth) / fit.moduli_std.item() for fit in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_no_speed_is_given_where_the_data_has_no_long_waves():
    layer, x = nlk.NonlocalLayer(horizon=1.0, boundary="periodic").double(), np.arange(126) / 20
    for lowest, seen in ((1, True), (8, False)):
        u = torch.tensor(np.sin(np.outer(range(lowest, 20), x * 2 * np.pi / 6.3)))[:, None]
        fit = nlk.fit_kernel(
            u, layer(u, 0.05).detach(), dx=0.05, ndim=1, horizon=1.0, boundary="periodic"
        )
        assert fit.limit.seen == seen and fit.moduli is not None and (seen or not fit.wave_speeds)
    assert not fitted(springs(), chain(1), (2,)).wave_speeds  # the data shows only 5 + 1


def test_masses_divide_the_forces_on_every_path():
    layer, cloud, k = springs(), chain(1, masses=[1.0, 3.0]), np.array([0.0, 1.0, 3.0])
    root = np.sqrt(16 - (10 - 10 * np.cos(k)) / 3)
    np.testing.assert_allclose(wave.dispersion(layer, k, cloud).T, [4 - root, 4 + root], atol=1e-12)
    assert wave.max_stable_dt(layer, cloud) == pytest.approx(2 / 8**0.5)
    cloud, u0 = chain(3, masses=np.arange(1.0, 7)), np.random.default_rng(0).standard_normal(6)
    matrix = layer.operator(cloud).matrix((6,)).toarray() / cloud.masses[:, None]
    exact = expm(np.block([[0 * matrix, np.eye(6)], [matrix, 0 * matrix]]))[:6, :6] @ u0
    run = wave.simulate(layer, u0, cloud=cloud, dt=0.005, steps=200)
    np.testing.assert_allclose(run.u[-1], exact, atol=1e-4)
    np.testing.assert_allclose(
        fitted(layer, cloud, (6,), 1e-7).forecast(u0, [0, 1])[1], exact, atol=1e-4
    )
    energy = wave.energy(layer, run.u, run.v, cloud)
    np.testing.assert_allclose(energy, energy[0].item(), rtol=1e-4)


def test_rock_salts_optical_branch(shared):
    data = np.load(shared / "real/nacl.npz")
    masses = np.where(data["species"] == 11, 22.99, 35.45)
    cloud = PointCloud(data["points"], cell=data["cell"], species=data["species"], masses=masses)
    u, f = (data[name].transpose(0, 2, 1) for name in "uf")
    fit = nlk.fit_kernel(u, f, cloud=cloud, horizon=9.9, terms="bond,shear")
    first = [np.flatnonzero(data["species"] == name)[0] for name in (11, 17)]
    cell = (1 - np.eye(3)) * data["cell"][0, 0] / 4
    pair = PointCloud(data["points"][first], cell=cell, species=[11, 17], masses=masses[first])
    squared = wave.dispersion(fit.layer(), 0.0, pair)[-1].item()
    assert 15.633 * squared**0.5 == pytest.approx(4.6, abs=0.1)  # THz, from eV / Å² / u


def test_a_lattice_in_single_precision_keeps_the_bonds_on_its_horizon():
    points, layer = lattice((40, 40), (0.1, 0.1)), nlk.NonlocalLayer(horizon=0.3, ndim=2)
    single, double = (
        layer.operator(PointCloud(points.astype(kind))).matrix((1600,)) for kind in ("f4", "f8")
    )
    assert single.nnz == double.nnz


@settings(max_examples=12)
@given(
    st.integers(0, 1000),
    st.sampled_from([("difference", 1), ("bond,shear", 2)]),
    st.booleans(),
    st.sampled_from([1e-9, 1e6]),
    st.sampled_from([1e-20, 1e15]),
)
def test_units_and_the_order_of_the_points_change_only_the_units(seed, model, wraps, length, time):
    rng = np.random.default_rng(seed)
    points = lattice((8, 8), (1.0, 1.0)) + 0.3 * rng.random((64, 2))
    volumes, masses = 0.5 + rng.random((2, 64))
    operator = operator_of(model[0], 2, model[1])
    kernels = torch.tensor(rng.normal(1, 0.7, operator.coefficients.shape))

    def answers(order, length, time):
        each = {"volumes": volumes[order] * length**2, "masses": masses[order]}
        cloud = PointCloud(length * points[order], cell=[8 * length] * 2 if wraps else None, **each)
        basis = replace(operator.basis, horizon=2.3 * length)
        own = replace(
            operator, geometry=cloud, basis=basis, coefficients=kernels / (length * time) ** 2
        )
        found = own.stability(2, duration=np.inf, dt=np.inf)
        moduli = own.long_waves().moduli * (time / length) ** 2
        return [found.growth_rate * time, found.highest[1] * time**2, *moduli.ravel()]

    expected = answers(np.arange(64), 1.0, 1.0)
    assert answers(rng.permutation(64), length, time) == pytest.approx(expected, rel=1e-5, abs=1e-6)
