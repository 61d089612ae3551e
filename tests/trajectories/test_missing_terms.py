"""A missing local term is named, the remedy works, and noise is not taken for one."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.io import loadmat

import torchnlk as nlk
from tests.fitting.quiet import quietly

POINTS, DX = 200, 0.05
K = 2 * np.pi * np.fft.rfftfreq(POINTS, DX)
SYMBOL = 1.5 * np.pi**0.5 * np.expm1(-(K**2) / 16)  # of φ = 3 exp(−4 r²)
OPTIONS = {"dx": DX, "horizon": 1.4, "boundary": "periodic"}


def filtered(symbol, u):
    return np.fft.irfft(symbol * np.fft.rfft(u), POINTS)


def frames(order, further, mean, size, noise):
    rng, t = np.random.default_rng(0), np.linspace(0, (2, 8)[order - 1], 100)
    start = np.zeros((order, 2, POINTS))
    shape = filtered((K < 20) / (4 + K**2), rng.standard_normal((2, POINTS)))
    start[0] = mean + size * shape / shape.std()

    def change(_, state):
        u, *velocity = state.reshape(start.shape)
        return np.ravel([*velocity, filtered(SYMBOL, u) + further(u)])

    states = solve_ivp(change, t[[0, -1]], start.ravel(), t_eval=t, rtol=1e-8, atol=1e-10).y
    u = states.T.reshape(-1, *start.shape)[:, 0]
    return u + noise * u.std() * rng.standard_normal(u.shape), t


@pytest.mark.parametrize(
    ("order", "further", "mean", "size", "expected"),
    [
        (1, lambda u: u - u**2, 0.5, 0.2, {"u": 1, "u^2": -1}),
        (1, lambda u: -filtered(0.5j * K, u**2), 0, 0.15, {"u*u_x": -1}),
        (2, lambda u: -0.5 * u**3, 0, 0.8, {"u^3": -0.5}),
    ],
    ids=["logistic growth", "advection", "a cubic spring"],
)
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_warning_names_the_terms_that_mend_the_fit(order, further, mean, size, expected, noise):
    u, t = frames(order, further, mean, size, noise)
    (message,) = quietly(nlk.fit_trajectories, u, t=t, **OPTIONS).warnings
    mended = nlk.fit_trajectories(u, t=t, local=re.findall('local="(.*?)"', message)[0], **OPTIONS)
    assert mended.order == order
    assert mended.local == pytest.approx(expected, rel=0.05)


def test_a_kernel_that_varies_in_space_is_no_local_term():
    change = 0.4 * np.sin(2 * np.pi * np.arange(POINTS) / POINTS)
    u, t = frames(1, lambda u: change * filtered(SYMBOL, u), 0, 1, 0.2)
    (message,) = quietly(nlk.fit_trajectories, u, t=t, **OPTIONS).warnings
    assert "varies in space" in message


def test_strong_noise_on_two_solitons_raises_no_false_alarm(shared):
    data = loadmat(shared / "real/kdv.mat")
    u, dx = data["usol"].real.T, float(np.diff(data["x"].ravel()).mean())
    u = u + 0.3 * u.std() * np.random.default_rng(0).standard_normal(u.shape)
    model = {"terms": "drift", "local": "u*u_x", "boundary": "periodic"}
    assert not quietly(
        nlk.fit_trajectories, u, t=data["t"].ravel(), dx=dx, horizon=6 * dx, **model
    ).warnings
