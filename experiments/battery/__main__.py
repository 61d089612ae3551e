"""Score the warnings and the band on sound and broken cases, and time the checks."""

import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from experiments import family, study
from experiments.battery import cases, scenes
from experiments.battery.measure import measure
from torchnlk.assembly.inputs import PairBatches
from torchnlk.fitting.describe import describe
from torchnlk.fitting.fit_kernel import gather
from torchnlk.geometry.grid import Grid
from torchnlk.solver.closed_form import solve

LEVELS = (0.0, 0.01, 0.1, 0.5)
FIRST_SEED = 100  # earlier ones are for tuning
WRONG = 0.2  # the error in L²(ρ) from which a kernel is wrong
COVERED = 0.8  # the share of ρ that a band must cover to own up to such an error
SIZES = ((1, 400, 20, 6), (1, 2000, 60, 16), (2, 64, 8, 4), (2, 256, 24, 16), (3, 32, 5, 4))


def seconds(ndim: int, points: int, cells: int, samples: int) -> study.Record:
    """The least processor time of a default fit up to its kernel, and of all that follows."""
    rng, kernel = np.random.default_rng(0), family.scaled(family.KERNELS["bell"], 1)
    scene = scenes.Scene(rng, "bell", kernel, 1, ndim, 1 / cells, points, samples, "rough")
    case, times = cases.plain(scene, 0.05), []
    for _ in range(5):
        start = time.process_time()
        batches = PairBatches([(case.u, case.f, None)], Grid((scene.dx,) * ndim, "valid"))
        estimate = solve(*gather(batches, horizon=1.0))
        solved = time.process_time()
        describe(estimate)
        times.append((solved - start, time.process_time() - solved))
    return dict(zip(("fit", "checks"), np.min(times, 0).tolist(), strict=True))


def share(records: list[study.Record], test: Callable) -> str:
    count = sum(bool(test(record)) for record in records)
    return f"{count} ({count / max(len(records), 1):.1%})"


def wrong_and_silent(record: study.Record) -> bool:
    return not record["checks"] and record["error"] > WRONG


def sound_row(name: str, records: list[study.Record]) -> list:
    by_level = ([r["covered"] for r in records if r["nsr"] == n and "covered" in r] for n in LEVELS)
    coverage = [f"{np.mean(own):.1%}" if own else "" for own in by_level]
    needless = share(records, lambda r: r["checks"] and r.get("error", 0) <= WRONG)
    return [name, len(records), share(records, lambda r: r["checks"]), needless, *coverage]


def broken_row(name: str, records: list[study.Record]) -> list:
    return [
        name,
        len(records),
        share(records, lambda r: set(r["checks"]) & set(cases.KINDS[r["kind"]].causes)),
        share(records, lambda r: not r["checks"]),
        share(records, wrong_and_silent),
        share(records, lambda r: wrong_and_silent(r) and r["covered"] < COVERED),
    ]


def width_row(nsr: float, records: list[study.Record]) -> list:
    own = [r for r in records if r["nsr"] == nsr and "band" in r]
    return [f"{nsr:g}", *(float(np.median([r[key] for r in own])) for key in ("error", "band"))]


def tables(records: list[study.Record], times: study.Results) -> list[str]:
    def rows(row: Callable, broken: bool) -> list[list]:
        names = [name for name, kind in cases.KINDS.items() if bool(kind.causes) == broken]
        groups = {name: [r for r in records if r["kind"] == name] for name in names}
        groups["all"] = [r for r in records if r["kind"] in names]
        return [row(name, own) for name, own in groups.items() if own]

    sound = [
        "Kind",
        "Cases",
        "Warned",
        "Warned, kernel right",
        *(f"Band, nsr {n:g}" for n in LEVELS),
    ]
    broken = ["Kind", "Cases", "Cause named", "Silent", "Wrong and silent", "Also outside the band"]
    of_sound = [r for r in records if not cases.KINDS[r["kind"]].causes]
    timing = [
        [f"{samples} × {points}^{ndim}", cells, t["fit"], t["checks"], 1 + t["checks"] / t["fit"]]
        for (ndim, points, cells, samples), t in times.items()
    ]
    return [
        study.table("Sound cases", sound, rows(sound_row, False)),
        study.table("Broken cases", broken, rows(broken_row, True)),
        study.table("Medians", ["nsr", "Error", "Band"], [width_row(n, of_sound) for n in LEVELS]),
        study.table("Seconds", ["Data", "Cells", "Fit", "Checks and band", "Ratio"], timing),
    ]


def main(argv: list[str] | None = None) -> None:
    kernels = {"choices": list(scenes.KERNELS), "default": "score", "help": "the set of kernels"}
    draws = {"type": int, "default": 4, "help": "of each kind and noise level"}
    args = study.arguments("battery", __doc__, argv, kernels=kernels, draws=draws)
    names = ["plain", "drift"] if args.quick else list(cases.KINDS)
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if args.quick else args.draws))
    jobs = {
        (name, seed, nsr): partial(measure, name, args.kernels, seed, nsr)
        for seed, name, nsr in itertools.product(seeds, names, LEVELS)
        if nsr or cases.KINDS[name].quiet
    }
    results = study.run(jobs, args.out, [cases, scenes, family])
    records = [record | {"kind": key[0], "nsr": key[2]} for key, record in results.items()]
    times = {size: seconds(*size) for size in (SIZES[:1] if args.quick else SIZES)}
    study.publish(args.out, tables(records, times), {})


if __name__ == "__main__":
    main()
