"""Score the warnings and the band on sound and broken cases."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from experiments import family, study
from experiments.battery import cases, scenes
from experiments.battery.measure import measure

LEVELS = (0.0, 0.01, 0.1, 0.5)
FIRST_SEED = 300  # earlier ones are for tuning
WRONG = 0.2  # the error in L²(ρ) from which a kernel is wrong
COVERED = 0.8  # the share of ρ that a band must cover to own up to such an error


def share(records: list[study.Record], test: Callable) -> str:
    count = sum(bool(test(record)) for record in records)
    return f"{count} ({count / max(len(records), 1):.1%})"


def wrong_and_silent(record: study.Record) -> bool:
    return not record["checks"] and record["error"] > WRONG


def wrong_and_sure(record: study.Record) -> bool:
    return wrong_and_silent(record) and record.get("covered", 0) < COVERED


def mean(records: list[study.Record], key: str, average: Callable, form: str) -> str:
    values = [record[key] for record in records if key in record]
    return format(average(values), form) if values else ""


def sound_row(name: str, records: list[study.Record]) -> list:
    errors = (mean(records, key, np.median, ".3f") for key in ("error", "plain"))
    warned, missed = share(records, lambda r: r["checks"]), share(records, wrong_and_sure)
    return [name, len(records), warned, missed, mean(records, "covered", np.mean, ".1%"), *errors]


def broken_row(name: str, records: list[study.Record]) -> list:
    def named(record: study.Record) -> set[str]:
        return set(record["checks"]) & set(cases.KINDS[record["kind"]].causes)

    tests = [named, lambda r: r["checks"] and not named(r), wrong_and_silent, wrong_and_sure]
    tests.append(lambda r: r.get("plain", 0) > WRONG)
    return [name, len(records), *(share(records, test) for test in tests)]


def level_row(nsr: float, records: list[study.Record]) -> list:
    own = [r for r in records if r["nsr"] == nsr and "band" in r]
    medians = (mean(own, key, np.median, ".3f") for key in ("band", "error", "plain"))
    return [f"{nsr:g}", mean(own, "covered", np.mean, ".1%"), *medians]


def tables(records: list[study.Record]) -> list[str]:
    def rows(row: Callable, broken: bool) -> list[list]:
        kinds = {name: kind for name, kind in cases.KINDS.items() if bool(kind.causes) == broken}
        groups = {name: [name] for name in kinds} | {"all": list(kinds)}
        groups["unseen kinds"] = [name for name, kind in kinds.items() if kind.unseen]
        chosen = {label: [r for r in records if r["kind"] in own] for label, own in groups.items()}
        return [row(label, own) for label, own in chosen.items() if own]

    sound = ["Kind", "Cases", "Warned", "Wrong and sure", "Coverage", "Error", "Plain method"]
    broken = ["Kind", "Cases", "Cause named", "Another cause", "Wrong and silent"]
    broken += ["Wrong and sure", "Plain method wrong"]
    of_sound = [r for r in records if not cases.KINDS[r["kind"]].causes]
    levels = ["nsr", "Coverage", "Band", "Error", "Plain method"]
    return [
        study.table("Sound cases", sound, rows(sound_row, False)),
        study.table("Broken cases", broken, rows(broken_row, True)),
        study.table("Sound cases by noise", levels, [level_row(n, of_sound) for n in LEVELS]),
    ]


def main(argv: list[str] | None = None) -> None:
    kernels = {"choices": list(scenes.KERNELS), "default": "score", "help": "the set of kernels"}
    draws = {"type": int, "default": 3, "help": "of each kind and noise level"}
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
    study.publish(args.out, tables(records), {})


if __name__ == "__main__":
    main()
