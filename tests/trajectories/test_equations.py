"""From frames to equations, without a fit."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import torchnlk as nlk
from experiments.noise.evolution import SCORING, Medium
from torchnlk.fitting.fit_trajectories import weak_form
from torchnlk.geometry.grid import Grid
from torchnlk.trajectories import tracks
from torchnlk.trajectories.recording import Recording

LINE = Grid((0.05,), "valid")


def equations(u, t, order, g=None, **options):
    recording = Recording.checked(u, g, None, None, t, 0, 1)
    return weak_form([recording], options.pop("geometry", LINE), order=order, **options)


def waves(t, seed=0, points=200):
    rng = np.random.default_rng(seed)
    return Medium(SCORING["cosine"]).frames(t, 2, 2, points, rng), rng


@given(st.sampled_from([1, 2]), st.floats(0.02, 1.9), st.floats(0, 0.3), st.integers(20, 90))
def test_the_equations_are_exact_for_exponentials_at_any_step(order, fastest, jitter, frames):
    rng = np.random.default_rng(frames)
    t = np.arange(frames) + rng.uniform(-jitter, jitter, frames)
    rates = fastest * np.linspace(0.05, 1, 60) * (-1, 1j)[order - 1]
    u = np.real(np.exp(np.outer(t, rates) + 1j * rng.uniform(0, 1, 60)))
    for batch in equations(u, t, order, noise_u=0):
        exact = batch.u * torch.from_numpy((rates**order).real)
        assert (batch.f - exact).norm() < 2e-3 * exact.norm()


def test_forcing_and_velocity_are_filtered_alike():
    t, rates = np.linspace(0, 6, 80)[:, None], np.linspace(0.5, 3, 40)
    u, velocity = np.sin(rates * t), rates * np.cos(rates * t)
    g = -(rates**2) * u + 0.3 * velocity - 2 * u**3  # so that u_tt − g = −0.3 u_t + 2 u³
    (batch,) = equations(u, t, 2, g, local=("u_t", "u^3"))
    assert (
        batch.f + 0.3 * batch.local[:, 0] - 2 * batch.local[:, 1]
    ).norm() < 1e-5 * batch.f.norm()


@pytest.mark.parametrize("step", [0.02, 1.0])
@pytest.mark.parametrize("noise", [0, 1e-3, 0.2])
def test_the_noise_is_measured_at_fine_and_coarse_steps(step, noise):
    t = step * np.arange(80)
    u, rng = waves(t)
    found = equations(u + noise * rng.standard_normal(u.shape), t, 2).frames.deviation
    assert found == pytest.approx(noise, rel=0.05, abs=0)


def test_the_noise_is_measured_on_a_few_points():
    t, rng = 0.1 * np.arange(400), np.random.default_rng(0)
    u = np.cos(np.outer(t, [1, 2, 3])) @ rng.standard_normal((3, 6))
    form = equations(u + 0.01 * rng.standard_normal(u.shape), t, 2)
    assert form.frames.deviation == pytest.approx(0.01, rel=0.15)


def test_rounding_is_noise_and_roughness_is_not():
    t = 0.05 * np.arange(80)
    u, rng = waves(t)
    assert equations(u.round(4), t, 2).frames.deviation == pytest.approx(1e-4 / 12**0.5, rel=0.05)
    assert 1e-8 < equations(u.astype(np.float32), t, 2).frames.deviation < 1e-7
    white = rng.standard_normal(300) * np.cos(np.outer(t, rng.uniform(0, 9, 300)))
    assert equations(white, t, 2).frames.deviation == 0


@pytest.mark.parametrize(("blur", "average"), [(0, None), (1.5, None), (0, 0.2)])
def test_the_noise_in_the_equations_is_what_they_say(blur, average):
    t, local = 0.05 * np.arange(100), ("u^2", "u*u_x", "u_t")
    clean, rng = waves(t, points=2000)
    noise = rng.standard_normal(clean.shape)
    noise = 0.02 * (gaussian_filter1d(noise, blur) if blur else noise)
    u = clean + 1 + noise
    form = equations(u, t, 2, local=local, average=average)
    twin = copy.copy(form)
    (noisy,) = form
    u -= noise
    (exact,) = twin  # the same filters on the exact u
    sides = [torch.cat([b.u, b.local[:, :, 0], b.f], 1).numpy() for b in (noisy, exact)]
    errors = (sides[0] - sides[1]).swapaxes(0, 1)[..., 3:-3]
    seen, said = np.cov(errors.reshape(5, -1)), form.frames.deviation**2 * noisy.noise.covariance
    assert np.abs((seen - said) / np.sqrt(np.outer(said.diagonal(), said.diagonal()))).max() < 0.12
    lag = np.mean(errors[0, :, 1:] * errors[0, :, :-1]) / errors[0].var()
    assert lag == pytest.approx((noisy.noise.correlation or [[1, 0]])[0][1], abs=0.03)


def test_the_average_is_that_of_period_average():
    t = 0.05 * np.arange(40)
    u, _ = waves(t)
    form = equations(u, t, 2, average=0.33)
    expected = nlk.wave.period_average(u, 0.33, dx=0.05).numpy()
    assert np.allclose(form.frames.average(u), expected)
    assert next(iter(form)).u.shape[-1] == expected.shape[-1]


def test_a_pulse_in_a_long_quiet_line_is_found():
    t, x = np.linspace(0, 1, 20)[:, None], np.arange(50_000)
    u = np.where(abs(x - 31_000) < 4, np.exp(-2 * t), 0.0)
    batch = next(iter(equations(u, t, 1)))
    assert torch.allclose(batch.f, -2 * batch.u, atol=1e-5 * float(batch.u.abs().max()))


def test_frames_are_read_a_few_at_a_time():
    class Lazy:
        shape, most = (4000, 3000), 0

        def __getitem__(self, times):
            t = 0.01 * np.arange(4000)[times, None]
            Lazy.most = max(Lazy.most, t.size * 3000)
            return np.cos(t * np.linspace(1, 2, 30)).repeat(100, 1)

    assert sum(map(len, equations(Lazy(), 0.01 * np.arange(4000), 2))) < 200
    assert Lazy.most <= tracks.BLOCK
