"""Frames as instruments record them, and nonlinear equations, beside the plain weak form.

    python -m experiments.noise.kinds [--out ...] [--quick]

Every fit gets the horizon, the terms and the boundary, and no other option.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gmean

import torchnlk as nlk
from experiments import plain_weak_form as plain
from experiments import study
from experiments.noise import evolution
from experiments.noise.evolution import SCORING, Medium

DRAWS = 4
SHORT = 6  # cells, up to which the plain weak form needs no penalty


@dataclass(frozen=True)
class Case:
    """Frames (times, runs, points), and the error of a kernel at the radii and local terms."""

    u: np.ndarray
    dt: float
    dx: float
    cells: int
    order: int
    error: Callable[[np.ndarray, dict[str, float]], float]
    model: dict[str, Any] = field(default_factory=dict)

    def fit(self, **options: Any) -> nlk.KernelFit:
        where = {"dt": self.dt, "dx": self.dx, "horizon": self.cells * self.dx}
        return nlk.fit_trajectories(self.u, **where, **self.model | options)

    def error_of(self, fit: nlk.KernelFit) -> float:
        return self.error(fit.kernel(self.dx * np.arange(1, self.cells + 1)).numpy(), fit.local)

    def plain_error(self) -> float:
        model = {
            "order": self.order,
            "odd": self.model.get("terms") == "drift",
            "local": self.model.get("local", ()),
            "periodic": self.model.get("boundary") == "periodic",
            "error": self.error if self.cells > SHORT else None,
        }
        return self.error(*plain.plain_weak_form(self.u, self.dt, self.dx, self.cells, **model))


@cache
def advected(name: str, seed: int) -> tuple[np.ndarray, float, float]:
    """Frames, dt and dx of u_t = −u_xx − u_xxxx − u u_x, or of u_t = −u_xxx − 6 u u_x."""
    rng = np.random.default_rng(seed)
    points, dx, dt, frames = (256, 0.35, 0.5, 300) if name == "KS" else (512, 0.12, 0.1, 200)
    x, k = dx * np.arange(points), 2 * np.pi * np.fft.rfftfreq(points, dx)
    if name == "KS":
        symbol, speed, skipped = k**2 - k**4, 1, 60
        start = gaussian_filter1d(rng.standard_normal(points), 4, mode="wrap")
    else:
        symbol, speed, skipped = 1j * k**3, 6, 0
        solitons = zip(rng.uniform([0.9, 0.3], [1.3, 0.6]), (14, 25), strict=True)
        start = sum(c / 2 / np.cosh(c**0.5 / 2 * (x - at)) ** 2 for c, at in solitons)

    def advance(spectrum: np.ndarray, h: float) -> np.ndarray:
        """The classical Runge–Kutta step under an integrating factor."""

        def rest(spectrum: np.ndarray) -> np.ndarray:
            return -0.5j * h * speed * k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

        half = np.exp(h / 2 * symbol)
        a = rest(spectrum)
        b = rest(half * (spectrum + a / 2))
        c = rest(half * spectrum + b / 2)
        d = rest(half**2 * spectrum + half * c)
        return half**2 * (spectrum + a / 6) + half * (b + c) / 3 + d / 6

    spectrum, u = np.fft.rfft(start), []
    for _ in range(skipped + frames):
        u.append(np.fft.irfft(spectrum))
        for _ in range(16):
            spectrum = advance(spectrum, dt / 16)
    return np.array(u[skipped:]), dt, dx


def derivatives(u: np.ndarray, dt: float, dx: float, name: str, noise: float, seed: int) -> Case:
    """The error is the worst of the equation's coefficients, from the kernel's moments."""
    cells, r = 4, dx * np.arange(1, 5)
    moments, true = ([r**2, r**4 / 12], [-1, -1, -1]) if name == "KS" else ([r**3 / 3], [-1, -6])

    def error(kernel: np.ndarray, local: dict[str, float]) -> float:
        return float(
            np.abs(
                np.divide([*(dx * kernel @ np.transpose(moments)), *local.values()], true) - 1
            ).max()
        )

    u = u + noise * u.std() * np.random.default_rng(seed).standard_normal(u.shape)
    model = {"terms": "difference" if name == "KS" else "drift", "local": ("u*u_x",)}
    return Case(u, dt, dx, cells, 1, error, model | {"boundary": "periodic"})


def nonlinear(name: str, noise: float, seed: int) -> Case:
    return derivatives(*advected(name, seed % 2), name, noise, seed)


def linear(order: int, record: Callable, seed: int, decay: float = 0.0, **model: Any) -> Case:
    """Three runs of deviation 1 as `record(u, rng)` gives them, under a kernel of the study."""
    rng = np.random.default_rng([seed, order])
    medium, dt = (
        Medium(list(SCORING.values())[(2 * seed + seed // 4) % 8]),
        (0.005, 0.02)[order - 1],
    )
    t = dt * np.arange(400)
    u = medium.frames(t, order, 3, 600, rng) * np.exp(-decay * t)[:, None, None]

    def error(kernel: np.ndarray, _: dict[str, float]) -> float:
        return medium.error(lambda r: kernel)

    return Case(record(u, rng), dt, medium.dx, 28, order, error, model)


def white(u: np.ndarray, rng: np.random.Generator, level: float = 0.01) -> np.ndarray:
    return u + level * rng.standard_normal(u.shape)


def offsets(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return white(u, rng) + 0.02 * rng.standard_normal(u.shape[-1])


def counts(u: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.round(25 * u)


def kelvin(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return white(u, rng) + 293


def blurred(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = gaussian_filter1d(rng.standard_normal(u.shape), 2)
    return u + 0.05 * noise / noise.std()


def band_passed(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    band = signal.butter(4, [0.004, 0.1], "bandpass", output="sos")
    noise = signal.sosfiltfilt(band, rng.standard_normal((3 * len(u), *u.shape[1:])), 0)
    return u + 0.1 * noise[len(u) : -len(u)] / noise.std()


def dead(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    u = white(u, rng)
    u[..., rng.choice(u.shape[-1], 3, replace=False)] = 0
    return u


KINDS: dict[str, Callable[[int], Case]] = {
    **{
        f"{name}, {noise:.0%} noise": partial(nonlinear, name, noise)
        for name in ("KS", "KdV")
        for noise in (0.1, 0.3, 1.0)
    },
    "Diffusion, 1% noise": partial(linear, 1, white),
    "Diffusion, 2% offsets per pixel": partial(linear, 1, offsets),
    "Diffusion, rounded to counts": partial(linear, 1, counts),
    "Cooling": partial(linear, 1, white, decay=0.5, local=("1", "u")),
    "Cooling, in kelvin": partial(linear, 1, kelvin, decay=0.5, local=("1", "u")),
    "Diffusion, 5% noise blurred in space": partial(linear, 1, blurred),
    "Waves, 5% noise": partial(linear, 2, partial(white, level=0.05)),
    "Waves, 2% offsets per pixel": partial(linear, 2, offsets),
    "Waves, 10% band-passed noise": partial(linear, 2, band_passed),
    "Waves, three dead sensors": partial(linear, 2, dead),
}


def measure(kind: str, seed: int) -> study.Record:
    case = KINDS[kind](seed)
    fit = case.fit()
    return {"ours": case.error_of(fit), "plain": case.plain_error(), "warned": bool(fit.warnings)}


def main(argv: list[str] | None = None) -> None:
    options = study.arguments("noise.kinds", __doc__, argv)
    kinds, seeds = (list(KINDS)[:1], [0]) if options.quick else (KINDS, range(8, 8 + DRAWS))
    jobs = {(kind, seed): partial(measure, kind, seed) for kind in kinds for seed in seeds}
    results = study.run(jobs, options.out, [evolution, plain])

    def row(kind: str) -> list[str]:
        own = [results[kind, seed] for seed in seeds]
        errors = ([result[method] for result in own] for method in ("ours", "plain"))
        warned = f"{sum(result['warned'] for result in own)} of {len(own)}"
        return [kind, *(f"{gmean(e):.1%} ({max(e):.1%})" for e in errors), warned]

    header = ["Frames", "torchnlk", "Plain weak form", "Warned"]
    study.publish(options.out, [study.table("By kind", header, map(row, kinds))], {})


if __name__ == "__main__":
    main()
