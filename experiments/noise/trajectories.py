"""The error of `fit_trajectories` against the noise in u, the amount of data and the time step.

    python -m experiments.noise.trajectories [--data FOLDER] [--tuning] [--out ...] [--quick]

Every fit gets the horizon and no other option, so it also has to find the order and the noise.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gmean

import torchnlk as nlk
from experiments import study
from experiments.noise import evolution
from experiments.noise.evolution import SCORING, TUNING, Medium
from experiments.plain_weak_form import plain_weak_form

LEVELS = (0.01, 0.05, 0.2)
EQUATIONS = {"Waves": 2, "Diffusion": 1}
STEPS = {2: 0.02, 1: 0.005}
SETTINGS = {
    "1-D": {},
    "2-D": {"ndim": 2, "horizon": 1.2, "dx": 0.15, "points": 64, "frames": 100, "runs": 2},
}
SETTINGS["2-D, bond"] = SETTINGS["2-D"] | {"bond": True}
# Each is applied to waves with 5% noise.
RECORDS = {
    "3 runs of 400 frames": {},
    "4 times the runs": {"runs": 12},
    "16 times the runs": {"runs": 48},
    "100 frames at random times": {"frames": 100, "uneven": True},
    "30 frames, 3.1 a period": {"frames": 30, "period": 3.1},
    "5% of the values missing": {"missing": 0.05},
    "Noise blurred over 1.5 cells": {"blur": 1.5},
    "Exact, rounded to 4 decimals": {"decimals": 4},
}


def record(
    name: str,
    order: int,
    noise: float,
    seed: int,
    *,
    runs: int = 3,
    points: int = 600,
    frames: int = 400,
    uneven: bool = False,
    period: float | None = None,
    missing: float = 0.0,
    blur: float = 0.0,
    decimals: int | None = None,
    **sizes: Any,
) -> tuple[Medium, np.ndarray, np.ndarray]:
    """A medium, and the times and frames of a recording of it."""
    rng = np.random.default_rng([seed, order, *name.encode()])
    medium = Medium((TUNING | SCORING)[name], plateau=3.2 * np.exp(rng.uniform(-0.4, 0.4)), **sizes)
    t = np.linspace(0, 399 * STEPS[order], frames)
    if uneven:
        t = np.sort(rng.uniform(0, t[-1], frames))
    if period:
        t = np.arange(frames) * 2 * np.pi / np.sqrt(medium.fastest) / period
    u = medium.frames(t, order, runs, points, rng)
    errors = rng.standard_normal(u.shape)
    errors = gaussian_filter1d(errors, blur) if blur else errors
    u = u + noise * errors / errors.std() if decimals is None else u.round(decimals)
    u[rng.random(u.shape) < missing] = np.nan
    return medium, t, u


def fit_record(medium: Medium, t: np.ndarray, u: np.ndarray) -> nlk.KernelFit:
    terms = "bond" if medium.bond else "difference"
    return nlk.fit_trajectories(
        u, t=t, dx=medium.dx, ndim=medium.ndim, horizon=medium.horizon, terms=terms
    )


def measure(name: str, order: int, noise: float, seed: int, **setting: Any) -> study.Record:
    medium, t, u = record(name, order, noise, seed, **setting)
    fit = fit_record(medium, t, u)
    found = {"error": medium.error(fit.kernel), "order": fit.order, "warned": bool(fit.warnings)}
    if setting:
        return found

    def error(kernel: np.ndarray, _: dict) -> float:
        return medium.error(lambda r: kernel)

    given = {"order": order, "periodic": False, "error": error}
    return found | {"plain": error(*plain_weak_form(u, t[1], medium.dx, len(fit.radii), **given))}


def cost(**setting: Any) -> list[str]:
    """Time and peak memory over those of the plain fit: bare differences, and noise_u=0."""
    medium, t, u = record("bell", 2, 0.05, 0, **setting)
    where = {"dx": medium.dx, "ndim": medium.ndim}

    def plain() -> None:
        terms = "bond" if medium.bond else "difference"
        sums = nlk.KernelAccumulator(**where, horizon=medium.horizon, terms=terms, noise_u=0)
        for pair in nlk.wave.trajectory_pairs(u, dt=t[1], **where):
            sums.update(*pair)
        sums.fit()

    def peak(run: Callable) -> int:
        # tracemalloc sees NumPy's arrays, and the profiler torch's.
        with torch.profiler.profile(profile_memory=True) as profile:
            tracemalloc.start()
            run()
            arrays = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        return (
            arrays
            + np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()
        )

    def seconds(run: Callable) -> float:
        start = time.process_time()
        run()
        return time.process_time() - start

    runs = plain, partial(fit_record, medium, t, u)
    before, after = np.min([[seconds(run) for run in runs] for _ in range(1 if setting else 3)], 0)
    return [f"{after:.2f} s", f"{after / before:.1f}", f"{peak(runs[1]) / peak(runs[0]):.1f}"]


def outside(folder: Path, draws: int) -> Iterator[list[str]]:
    """Other people's simulations, with the error of each coefficient in per cent."""

    def row(label: str, errors: list) -> list[str]:
        worst = np.abs(np.reshape(errors, (len(errors), -1)) - 1).max(0)
        return [label, ", ".join(f"{error:.2%}" for error in worst)]

    for file, every in np.ndindex(2, 2):
        data = np.load(folder / ("chain.npz", "chain_noisy.npz")[file])
        frames = np.s_[:: (1, 20)[every]]
        fit = nlk.fit_trajectories(data["u"][frames], t=data["t"][frames], dx=1.1, horizon=3.4)
        label = "Chain" + ", 5% noise" * file + ", every 20th frame" * every
        yield row(label, [1.1 * float(fit.kernel(1.1)) / 85.945])
    for name, noise in (("Burgers", 0), ("Burgers", 0.1), ("KdV", 0), ("KdV", 0.1)):
        data = scipy.io.loadmat(folder / f"{name.lower()}.mat")
        u, dx, errors = data["usol"].real.T, float(np.diff(data["x"].ravel()).mean()), []
        term, power, true = (
            ("difference", 2, (0.1, -1)) if name == "Burgers" else ("drift", 3, (-3, -6))
        )
        for seed in range(draws if noise else 1):
            noisy = u + noise * u.std() * np.random.default_rng(seed).standard_normal(u.shape)
            fit = nlk.fit_trajectories(
                noisy, t=data["t"], dx=dx, horizon=6 * dx, terms=term, local="u*u_x"
            )
            r = dx * np.arange(1, 7)
            moment = fit.kernel(r).numpy() @ r**power * dx
            errors.append(np.divide([moment, fit.local["u*u_x"]], true))
        yield row(name + f", {noise:.0%} noise" * bool(noise), errors)


