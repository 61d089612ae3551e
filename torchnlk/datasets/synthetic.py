"""The paper's three problems, with f integrated to round-off and not by our operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnlk import _checks
from torchnlk.kernel.interpolation import gauss

Function = Callable[[np.ndarray], np.ndarray]

_HALF_LENGTH = 40.0


@dataclass(frozen=True)
class Problem:
    """Pairs (u, f) on the grid x, and the kernel behind them.

    Attributes:
        x: (points,).
        u, f: (samples, points).
        horizon: the support that the paper estimates for this kernel.
        kernel: the true φ, a function of an array of radii.
    """

    x: np.ndarray
    u: np.ndarray
    f: np.ndarray
    dx: float
    horizon: float
    kernel: Callable[[Any], np.ndarray]


def _sine(r: Any) -> np.ndarray:
    r = np.asarray(r)
    return np.where(r <= 10, np.sin(6 * r), 0.0)


def _gaussian(r: Any) -> np.ndarray:
    return np.exp(-((np.asarray(r) - 5) ** 2) / 2) / np.sqrt(2 * np.pi)


def _fractional(r: Any) -> np.ndarray:
    r = np.asarray(r)
    return np.where(r <= 6, 1 / (np.pi * np.maximum(r, 0.1) ** 2), 0.0)


# The kernel, the paper's horizon, and radii between which the kernel is smooth and slow.
_PROBLEMS = {
    "sine": (_sine, 11.02, np.linspace(0, 10, 41)),
    "gaussian": (_gaussian, 11.58, np.linspace(0, 14, 29)),
    "fractional": (_fractional, 6.51, np.append(0, np.geomspace(0.1, 6, 24))),
}
NAMES = tuple(_PROBLEMS)


def synthetic(
    name: str, dx: float = 0.05, *, nsr: float = 0.0, seed: int = 0, samples: int = 2
) -> Problem:
    """Generate the paper's "sine", "gaussian" or "fractional" problem on [−40, 40].

    The inputs are sin x, cos x, sin 2x, cos 2x, ... on [−π, π], and 0 elsewhere. Gaussian noise of
    deviation nsr · rms(f) is added to f.
    """
    kernel, horizon, edges = _PROBLEMS[_checks.choice("name", name, NAMES)]
    dx = _checks.positive("dx", dx)
    samples = _checks.integer("samples", samples, 1)
    x = -_HALF_LENGTH + dx * np.arange(int(2 * _HALF_LENGTH / dx + 1e-9) + 1)
    # Faster inputs need shorter panels.
    steps = np.arange(0, len(edges) - 0.999, 1 / (1 + samples // 8))
    edges = np.interp(steps, np.arange(len(edges)), edges)
    inputs = [windowed_wave(index) for index in range(samples)]
    u = np.stack([function(x) for function in inputs])
    f = np.stack([integrate(kernel, edges, function, x) for function in inputs])
    return Problem(x, u, add_noise(f, nsr, seed), dx, horizon, kernel)


def add_noise(f: np.ndarray, nsr: float, seed: int) -> np.ndarray:
    """Add independent Gaussian noise of deviation nsr · rms(f)."""
    deviation = _checks.positive("nsr", nsr, or_zero=True) * np.sqrt(np.mean(f**2))
    return f + deviation * np.random.default_rng(seed).standard_normal(f.shape)


def windowed_wave(index: int) -> Function:
    """The paper's input number `index`, counted from 0."""
    wave = (np.sin, np.cos)[index % 2]
    return lambda x: np.where(np.abs(x) <= np.pi, wave((index // 2 + 1) * x), 0.0)


def integrate(kernel: Function, edges: np.ndarray, u: Function, x: np.ndarray) -> np.ndarray:
    """L[u](x) by Gauss rules between `edges`, for a u that is smooth on [−π, π] and 0 elsewhere."""
    near = np.abs(x) <= np.pi + edges[-1]
    centre = x[near, None, None]
    jumps = np.minimum(np.abs(x[near, None] - [-np.pi, np.pi]), edges[-1])
    panels = np.sort(np.hstack([np.tile(edges, (len(jumps), 1)), jumps]))[..., None]
    nodes, weights = gauss(np.array([0.0, 1.0]), 10)
    widths = np.diff(panels, axis=1)
    r = panels[:, :-1] + widths * nodes
    f = np.zeros_like(x)
    second_difference = u(centre + r) + u(centre - r) - 2 * u(centre)
    f[near] = (kernel(r) * second_difference * widths * weights).sum((1, 2))
    return f
