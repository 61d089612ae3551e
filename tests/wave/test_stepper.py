import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.multiprocessing.reductions import StorageWeakRef

from torchnlk import KernelWarning, wave
from torchnlk.nn.layer import NonlocalLayer

BOUNDARIES = ["zeros", "free", "periodic", "valid"]


def medium(boundary, ndim=1, horizon=0.3, channels=1, dtype=torch.float64, **options):
    layer = NonlocalLayer(
        channels, channels, horizon=horizon, ndim=ndim, boundary=boundary, dtype=dtype, **options
    )
    coupling = (torch.eye(channels, layer.weight.shape[1]) + 0.5)[..., None] * 10 / horizon**ndim
    layer.set_kernel(lambda r: coupling * (1 - r / horizon))
    return layer.requires_grad_(False)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_a_plane_wave_moves_at_its_discrete_frequency(ndim):
    layer, dx, dt = medium("periodic", ndim, quadrature="riemann"), (0.1, 0.125, 0.2)[:ndim], 0.05
    grid = np.array((10, 8, 5)[:ndim])
    vector = 2 * np.pi * np.array([1, 2, 1][:ndim]) / (grid * dx)
    phase = torch.tensor(np.moveaxis(np.indices(grid), 0, -1) @ (vector * dx))
    omega = wave.dispersion(layer, np.linalg.norm(vector), dx, direction=vector).sqrt()
    turn = 2 * torch.asin(omega * dt / 2)
    v0 = turn.sin() / dt * phase.sin()
    run = wave.simulate(layer, phase.cos(), v0, dx=dx, dt=dt, steps=50, save_every=20)
    np.testing.assert_allclose(run.t, [0, 1, 2, 2.5])
    for frame, step in enumerate([0, 20, 40, 50]):
        torch.testing.assert_close(run.u[frame], (phase - step * turn).cos(), atol=1e-11, rtol=0)
        torch.testing.assert_close(run.v[frame], turn.sin() / dt * (phase - step * turn).sin())


@pytest.mark.parametrize("boundary", ["zeros", "free", "periodic"])
@pytest.mark.parametrize(("groups", "horizon"), [(1, 0.3), (2, 0.3), (2, 1.7)])
def test_channels_converge_to_the_matrix_exponential_at_second_order(boundary, groups, horizon):
    layer = medium(boundary, channels=2, groups=groups, horizon=horizon)
    matrix = layer(torch.eye(24).double().reshape(24, 2, 12), 0.1).reshape(24, 24).T.numpy()
    flow = expm(np.block([[0 * matrix, np.eye(24)], [matrix, 0 * matrix]]))
    u0, v0 = np.random.default_rng(0).standard_normal((2, 3, 2, 12))
    exact = np.concatenate([u0, v0], 1).reshape(3, 48) @ flow.T
    runs = [wave.simulate(layer, u0, v0, dx=0.1, dt=1 / n, steps=n) for n in (40, 80)]
    coarse, fine = (torch.cat([r.u[-1], r.v[-1]], 1).flatten(1).numpy() - exact for r in runs)
    assert np.linalg.norm(coarse) / np.linalg.norm(fine) == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_manufactured_solution_with_a_force_and_a_moving_collar(boundary):
    layer, x = medium(boundary, quadrature="interpolated"), 0.05 * torch.arange(40).double()
    second_moment = 2 * 15 / 0.3 * 0.3**3 / 12  # ∫ φ(|r|) r² dr, which L gives for x²

    def exact(t):
        return x**2 * math.cos(2 * t)

    def force(t):
        return -(4 * x**2 + second_moment) * math.cos(2 * t)

    errors = []
    for n in (20, 40):
        run = wave.simulate(layer, exact(0), dx=0.05, dt=1 / n, steps=n, force=force, collar=exact)
        errors.append((run.u[-1] - exact(1)).abs().max())
    assert errors[1] < 2e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("channels", [1, 2])
def test_with_a_valid_boundary_only_the_interior_moves(channels):
    layer, u0 = medium("valid", 2, channels=channels), torch.randn(3, channels, 11, 13).double()
    change = wave.simulate(layer, u0, 1.0, dx=(0.1, 0.15), dt=0.01, steps=1).u[-1] - u0
    inside = 0.01 + 0.01**2 / 2 * layer(u0, (0.1, 0.15))
    torch.testing.assert_close(change, torch.nn.functional.pad(inside, (2, 2, 3, 3)))


def test_a_constant_stays_constant_over_a_long_float32_run():
    layer = medium("periodic", dtype=torch.float32)
    run = wave.simulate(layer, torch.ones(32), dx=0.01, dt=0.3, steps=5000, save_every=5000)
    torch.testing.assert_close(run.u[-1], torch.ones(32))


