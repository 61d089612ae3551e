"""Frames with the flaws of real instruments, and equations whose kernels are derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import torchnlk as nlk
from experiments.noise import kinds
from tests.fitting.quiet import quietly
from torchnlk.kernel.local import POWERS, centred_powers, uncentring

POINTS, DX = 256, 0.1
R, K = DX * np.arange(1, 13), 2 * np.pi * np.fft.rfftfreq(POINTS, DX)
KERNEL = 4 * np.exp(-((R / 0.5) ** 2))
SYMBOL = 2 * DX * (np.cos(np.outer(K, R)) - 1) @ KERNEL
GIVEN = {"dx": DX, "horizon": 1.2, "boundary": "periodic"}


def frames(order, duration=None, count=100, decay=0.0, slope=2, runs=2):
    """Waves from rest or diffusion, whose amplitudes fall as k to the power −`slope`."""
    rng, t = np.random.default_rng(0), np.linspace(0, duration or 2.0**order, count)
    start = np.fft.rfft(rng.standard_normal((runs, POINTS))) / (1 + (K / 3) ** slope)
    at = t[:, None, None]
    factor = np.cos(np.sqrt(-SYMBOL) * at) if order == 2 else np.exp((SYMBOL - decay) * at)
    u = np.fft.irfft(start * factor)
    return u / u.std(), t, rng


def error(fit):
    return np.linalg.norm(R * (fit.kernel(R).numpy() - KERNEL)) / np.linalg.norm(R * KERNEL)


def checks(fit):
    return [finding.check for finding in fit.diagnostics.findings]


@pytest.mark.parametrize(("noise", "most"), [(0.1, 0.02), (0.3, 0.06)])
def test_kuramoto_sivashinsky(noise, most):
    case = kinds.nonlinear("KS", noise, 0)
    fit = case.fit()
    assert fit.order == 1 and case.error_of(fit) < most


def test_the_filter_in_space_keeps_clear_of_a_free_edge():
    case = kinds.nonlinear("KS", 0.1, 0)
    cut = replace(case, u=case.u[:, 30:])
    assert cut.error_of(quietly(cut.fit, boundary="free")) < 0.03


@pytest.mark.parametrize("order", [1, 2])
def test_a_fixed_offset_at_each_point(order):
    u, t, rng = frames(order)
    u += 0.003 * rng.standard_normal(u.shape) + 0.02 * rng.standard_normal(POINTS)
    assert error(nlk.fit_trajectories(u, t=t, **GIVEN)) < 0.02


@pytest.mark.parametrize("slope", [0, 2])
def test_values_rounded_to_counts(slope):
    u, t, _ = frames(1, slope=slope)
    fit = nlk.fit_trajectories(np.round(25 * u), t=t, **GIVEN)
    assert error(fit) < 0.04 and fit.noise_u == pytest.approx(12**-0.5, rel=0.1)


def test_noise_that_was_filtered_in_time_is_measured_whole():
    u, t, rng = frames(2, duration=10, count=200)
    noise = gaussian_filter1d(rng.standard_normal(u.shape), 2, 0, mode="wrap")
    with pytest.warns(nlk.KernelWarning, match="from frame to frame"):
        fit = nlk.fit_trajectories(u + 0.1 * noise / noise.std(), t=t, **GIVEN)
    assert fit.noise_u == pytest.approx(0.1, rel=0.1) and error(fit) < 0.05


def test_noise_that_is_correlated_in_space_is_named_on_a_cloud():
    u, t, rng = frames(2)
    u += 0.1 * gaussian_filter1d(rng.standard_normal(u.shape), 1.5)
    assert error(nlk.fit_trajectories(u, t=t, **GIVEN)) < 0.02
    cloud = nlk.PointCloud(DX * np.arange(POINTS)[:, None], volumes=DX, cell=[POINTS * DX])
    fit = quietly(nlk.fit_trajectories, u, t=t, cloud=cloud, horizon=1.2)
    assert "between neighbouring points" in fit.warnings[0]


def test_dead_sensors_are_named_and_a_node_is_not():
    u, t, _ = frames(2)
    u -= np.roll(u[..., ::-1], 1, -1)  # odd about the points 0 and 128
    u[..., [2, 200]] = 0.3
    with pytest.warns(nlk.KernelWarning, match=r"at the points 2, 200 \("):
        assert error(nlk.fit_trajectories(u, t=t, **GIVEN)) < 1e-3


def test_kelvin_gives_what_celsius_does():
    u, t, rng = frames(1, decay=0.5)
    u += 0.01 * rng.standard_normal(u.shape)
    celsius, kelvin = (
        nlk.fit_trajectories(u + zero, t=t, local="1,u,u^2", **GIVEN) for zero in (0, 293)
    )
    assert np.allclose(kelvin.kernel(R), celsius.kernel(R), atol=1e-4) and error(kelvin) < 0.02
    rates = np.polyval([*kelvin.local.values()][::-1], [292, 293, 294])
    assert rates == pytest.approx([0.5, 0, -0.5], abs=0.005)


@given(st.permutations(POWERS), st.integers(1, 4), st.floats(-300, 300))
def test_centred_powers_convert_back(names, count, centre):
    names, u = tuple(names[:count]), np.linspace(-1, 1, 5)
    values, centred = np.arange(1.0, count + 1), centred_powers(names)
    ours = [(u - centre * (name in centred)) ** POWERS.index(name) for name in names]
    plain = [u ** POWERS.index(name) for name in names]
    assert values @ ours == pytest.approx(uncentring(names, centre) @ values @ plain, abs=1e-6)


@settings(max_examples=3)
@given(*[st.sampled_from([1e-9, 1e-3, 1e6])] * 3)
def test_units_change_nothing_but_the_units(length, time, size):
    u, t, rng = frames(1, count=40, runs=1)
    u += 0.01 * rng.standard_normal(u.shape)
    plain = quietly(nlk.fit_trajectories, u, t=t, **GIVEN)
    where = GIVEN | {"dx": DX * length, "horizon": 1.2 * length}
    other = quietly(nlk.fit_trajectories, size * u, t=time * t, **where)
    assert np.allclose(other.kernel(R * length) * length * time, plain.kernel(R), atol=1e-3)
    assert checks(other) == checks(plain)


@pytest.mark.parametrize(("unit", "noise"), [(1000, 0.03), (1, 0.003)])
def test_channels_with_their_own_unit_or_noise(unit, noise):
    u, t, rng = frames(2, runs=4)
    u = u.reshape(len(t), 2, 2, POINTS)
    u = (u + rng.standard_normal(u.shape) * [[0.03], [noise]]) * [[1], [unit]]
    own = quietly(nlk.fit_trajectories, u, t=t, **GIVEN).kernel(R).numpy()[[0, 1], [0, 1]]
    assert np.linalg.norm(R * (own - KERNEL)) < 0.05 * np.linalg.norm(R * KERNEL)


def test_an_undeclared_decay_is_named_at_first_order():
    u, t, rng = frames(1, decay=1.0)
    with pytest.warns(nlk.KernelWarning, match='Pass local="u"'):
        fit = nlk.fit_trajectories(u + 0.02 * rng.standard_normal(u.shape), t=t, **GIVEN)
    assert fit.order == 1


def test_a_short_noisy_record_of_waves_from_rest():
    u, t, rng = frames(2, duration=0.6, count=30)
    fit = nlk.fit_trajectories(u + 0.02 * rng.standard_normal(u.shape), t=t, **GIVEN)
    assert fit.order == 2 and error(fit) < 0.1


def test_runs_of_unequal_length_are_lists():
    u, t, _ = frames(1)
    runs = [u[:40, 0], u[:, 1]]
    for times in ({"t": [t[:40], 5 + t]}, {"dt": t[1]}):
        assert error(nlk.fit_trajectories(runs, **times, **GIVEN)) < 1e-4
    assert error(nlk.fit_trajectories(list(u[:, 0]), t=list(t), **GIVEN)) < 1e-4  # of frames
    with pytest.raises(ValueError, match="one entry for each run"):
        nlk.fit_trajectories(runs, t=[t], **GIVEN)
