"""Frames through the time stepper, and bodies with masses, a material or a direction."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torchnlk as nlk
from experiments.noise import rollout
from tests import pinned
from tests.fitting.quiet import quietly

R = 0.2 * np.arange(1, 6)


def evolved(matrix, order, t, runs=2, noise=0.0):
    """(times, runs, size), by the matrix exponential, from a rough state at rest."""
    rng, size = np.random.default_rng(0), len(matrix)
    state = np.c_[rng.standard_normal((runs, size)), np.zeros((runs, (order - 1) * size))]
    if order == 2:
        matrix = np.block([[0 * matrix, np.eye(size)], [matrix, 0 * matrix]])
    step, u = expm(t[1] * matrix).T, []
    for _ in t:
        u.append(state[:, :size])
        state = state @ step
    return np.array(u) + noise * rng.standard_normal((len(t), runs, size))


def ring(scale=1):
    return pinned.matrix(pinned.lattice((40,), 0.2), 0.2, period=8, scale=scale)


def error(fit):
    return np.linalg.norm(fit.kernel(R).numpy() - pinned.bell(R)) / np.linalg.norm(pinned.bell(R))


def test_few_frames_of_growth_and_dispersal_take_the_rollout(tmp_path):
    medium, t, u = rollout.record("cosine", 0, points=48, runs=2, frames=4, dx=0.1, noise=0.01)
    given = {"t": t, "dx": 0.1, "horizon": 1.4, "boundary": "periodic", "local": "u,u^2"}
    nlk.fit_trajectories(u, **given).save(tmp_path / "kernel.pt")
    fit, weak = (
        nlk.load(tmp_path / "kernel.pt"),
        quietly(nlk.fit_trajectories, u, **given, method="weak"),
    )
    assert (fit.method, fit.order) == ("rollout", 1) and "time stepper" in str(fit)
    assert medium.error(fit.kernel) < min(0.05, medium.error(weak.kernel) / 2)
    assert fit.local == pytest.approx({"u": 1, "u^2": -1}, rel=0.01)
    assert fit.noise_u == pytest.approx(0.01 * u.std(), rel=0.2)


def test_fixed_sensors():
    t = np.linspace(0, 2, 10)
    u = evolved(ring(), 1, t, runs=4, noise=0.001)
    u[..., np.arange(40) % 5 == 0] = np.nan
    fit = nlk.fit_trajectories(u, t=t, dx=0.2, horizon=1, boundary="periodic")
    assert fit.method == "rollout" and error(fit) < 0.02


@pytest.mark.parametrize("method", ["weak", "rollout"])
def test_masses_divide_the_forces(method):
    masses, t = 1.0 + 2 * (np.arange(40) % 3 == 0), np.linspace(0, 2, 14)
    u = evolved(ring() / masses[:, None], 2, t)
    cloud = nlk.PointCloud(pinned.lattice((40,), 0.2), volumes=0.2, cell=[8], masses=masses)
    fit = nlk.fit_trajectories(u, t=t, cloud=cloud, horizon=1, method=method)
    assert fit.order == 2 and error(fit) < 0.01


@pytest.mark.parametrize("method", ["weak", "rollout"])
def test_each_run_may_have_its_own_material(method):
    materials, t = np.random.default_rng(1).uniform(0.5, 2, (2, 40)), np.linspace(0, 1, 14)
    u = np.hstack([evolved(ring((a + a[:, None]) / 2), 1, t, runs=1) for a in materials])
    given = {"dx": 0.2, "horizon": 1, "boundary": "periodic", "method": method}
    fit = nlk.fit_trajectories(u, t=t, material=materials, **given)
    assert error(fit) < 2e-3 and np.allclose(fit.material, materials)


def test_harmonics_find_a_direction():
    points, t = pinned.lattice((14, 14), 0.3), np.linspace(0, 1, 16)
    xi = (points - points[:, None] + 2.1) % 4.2 - 2.1
    scale = 1 + 0.5 * np.cos(2 * np.arctan2(xi[..., 1], xi[..., 0]))
    u = evolved(pinned.matrix(points, 0.09, period=4.2, scale=scale), 1, t).reshape(16, 2, 14, 14)
    fit = nlk.fit_trajectories(u, t=t, dx=(0.3, 0.3), horizon=1, boundary="periodic", harmonics=2)
    along = [float(fit.kernel(0.3, direction=e)) for e in ([1, 0], [0, 1])]
    assert along == pytest.approx(pinned.bell(0.3) * np.array([1.5, 0.5]), rel=0.01)


@pytest.mark.parametrize("method", ["weak", "rollout"])
def test_a_state_based_solid(method):
    solid = nlk.NonlocalLayer(
        2, 2, horizon=2.01, ndim=2, terms="state", boundary="free", dtype=torch.float64
    )
    solid.set_kernel(lambda r: torch.exp(-r), poisson=0.2)
    matrix, t = solid.operator(1.0).matrix((7, 7)).toarray(), np.linspace(0, 2, 13)
    u = evolved(matrix, 2, t).reshape(13, 2, 2, 7, 7)
    given = {"dx": (1, 1), "horizon": 2.01, "boundary": "free", "method": method}
    fit = quietly(nlk.fit_trajectories, u, t=t, terms="state", **given)
    assert np.allclose(fit.predict(u[0]).flatten(1), u[0].reshape(2, -1) @ matrix.T, atol=0.01)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="'weak', 'rollout'"):
        nlk.fit_trajectories(np.eye(9), dt=1, dx=1, method="shooting")