def test_tables_and_constants_act_like_functions_of_time():
    layer, u0 = medium("valid"), torch.randn(2, 1, 20).double()
    table = torch.randn(6, 20).double()

    def run(load, **other):
        loads = {"force": load, "collar": load} | other
        return wave.simulate(layer, u0, 0, dx=0.1, dt=0.1, steps=5, **loads).u

    expected = run(lambda t: table[round(t / 0.1)])
    assert torch.equal(run(table.numpy()), expected)
    assert torch.equal(run(table[:, None, None], force=table[:5]), expected)
    assert torch.equal(run(table[0]), run(lambda t: table[0].numpy()))
    (m,) = layer.reach(0.1)
    assert torch.equal(expected[:, 0, 0, :m], table[:, :m])
    assert torch.equal(run(None)[-1, ..., -m:], u0[..., -m:])


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("ndim", [1, 2])
def test_energy_stays_within_dt_squared_without_drift(boundary, ndim):
    layer, u0 = medium(boundary, ndim), torch.randn(2, 1, *[12] * ndim)
    swings = []
    for dt in (0.04, 0.02):
        run = wave.simulate(layer, u0, dx=0.1, dt=dt, steps=500, save_every=7)
        energy = wave.energy(layer, run.u, run.v, 0.1)
        assert energy.shape == (73, 2)
        swings.append((energy / energy[0] - 1).abs().max())
    assert swings[1] < 0.003
    assert swings[0] / swings[1] == pytest.approx(4, rel=0.2)


def test_the_energy_of_a_plane_wave():
    layer, x = medium("periodic"), 0.1 * torch.arange(20).double()
    expected = (wave.dispersion(layer, math.pi, 0.1) / 2 + 3**2) * 2.0 / 2
    torch.testing.assert_close(wave.energy(layer, torch.cos(math.pi * x), 3, 0.1), expected)


def test_gradients_reach_the_kernel_the_state_and_the_loads():
    layer = medium("valid", num_basis=3, quadrature="riemann", horizon=0.2)
    weight = layer.weight.detach().clone()
    del layer.weight

    def final(weight, u0, v0, force, collar):
        layer.weight = weight
        run = wave.simulate(layer, u0, v0, dx=0.1, dt=0.1, steps=3, force=force, collar=collar)
        return run.u[-1], run.v[-1]

    inputs = [weight, *torch.randn(3, 7).double(), torch.randn(4, 7).double()]
    assert torch.autograd.gradcheck(final, [x.requires_grad_() for x in inputs], fast_mode=True)
    forward, reverse = (of(final)(*inputs) for of in (torch.func.jacfwd, torch.func.jacrev))
    torch.testing.assert_close(forward, reverse)


def test_unsaved_steps_are_freed():
    forces, alive = [], []

    def force(t):
        alive.append(sum(not storage.expired() for storage in forces))
        g = torch.ones(20).double()
        forces.append(StorageWeakRef(g.untyped_storage()))
        return g

    layer = medium("zeros").requires_grad_()
    with torch.no_grad():
        run = wave.simulate(
            layer, np.ones(20), dx=0.1, dt=0.1, steps=50, force=force, save_every=50
        )
    assert max(alive) <= 1 and run.u.shape == (2, 20) and not run.u.requires_grad


def test_float32_stays_float32_and_follows_float64():
    u0 = torch.randn(1, 1, 30)
    single, double = (
        wave.simulate(medium("free", dtype=dtype), u0, dx=0.1, dt=0.1, steps=100).u
        for dtype in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(single, double.float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layer": torch.nn.Identity()}, "fit.layer"),
        ({"layer": NonlocalLayer(1, 2, horizon=0.3)}, "1 channels to 2"),
        ({"layer": medium("zeros", channels=2)}, r"takes \(batch, 2"),
        ({"u0": np.ones((2, 3, 20))}, r"takes \(batch, 1"),
        ({"u0": np.ones((2, 1, 20, 20))}, "with 1 grid axes"),
        ({"u0": np.full(20, np.nan)}, "u0 holds NaN"),
        ({"u0": np.ones(5), "collar": 0.0}, "no interior points"),
        ({"v0": np.ones(19)}, "v0 has shape"),
        ({"force": np.ones((3, 20))}, "6 of those"),
        ({"collar": lambda t: np.ones(4)}, r"collar\(t\) has shape"),
        ({"steps": 2.5}, "steps"),
        ({"save_every": 0}, "save_every"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"layer": medium("zeros"), "u0": np.ones(20), "dx": 0.1, "dt": 0.1, "steps": 5}
    with pytest.raises((ValueError, TypeError), match=message):
        wave.simulate(**arguments | change)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_everything_stays_on_the_layers_device(boundary, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    layer, u0 = medium(boundary).to(device), np.ones(20)
    run = wave.simulate(layer, u0, dx=0.1, dt=0.1, steps=2, force=lambda t: u0)
    results = run.u, wave.energy(layer, run.u, run.v, 0.1), wave.group_velocity(layer, u0, 0.1)
    assert {result.device.type for result in results} == {device}


def test_a_force_that_turns_nan_gives_a_warning():
    with pytest.warns(KernelWarning, match="NaN"):
        wave.simulate(medium("zeros"), np.ones(9), dx=0.1, dt=0.1, steps=2, force=lambda t: np.nan)
