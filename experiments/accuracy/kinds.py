"""Kinds of pairs, each drawn with a random kernel, size and noise. None comes from the package.

On grids f is the continuous operator's, by its exact symbol, unless a kind says that it is a sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import torchnlk as nlk
from experiments import family

Function = Callable[[np.ndarray], np.ndarray]
Generator = np.random.Generator


@dataclass(frozen=True)
class Pairs:
    """The arguments of `fit_kernel`, the first kernel, and the deviation of the noise in u."""

    u: np.ndarray
    f: np.ndarray
    options: dict[str, Any]
    kernel: Function
    noise_u: float = 0.0


def random_kernel(rng: Generator, positive: bool = False) -> Function:
    """One of eight shapes with random parameters, which ends at r = 1."""
    a, b, c = rng.uniform(size=3)
    shapes: list[Function] = [
        lambda r: np.exp(-((r / (0.2 + 0.25 * a)) ** (1 + 2 * b))),
        lambda r: (1 - r ** (1 + 2 * a)) ** (1 + 2 * b),
        lambda r: np.exp(-(((r - 0.3 - 0.4 * a) / (0.1 + 0.1 * b)) ** 2)) + c * (1 - r) ** 4,
        lambda r: (1 - r) / (r + 0.03 + 0.2 * a),
        lambda r: r ** (0.5 + a) * np.exp(-(5 + 5 * b) * r),
        lambda r: 1 - a * r - 0.5 * (1 - a) * (r > 0.3 + 0.4 * b),
        lambda r: np.exp(-((r / 0.25) ** 2)) - 0.3 * a * np.exp(-((r / (0.4 + 0.1 * b)) ** 2)),
        lambda r: (1 - r) * (0.3 + np.cos((6 + 12 * a) * r + 2 * b)),
    ]
    shape = shapes[rng.integers(6 if positive else 8)]
    return lambda r: shape(np.minimum(r, 1)) * (r <= 1)


def _amplitude(rng: Generator, k: np.ndarray, ndim: int, rough: bool) -> np.ndarray:
    if rough:
        return (1 + (k / 3) ** 2) ** (-rng.uniform(0, ndim + 1) / 4)
    if rng.random() < 0.5:
        return np.exp(-((k / rng.uniform(6, 14)) ** 2))
    return (1 + (k / 3) ** 2) ** (-(ndim + 3) / 4) * (k < 0.6 * k.max())


def _noisy(rng: Generator, values: np.ndarray, level: Any) -> np.ndarray:
    return values + level * values.std() * rng.standard_normal(values.shape)


def grid(
    rng: Generator,
    ndim: int = 1,
    rough: bool = False,
    kernel: Function | None = None,
    channels: int = 1,
) -> Pairs:
    """Random fields, periodic or cut from a larger one. Channels mix by one kernel."""
    kernel = kernel or random_kernel(rng)
    cells = rng.uniform(*{1: (12, 60), 2: (5, 10), 3: (3, 4.5)}[ndim])
    points = int(cells * rng.uniform(*{1: (12, 24), 2: (6, 8), 3: (5, 6)}[ndim]))
    k, axes = family.wavenumbers(points, 1 / cells, ndim), range(-ndim, 0)
    white = rng.standard_normal((rng.integers(3, 12 // ndim + 1), channels, *k.shape))
    spectrum = _amplitude(rng, k, ndim, rough) * np.fft.fftn(white, axes=axes)
    u, f = (
        np.fft.ifftn(symbol * spectrum, axes=axes).real
        for symbol in (1, family.exact_symbol(kernel, 1.0, k, ndim))
    )
    f = f + 0.4 * (f.sum(1, keepdims=True) - f)
    options = {"dx": 1 / cells, "ndim": ndim, "boundary": rng.choice(["valid", "periodic"])}
    return Pairs(u, f, options | {"horizon": rng.choice([1.0, 1.1, 1.25])}, kernel)


def jumps(rng: Generator) -> Pairs:
    """The paper's kind of u: waves that are cut off."""
    kernel, dx = random_kernel(rng), 1 / rng.uniform(20, 50)
    u, f = family.compact(kernel, 1.0, dx, rng)
    return Pairs(u, f, {"dx": dx, "horizon": 1.1}, kernel)


def _matrix(points: np.ndarray, volume: float, kernel: Function, bond: bool) -> np.ndarray:
    """The sum over the points, with free edges, over (component, point)."""
    xi = points.T[:, None] - points.T[..., None]
    r = np.linalg.norm(xi, axis=0) + 9 * np.eye(len(points))
    blocks = kernel(r) * volume * (xi[:, None] * xi / r**2 if bond else np.ones((1, 1, 1, 1)))
    blocks -= blocks.sum(-1, keepdims=True) * np.eye(len(points))
    return np.block([list(row) for row in blocks])


def summed(
    rng: Generator,
    ndim: int = 2,
    jitter: float = 0.0,
    bond: bool = False,
    kernel: Function | None = None,
) -> Pairs:
    """Plane waves on a coarse grid or on jittered points, with f as a sum over them."""
    kernel, side = kernel or random_kernel(rng), {1: 400, 2: 24}[ndim]
    step = 1 / rng.uniform(*{1: (6, 20), 2: (3, 4.5)}[ndim])
    points = np.indices((side,) * ndim).reshape(ndim, -1).T
    points = step * (points + rng.uniform(-jitter, jitter, points.shape))
    shape = (8, ndim if bond else 1, 60)
    k = rng.normal(0, rng.uniform(0.5, 1.1) / step, (*shape, ndim))
    u = np.cos(k @ points.T + rng.uniform(0, 2 * np.pi, (*shape, 1))).sum(2)
    f = (u.reshape(8, -1) @ _matrix(points, step**ndim, kernel, bond).T).reshape(u.shape)
    options: dict[str, Any] = {"horizon": 1.0, "terms": "bond" if bond else "difference"}
    if jitter:
        return Pairs(u, f, options | {"cloud": nlk.PointCloud(points, volumes=step**ndim)}, kernel)
    u, f = (field.reshape(*shape[:2], *(side,) * ndim) for field in (u, f))
    return Pairs(u, f, options | {"dx": step, "ndim": ndim, "boundary": "free"}, kernel)


