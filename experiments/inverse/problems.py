"""Sensors and snapshots of known equations, made in NumPy on a grid three times as fine."""

from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, signal

from experiments.family import KERNELS, Function, exact_symbol, scaled, wavenumbers

DX, HORIZON = 0.05, 1.4
RADII = np.arange(1, 29) * DX
WEIGHTS = np.minimum(RADII, 0.5) / np.minimum(RADII, 0.5).sum()  # of the errors
SHAPES = {name: KERNELS[name] for name in ("bell", "ring", "exponential", "cone")}
SHAPES["two scales"] = lambda t: np.exp(-((t / 0.15) ** 2)) + 0.3 * np.exp(-((t / 0.55) ** 2))
SHAPES["shoulder"] = lambda t: 1 / (1 + np.exp((t - 0.6) / 0.06))
SMOOTH = tuple(SHAPES)
SHAPES["singular"] = KERNELS["inverse"]

_FINER = 3


def kernel_of(shape: str, integral: float) -> Function:
    unit = scaled(SHAPES[shape], HORIZON)
    factor = integral / (2 * integrate.quad(unit, 0, HORIZON)[0])
    return lambda r: factor * unit(r)


def random_fields(rng: np.random.Generator, count: int, points: int, cut: float) -> np.ndarray:
    """Of unit variance, with a spectrum that falls off past the wavenumber `cut`."""
    spectrum = np.fft.fft(rng.standard_normal((count, points)))
    fields = np.fft.ifft(spectrum / (1 + (wavenumbers(points, DX, 1) / cut) ** 2)).real
    return fields / fields.std()


@dataclass(frozen=True)
class Sensors:
    """Twelve solutions of L[u] = f with u = 0 outside, at a quarter of 200 points, with noise."""

    kernel: Function
    u: np.ndarray
    f: np.ndarray
    new_u: np.ndarray
    new_f: np.ndarray


def sensors(shape: str, seed: int, noise: float = 0.01) -> Sensors:
    rng, kernel = np.random.default_rng(seed), kernel_of(shape, 3.2)
    # Each coarse point is the middle one of its cell's fine points.
    f = np.roll(signal.resample(random_fields(rng, 14, 200, 10.0), 200 * _FINER, axis=1), 1, 1)
    bonds = kernel(np.arange(f.shape[1]) * DX / _FINER) * DX / _FINER
    bonds[0] = -2 * bonds[1:].sum()
    u, f = (a[:, 1::_FINER] for a in (linalg.solve(linalg.toeplitz(bonds), f.T).T, f))
    measured = u[:12] + noise * u[:12].std() * rng.standard_normal((12, 200))
    measured[rng.random(measured.shape) > 0.25] = np.nan
    return Sensors(kernel, measured, f[:12], u[12:], f[12:])


@dataclass(frozen=True)
class Competition:
    """Four periodic runs of u_t = u (growth − K ∗ u): (6 frames, 4, 128 points), with noise."""

    kernel: Function
    growth: float
    t: np.ndarray
    u: np.ndarray


def competition(shape: str, seed: int, noise: float = 0.03) -> Competition:
    rng, kernel, growth = np.random.default_rng(seed), kernel_of(shape, 1.06), 1.0
    start = signal.resample(
        0.48 * np.exp(0.6 * random_fields(rng, 4, 128, 4.0)), 128 * _FINER, axis=1
    )
    k, t = wavenumbers(128 * _FINER, DX / _FINER, 1), np.arange(6) * 0.5
    symbol = exact_symbol(kernel, HORIZON, k, 1) + 1.06

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        u = flat.reshape(start.shape)
        return (u * (growth - np.fft.ifft(symbol * np.fft.fft(u)).real)).ravel()

    run = integrate.solve_ivp(rate, t[[0, -1]], start.ravel(), t_eval=t, rtol=1e-9, atol=1e-11)
    u = run.y.T.reshape(6, *start.shape)[..., ::_FINER]
    return Competition(kernel, growth, t, u + noise * u.std() * rng.standard_normal(u.shape))


PROBLEMS = {"sensors": sensors, "competition": competition}
