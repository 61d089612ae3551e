"""Trajectories by exact evolution of each Fourier mode under the continuous operator.

Neither the package's quadrature nor its stepper is involved. The frames are a window of a larger
periodic domain, so they suit boundary="valid".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from experiments.family import exact_symbol, scaled, wavenumbers
from torchnlk.kernel.interpolation import gauss

Function = Callable[[np.ndarray], np.ndarray]

# Shapes on t = r / horizon. The method's few constants were chosen on the first set alone.
TUNING: dict[str, Function] = {
    "bell": lambda t: np.exp(-((t / 0.32) ** 2)),
    "ring": lambda t: np.exp(-(((t - 0.45) / 0.15) ** 2)),
    "parabola": lambda t: (1 - t) ** 2,
    "exponential": lambda t: np.exp(-5 * t),
}
SCORING: dict[str, Function] = {
    "cone": lambda t: 1 - t,
    "cosine": lambda t: np.cos(np.pi * t / 2) ** 2,
    "sech": lambda t: 1 / np.cosh(6 * t),
    "gamma": lambda t: t * np.exp(-8 * t),
    "two humps": lambda t: np.exp(-((t / 0.2) ** 2)) + 0.4 * np.exp(-(((t - 0.55) / 0.18) ** 2)),
    "negative lobe": lambda t: np.exp(-((t / 0.25) ** 2)) - 0.12 * np.exp(-((t / 0.45) ** 2)),
    "biweight": lambda t: np.maximum(1 - (t / 0.8) ** 2, 0) ** 2,
    "lorentzian": lambda t: (1 - t**2) / (1 + (t / 0.25) ** 2),
}
ROUGH: dict[str, Function] = {
    "spike": lambda t: (1 - t) / (t + 0.02),
    "cusp": lambda t: (1 - t) / (1 + 9 * t) ** 2,
    "hollow": lambda t: t**1.5 * np.exp(-9 * t),
    "constant": np.ones_like,
    "two steps": lambda t: (t < 0.3) + 0.5 * (t < 0.7),
    "wavy": lambda t: np.sin(10 * t) * np.exp(-2 * t) + 0.5 * np.exp(-2 * t),
}


@dataclass(frozen=True)
class Medium:
    """A kernel, scaled so that the operator multiplies short waves by −`plateau`."""

    shape: Function
    horizon: float = 1.4
    dx: float = 0.05
    ndim: int = 1
    plateau: float = 3.2
    bond: bool = False

    def kernel(self, r: np.ndarray) -> np.ndarray:
        radii, weights = gauss(self.horizon * np.linspace(0, 1, 41), 8)
        sphere = (2, 2 * np.pi * radii)[self.ndim - 1] / (1 + self.bond)
        mass = (self.shape(radii / self.horizon) * sphere) @ weights
        return self.plateau / mass * scaled(self.shape, self.horizon)(r)

    @property
    def fastest(self) -> float:
        """The largest decay rate, or ω², of any wave."""
        k = np.linspace(0, np.pi / self.dx, 400)
        return float(-exact_symbol(self.kernel, self.horizon, k, self.ndim).min())

    def error(self, estimate: Callable) -> float:
        """The relative error at the multiples of dx, with weights min(r, 0.5) in any dimension."""
        r = self.dx * np.arange(1, round(self.horizon / self.dx) + 1)
        weights, exact = np.minimum(r, 0.5), self.kernel(r)
        misfit = np.asarray(estimate(r)) - exact
        return float(np.sqrt(weights @ misfit**2 / (weights @ exact**2)))

    def frames(
        self, t: np.ndarray, order: int, runs: int, points: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(times, runs, *grid), or with the two components of a bond's field before the grid."""
        size, axes = points + points // 4, tuple(range(-self.ndim, 0))
        k = wavenumbers(size, self.dx, self.ndim)
        amplitude = (1 + (k / 2) ** 2) ** (-(self.ndim + 3) / 4) * (
            k * self.dx < self.ndim * np.pi / 2
        )

        def evolve(symbol: np.ndarray) -> np.ndarray:
            start, later = np.fft.fftn(rng.standard_normal((2, runs, *k.shape)), axes=axes)
            at = t.reshape(-1, *[1] * (self.ndim + 1))
            if order == 1:
                return amplitude * start * np.exp(symbol * at)
            phase = np.sqrt(np.maximum(-symbol, 0)) * at
            return amplitude * (start * np.cos(phase) + later * np.sin(phase))

        spectra = evolve(exact_symbol(self.kernel, self.horizon, k, self.ndim))
        if self.bond:
            line = np.fft.fftfreq(size)
            angle = np.arctan2(line, line[:, None])
            along = 1j * np.stack([np.cos(angle), np.sin(angle)])  # odd in k, so u is real
            across = np.stack([-along[1], along[0]])
            first, second = (evolve(symbol)[:, :, None] for symbol in self.bond_symbols(k))
            spectra = first * along + second * across
        u = np.fft.ifftn(spectra, axes=axes).real[(..., *[slice(points)] * self.ndim)]
        return u / u.std()

    def bond_symbols(self, k: np.ndarray) -> list[np.ndarray]:
        """The multipliers of longitudinal and of transverse waves in 2-D."""
        r, weights = gauss(self.horizon * np.linspace(0, 1, 41), 6)
        distinct, where = np.unique(k.round(10), return_inverse=True)
        j0, j2 = (special.jv(n, np.outer(distinct, r)) for n in (0, 2))
        mass = np.pi * r * self.kernel(r) * weights
        return [((j0 + sign * j2 - 1) @ mass)[where].reshape(k.shape) for sign in (-1, 1)]
