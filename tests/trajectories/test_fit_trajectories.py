"""`fit_trajectories` on frames from exact evolution, SciPy's integrators and other simulators."""

import h5py
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchnlk as nlk
from experiments.noise import trajectories as noise_study
from experiments.noise.evolution import SCORING, Medium
from torchnlk.fitting.fit_trajectories import fit_recordings
from torchnlk.geometry.grid import Grid
from torchnlk.trajectories.recording import Recording

MEDIUM = Medium(SCORING["cosine"], dx=0.1)
GIVEN = {"dx": 0.1, "horizon": 1.4}
T = {2: np.linspace(0, 8, 120), 1: np.linspace(0, 2, 120)}
# The checks of the model have their own tests.
lenient = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def frames(order, t=None, noise=0.0, runs=3):
    rng = np.random.default_rng(1)
    u = MEDIUM.frames(T[order] if t is None else t, order, runs, 400, rng)
    return u + noise * rng.standard_normal(u.shape)


def ring(points=96):
    """The matrix of the operator on a periodic line, and a smooth state."""
    apart = np.abs(np.arange(points)[:, None] - np.arange(points))
    weights = 0.1 * MEDIUM.kernel(0.1 * np.minimum(apart, points - apart))
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(points))
    state = np.fft.irfft(spectrum / (1 + np.arange(len(spectrum)) / 4))
    return weights - np.diag(weights.sum(1)), state / state.std()


