"""`fit_solutions`, on displacements from dense matrices that are built pair by pair."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnlk as nlk

DX, HORIZON = 0.1, 0.8
X = np.arange(60) * DX
R = np.arange(1, 9) * DX


def bell(r):
    return 3 * np.exp(-((r / 0.35) ** 2))


def matrix(x, volume, material=None, kernel=bell):
    """L with free edges, for points x (points,)."""
    r = abs(x[:, None] - x)
    bonds = kernel(r) * (r > 0) * (r < HORIZON + 1e-9) * volume
    bonds = bonds if material is None else bonds * (material[:, None] + material) / 2
    return bonds - np.diag(bonds.sum(1))


def with_zeros_outside():
    return matrix(np.arange(-8, 68) * DX, DX)[8:-8, 8:-8]


def loads(samples, rng, points=60):
    return rng.standard_normal((samples, points))


def measured(u, rng, share=0.5, level=0.003):
    u = u + level * u.std() * rng.standard_normal(u.shape)
    return np.where(rng.random(u.shape) < share, u, np.nan)


def error(fit, kernel=bell, r=R):
    return np.linalg.norm(fit.kernel(r).numpy() - kernel(r)) / np.linalg.norm(kernel(r))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_sensors_give_the_kernel_its_band_and_new_solutions(rng, tmp_path):
    f = loads(9, rng)
    u = np.linalg.solve(with_zeros_outside(), f.T).T
    fit = nlk.fit_solutions(measured(u[:8], rng), f[:8], dx=DX, horizon=HORIZON)
    assert error(fit) < 0.05
    assert (abs(fit.kernel(R).numpy() - bell(R)) < 3 * fit.kernel_std(R).numpy()).all()
    assert fit.noise_u == pytest.approx(0.003 * u[:8].std(), rel=0.15)
    assert fit.residual < fit.held_out < 1.2 * fit.residual
    fit.save(tmp_path / "kernel.pt")
    again = nlk.load(tmp_path / "kernel.pt")
    assert np.linalg.norm(again.solve(f[8]).numpy() - u[8]) < 0.003 * np.linalg.norm(u[8])
    assert again.method == "solutions" and "Sound" in str(again)
    assert torch.allclose(again.layer().kernel(R)[0, 0], fit.kernel(R))


def test_the_held_out_residual_is_that_of_refits(rng):
    f = loads(3, rng)
    u = measured(np.linalg.solve(with_zeros_outside(), f.T).T, rng, share=0.3)
    options = {"dx": DX, "horizon": HORIZON, "num_basis": 5, "regularizer": "l2", "strength": 0}
    misses = [
        nlk.fit_solutions(np.delete(u, k, 0), np.delete(f, k, 0), **options).solve(f[k]).numpy()
        - u[k]
        for k in range(3)
    ]
    expected = np.sqrt(np.nansum(np.square(np.stack(misses))) / np.nansum(u**2))
    assert nlk.fit_solutions(u, f, **options).held_out == pytest.approx(expected, rel=0.02)


def test_a_free_body_may_have_moved(rng):
    f = loads(6, rng)
    f -= f.mean(1, keepdims=True)
    u = measured(f @ np.linalg.pinv(matrix(X, DX)), rng) + 50 * rng.standard_normal((6, 1))
    assert error(nlk.fit_solutions(u, f, dx=DX, horizon=HORIZON, boundary="free")) < 0.05


def test_a_cloud_with_held_values_a_material_and_a_local_term(rng):
    x, f = X + 0.03 * rng.uniform(-1, 1, 60), loads(8, rng)
    material, held, values = 1 + 0.5 * np.sin(x), (x < 0.5) | (x > 5.5), np.outer(range(8), x)
    system = matrix(x, DX, material) - 0.2 * np.eye(60)
    system[held] = np.eye(60)[held]
    u = measured(np.linalg.solve(system, np.where(held, values, f).T).T, rng, level=3e-4)
    where = {"cloud": nlk.PointCloud(x[:, None], volumes=DX), "horizon": HORIZON, "held": held}
    fit = nlk.fit_solutions(u, f, **where, values=values, material=material, local="u")
    assert error(fit) < 0.05
    assert abs(fit.local["u"] + 0.2) < 4 * fit.diagnostics.local_std["u"] < 0.01
    assert np.allclose(fit.material, material)


def test_a_plate_with_harmonics_is_fitted_and_stable(rng):
    options = {"horizon": 2.01, "ndim": 2, "terms": "bond"}
    true = nlk.NonlocalLayer(2, 2, num_basis=4, **options).double().requires_grad_(False)
    true.set_kernel(lambda r: 3 - r)
    f = torch.from_numpy(rng.standard_normal((4, 2, 10, 9)))
    u = true.solve(f, 1.0)
    fit = nlk.fit_solutions(
        measured(u.numpy(), rng), f, dx=1.0, harmonics=2, stable=True, **options
    )
    assert error(fit, lambda r: 3 - r, fit.radii.numpy()) < 0.02
    assert fit.stable and (fit.solve(f) - u).norm() < 0.003 * u.norm()


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.integers(-6, 6), st.integers(-8, 8), st.integers(-8, 8))
def test_units_change_nothing_but_the_units_of_the_kernel(length, of_u, of_f):
    rng, (length, of_u, of_f) = np.random.default_rng(1), 10.0 ** np.array([length, of_u, of_f])
    f = loads(4, rng)
    u = measured(np.linalg.solve(with_zeros_outside(), f.T).T, rng)
    plain = nlk.fit_solutions(u, f, dx=DX, horizon=HORIZON)
    scaled = nlk.fit_solutions(u * of_u, f * of_f, dx=DX * length, horizon=HORIZON * length)
    gap = scaled.kernel(R * length) * length * of_u / of_f - plain.kernel(R)
    assert (gap.abs() < 0.1 * plain.kernel_std(R)).all()


def test_mistakes_in_the_setting_are_named(rng):
    f, where = loads(6, rng), {"dx": DX, "horizon": HORIZON}
    u = measured(np.linalg.solve(with_zeros_outside(), f.T).T, rng)
    cases = [
        ("minus the load", -f, {}),
        ("not white noise", f, {"horizon": 0.2}),
        ("above noise_u", f, {"noise_u": 1e-6}),
        ("Pass those as values=", f, {"boundary": "valid", "values": 1e3 * (X > 5.85)}),
    ]
    for message, load, more in cases:
        with pytest.warns(nlk.KernelWarning) as caught:
            nlk.fit_solutions(u, load, **where | more)
        assert any(message in str(own.message) for own in caught), message


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("Nothing is observed", {"u": np.full((2, 60), np.nan)}),
        ("Give both at every point", {"u": np.ones((2, 15))}),
        ("f has NaN", {"f": np.full((2, 60), np.nan)}),
        ("any multiple of a kernel", {"f": np.zeros((2, 60))}),
        ("loads do not balance", {"boundary": "free"}),
        ("linear in u", {"local": "u^3"}),
        ("values has shape", {"values": np.ones(7)}),
        ("No two points", {"horizon": 0.01}),
        ("no option 'stabel'", {"stabel": True}),
    ],
)
def test_bad_input_is_named(message, change):
    arguments = {"u": np.ones((2, 60)), "f": np.ones((2, 60)), "dx": DX, "horizon": HORIZON}
    with pytest.raises((ValueError, TypeError), match=message):
        nlk.fit_solutions(**arguments | change)


def test_the_shared_sensors(shared):
    data, r = np.load(shared / "noisy" / "sensors.npz"), np.arange(1, 29) * 0.05
    fit = nlk.fit_solutions(data["u"], data["f"], dx=0.05, horizon=1.4)
    assert error(fit, lambda r: 4 * np.exp(-((r / 0.45) ** 2)), r) < 0.05
    gap = fit.solve(data["new_f"]).numpy() - data["new_u"]
    assert np.linalg.norm(gap) < 0.005 * np.linalg.norm(data["new_u"])


def test_a_state_based_solid_gives_its_moduli(rng):
    options = {"horizon": 2.01, "ndim": 2, "terms": "state", "boundary": "free"}
    true = nlk.NonlocalLayer(2, 2, num_basis=4, **options).double().requires_grad_(False)
    true.set_kernel(lambda r: 3 - r, poisson=0.1)
    f, held = torch.from_numpy(rng.standard_normal((3, 2, 9, 8))), np.indices((9, 8))[0] < 2
    u = measured(true.solve(f, 1.0, held=held).numpy(), rng, share=1, level=1e-3)
    mask = rng.random((9, 8)) < 0.5
    fit = nlk.fit_solutions(np.where(mask, u, 9.0), f, dx=1.0, held=held, mask=mask, **options)
    from_pairs = nlk.fit_kernel(f, true(f, 1.0), dx=1.0, noise_u=0, **options)
    assert (fit.moduli - from_pairs.moduli).norm() < 0.01 * from_pairs.moduli.norm()
