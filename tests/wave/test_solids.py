"""Bond and shear terms, clouds, and the terms that have no waves."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from torchnlk import KernelWarning, wave
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer


def solid(ndim=2, horizon=1.6, channels=None, **kernels):
    """A layer with the constant kernels, or functions of r, that are given by their terms."""
    options = {name: kernels.pop(name) for name in ("boundary", "quadrature") if name in kernels}
    options |= {"horizon": horizon, "ndim": ndim, "terms": list(kernels), "num_basis": 4}
    layer = NonlocalLayer(channels or ndim, channels or ndim, **options).double()
    for term, kernel in kernels.items():
        layer.set_kernel(kernel if callable(kernel) else lambda r, c=kernel: c + 0 * r, term=term)
    return layer.requires_grad_(False)


def matrix_of(layer, shape, where):
    size = np.prod(shape)
    return (
        layer(torch.eye(size).double().reshape(size, *shape), where).reshape(size, size).T.numpy()
    )


def scattered(count, **options):
    rng = np.random.default_rng(1)
    return PointCloud(
        count**0.5 * rng.random((count, 2)), volumes=0.5 + rng.random(count), **options
    )


@pytest.mark.parametrize(("ndim", "moment"), [(2, np.pi / 32), (3, np.pi / 37.5)])
@pytest.mark.parametrize(("bond", "shear"), [(1.0, 0.0), (0.2, 1.0)])
def test_long_waves_have_the_speeds_of_the_continuum(ndim, moment, bond, shear):
    layer = solid(ndim, 1.0, bond=bond, shear=shear, quadrature="interpolated")
    squared = {
        "longitudinal": 3 * bond + (ndim - 1) * shear,
        "transverse": bond + (ndim + 1) * shear,
    }
    squared = {name: value * moment for name, value in squared.items()}
    direction = (1, 2, 3)[:ndim]
    for branch, expected in squared.items():
        speed = wave.group_velocity(layer, 0.0, 0.4, direction=direction, branch=branch)
        assert speed**2 == pytest.approx(expected, rel=1e-4)
    rising = sorted([squared["longitudinal"]] + [squared["transverse"]] * (ndim - 1))
    found = wave.dispersion(layer, 1e-4, 0.4, direction=direction) * 1e8
    np.testing.assert_allclose(found, rising, rtol=1e-4)


@pytest.mark.parametrize(("branch", "motion"), [("longitudinal", (1, 1)), ("transverse", (1, -1))])
def test_a_polarized_wave_oscillates_at_its_branchs_frequency(branch, motion):
    layer, k = solid(bond=1.0, shear=0.1, boundary="periodic"), 2 * np.pi / 8
    u0 = np.multiply.outer(motion, np.cos(k * np.indices((8, 8)).sum(0)))
    omega = wave.dispersion(layer, k * 2**0.5, 1.0, direction=(1, 1), branch=branch).sqrt()
    run = wave.simulate(layer, u0, dx=1.0, dt=0.1, steps=40)
    np.testing.assert_allclose(
        run.u[-1], u0 * np.cos(80 * np.arcsin(0.05 * omega.item())), atol=1e-10
    )


@pytest.mark.parametrize("where", [1.0, scattered(30), scattered(350), scattered(9, cell=[3, 3])])
def test_the_step_limit_is_that_of_the_layers_matrix(where):
    layer = solid(bond=lambda r: 2 - r, shear=0.1, boundary="periodic")
    shape = (2, 4, 4) if where == 1.0 else (2, len(where))
    limit = 2 / np.linalg.eigvals(-matrix_of(layer, shape, where)).real.max() ** 0.5
    assert wave.max_stable_dt(layer, where) == pytest.approx(limit, rel=1e-5)
    wave.simulate(layer, torch.ones(shape), dx=where, dt=0.999 * limit, steps=1)
    with pytest.raises(ValueError, match="stability limit"):
        wave.simulate(layer, torch.ones(shape), dx=where, dt=1.001 * limit, steps=1)


def test_a_cloud_with_volumes_and_species_follows_the_matrix_exponential():
    cloud = scattered(12, species=["a", "b"] * 6)
    layer = NonlocalLayer(2, 2, horizon=2, ndim=2, terms="bond,shear", species=cloud.species)
    layer = layer.double().requires_grad_(False)
    matrix, (u0, v0) = matrix_of(layer, (2, 12), cloud), torch.randn(2, 2, 12).double()
    exact = expm(np.block([[0 * matrix, np.eye(24)], [matrix, 0 * matrix]])) @ np.append(u0, v0)
    run = wave.simulate(layer, u0, v0, cloud=cloud, dt=0.005, steps=200, save_every=50)
    np.testing.assert_allclose(run.u[-1].flatten(), exact[:24], atol=1e-4)
    energy = wave.energy(layer, run.u, run.v, cloud=cloud)
    np.testing.assert_allclose(energy, energy[0].expand(5), rtol=1e-4)


@pytest.mark.parametrize("count", [30, 350])
def test_a_growing_mode_of_a_cloud_is_refused(count):
    layer, cloud = solid(bond=lambda r: 1.2 - r), scattered(count)
    lowest = np.linalg.eigvals(-matrix_of(layer, (2, count), cloud)).real.min()
    with pytest.raises(ValueError, match=f"on this cloud it has a growing mode, ω² = {lowest:.3g}"):
        wave.simulate(layer, torch.ones(2, count), dx=cloud, dt=0.01, steps=1)
    with pytest.warns(KernelWarning, match="no time step is stable"):
        wave.max_stable_dt(layer, cloud=cloud)


def test_a_free_plate_that_barely_turns_runs_until_that_matters():
    layer, u0 = solid(bond=1.0, shear=-1e-6, boundary="free"), torch.ones(2, 8, 8)
    wave.simulate(layer, u0, dx=1.0, dt=0.1, steps=10)
    with pytest.raises(ValueError, match="rotation"):
        wave.simulate(layer, u0, dx=1.0, dt=0.1, steps=10**5)


@pytest.mark.parametrize("on_cloud", [False, True])
def test_a_clamp_stops_a_rotation_that_would_grow(on_cloud):
    layer, points = solid(bond=1.0, shear=-2e-3, boundary="free"), np.indices((5, 5))
    where = PointCloud(points.reshape(2, -1).T) if on_cloud else 1.0
    u0 = points.reshape(2, -1) if on_cloud else points
    with pytest.raises(ValueError, match="growing mode"):
        wave.simulate(layer, u0, dx=where, dt=0.1, steps=1)
    run = wave.simulate(layer, u0, dx=where, dt=0.5, steps=400, held=u0[0] == 0)
    assert run.u.abs().max() < 20


def test_groups_on_a_cloud_are_separate_media():
    layer, cloud = NonlocalLayer(2, 2, horizon=2, ndim=2, groups=2).double(), scattered(20)
    highest = np.linalg.eigvals(-matrix_of(layer.requires_grad_(False), (2, 20), cloud)).real.max()
    assert wave.max_stable_dt(layer, cloud) == pytest.approx(2 / highest**0.5)


def test_held_points_stay_or_follow_the_collar():
    layer, cloud = solid(bond=1.0), scattered(20)
    u0, held = torch.randn(2, 20).double(), cloud.points[:, 0] < 1.5
    options = {"cloud": cloud, "dt": 0.01, "steps": 1}
    change = wave.simulate(layer, u0, held=held, **options).u[-1] - u0
    torch.testing.assert_close(change, 5e-5 * layer(u0[None], cloud)[0] * torch.tensor(~held))
    pulled = wave.simulate(layer, u0, held=held, collar=lambda t: t, **options).u[-1]
    assert (pulled[:, held] == 0.01).all() and (pulled[:, ~held] != 0.01).all()
    with pytest.raises(ValueError, match="held="):
        wave.simulate(layer, u0, collar=0.0, **options)


def test_a_chain_of_two_atoms_has_an_acoustic_and_an_optical_branch():
    layer = NonlocalLayer(horizon=1.5, num_basis=3, degree=0).double()
    layer.set_kernel(lambda r: torch.where(r < 1, 5.0, 2.0))
    cell, k = PointCloud([0, 0.8], cell=[2.0]), np.array([0.3, 1.0, 1.5])
    root = np.sqrt(25 + 4 + 20 * np.cos(2 * k))
    squared = wave.dispersion(layer, k, cell)
    np.testing.assert_allclose(squared.detach().T, [7 - root, 7 + root], rtol=1e-6)
    speed = wave.group_velocity(layer, 0.0, cloud=cell)[0]
    assert speed.item() == pytest.approx(2 * (10 / 7 / 2) ** 0.5, rel=1e-5)
    (gradient,) = torch.autograd.grad(squared.sum(), layer.weight)
    torch.testing.assert_close((gradient * layer.weight).sum(), squared.sum())  # homogeneity


@pytest.mark.parametrize("branch", ["longitudinal", "transverse"])
def test_a_supercell_unfolds_to_the_branches_of_its_lattice(branch):
    layer, k = solid(bond=1.0, shear=0.2), np.array([0.1, 1.3, 2.9])
    cell = PointCloud(np.indices((3, 2)).reshape(2, -1).T, cell=[3, 2])
    ours, grid = (
        wave.dispersion(layer, k, at, direction=(3, 1), branch=branch) for at in (cell, 1)
    )
    torch.testing.assert_close(ours, grid)


def test_a_convolution_gives_waves_a_lowest_frequency():
    layer = solid(1, 1.0, difference=1.0, convolution=-0.1, boundary="periodic")
    assert wave.dispersion(layer, 0.0, 1.0) == pytest.approx(0.3)
    run = wave.simulate(layer, np.ones(6), dx=1.0, dt=0.01, steps=100)
    np.testing.assert_allclose(run.u[-1], np.cos(0.3**0.5), rtol=1e-5)
    with pytest.raises(ValueError, match="ω² = -0.3 at wavenumber k = 0"):
        wave.simulate(
            solid(1, 1.0, difference=1.0, convolution=0.1), np.ones(6), dx=1, dt=0.1, steps=1
        )


def test_drift_has_a_complex_dispersion():
    k = np.array([0.5, 2.0])
    squared = wave.dispersion(solid(1, 1.0, difference=1.0, drift=0.3), k, 1.0)
    np.testing.assert_allclose(squared, 2 - 2 * np.cos(k) - 0.6j * np.sin(k))


def test_a_function_runs_with_a_warning():
    layer = NonlocalLayer(horizon=1.0, terms=[lambda x, y, xi: (y - x) ** 3]).double()
    with pytest.warns(KernelWarning, match="not checked"):
        run = wave.simulate(layer, np.arange(5.0), dx=1.0, dt=0.1, steps=1)
    torch.testing.assert_close(run.u[1] - run.u[0], 0.005 * layer(run.u[:1, None], 1.0)[0, 0])


def run_once(layer, u0=(1.0,) * 9, **where):
    return wave.simulate(layer, u0, dt=0.1, steps=1, **where)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run_once(solid(1, drift=1.0), dx=1), "no meaning.*fit.forecast"),
        (lambda: run_once(solid(1, mean_field=1.0), dx=1), "no meaning.*fit.forecast"),
        (lambda: wave.max_stable_dt(solid(1, drift=1.0), 1), "no meaning"),
        (lambda: wave.group_velocity(solid(1, drift=1.0), 1, 1), "no meaning"),
        (lambda: wave.energy(solid(1, drift=1.0), np.ones(9), 0, 1), "no meaning"),
        (lambda: wave.dispersion(solid(1, mean_field=1.0), 1, 1), "nonlinear"),
        (lambda: wave.dispersion(solid(bond=1.0), 1, scattered(9)), "without a cell"),
        (lambda: wave.dispersion(solid(difference=1.0), 1, 1, branch="transverse"), "vector"),
        (lambda: wave.dispersion(solid(1, bond=1.0), 1, 1, branch="transverse"), "1-D"),
        (lambda: run_once(solid(bond=1.0)), "either dx"),
        (lambda: run_once(solid(bond=1.0), np.ones((9, 2)), dx=scattered(9)), "points last"),
        (lambda: run_once(solid(1, bond=1.0), dx=1, held=[0, 1]), "True or False"),
    ],
)
def test_what_has_no_meaning_says_so(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("boundary", ["periodic", "free"])
def test_a_state_beyond_the_excited_wavenumbers_gets_a_warning(boundary):
    layer, x = solid(1, 0.3, difference=1.0, boundary=boundary), np.pi * (np.arange(60) + 0.5) / 30
    layer.excited = (2.0, 5.0)
    run_once(layer, 9 + np.cos(x) + np.cos(4 * x) + 0.2 * np.cos(9 * x), dx=np.pi / 30)
    with pytest.warns(KernelWarning, match="20% of u0's energy lies outside"):
        run_once(layer, np.cos(4 * x) + 0.5 * np.cos(9 * x), dx=np.pi / 30)
    with pytest.warns(KernelWarning, match="100% of v0's"):
        run_once(layer, 0 * x, v0=np.cos(9 * x), dx=np.pi / 30)
