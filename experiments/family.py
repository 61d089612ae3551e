"""A broad family of problems, none of them the paper's, on which the defaults are chosen.

f comes from the continuous operator: by its exact symbol for sums of plane waves, and by Gauss
quadrature for compactly supported u.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchnlk.datasets.synthetic import integrate
from torchnlk.kernel.interpolation import gauss

Function = Callable[[np.ndarray], np.ndarray]

# Shapes on t = r / support, cut off at t = 1.
KERNELS: dict[str, Function] = {
    "bell": lambda t: np.exp(-((t / 0.35) ** 2)),
    "ring": lambda t: np.exp(-(((t - 0.55) / 0.13) ** 2)),
    "exponential": lambda t: np.exp(-6 * t),
    "damped wave": lambda t: np.exp(-2.5 * t) * np.cos(20 * t),
    "wave": lambda t: np.sin(9 * np.pi * t + 0.7),
    "constant": lambda t: np.ones_like(t),
    "cone": lambda t: 1 - t,
    "mexican hat": lambda t: (1 - (t / 0.25) ** 2) * np.exp(-((t / 0.25) ** 2) / 2),
    "two steps": lambda t: np.where(t < 0.4, 1.0, -0.4),
    "power": lambda t: np.maximum(t, 0.04) ** -1.5,
    "inverse": lambda t: 1 / (t + 0.03),
}
INPUTS = ("smooth", "rough", "random", "compact")

# Panels for integrals over t, with an edge at every kink and jump above.
_EDGES = np.union1d(np.linspace(0, 1, 101), np.geomspace(0.002, 0.04, 6))
_SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
_MEAN_OF_WAVE = {1: np.cos, 2: special.j0, 3: lambda x: np.sinc(x / np.pi)}


@dataclass(frozen=True)
class Case:
    name: str
    u: np.ndarray
    f: np.ndarray
    dx: float
    ndim: int
    support: float
    horizon: float  # what a user who knows the support roughly would pass
    kernel: Function


def scaled(shape: Function, support: float) -> Function:
    return lambda r: np.where(r <= support, shape(np.asarray(r) / support), 0.0)


def exact_symbol(kernel: Function, support: float, k: np.ndarray, ndim: int) -> np.ndarray:
    """The multiplier of the continuous operator at wavenumbers k."""
    r, dr = gauss(support * _EDGES, 8)
    distinct, where = np.unique(k.round(10), return_inverse=True)
    waves = _MEAN_OF_WAVE[ndim](np.outer(distinct, r)) - 1
    return (waves @ (kernel(r) * _SPHERE[ndim] * r ** (ndim - 1) * dr))[where].reshape(k.shape)


def wavenumbers(points: int, dx: float, ndim: int) -> np.ndarray:
    """|k| on the frequencies of `numpy.fft.fftn`."""
    axis = 2 * np.pi * np.fft.fftfreq(points, dx)
    return np.sqrt(sum(k**2 for k in np.meshgrid(*[axis] * ndim, indexing="ij")))


def _plane_waves(
    inputs: str, kernel: Function, support: float, dx: float, ndim: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    points, axes = int(support / dx * (9 if ndim == 1 else 6.5)), range(1, ndim + 1)
    k = wavenumbers(points, dx, ndim)
    amplitude = {
        "smooth": np.exp(-((k * support / 16) ** 2)),
        "rough": (1 + (k * support / 3) ** 2) ** (-(ndim + 1) / 4),
        "random": np.ones_like(k),
    }[inputs]
    spectrum = amplitude * np.fft.fftn(rng.standard_normal((4, *k.shape)), axes=axes)
    symbol = exact_symbol(kernel, support, k, ndim)
    return np.fft.ifftn(spectrum, axes=axes).real, np.fft.ifftn(symbol * spectrum, axes=axes).real


def compact(
    kernel: Function, support: float, dx: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    half = np.pi + 3.5 * support
    x = np.arange(-half, half, dx) + rng.uniform(0, dx)

    def wave(k: float, phase: float) -> Function:
        return lambda x: np.where(np.abs(x) <= np.pi, np.sin(k * x + phase), 0.0)

    inputs = [wave(k, rng.choice([0, rng.uniform(0, np.pi)])) for k in (1, 2, 3)]
    f = [integrate(kernel, support * _EDGES, u, x) for u in inputs]
    return np.stack([u(x) for u in inputs]), np.stack(f)


def cases(seed: int) -> Iterator[Case]:
    """Every kernel with every input, in 1-D and 2-D. The seed draws the inputs and the sizes."""
    rng = np.random.default_rng(seed)
    for ndim, inputs, name in itertools.product((1, 2), INPUTS, KERNELS):
        if ndim == 2 and inputs == "compact":
            continue
        support = math.exp(rng.uniform(0.5, 2))
        dx = support / (rng.uniform(25, 160) if ndim == 1 else rng.uniform(8, 14))
        kernel = scaled(KERNELS[name], support)
        if inputs == "compact":
            u, f = compact(kernel, support, dx, rng)
        else:
            u, f = _plane_waves(inputs, kernel, support, dx, ndim, rng)
        horizon = support * rng.choice([1.0, 1.1, 1.25])
        yield Case(f"{ndim}-D {inputs} {name}", u, f, dx, ndim, support, horizon, kernel)
