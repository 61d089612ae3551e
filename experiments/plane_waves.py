"""Periodic random fields that are the same on every grid, with f from an exact symbol."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from experiments.family import Function, exact_symbol, wavenumbers


@dataclass(frozen=True)
class PlaneWaves:
    """Samples of a sum of waves with the amplitudes exp(−(k / bandwidth)²) times white noise."""

    ndim: int
    period: float
    bandwidth: float
    samples: int = 2
    seed: int = 0

    def pairs(self, kernel: Function, points: int) -> tuple[np.ndarray, np.ndarray]:
        """u and the continuous L[u] for a kernel of horizon 1, both (samples, *grid)."""
        f = self.sample(points, lambda k: exact_symbol(kernel, 1.0, k, self.ndim))
        return self.sample(points), f

    def sample(self, points: int, symbol: Callable = np.ones_like) -> np.ndarray:
        """The field with each wave multiplied by symbol(|k|), on `points` points per axis."""
        modes = 2 * int(3 * self.bandwidth * self.period / (2 * np.pi)) + 1
        k = wavenumbers(modes, self.period / modes, self.ndim)
        real, imaginary = np.random.default_rng(self.seed).normal(size=(2, self.samples, *k.shape))
        field = (real + 1j * imaginary) * np.exp(-((k / self.bandwidth) ** 2)) * symbol(k)
        waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(modes) * modes, range(points)) / points)
        for _ in range(self.ndim):
            field = np.tensordot(field, waves, (1, 0))
        return np.ascontiguousarray(field.real)