def main(argv: list[str] | None = None) -> None:
    options = study.arguments(
        "noise.trajectories",
        __doc__,
        argv,
        data={"type": Path, "help": "a folder with chain.npz, burgers.mat and kdv.mat"},
        tuning={"action": "store_true", "help": "use the kernels that the method was tuned on"},
    )
    names = list(TUNING if options.tuning else SCORING)[: 1 if options.quick else None]
    settings = list(SETTINGS.items())[: 1 if options.quick else None]
    records = list(RECORDS.items())[: 1 if options.quick else None]
    seed, jobs = 0 if options.tuning else 100, {}
    for (label, setting), (equation, order) in product(settings, EQUATIONS.items()):
        # The dearer settings take every other kernel, at the middle level of noise.
        for noise, name in product(LEVELS[1:2], names[::2]) if setting else product(LEVELS, names):
            for draw in range(1 if setting or options.quick else 2):
                own = seed + LEVELS.index(noise) + len(LEVELS) * draw
                job = partial(measure, name, order, noise, own, **setting)
                jobs[f"{equation}, {label}", noise, order, name, draw] = job
    for (label, setting), name in product(records, names[::2]):
        jobs[label, 0, 2, name] = partial(measure, name, 2, 0.05, seed + 1, **setting)
    results = study.run(jobs, options.out, [evolution])

    def cell(label: str, noise: float, method: str = "error") -> str:
        errors = [result[method] for key, result in results.items() if key[:2] == (label, noise)]
        return f"{gmean(errors):.4f} ({max(errors):.3f})" if errors else ""

    def counts(label: str) -> list[str]:
        own = [(key[2], result) for key, result in results.items() if key[0] == label]
        wrong = sum(order != result["order"] for order, result in own)
        return [f"{count} of {len(own)}" for count in (wrong, sum(r["warned"] for _, r in own))]

    labels = [f"{equation}, {label}" for label, _ in settings for equation in EQUATIONS]
    by_noise = [[label, *(cell(label, n) for n in LEVELS), *counts(label)] for label in labels]
    for label in labels[:2]:
        by_noise.append([f"{label}, plain", *(cell(label, n, "plain") for n in LEVELS), "", ""])
    by_record = [[label, cell(label, 0), *counts(label)] for label, _ in records]
    counted = ["Wrong order", "Warned"]
    tables = [
        study.table("By noise", ["Data", *(f"{n:.0%}" for n in LEVELS), *counted], by_noise),
        study.table("By record", ["Waves, 5% noise", "Error", *counted], by_record),
    ]
    with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
        if not options.quick:
            rows = [[label, *cost(**setting)] for label, setting in settings[:2]]
            tables.append(
                study.table("Cost", ["Waves", "Time", "Time ratio", "Memory ratio"], rows)
            )
        if options.data:
            rows = list(outside(options.data, 1 if options.quick else 5))
            tables.append(study.table("Outside data", ["Data", "Largest errors"], rows))
    study.publish(options.out, tables, {})


if __name__ == "__main__":
    main()
