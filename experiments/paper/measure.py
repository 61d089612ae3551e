"""The jobs of the study. Each makes its own data from seeds and returns plain numbers."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

import torchnlk as nlk
from experiments.paper import method
from experiments.study import Record, relative_error
from torchnlk.datasets.synthetic import Problem, add_noise, synthetic
from torchnlk.solver.strength import trace

# Two other readings of nsr = 1: what the paper's text says, and about what its code does.
LITERAL, SHRINKING = "σ = ‖f‖ in L²", "σ = rms(f) · dx"
Noise = float | str


def noisy(problem: Problem, noise: Noise, draws: int) -> np.ndarray:
    """Draws of f, (draws, samples, points). Exact data has only one."""
    f, dx = problem.f, problem.dx
    norm = np.sqrt(dx * (f**2).sum(1)).mean()
    readings = {LITERAL: norm / np.sqrt(np.mean(f**2)), SHRINKING: dx}
    nsr = readings[noise] if isinstance(noise, str) else noise
    return np.stack([add_noise(f, nsr, seed) for seed in range(draws if nsr else 1)])


def accuracy(
    name: str, dx: float, pairs: int, noises: Sequence[Noise], draws: int, default_draws: int
) -> Record:
    """Each draw's error and loss, under the keys "<error or loss> <method> <noise>"."""
    problem = synthetic(name, dx, samples=pairs)
    data = {noise: noisy(problem, noise, draws) for noise in noises}
    found = method.estimate(problem, np.concatenate(list(data.values())))
    r, exact = found.radii, problem.kernel(found.radii)
    record = defaultdict(list)

    def note(key: str, kernel: np.ndarray, loss: float) -> None:
        record[f"error {key}"].append(relative_error(kernel, exact, found.rho))
        record[f"loss {key}"].append(loss)

    labels = [noise for noise in noises for _ in data[noise]]
    for norm, estimates in found.by_norm.items():
        for noise, estimate in zip(labels, estimates, strict=True):
            note(f"{norm} {noise}", estimate.kernel(r), estimate.loss)
    for noise in noises:
        for f in data[noise][:default_draws]:
            fit = nlk.fit_kernel(problem.u, f, dx=dx, horizon=problem.horizon)
            note(f"default {noise}", fit.kernel(r).numpy(), fit.loss)
    return record


def typical(name: str, dx: float) -> Record:
    """Every method's kernel and error on the first draw at nsr = 1."""
    problem = synthetic(name, dx, nsr=1)
    found = method.estimate(problem, problem.f[None])
    r, exact = found.radii, problem.kernel(found.radii)
    fit = nlk.fit_kernel(problem.u, problem.f, dx=dx, horizon=problem.horizon)
    kernels = {norm: estimates[0].kernel(r) for norm, estimates in found.by_norm.items()}
    kernels["default"] = fit.kernel(r).numpy()
    return {
        "r": r.tolist(),
        "exact": exact.tolist(),
        "kernel": {key: kernel.tolist() for key, kernel in kernels.items()},
        "error": {key: relative_error(kernel, exact, found.rho) for key, kernel in kernels.items()},
    }


def lcurves(name: str, dx: float, draws: int) -> Record:
    """By norm at nsr = 1: the first draw's L-curve, and each error against that of the best λ."""
    problem = synthetic(name, dx)
    found = method.estimate(problem, noisy(problem, 1, draws))
    exact = problem.kernel(found.radii)

    def regret(estimate: method.Estimate) -> float:
        strengths = estimate.strength * np.append(1, np.logspace(-6, 6, 49))
        kernels = estimate.kernels(found.radii, strengths)
        errors = [relative_error(kernel, exact, found.rho) for kernel in kernels]
        return errors[0] / min(errors)

    record = {}
    for norm, estimates in found.by_norm.items():
        first = estimates[0]
        curve = trace(first.ridge, "lcurve", first.strength)
        record[norm] = {
            "loss": curve.loss.tolist(),
            "norm": curve.norm.tolist(),
            "corner": [first.loss, float(first.ridge.norm(np.array([first.strength]))[0])],
            "regret": [regret(estimate) for estimate in estimates],
        }
    return record


def ranges(name: str, dx: float, nsr: float, draws: int) -> Record:
    """The median error, by the range in which the L-curve looks for its corner and by norm."""
    problem = synthetic(name, dx)
    record: Record = defaultdict(dict)
    for within in method.RANGES:
        found = method.estimate(problem, noisy(problem, nsr, draws), within)
        r, exact = found.radii, problem.kernel(found.radii)
        for norm, estimates in found.by_norm.items():
            errors = [relative_error(each.kernel(r), exact, found.rho) for each in estimates]
            record[within][norm] = float(np.median(errors))
    return record


def supports(name: str, dx: float, nsr: float, draws: int) -> Record:
    """Each draw's horizon by the paper's rule and by `fit_kernel`; NaN where that refuses."""

    def ours(problem: Problem) -> float:
        try:
            return nlk.fit_kernel(problem.u, problem.f, dx=dx).horizon
        except ValueError:
            return np.nan

    problems = [synthetic(name, dx, nsr=nsr, seed=seed) for seed in range(draws if nsr else 1)]
    return {
        "published": problems[0].horizon,
        "rule": [method.support(problem) for problem in problems],
        "ours": [ours(problem) for problem in problems],
    }
