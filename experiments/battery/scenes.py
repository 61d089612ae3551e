"""Random settings, and data for them that does not come from the package's operator.

On grids, f is the continuous operator's: a periodic field times the exact symbol, of which a part
is shown. Edges, clouds and bonds get a plain sum over the pairs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

import torchnlk as nlk
from experiments import family

Function = Callable[[np.ndarray], np.ndarray]

# Shapes on t = r / support. The checks and the band were developed on these and the family's.
_FURTHER: dict[str, Function] = {
    "quartic": lambda t: (1 - t**2) ** 2,
    "lorentzian": lambda t: 1 / (1 + (t / 0.2) ** 2),
    "two rings": lambda t: (
        np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.12) ** 2))
    ),
    "morse": lambda t: 2 * np.exp(-8 * t) - 0.5 * np.exp(-3.5 * t),
    "parabola": lambda t: 1 - t**2,
    "gamma": lambda t: t * np.exp(-7 * t),
    "shelf": lambda t: 0.5 - 0.5 * np.tanh((t - 0.6) / 0.08),
    "tilted step": lambda t: 1 - 0.6 * t,
    "root": lambda t: (t + 0.02) ** -0.5 * (1 - t),
    "slow wave": lambda t: np.cos(7 * t) * (1 - t) + 0.3 * (1 - t),
}
# These serve for the scores alone.
UNSEEN: dict[str, Function] = {
    "cubic": lambda t: (1 - t) ** 3 * (1 + 3 * t),
    "sech": lambda t: 1 / np.cosh(6 * t),
    "logarithm": lambda t: -np.log(t + 0.01),
    "dome": lambda t: np.sqrt(np.abs(1 - t**2)),
    "tent": lambda t: np.maximum(1 - np.abs(t - 0.45) / 0.4, 0),
    "core and halo": lambda t: np.exp(-((t / 0.15) ** 2)) + 0.2 * np.exp(-((t / 0.6) ** 2)),
    "sinc": lambda t: np.sinc(3 * t),
    "yukawa": lambda t: np.exp(-3 * t) / (t + 0.08),
    "staircase": lambda t: np.where(t < 0.55, 1.0, 0.4),
    "rising": lambda t: t**2 * (1 - t),
}
_SIDE = 28  # of a cloud, in points
KERNELS = {"tune": family.KERNELS | _FURTHER, "score": UNSEEN}


@dataclass(frozen=True)
class Case:
    """`u` and `f` are for `fit_kernel`; without f, u is for `fit_trajectories`.

    A local material has no `kernel`, and is scored by its moduli.
    """

    u: np.ndarray
    f: np.ndarray | None
    options: dict[str, Any]
    kernel: Function | None
    truth: dict[str, Any] = field(default_factory=dict)

    def changed(self, **options: Any) -> "Case":
        return replace(self, options=self.options | options)


@dataclass(frozen=True)
class Scene:
    """A kernel of support 1 · `support`, and a kind of input, on a grid of `points` per axis."""

    rng: np.random.Generator
    name: str
    kernel: Function
    support: float
    ndim: int
    dx: float
    points: int
    samples: int
    inputs: str

    @classmethod
    def draw(cls, rng: np.random.Generator, kernels: dict[str, Function], ndim: int = 0) -> "Scene":
        name, ndim = str(rng.choice(list(kernels))), ndim or int(rng.choice([1, 1, 2]))
        support = math.exp(rng.uniform(-1, 2))
        cells = rng.uniform(*{1: (15, 70), 2: (6, 11), 3: (4, 6)}[ndim])
        points = int(cells * rng.uniform(*{1: (9, 16), 2: (6, 8), 3: (5, 6)}[ndim]))
        samples = int(rng.integers(3, 13 if ndim == 1 else 6))
        inputs = str(rng.choice(["smooth", "rough", "random"]))
        kernel = family.scaled(kernels[name], support)
        return cls(rng, name, kernel, support, ndim, support / cells, points, samples, inputs)

    @property
    def horizon(self) -> float:
        """What a user who knows the support roughly would pass."""
        return self.support * (1.0, 1.1, 1.25)[self.points % 3]

    @property
    def k(self) -> np.ndarray:
        return family.wavenumbers(self.points, self.dx, self.ndim)

    def fields(self, channels: int = 1) -> np.ndarray:
        """Periodic random fields (samples, channels, *grid) of deviation 1."""
        k = self.k * self.support
        amplitude = {
            "smooth": np.exp(-((k / 16) ** 2)),
            "rough": (1 + (k / 3) ** 2) ** (-(self.ndim + 1) / 4),
            "random": np.ones_like(k),
        }[self.inputs]
        u = self.filtered(self.rng.standard_normal((self.samples, channels, *k.shape)), amplitude)
        return u / u.std()

    def filtered(self, u: np.ndarray, symbol: np.ndarray) -> np.ndarray:
        axes = range(-self.ndim, 0)
        return np.fft.ifftn(np.fft.fftn(u, axes=axes) * symbol, axes=axes).real

    def symbol(self, kernel: Function | None = None) -> np.ndarray:
        return family.exact_symbol(kernel or self.kernel, self.support, self.k, self.ndim)

    def case(self, u: np.ndarray, f: np.ndarray | None, **options: Any) -> Case:
        grid = {"dx": self.dx, "ndim": self.ndim, "horizon": self.horizon}
        return Case(u, f, grid | options, self.kernel)

    def continuous(self) -> Case:
        """Exact pairs, shown as periodic or as cut from a larger field."""
        u = self.fields()
        boundary = str(self.rng.choice(["valid", "periodic"]))
        return self.case(u, self.filtered(u, self.symbol()), boundary=boundary)

    def lattice_sum(self, u: np.ndarray, g: Callable, boundary: str = "periodic") -> np.ndarray:
        """Σ φ g(u(x), u(y), e) · cell volume, with e shaped (ndim,)."""
        m, axes, total = int(self.support / self.dx), tuple(range(-self.ndim, 0)), 0.0
        pad = [(0, 0)] * 2 + [(m, m)] * self.ndim
        wide = np.pad(u, pad, "wrap" if boundary == "periodic" else "constant")
        inside = np.pad(np.ones_like(u[:1, :1]), pad, constant_values=boundary != "free")
        for corner in np.ndindex(*[2 * m + 1] * self.ndim):
            xi = (np.array(corner) - m) * self.dx
            if 0 < (r := np.linalg.norm(xi)) <= self.support:
                there = (
                    ...,
                    *(slice(at, at + u.shape[a]) for at, a in zip(corner, axes, strict=True)),
                )
                total = total + self.kernel(r) * inside[there] * g(u, wide[there], xi / r)
        return total * self.dx**self.ndim

    def cloud(self, g: Callable, channels: int = 1, periodic: bool = False) -> Case:
        """A jittered lattice in 2-D, with Σ φ g(u(x), u(y), e) · volume for e (2, pairs)."""
        points, step = self._jittered()
        white = self.rng.standard_normal((self.samples, channels, _SIDE, _SIDE))
        u = white if self.inputs == "random" else smoothed(white, 1.0, 2)
        u = u.reshape(self.samples, channels, -1)
        return self._summed(u, g, points, step, _SIDE * step if periodic else None)

    def mesh(self, integral: bool = False) -> Case:
        """Plane waves on such points. f is their sum, or off the edges their `integral`."""
        points, step = self._jittered()
        k = self.rng.normal(0, self.rng.uniform(1.5, 3) / self.support, (self.samples, 1, 64, 2))
        waves = np.cos(k @ points.T + self.rng.uniform(0, 2 * np.pi, (*k.shape[:3], 1))) / 32**0.5
        case = self._summed(waves.sum(2), difference, points, step, None)
        if not integral:
            return case
        symbol = family.exact_symbol(self.kernel, self.support, np.linalg.norm(k, axis=-1), 2)
        inside = (abs(points - _SIDE * step / 2) < _SIDE * step / 2 - self.horizon).all(1)
        return replace(case, f=(symbol[..., None] * waves).sum(2)).changed(mask=inside)

    def _jittered(self) -> tuple[np.ndarray, float]:
        step = self.support / self.rng.uniform(3, 4.5)
        nodes = np.indices((_SIDE, _SIDE)).reshape(2, -1).T + 0.5
        return (nodes + self.rng.uniform(-0.4, 0.4, nodes.shape)) * step, step

    def _summed(
        self, u: np.ndarray, g: Callable, points: np.ndarray, step: float, box: float | None
    ) -> Case:
        pairs = cKDTree(points, boxsize=box).query_pairs(self.support, output_type="ndarray")
        x, y = np.concatenate([pairs, pairs[:, ::-1]]).T
        xi = (points[y] - points[x]).T
        xi = xi - box * np.round(xi / box) if box else xi
        r = np.linalg.norm(xi, axis=0)
        forces = self.kernel(r) * step**2 * g(u[..., x], u[..., y], xi / r)
        f = np.array([[np.bincount(x, a, len(points)) for a in sample] for sample in forces])
        cloud = nlk.PointCloud(points, volumes=step**2, cell=box and [box, box])
        return Case(u, f, {"cloud": cloud, "horizon": self.horizon}, self.kernel)

    def trajectory(self, order: int, symbol: np.ndarray | None = None, count: int = 100) -> Case:
        """Exact periodic solutions, for a kernel that is made positive so that none grows."""
        kernel = self.kernel
        scene = replace(self, kernel=lambda r: np.abs(kernel(r)), samples=3)
        rates = -scene.symbol() + (0 if symbol is None else symbol * -scene.symbol().min())
        u0, fastest = scene.fields(), np.abs(rates).max()
        if order == 1:
            dt = 0.05 / fastest
            frames = [scene.filtered(u0, np.exp(-rates * dt * n)) for n in range(count)]
        else:
            dt = 0.3 / np.sqrt(fastest)
            frames = [
                scene.filtered(u0, np.cos(np.sqrt(rates.clip(0)) * dt * n)) for n in range(count)
            ]
        return scene.case(np.array(frames), None, boundary="periodic", dt=dt, order=order)


def difference(u_x: np.ndarray, u_y: np.ndarray, e: np.ndarray) -> np.ndarray:
    return u_y - u_x


def bond(u_x: np.ndarray, u_y: np.ndarray, e: np.ndarray) -> np.ndarray:
    e = e.reshape(*e.shape, *[1] * (u_x.ndim - 1 - e.ndim))
    return e * (e * (u_y - u_x)).sum(1, keepdims=True)


def smoothed(white: np.ndarray, cells: float, ndim: int) -> np.ndarray:
    """Noise of deviation 1 that is correlated over so many cells."""
    noise = ndimage.gaussian_filter(white, cells, mode="wrap", axes=range(-ndim, 0))
    return noise / noise.std()


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
