"""Accuracy, coverage and size of fits through a solve or a time stepper."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments import study
from experiments.bench.timing import in_fresh_process
from experiments.inverse import fits, plates, problems
from experiments.study import Record

DRAWS = {"sensors": 20, "competition": 6}  # for each kernel
OTHER = {"sensors": "error on new loads", "competition": "error of the growth rate"}


def large(points: int) -> Record:
    record, megabytes = in_fresh_process(plates.large, points)
    return record | {"megabytes": megabytes}


def row(name: str, records: list[Record]) -> list:
    """Geometric means of the errors and the time, and plain means of the rest."""
    values = {key: np.array([own[key] for own in records], float) for key in records[0]}
    errors = [float(np.exp(np.log(values[key]).mean())) for key in ("error", "other", "seconds")]
    shares = (
        f"{values[key].mean():.0%}" if key in values else ""
        for key in ("covered", "inside", "warned")
    )
    return [name, len(records), *errors, *shares]


def disc(record: Record) -> Figure:
    figure = Figure(figsize=(6.4, 2.7), layout="constrained")
    axes = figure.subplots(1, 2)
    for panel, material, title in zip(axes, record["materials"], ("true", "found"), strict=True):
        image = panel.imshow(np.transpose(material), origin="lower", vmin=0.5, vmax=3.5)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="material")
    return figure


def main(argv: list[str] | None = None) -> None:
    shared = {"type": Path, "help": "a folder with noisy/ and real/elastic/, to fit those too"}
    args = study.arguments("inverse", __doc__, argv, shared=shared)
    draws, shapes = ({"sensors": 1}, ["bell"]) if args.quick else (DRAWS, list(problems.SHAPES))
    jobs = {
        (problem, shape, draw): partial(fits.own, problem, shape, 1000 * (index + 1) + draw)
        for problem, count in draws.items()
        for index, shape in enumerate(shapes)
        for draw in range(count)
    }
    jobs["plate",] = partial(plates.large, 16) if args.quick else partial(large, 96)
    if args.shared:
        for problem in draws:
            path = str(args.shared / "noisy" / f"{problem}.npz")
            jobs[problem, "file"] = partial(fits.shared, problem, path)
        for fit in (plates.isotropic, plates.inclusion):
            jobs[fit.__name__,] = partial(
                fit, str(args.shared / f"real/elastic/{fit.__name__}.npz")
            )
    results, tables = study.run(jobs, args.out, [problems]), []
    for problem in draws:
        groups = {"all but singular": problems.SMOOTH} | {
            name: [name] for name in [*shapes, "file"]
        }
        found = {
            name: [own for key, own in results.items() if key[0] == problem and key[1] in members]
            for name, members in groups.items()
        }
        header = ["kernel", "fits", "error of φ", OTHER[problem], "CPU s", "φ in its band"]
        header += ["rate in its band", "warned"]
        rows = [row(name, records) for name, records in found.items() if records]
        tables.append(study.table(problem.title(), header, rows))
    rows = [
        [key[0], name, value]
        for key, record in results.items()
        for name, value in record.items()
        if len(key) == 1 and name != "materials"
    ]
    tables.append(study.table("Plates", ["plate", "measure", "value"], rows))
    study.publish(args.out, tables, {})
    if args.shared:
        disc(results["inclusion",]).savefig(args.out / "inclusion.png", dpi=100)


if __name__ == "__main__":
    main()
