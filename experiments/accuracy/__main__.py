"""The default `fit_kernel` beside the plain ridge and other settings, on generated pairs.

The defaults were chosen on other seeds than those here.
"""

import json
import statistics
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

import torchnlk as nlk
from experiments import family, study
from experiments import plain_ridge as plain
from experiments.accuracy import kinds
from torchnlk.assembly import inputs
from torchnlk.datasets.synthetic import NAMES, add_noise
from torchnlk.fitting.fit_kernel import gather
from torchnlk.geometry.core import geometry_of
from torchnlk.solver.closed_form import Estimate, solve

NOISE = (0, 0.1, 1)
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "adapt=False": {"adapt": False},
    'selector="gcv"': {"selector": "gcv"},
    'selector="lcurve"': {"selector": "lcurve"},
    'regularizer="L2"': {"regularizer": "L2"},
    'regularizer="l2"': {"regularizer": "l2"},
    'quadrature="interpolated"': {"quadrature": "interpolated"},
    "horizon=None": {"horizon": None},
}
PLAIN = "plain ridge"
FLOOR = 2e-3  # smaller errors count as this, so that a few exact fits do not rule a mean
SEEDS = range(100, 108)  # of the kinds


def estimate(
    u: Any, f: Any, *, dx: Any = None, cloud: Any = None, ndim: int = 1, **options: Any
) -> Estimate:
    """`fit_kernel` without its checks, which take half the time."""
    geometry = geometry_of(dx, cloud, ndim, options.pop("boundary", "valid"))
    return solve(*gather(inputs.PairBatches([(u, f, None)], geometry), **options))


def errors(u: Any, f: Any, options: dict, exact: Callable, methods: list[str]) -> study.Record:
    """Each method's error in L²(ρ), and the noise in u that the default finds."""
    default = estimate(u, f, **options)
    r, rho = default.problem.sums.nodes.radii, default.problem.sums.rho[0].numpy()
    kernels = {PLAIN: plain.plain_ridge(u, f, **options)(r)}
    for method in methods:
        try:
            own = estimate(u, f, **options | METHODS[method]) if METHODS[method] else default
            kernels[method] = own.basis.dense(r) @ own.kernels[0, 0].numpy()
        except ValueError:  # no horizon was found, which is as good as φ = 0
            kernels[method] = 0 * r
    found = {name: study.relative_error(own, exact(r), rho) for name, own in kernels.items()}
    return {name: max(FLOOR, e) for name, e in found.items()} | {"noise": default.problem.noise_u}


@cache
def cases(seed: int, count: int | None) -> list[family.Case]:
    return list(islice(family.cases(seed), count))


def of_the_family(seed: int, count: int | None, index: int, nsr: float) -> study.Record:
    case = cases(seed, count)[index]
    options = {"dx": case.dx, "ndim": case.ndim, "horizon": case.horizon}
    f = add_noise(case.f, nsr, 1000 * seed + index)
    return errors(case.u, f, options, case.kernel, list(METHODS))


def of_a_kind(kind: str, seed: int) -> study.Record:
    pairs = kinds.draw(kind, seed)
    return errors(pairs.u, pairs.f, pairs.options, pairs.kernel, ["default"])


def paper_error(name: str, nsr: float) -> study.Record:
    """The default fit's median error over five noise draws."""
    data, errors = nlk.datasets.synthetic(name, dx=0.05), []
    for seed in range(5):
        fit = nlk.fit_kernel(data.u, add_noise(data.f, nsr, seed), dx=0.05, horizon=data.horizon)
        errors.append(study.relative_error(fit.kernel(fit.radii), data.kernel(fit.radii), fit.rho))
    return {"error": statistics.median(errors)}


def family_table(results: study.Results) -> str:
    def mean(method: str, nsr: float) -> float:
        own = (r[method] for key, r in results.items() if key[:2] == ("family", nsr))
        return statistics.geometric_mean(own)

    rows = [[f"`{method}`", *(mean(method, nsr) for nsr in NOISE)] for method in (PLAIN, *METHODS)]
    return study.table("The family", ["method", *(f"error, nsr {nsr}" for nsr in NOISE)], rows)


def kinds_table(results: study.Results) -> str:
    rows = []
    for kind in kinds.KINDS:
        if own := [record for key, record in results.items() if key[0] == kind]:
            means = (statistics.geometric_mean(r[m] for r in own) for m in ("default", PLAIN))
            worst, found = (
                max(r["default"] for r in own),
                np.count_nonzero([r["noise"] for r in own]),
            )
            rows.append([kind, *means, worst, f"{found} of {len(own)}"])
    return study.table("By kind", ["kind", "default", PLAIN, "worst", "noise found in u"], rows)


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
    seeds, count = ((1,), 1) if args.quick else ((1, 2), None)
    jobs: dict[tuple, partial] = {
        (name, nsr): partial(paper_error, name, nsr) for name in NAMES for nsr in NOISE
    }
    jobs |= {
        (kind, seed): partial(of_a_kind, kind, seed)
        for kind in islice(kinds.KINDS, count)
        for seed in SEEDS[:count]
    }
    jobs |= {
        ("family", nsr, seed, index): partial(of_the_family, seed, count, index, nsr)
        for seed in seeds
        for index in range(len(cases(seed, count)))
        for nsr in NOISE
    }
    results = study.run(jobs, args.out, uses=[family, kinds, plain])
    tables = [paper_table(results, args.reference), family_table(results), kinds_table(results)]
    study.publish(args.out, tables, {})


if __name__ == "__main__":
    main()
