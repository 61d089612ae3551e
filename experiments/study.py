"""What the convergence studies share: options, resumable jobs, measures, tables and figures."""

import argparse
import hashlib
import inspect
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from tqdm import tqdm

import torchnlk as nlk
from torchnlk._atomic import atomic_path

Record = dict[str, Any]  # anything that JSON can hold
Results = dict[tuple, Record]


def arguments(
    name: str, description: str | None, argv: list[str] | None, **flags: dict
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("--out", type=Path, help=f"folder for the results (results/{name})")
    parser.add_argument("--quick", action="store_true", help="a tiny run that checks the script")
    for flag, options in flags.items():
        parser.add_argument(f"--{flag}", **options)
    args = parser.parse_args(argv)
    args.out = args.out or Path("results", f"{name}-quick" if args.quick else name)
    return args


def run(jobs: Mapping[tuple, partial], out: Path, uses: Sequence[ModuleType] = ()) -> Results:
    """Run the jobs that have no result in `out` yet, and return every result.

    A result is filed under its function, its arguments and the source of torchnlk, of the jobs'
    modules and of those in `uses`, so that one made in any other way is never taken for it.
    """
    sources = {Path(inspect.getfile(job.func)) for job in jobs.values()}
    sources |= {Path(inspect.getfile(module)) for module in uses}
    sources |= {Path(__file__), *Path(nlk.__file__).parent.rglob("*.py")}
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    results = {}
    for key, job in tqdm(jobs.items(), unit="job", disable=None):
        call = json.dumps([job.func.__name__, job.args, job.keywords, code])
        path = out / "jobs" / f"{hashlib.sha256(call.encode()).hexdigest()[:24]}.json"
        if not path.exists():
            with warnings.catch_warnings(action="ignore", category=nlk.KernelWarning):
                _write(path, json.dumps(job()))  # a doubtful fit counts like any other
        results[key] = json.loads(path.read_text(encoding="utf-8"))
    return results


def relative_error(estimate: Any, exact: np.ndarray, weights: Any = 1.0) -> float:
    """‖estimate − exact‖ / ‖exact‖, in L²(ρ) if the weights are ρ."""
    estimate, weights = np.asarray(estimate), np.asarray(weights)
    return float(np.sqrt(np.sum(weights * (estimate - exact) ** 2) / np.sum(weights * exact**2)))


def coverage(fit: nlk.KernelFit, r: np.ndarray, exact: np.ndarray, rho: np.ndarray) -> float:
    """The share of ρ on which the 95% band holds the exact kernel, all three given at r."""
    return float(rho @ (np.abs(fit.kernel(r).numpy() - exact) <= 1.96 * fit.kernel_std(r).numpy()))


def rate(dx: Sequence[float], errors: Any) -> np.ndarray:
    """The least-squares p in error ∝ dx^p, for errors shaped (spacings,) or (spacings, draws)."""
    return np.polyfit(np.log(dx), np.log(errors), 1)[0]


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table under a heading. Floats get three digits."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:#.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes."""
    figure = Figure(figsize=(10, 0.9 + 2.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
    return figure, axes


def log_axes(panel: Axes, ticks: Sequence[float], label: str = "{:g}") -> None:
    """Logarithmic axes, with x marked at the measured values only."""
    panel.set(xscale="log", yscale="log")
    panel.set_xticks(ticks, [label.format(tick) for tick in ticks])
    panel.set_xticks([], minor=True)
    low, high = panel.get_ylim()
    narrow = high < 200 * low  # too narrow for powers of ten alone
    panel.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if narrow else (1,)))
    panel.yaxis.set_major_formatter("{x:g}" if narrow else ticker.LogFormatterSciNotation())
    panel.set_yticks([], minor=True)


def publish(out: Path, tables: Sequence[str], figures: Mapping[str, Figure]) -> None:
    """Write the figures, each with its first panel's legend, and write and print the tables."""
    for name, figure in figures.items():
        entries = figure.axes[0].get_legend_handles_labels()
        columns = len(entries[0]) if len(entries[0]) <= 4 else 3
        figure.legend(*entries, loc="outside upper center", ncols=columns, frameon=False)
        with atomic_path(out / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=100)
            Image.open(scratch).convert("RGB").quantize().save(scratch)  # a third of the size
    _write(out / "tables.md", "\n".join(tables))
    print(*tables, f"Tables and figures are in {out}", sep="\n")


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
