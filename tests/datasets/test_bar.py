import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torchnlk.datasets import LayeredBar, bar_waves


def pulse(t):
    return np.exp(-(((t - 1.5) / 0.3) ** 2))


def pulse_rate(t):
    return -2 * (t - 1.5) / 0.3**2 * pulse(t)


@pytest.mark.parametrize("density", [(1.0, 1.0), (1.0, 16.0)])
def test_an_interface_reflects_and_transmits_by_its_impedances(density):
    bar = LayeredBar(thickness=(4, 4), moduli=(1, 0.25), density=density)
    x = np.linspace(0, 8, 81)
    u = bar.solve(x, ends=(0, 8), dt=0.01, steps=700, velocity=pulse_rate)[-1, 0]
    impedance, speed = np.sqrt(0.25 * density[1]), np.sqrt(0.25 / density[1])
    reflected = (1 - impedance) / (1 + impedance) * pulse(7 - (8 - x))
    transmitted = 2 / (1 + impedance) * pulse(7 - 4 - (x - 4) / speed)
    np.testing.assert_allclose(u, np.where(x < 4, pulse(7 - x) + reflected, transmitted), atol=1e-7)


def test_the_default_bar_has_the_known_dispersion():
    bar, omega = LayeredBar(), np.linspace(0.1, 4.2, 30)
    cosine = np.cos(0.2 * omega) * np.cos(0.4 * omega)
    cosine -= 1.25 * np.sin(0.2 * omega) * np.sin(0.4 * omega)
    np.testing.assert_allclose(np.cos(0.4 * bar.wavenumber(omega)), cosine, atol=1e-12)
    assert bar.wave_speed == pytest.approx(0.6325, abs=1e-4)
    assert bar.band_edge == pytest.approx(4.206, abs=1e-3)
    assert np.isnan(bar.wavenumber(4.3))
    slope = 2e-6 / (bar.wavenumber(omega + 1e-6) - bar.wavenumber(omega - 1e-6))
    np.testing.assert_allclose(bar.group_velocity(omega), slope, rtol=1e-6)
    assert bar.group_velocity(0.0) == pytest.approx(bar.group_velocity(0.01), rel=1e-5)


@pytest.mark.parametrize(
    ("bar", "tolerance"),
    [(LayeredBar(), 1e-6), (LayeredBar((0.13, 0.29), (2.0, 0.7), (1.0, 1.7)), 5e-3)],
    ids=["on cell edges", "between cell edges"],
)
def test_a_packet_travels_with_the_exact_wavenumber(bar, tolerance):
    def velocity(t):
        return np.sin(2.5 * t) * np.exp(-(((t - 16) / 4) ** 2))

    x = bar.period * np.array([3, 5])
    u = bar.solve(x, ends=(0, 20), dt=0.1, steps=400, velocity=velocity)[:, 0]
    omega = np.array([2.2, 2.5, 2.8])
    near, far = (np.exp(1j * np.outer(omega, 0.1 * np.arange(401))) @ u).T
    expected = np.exp(2j * bar.period * bar.wavenumber(omega))
    np.testing.assert_allclose(far / near, expected, atol=tolerance)


def test_a_force_gives_what_finite_differences_give():
    x, h = np.linspace(0, 1.6, 321, retstep=True)
    modulus = np.where((x[:-1] + h / 2) % 0.4 < 0.2, 1.0, 0.25)

    def profile(x):
        return 1 + np.cos(5 * x)

    def rate(t, state):
        u, v = np.split(state, 2)
        stress = modulus * np.diff(np.pad(u, 1)) / h
        return np.concatenate([v, np.diff(stress) / h + profile(x[1:-1]) * np.sin(3 * t)])

    expected = solve_ivp(rate, (0, 2), np.zeros(2 * 319), rtol=1e-7, atol=1e-9).y[:319, -1]
    force = profile, lambda t: np.sin(3 * t)
    u = LayeredBar().solve(x, ends=(0, 1.6), dt=2, steps=1, force=force)[-1, 0]
    np.testing.assert_allclose(u, np.pad(expected, 1), atol=3e-4 * np.abs(expected).max())


def test_types_2_to_4_move_the_left_end_as_the_paper_says():
    j = 0.35 * np.arange(1, 12)
    cosine, sine = (bar_waves(kind, length=2) for kind in (2, 3))
    t = cosine.t[:, None]
    assert cosine.u.shape == (101, 11, 41) and cosine.x[0] == -50 and cosine.g is None
    np.testing.assert_allclose(cosine.u[..., 0], np.sin(j * t) / j, atol=1e-9)
    np.testing.assert_allclose(sine.u[..., 0], (1 - np.cos(j * t)) / j, atol=1e-9)
    packet = bar_waves(4, duration=12, length=0.1, dt=0.01)
    t = packet.t[1:-1, None]
    velocity = (packet.u[2:, :, 0] - packet.u[:-2, :, 0]) / 0.02
    assert packet.x[0] == -133.3
    np.testing.assert_allclose(
        velocity, np.sin(t * [1, 2, 3]) * np.exp(-((t / 5 - 3) ** 2)), 0, 2e-4
    )


def test_type_1_gains_the_momentum_of_its_force():
    waves = bar_waves(1, dx=0.025, duration=0.2)
    assert waves.u.shape == waves.g.shape == (11, 20, 4001)
    acceleration = np.diff(waves.u.sum(-1), 2, axis=0) / waves.dt**2
    np.testing.assert_allclose(acceleration[:, 3:], waves.g[1:-1, 3:].sum(-1), rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LayeredBar(moduli=(1, -1)), "moduli"),
        (lambda: LayeredBar(thickness=(1, 2, 3)), "3 values"),
        (lambda: LayeredBar().solve([3.0], ends=(0, 2), dt=1, steps=1), "between the ends"),
        (lambda: bar_waves(5), "kind=5"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
