"""The error of fits to pairs with noise in u, and what the correction costs.

On grids f comes from the continuous operator, by its exact symbol. It has 2% noise of its own. The
fits get the horizon and nothing else.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import torchnlk as nlk
from experiments import study
from experiments.battery.cases import noisy, noisy_u
from experiments.battery.scenes import Scene
from experiments.bench.timing import best_times
from experiments.family import exact_symbol, scaled, wavenumbers
from experiments.noise.evolution import ROUGH, SCORING, Medium
from experiments.plain_ridge import plain_ridge

LEVELS = (0.01, 0.03, 0.1)
_NOISE_IN_F = 0.02
_MESH = "2-D mesh"
_PLANE = {"horizon": 0.5, "ndim": 2}
# The kernels, the medium's settings, the samples and the points along each axis.
SETS = {
    "1-D": (SCORING, {}, 8, 800),
    "1-D, 8 times the samples": (SCORING, {}, 64, 800),
    "1-D, rough kernels": (ROUGH, {}, 8, 800),
    "2-D": (SCORING, _PLANE, 4, 96),
    "2-D bond forces": (SCORING, _PLANE | {"bond": True}, 4, 96),
}


def pairs(medium: Medium, samples: int, points: int, rng: np.random.Generator) -> np.ndarray:
    """Exact u and f, in a window of a larger periodic domain. The spectrum is as in `frames`."""
    size, axes = points + points // 4, tuple(range(-medium.ndim, 0))
    k = wavenumbers(size, medium.dx, medium.ndim)
    band = k * medium.dx < medium.ndim * np.pi / 2
    amplitude = (1 + (k / 2) ** 2) ** (-(medium.ndim + 3) / 4) * band

    def field(symbol: np.ndarray) -> np.ndarray:
        spectrum = amplitude * np.fft.fftn(rng.standard_normal((samples, *k.shape)), axes=axes)
        return np.stack([spectrum, symbol * spectrum])

    spectra = field(exact_symbol(medium.kernel, medium.horizon, k, medium.ndim))
    if medium.bond:
        line = np.fft.fftfreq(size)
        angle = np.arctan2(line, line[:, None])
        along = 1j * np.stack([np.cos(angle), np.sin(angle)])
        first, second = (field(symbol)[:, :, None] for symbol in medium.bond_symbols(k))
        spectra = first * along + second * np.stack([-along[1], along[0]])
    return np.fft.ifftn(spectra, axes=axes).real[(..., *[slice(points)] * medium.ndim)]


def fitter(medium: Medium, samples: int, points: int, level: float, seed: int) -> tuple:
    """The fit as a function of further options, and the deviation of the noise in u."""
    rng = np.random.default_rng([seed, samples])
    u, f = pairs(medium, samples, points, rng)
    noise = level * u.std()
    u = u + noise * rng.standard_normal(u.shape)
    f = f + _NOISE_IN_F * f.std() * rng.standard_normal(f.shape)
    options = {"dx": medium.dx, "horizon": medium.horizon, "ndim": medium.ndim}
    return partial(
        nlk.fit_kernel, u, f, terms="bond" if medium.bond else "difference", **options
    ), noise


def measure(name: str, shape: str, level: float, seed: int) -> dict:
    kernels, settings, samples, points = SETS[name]
    medium = replace(Medium(kernels[shape]), **settings)
    fit, noise = fitter(medium, samples, points, level, seed)
    corrected = fit()
    errors = {
        "error": medium.error(corrected.kernel),
        "plain": medium.error(plain_ridge(*fit.args, **fit.keywords)),
    }
    r = corrected.radii.numpy()
    covered = study.coverage(corrected, r, medium.kernel(r), corrected.rho.numpy())
    return errors | {"found": corrected.noise_u / noise, "covered": covered}


def on_a_mesh(shape: str, level: float, seed: int) -> dict:
    """The same on jittered points, where f is a sum over them and the error is in L²(ρ)."""
    rng, kernel = np.random.default_rng(seed), scaled(SCORING[shape], 1.0)
    scene = Scene(rng, shape, kernel, 1.0, ndim=2, dx=0.0, points=0, samples=8, inputs="smooth")
    exact = noisy(scene, scene.mesh(), _NOISE_IN_F)
    case = noisy_u(scene, exact, level)
    fit, plain = (how(case.u, case.f, **case.options) for how in (nlk.fit_kernel, plain_ridge))
    r, rho = fit.radii.numpy(), fit.rho.numpy()
    return {
        "error": study.relative_error(fit.kernel(r).numpy(), kernel(r), rho),
        "plain": study.relative_error(plain(r), kernel(r), rho),
        "found": fit.noise_u / (case.u - exact.u).std(),
        "covered": study.coverage(fit, r, kernel(r), rho),
    }


def main(argv: list[str] | None = None) -> None:
    arguments = study.arguments("noise.pairs", __doc__, argv)
    some, levels = slice(1 if arguments.quick else None), LEVELS
    names = list(SETS)[some]
    jobs = {
        (name, level, shape, draw): partial(measure, name, shape, level, 100 + 10 * place + draw)
        for name in names
        for level in levels
        for place, shape in enumerate(list(SETS[name][0])[some])
        for draw in range(3 if name == "1-D" and not arguments.quick else 1)
    }
    jobs |= {
        (_MESH, level, shape, 0): partial(on_a_mesh, shape, level, 100 + place)
        for level in levels
        for place, shape in enumerate(list(SCORING)[some])
    }
    results, rows = study.run(jobs, arguments.out), []
    for name in (*names, _MESH):
        for level in levels:
            own = [record for key, record in results.items() if key[:2] == (name, level)]
            error, plain, found, covered = (
                np.array([r[k] for r in own]) for k in ("error", "plain", "found", "covered")
            )
            means = (float(np.exp(np.log(values).mean())) for values in (error, plain))
            spread = f"{found.min():.2f} to {found.max():.2f}"
            rows.append([name, f"{level:.0%}", *means, float(error.max()), spread])
            rows[-1].append(f"{covered.mean():.0%} ({covered.min():.0%})")
    header = ["Data", "Noise in u", "Error", "Plain ridge", "Worst", "Noise found / true"]
    header.append("The band covers (at worst)")

    costs = []
    for name in names:
        kernels, settings, samples, points = SETS[name]
        if "cone" not in kernels:
            continue
        fit, _ = fitter(replace(Medium(kernels["cone"]), **settings), samples, points, 0.03, 0)
        with warnings.catch_warnings(action="ignore"):
            corrected, plain = best_times(fit, partial(fit, noise_u=0), repeats=3)
        costs.append([name, 1e3 * corrected, corrected / plain])
    cost = study.table("Cost", ["Data", "Corrected fit, ms", "Over the plain fit"], costs)
    study.publish(arguments.out, [study.table("Error of φ", header, rows), cost], {})


if __name__ == "__main__":
    main()