def static(rng: Generator) -> Pairs:
    """Solutions of L[u] = f for smooth loads, with u = 0 outside. They jump at the edges."""
    kernel, cells = random_kernel(rng, positive=True), int(rng.integers(10, 30))
    size = cells * int(rng.integers(5, 10))
    points = np.arange(size + 2 * cells)[:, None] / (cells + 1e-6)
    matrix = _matrix(points, 1 / cells, kernel, False)[cells:-cells, cells:-cells]
    f = ndimage.gaussian_filter1d(rng.standard_normal((12, size)), cells * rng.uniform(0.1, 0.4))
    options = {"dx": 1 / cells, "horizon": 1.0, "boundary": "zeros"}
    return Pairs(np.linalg.solve(matrix, f.T).T, f, options, kernel)


def power(exponent: float) -> Function:
    return lambda r: np.maximum(r, 1e-9) ** exponent * (r <= 1)


def with_noise(rng: Generator, pairs: Pairs, in_u: Any = 0.0, in_f: Any = (0.01, 0.03)) -> Pairs:
    """Add white noise, of a size that is drawn from those given."""
    level = rng.choice(np.atleast_1d(in_u))
    u, f = _noisy(rng, pairs.u, level), _noisy(rng, pairs.f, rng.choice(np.atleast_1d(in_f)))
    return replace(pairs, u=u, f=f, noise_u=level * pairs.u.std())


def correlated(rng: Generator, ndim: int, field: str = "u", **how: Any) -> Pairs:
    """Noise that a Gaussian or, as in image correlation, a square window has smoothed."""
    pairs = with_noise(rng, grid(rng, ndim, **how))
    smooth, width = rng.choice([ndimage.gaussian_filter, ndimage.uniform_filter]), rng.uniform(1, 2)
    width = width if smooth is ndimage.gaussian_filter else round(3 * width)
    noise = smooth(rng.standard_normal(pairs.u.shape), width, mode="wrap", axes=range(-ndim, 0))
    if field == "f":
        return replace(pairs, f=pairs.f + 0.1 * pairs.f.std() * noise / noise.std())
    size = rng.choice([0.01, 0.03, 0.1]) * pairs.u.std()
    return replace(pairs, u=pairs.u + size * noise / noise.std(), noise_u=size)


def channels(rng: Generator, unit: float, noise: float, base: Callable | None = None) -> Pairs:
    """Two channels. The second has another `unit`, and `noise` times the relative noise."""
    pairs = with_noise(rng, (base or partial(grid, channels=2))(rng))
    shape = (2, *[1] * (pairs.u.ndim - 2))
    levels, units = np.reshape([0.02, 0.02 * noise], shape), np.reshape([1, unit], shape)
    size = pairs.u.std() * np.sqrt(np.mean((levels * units) ** 2))
    return replace(pairs, u=units * _noisy(rng, pairs.u, levels), f=units * pairs.f, noise_u=size)


def _kind(make: Callable[..., Pairs], in_u: Any = 0.0, in_f: Any = (0.01, 0.03), **how: Any) -> Any:
    return lambda rng: with_noise(rng, make(rng, **how), in_u, in_f)


_ANY, _SOME = (0, 0.003, 0.03, 0.3), (0.01, 0.03, 0.1)
_BODIES: dict[str, Callable[..., Pairs]] = {
    "line": grid,
    "line, rough u": partial(grid, rough=True),
    "plane": partial(grid, ndim=2),
    "plane, rough u": partial(grid, ndim=2, rough=True),
    "cube": partial(grid, ndim=3),
    "jumps": jumps,
    "static": static,
    "coarse sum": summed,
    "bonds": partial(summed, bond=True),
    "scattered line": partial(summed, ndim=1, jitter=0.35),
    "mesh": partial(summed, jitter=0.35),
    "mesh, bonds": partial(summed, jitter=0.35, bond=True),
}
EXACT_U: dict[str, Callable[[Generator], Pairs]] = {
    **{name: _kind(make, in_f=_ANY) for name, make in _BODIES.items()},
    "correlated noise in f": partial(correlated, ndim=1, field="f"),
    "plane, correlated noise in f": partial(correlated, ndim=2, field="f"),
}
NOISY_U: dict[str, Callable[[Generator], Pairs]] = {
    **{f"{name}, noise in u": _kind(make, _SOME) for name, make in _BODIES.items()},
    "correlated noise in u": partial(correlated, ndim=1),
    "plane, correlated noise in u": partial(correlated, ndim=2),
    "channels, units 1 : 1000": partial(channels, unit=1e3, noise=1),
    "channels, noise 1 : 4": partial(channels, unit=1, noise=4),
    "bonds, noise 1 : 4": partial(channels, unit=1, noise=4, base=_BODIES["bonds"]),
}
KINDS = EXACT_U | NOISY_U


def draw(kind: str, seed: int) -> Pairs:
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]))