def integrate(change, start, t):
    return solve_ivp(change, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T


@pytest.mark.parametrize(
    ("order", "noise", "most"), [(2, 0, 2e-3), (2, 0.05, 0.03), (1, 0.01, 0.04)]
)
def test_it_finds_the_order_the_noise_and_the_kernel(order, noise, most):
    fit = nlk.fit_trajectories(frames(order, noise=noise), t=T[order], **GIVEN)
    assert fit.order == order and fit.noise_u == pytest.approx(noise, rel=0.03)
    assert MEDIUM.error(fit.kernel) < most


@pytest.mark.parametrize(
    ("order", "t"),
    [
        (2, np.arange(30) * 2 * np.pi / MEDIUM.fastest**0.5 / 3.05),
        (2, np.sort(np.random.default_rng(0).uniform(0, 20, 50))),
        (2, np.r_[T[2][:60], 500 + T[2][:60]]),
        (1, np.geomspace(0.01, 20, 30)),
        (1, np.linspace(0, 1, 5)),
    ],
    ids=["three a period", "random", "pause", "logarithmic", "five"],
)
def test_coarse_and_uneven_times(order, t):
    fit = nlk.fit_trajectories(frames(order, t), t=t, **GIVEN)
    assert fit.order == order and MEDIUM.error(fit.kernel) < 5e-3


@lenient
@pytest.mark.parametrize(
    ("order", "t", "given", "message"),
    [
        (2, np.arange(30) * 2 * np.pi / MEDIUM.fastest**0.5 / 2.3, None, "too far apart"),
        (2, T[2], 1, "Pass order=2"),
        (1, T[1], 2, "Pass order=1"),
    ],
)
def test_doubts_about_time(order, t, given, message):
    with pytest.warns(nlk.KernelWarning, match=message):
        fit = nlk.fit_trajectories(frames(order, t, 0.01), t=t, order=given, method="weak", **GIVEN)
    assert any(message in warning for warning in fit.warnings)


@lenient
@pytest.mark.parametrize("count", [5, 12])
def test_a_few_exact_frames_of_a_wave_from_rest(count):
    (matrix, start), t = ring(), 0.05 * np.arange(count)
    u = integrate(lambda _, s: np.r_[s[96:], matrix @ s[:96]], np.r_[start, 0 * start], t)[:, :96]
    fit = nlk.fit_trajectories(u, t=t, boundary="periodic", **GIVEN)
    assert fit.order == 2 and MEDIUM.error(fit.kernel) < 5e-3
    assert fit.noise_u <= (1e-4 if count == 5 else 0)  # five frames give only a bound


@lenient
def test_doubts_about_the_noise():
    with pytest.warns(nlk.KernelWarning, match="the frames show noise of deviation 0.0"):
        nlk.fit_trajectories(frames(2, noise=0.02), t=T[2], noise_u=0.1, **GIVEN)
    noise = frames(2, noise=0.03) - frames(2)
    with pytest.warns(nlk.KernelWarning, match="from frame to frame"):
        nlk.fit_trajectories(frames(2) + noise + 0.3 * np.roll(noise, 1, 0), t=T[2], **GIVEN)


@lenient
def test_forcing_damping_and_a_cubic_spring():
    (matrix, start), t = ring(), np.linspace(0, 10, 200)

    def force(t):
        return np.sin(2 * t) * np.roll(start, 30)

    def change(t, state, cubic):
        u, v = np.split(state, 2)
        return np.r_[v, matrix @ u - 0.2 * v + cubic * u**3 + force(t)]

    g, options = force(t[:, None]), {"t": t, "boundary": "periodic", **GIVEN}
    u = integrate(lambda *at: change(*at, -0.3), np.r_[start, 0 * start], t)[:, :96]
    u += 0.02 * np.random.default_rng(0).standard_normal(u.shape)
    fit = nlk.fit_trajectories(u, g, local="u_t,u^3", **options)
    assert fit.local == pytest.approx({"u_t": -0.2, "u^3": -0.3}, rel=0.02)
    assert fit.order == 2 and MEDIUM.error(fit.kernel) < 0.03

    u = integrate(lambda *at: change(*at, 0), np.r_[start, 0 * start], t)[:, :96]
    with pytest.warns(nlk.KernelWarning, match='Pass local="u_t"'):
        nlk.fit_trajectories(u, g, **options)


@lenient
def test_a_function_term_sees_the_frames_themselves():
    (matrix, start), t = ring(), np.linspace(0, 1.5, 40)
    u = integrate(lambda _, u: (matrix * np.tanh(u - u[:, None])).sum(1), 2 * start, t)

    def saturating(u_x, u_y, xi):
        return torch.tanh(u_y - u_x)

    fit = nlk.fit_trajectories(u, t=t, terms=[saturating], boundary="periodic", **GIVEN)
    assert fit.order == 1 and MEDIUM.error(fit.kernel) < 0.01


@lenient
def test_diffusion_on_a_cloud():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    points = rng.uniform(0, 5, (300, 2))
    weights = np.exp(-np.square(points[:, None] - points).sum(2) / 0.15)
    step = expm(t[1] * (weights - np.diag(weights.sum(1))))
    u = [rng.standard_normal((4, 300))]
    for _ in t[1:]:
        u.append(u[-1] @ step)
    u = np.array(u) + 0.01 * rng.standard_normal((30, 4, 300))
    u[:, :, 7] = np.nan
    fit = nlk.fit_trajectories(u, t=t, cloud=nlk.PointCloud(points), horizon=1.1)
    r = np.linspace(0.1, 1, 10)
    assert fit.order == 1 and np.abs(fit.kernel(r).numpy() - np.exp(-(r**2) / 0.15)).max() < 0.02


@lenient
def test_bond_waves_in_two_dimensions():
    setting = noise_study.SETTINGS["2-D, bond"] | {"points": 48, "frames": 40}
    result = noise_study.measure("cosine", 2, 0.02, 0, **setting)
    assert result["order"] == 2 and result["error"] < 0.08


@lenient
@pytest.mark.parametrize("noise", [0, 0.01])
def test_gaps_cost_little(noise):
    u, rng = frames(2, noise=noise), np.random.default_rng(0)
    u[rng.random(u.shape) < 0.05] = np.nan  # pixels
    u[:, :, 100:120] = u[40:43] = u[90:, 1] = u[60:, 0, 300:330] = np.nan
    fit = nlk.fit_trajectories(u, t=T[2], **GIVEN)
    assert MEDIUM.error(fit.kernel) < (0.02 if noise else 3e-3)


@lenient
def test_a_mask_leaves_out_a_driven_region():
    (matrix, start), t = ring(), np.linspace(0, 2, 60)
    source = np.where(np.arange(96) < 20, 3 * start, 0)
    u = integrate(lambda _, u: matrix @ u + source, np.roll(start, 40), t)
    fit = nlk.fit_trajectories(u, t=t, boundary="periodic", mask=source == 0, **GIVEN)
    assert MEDIUM.error(fit.kernel) < 5e-3


def test_layouts_files_and_several_recordings_agree(tmp_path):
    u, r = frames(2, noise=0.01), 0.1 * np.arange(1, 15)
    kept = u.copy()
    expected = nlk.fit_trajectories(u, t=T[2], **GIVEN).kernel(r)
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["u"] = u.swapaxes(0, 1)
        stored = nlk.fit_trajectories(file["u"], dt=T[2][1], time_axis=1, **GIVEN)
    tensor = nlk.fit_trajectories(torch.tensor(u[:, :, None]), t=torch.tensor(T[2]), **GIVEN)
    assert all(torch.allclose(fit.kernel(r), expected, atol=1e-6) for fit in (stored, tensor))
    parts = [Recording(T[2], u[:, :2, None]), Recording(T[2][:90], u[:90, 2:, None, :300])]
    several = fit_recordings(parts, geometry=Grid((0.1,), "valid"), horizon=1.4)
    assert MEDIUM.error(several.kernel) < 0.02 and np.array_equal(u, kept)


@pytest.mark.parametrize(("order", "runs"), [(2, 3), (1, 1)])
def test_the_forecast_of_held_out_frames_is_kept(order, runs, tmp_path):
    nlk.fit_trajectories(frames(order, noise=0.01, runs=runs), t=T[order], **GIVEN).save(
        tmp_path / "k.pt"
    )
    kept = nlk.load(tmp_path / "k.pt").diagnostics.frames
    assert kept.measured.shape == kept.forecast.shape == (len(kept.t), len(kept.x))
    assert kept.error[-1] < 2 * kept.noise < kept.unchanged[-1]
    assert kept.diffusion is None if order == 2 else kept.diffusion[-1] > kept.error[-1]


@lenient
def test_the_horizon_is_estimated():
    fit = nlk.fit_trajectories(frames(2, noise=0.01), t=T[2], dx=0.1)
    assert fit.order == 2 and MEDIUM.error(fit.kernel) < 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.1}, "either dt"),
        ({"t": T[2][::-1]}, "increase"),
        ({"t": T[2][:50]}, "one time a frame"),
        ({"u": np.ones((120, 50))}, "does not change"),
        ({"u": np.full((120, 50), np.nan)}, "hold any values"),
        ({"u": np.full((120, 50), np.inf)}, "infinite"),
        ({"u": np.ones((2, 50)), "t": [0, 1]}, "at least 3"),
        ({"u": np.ones(120)}, "no trajectory"),
        ({"u": np.add.outer(np.ones((120, 2)), np.indices((40, 40))[1])}, "pass ndim"),
        ({"g": np.ones(7)}, "g has shape"),
        ({"order": 3}, "from 1 to 2"),
        ({"order": 1, "local": "u_t"}, "damping"),
        ({"average": 30}, "Averaging twice"),
        ({"noise_u": -1}, "noise_u"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        nlk.fit_trajectories(**{"u": frames(2, runs=1), "t": T[2], **GIVEN} | change)


@lenient
def test_other_peoples_simulations(shared):
    errors = dict(noise_study.outside(shared / "real", draws=1))
    most = {"Chain": 1.5, "Burgers": 2, "KdV": 2, "Burgers, 10% noise": 3, "KdV, 10% noise": 5}
    for label, row in errors.items():
        limit = most.get(label) or most[label.split(",")[0]]
        assert max(float(error.strip("%")) for error in row.split(", ")) < limit, label


def test_gaps_that_leave_no_equation_are_refused_with_the_cause():
    u = frames(1)
    u[..., ::10] = np.nan
    with pytest.raises(ValueError, match="gaps in u lie within a horizon of every point"):
        nlk.fit_trajectories(
            u, t=T[1], terms=lambda u_x, u_y, xi: u_y - u_x, method="weak", **GIVEN
        )
