"""A peridynamic plate of aluminium, in mm and µs. Its forces are those of the continuum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import jv

from torchnlk import wave
from torchnlk.kernel.interpolation import gauss

HORIZON, DX = 4.0, 0.5

MODULUS, DENSITY = 70.0, 2.7  # GPa and g/cm³, whose ratio is in (mm/µs)²
POISSON = 1 / 3  # which bonds alone give in plane stress
SPEEDS = {
    "longitudinal": math.sqrt(9 / 8 * MODULUS / DENSITY),
    "transverse": math.sqrt(3 / 8 * MODULUS / DENSITY),
}

_WAVES = 40  # in each sample
_HIGHEST = 4.0  # wavenumber in the data: about three points to a wavelength
_PUSH, _HALF_WIDTH, _TIME = 4.5, 96, 7.0  # the test's bump, its plate in cells, and its duration
_GRIP, _PULL = 15.0, 0.05  # the distance of each force from the centre, and its peak


def kernel(r: np.ndarray) -> np.ndarray:
    """φ of the bonds: a conical micromodulus over the bond's length."""
    return 32 * SPEEDS["longitudinal"] ** 2 / (np.pi * HORIZON**3) * (1 - r / HORIZON) / r


def omega_squared(k: np.ndarray) -> dict[str, np.ndarray]:
    """Each branch of the continuum. The integral over the angle gives Bessel functions."""
    r, dr = gauss(np.linspace(0, HORIZON, 5), 8)
    z, weights = k[..., None] * r, np.pi * kernel(r) * r * dr
    mean, split = (1 - jv(0, z)) @ weights, jv(2, z) @ weights
    return {"longitudinal": mean + split, "transverse": mean - split}


def pairs(samples: int, points: int, nsr: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Random displacements u, and their forces f with noise: (samples, 2, points, points).

    They are sums of plane waves in an unbounded plate, seen through a square window.
    """
    rng = np.random.default_rng(seed)
    k, angle = (top * rng.random((samples, _WAVES)) for top in (_HIGHEST, 2 * np.pi))
    along = np.stack([np.cos(angle), np.sin(angle)], -1)
    phase = np.tensordot(k[..., None] * along, DX * np.indices((points, points)), 1)
    u = f = np.zeros((samples, 2, points, points))
    for motion, squared in zip(
        (along, along[..., ::-1] * (-1, 1)), omega_squared(k).values(), strict=True
    ):
        waves = np.cos(phase + 2 * np.pi * rng.random((samples, _WAVES, 1, 1)))
        u = u + np.einsum("swa,swxy->saxy", motion, waves)
        f = f - np.einsum("sw,swa,swxy->saxy", squared, motion, waves)
    return u, f + nsr * f.std() * rng.standard_normal(f.shape)


@dataclass(frozen=True)
class PlateTest:
    """A fit against the plate. Pairs hold the exact value, then the learned one."""

    r: np.ndarray
    kernels: dict[str, tuple[np.ndarray, np.ndarray]]  # r φ(r) of each term
    bands: dict[str, np.ndarray]  # the half-width of its 95% band
    k: np.ndarray
    frequencies: dict[str, tuple[np.ndarray, np.ndarray]]
    speeds: dict[str, tuple[float, float]]
    x: np.ndarray
    time: float
    wave: np.ndarray  # |u| at that time after a push, on the grid x by x
    error: float  # of that wave, relative to the continuum's
    stretch: np.ndarray  # u along x at rest, between two forces that pull apart
    stretch_error: float

    @classmethod
    @torch.no_grad()
    def of(cls, fit: Any) -> "PlateTest":
        """Compare a fit of the bond and shear terms, run a wave in it, and load it."""
        layer = fit.layer("periodic")
        r, k = np.linspace(DX, HORIZON, 100), np.linspace(0, _HIGHEST, 100)
        exact = {"bond": kernel(r), "shear": 0 * r}
        kernels = {name: (r * phi, r * fit.kernel(r, name).numpy()) for name, phi in exact.items()}
        bands = {name: 1.96 * r * fit.kernel_std(r, name).numpy() for name in exact}
        frequencies = {
            name: (squared**0.5, wave.dispersion(layer, k, DX, branch=name).sqrt().numpy())
            for name, squared in omega_squared(k).items()
        }
        speeds = {
            name: (speed, float(wave.group_velocity(layer, 0.0, DX, branch=name)))
            for name, speed in SPEEDS.items()
        }
        x = DX * np.arange(-_HALF_WIDTH, _HALF_WIDTH)
        push = np.exp(-(x[:, None] ** 2 + x**2) / _PUSH**2)
        u = fit.forecast([push, 0 * push], [0, _TIME], boundary="periodic")[-1].numpy()
        error = _distance(u, _continuum(push, lambda squared: np.cos(_TIME * squared**0.5)))
        shift = round(_GRIP / DX)
        load = _PULL * (np.roll(push, shift, 0) - np.roll(push, -shift, 0))
        rest = fit.solve([-load, 0 * load], boundary="periodic").numpy()
        truth = _continuum(load, lambda squared: 1 / np.where(squared > 0, squared, np.inf))
        runs = (x, _TIME, np.hypot(*u), error, rest[0], _distance(rest, truth))
        return cls(r, kernels, bands, k, frequencies, speeds, *runs)


def _distance(u: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(u - truth) / np.linalg.norm(truth))


def _continuum(push: np.ndarray, gain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The response to a field along x, where each Fourier mode is multiplied by gain(ω²)."""
    vectors = np.stack(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(len(push), DX)] * 2, indexing="ij"))
    k = np.hypot(*vectors)
    distinct, index = np.unique(k, return_inverse=True)
    along, across = (
        gain(squared)[index].reshape(k.shape) for squared in omega_squared(distinct).values()
    )
    response = (along - across) * vectors * vectors[0] / np.where(k > 0, k**2, 1)
    response[0] += across
    return np.fft.ifft2(response * np.fft.fft2(push)).real
