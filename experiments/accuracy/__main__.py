"""The measurements behind the defaults of `fit_kernel`, on the family of experiments/family.py.

The defaults were chosen on the family's seed 0. These figures come from other seeds.
"""

import json
import statistics
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

import torchnlk as nlk
from experiments import family, study
from torchnlk.datasets.synthetic import NAMES, add_noise

NOISE = (0, 0.1, 1)
METHODS = {
    "default": {},
    "adapt=False": {"adapt": False},
    'selector="gcv"': {"selector": "gcv"},
    'selector="lcurve"': {"selector": "lcurve"},
    'regularizer="L2"': {"regularizer": "L2"},
    'regularizer="l2"': {"regularizer": "l2"},
    'quadrature="interpolated"': {"quadrature": "interpolated"},
    "horizon=None": {"horizon": None},
}
FLOOR = 2e-3  # smaller errors count as this, so that a few exact fits do not rule a mean


@cache
def cases(seed: int, count: int | None) -> list[family.Case]:
    return list(islice(family.cases(seed), count))


def family_scores(method: str, nsr: float, seed: int, count: int | None) -> study.Record:
    """Each case's error and the share of ρ that its 95% band covers, on the known horizon's ρ."""
    errors, coverage = [], []
    for index, case in enumerate(cases(seed, count)):
        f = add_noise(case.f, nsr, 1000 * seed + index)
        fit = partial(nlk.fit_kernel, case.u, f, dx=case.dx, ndim=case.ndim, horizon=case.horizon)
        known = fit(num_basis=3)
        try:
            result = fit(**METHODS[method])
        except ValueError:  # no horizon was found, which is as good as φ = 0
            errors.append(1.0)
            coverage.append(0.0)
            continue
        r, rho = known.radii.numpy(), known.rho.numpy()
        errors.append(max(FLOOR, study.relative_error(result.kernel(r), case.kernel(r), rho)))
        coverage.append(study.coverage(result, r, case.kernel(r), rho))
    return {"errors": errors, "coverage": coverage}


def paper_error(name: str, nsr: float) -> study.Record:
    """The default fit's median error over five noise draws."""
    data, errors = nlk.datasets.synthetic(name, dx=0.05), []
    for seed in range(5):
        fit = nlk.fit_kernel(data.u, add_noise(data.f, nsr, seed), dx=0.05, horizon=data.horizon)
        errors.append(study.relative_error(fit.kernel(fit.radii), data.kernel(fit.radii), fit.rho))
    return {"error": statistics.median(errors)}


def family_table(results: study.Results, seeds: tuple[int, ...]) -> str:
    def pooled(method: str, nsr: float, key: str) -> list[float]:
        return [value for seed in seeds for value in results[method, nsr, seed][key]]

    rows = [
        [
            f"`{method}`",
            *(statistics.geometric_mean(pooled(method, nsr, "errors")) for nsr in NOISE),
            *(f"{np.mean(pooled(method, nsr, 'coverage')):.0%}" for nsr in NOISE[1:]),
        ]
        for method in METHODS
    ]
    header = [*(f"error, nsr {nsr}" for nsr in NOISE), *(f"band, nsr {nsr}" for nsr in NOISE[1:])]
    return study.table("The family", ["method", *header], rows)


def paper_table(results: study.Results, reference: Path | None) -> str:
    rows = [[name, nsr, results[name, nsr]["error"]] for name in NAMES for nsr in NOISE]
    header = ["kernel", "nsr", "ours"]
    if reference is not None:
        theirs = json.loads(reference.read_text(encoding="utf-8"))
        rows = [[*row, e := theirs[row[0]][str(row[1])], row[2] / e] for row in rows]
        rows.append(["geometric mean", "", "", "", statistics.geometric_mean(r[4] for r in rows)])
        header += ["reference", "ratio"]
    return study.table("The paper's kernels", header, rows)


def main(argv: list[str] | None = None) -> None:
    reference = {"type": Path, "help": "errors to compare with: JSON, {kernel: {nsr: error}}"}
    args = study.arguments("defaults", __doc__, argv, reference=reference)
    seeds, count = ((1,), 2) if args.quick else ((1, 2), None)
    jobs = {
        (method, nsr, seed): partial(family_scores, method, nsr, seed, count)
        for seed in seeds
        for method in METHODS
        for nsr in NOISE
    }
    jobs |= {(name, nsr): partial(paper_error, name, nsr) for name in NAMES for nsr in NOISE}
    results = study.run(jobs, args.out, uses=[family])
    study.publish(
        args.out, [family_table(results, seeds), paper_table(results, args.reference)], {}
    )


if __name__ == "__main__":
    main()
