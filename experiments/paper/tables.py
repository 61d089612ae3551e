"""The study's tables."""

from itertools import product

import numpy as np

from experiments.paper.measure import Noise
from experiments.paper.method import RANGES
from experiments.paper.plan import METHODS, NORMS, Plan
from experiments.study import Results, rate, table


def tabulate(plan: Plan, results: Results) -> list[str]:
    parts = (_typical, _finest, _rates, _pairs, _regret, _ranges, _jump, _supports)
    return [part(plan, results) for part in parts]


def rates(plan: Plan, results: Results, name: str, method: str, noise: Noise) -> np.ndarray:
    """Each draw's rate of convergence in dx."""
    errors = [results["mesh", name, dx][f"error {method} {noise}"] for dx in plan.spacings]
    return rate(plan.spacings, errors)


def _spread(values: np.ndarray) -> str:
    return f"{np.mean(values):.2f}" + (
        f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else ""
    )


def _typical(plan: Plan, results: Results) -> str:
    rows = []
    for name in plan.kernels:
        first, every = results["typical", name]["error"], results["mesh", name, plan.typical_dx]
        cells = [f"{first[m]:.3f} ({np.median(every[f'error {m} 1']):.3f})" for m in METHODS]
        rows.append([name, *cells])
    title = f"Error of the first draw (median of all) at nsr = 1, dx = {plan.typical_dx}"
    return table(title, ["Kernel", *METHODS.values()], rows)


def _finest(plan: Plan, results: Results) -> str:
    dx = plan.spacings[0]
    rows = [
        [name, str(noise)]
        + [np.median(results["mesh", name, dx][f"error {m} {noise}"]) for m in METHODS]
        for name, noise in product(plan.kernels, plan.noises)
    ]
    return table(f"Median error at dx = {dx}", ["Kernel", "nsr", *METHODS.values()], rows)


def _rates(plan: Plan, results: Results) -> str:
    rows = [
        [name, str(noise), *(_spread(rates(plan, results, name, m, noise)) for m in METHODS)]
        for name, noise in product(plan.kernels, plan.noises)
    ]
    return table("Rate in dx: mean ± deviation", ["Kernel", "nsr", *METHODS.values()], rows)


def _pairs(plan: Plan, results: Results) -> str:
    rows = []
    for name, method in product(plan.kernels, METHODS):
        errors = [np.median(results["pairs", name, n][f"error {method} 1"]) for n in plan.pairs]
        rows.append([name, METHODS[method], *errors, f"{-rate(plan.pairs, errors):.2f}"])
    header = ["Kernel", "Method", *(f"N = {count}" for count in plan.pairs), "Rate in 1/N"]
    return table(f"Median error by pairs at nsr = 1, dx = {plan.spacings[0]}", header, rows)


def _regret(plan: Plan, results: Results) -> str:
    rows = []
    for name in plan.kernels:
        regrets = [results["lcurves", name][norm]["regret"] for norm in NORMS]
        rows.append([name, *(f"{np.median(r):.2f} ({max(r):.2f})" for r in regrets)])
    title = f"Error at the L-curve's λ over that at the best: median (worst), dx = {plan.lcurve_dx}"
    return table(title, ["Kernel", *(METHODS[norm] for norm in NORMS)], rows)


def _ranges(plan: Plan, results: Results) -> str:
    rows = []
    for name, nsr in product(plan.kernels, plan.levels[-2:]):
        record = results["ranges", name, nsr]
        cells = (" / ".join(f"{record[within][norm]:.2f}" for norm in NORMS) for within in RANGES)
        rows.append([name, str(nsr), *cells])
    title = f"Median error of l2 / L2 / SIDA-RKHS by the L-curve's range, dx = {plan.lcurve_dx}"
    return table(title, ["Kernel", "nsr", *RANGES], rows)


def _jump(plan: Plan, results: Results) -> str:
    rows = [
        [name, *(results["jump", name, dx]["error rkhs 0"][0] for dx in plan.shifted)]
        for name in plan.kernels
    ]
    header = ["Kernel", *(f"{np.pi / dx % 1:.2f}" for dx in plan.shifted)]
    return table("Noiseless SIDA-RKHS error by the place of u's jump in its cell", header, rows)


def _supports(plan: Plan, results: Results) -> str:
    def summary(horizons: list[float]) -> str:
        found = [horizon for horizon in horizons if np.isfinite(horizon)]
        parts = [f"{np.median(found):.2f}"] if found else []
        if len(set(found)) > 1:
            parts.append(f"({min(found):.2f} to {max(found):.2f})")
        if len(found) < len(horizons):
            parts.append(f"{len(horizons) - len(found)} refused")
        return " ".join(parts)

    rows = []
    for name, nsr in product(plan.kernels, plan.levels):
        record = results["support", name, nsr]
        horizons = [str(record["published"]), summary(record["rule"]), summary(record["ours"])]
        rows.append([name, str(nsr), *horizons])
    header = ["Kernel", "nsr", "Published", "The paper's rule", "`horizon=None`"]
    return table(f"Estimated support at dx = {plan.lcurve_dx}: median (range)", header, rows)
