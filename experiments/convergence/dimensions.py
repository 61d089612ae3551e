"""Convergence of the learned kernel in 2-D and 3-D, with f from the exact symbol.

Finished jobs are kept in OUT/jobs, so an interrupted study continues where it stopped.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import torchnlk as nlk
from experiments import family, plane_waves, study
from experiments.study import Record, Results
from torchnlk.datasets.synthetic import add_noise

PERIOD = 3  # in horizons
COLORS = {"riemann": "#E69F00", "interpolated": "#0072B2"}
LINES = {0: "-", 0.1: "--"}  # by nsr
# A fixed smooth u says nothing of the kernel's fine detail, however fine the grid is.
INPUTS = {"sharpening": lambda cells: cells, "fixed": lambda cells: 8}  # the bandwidth of u


@dataclass(frozen=True)
class Plan:
    cells: dict[int, tuple[int, ...]]  # per horizon, by dimension
    kernels: tuple[str, ...]
    draws: int


FULL = Plan({2: (4, 8, 16, 32), 3: (4, 6, 8, 12)}, ("ring", "constant", "inverse"), draws=3)
QUICK = Plan({2: (4, 8), 3: (4, 6)}, ("ring",), draws=1)


def learn(
    ndim: int, inputs: str, name: str, quadrature: str, nsr: float, cells: int, *, draws: int
) -> Record:
    """The median error in L²(ρ) of the default fit, with the horizon given."""
    kernel = family.KERNELS[name]
    u, f = plane_waves.PlaneWaves(ndim, PERIOD, INPUTS[inputs](cells)).pairs(kernel, PERIOD * cells)
    fit = partial(nlk.fit_kernel, dx=1 / cells, horizon=1, ndim=ndim, boundary="periodic")
    errors = []
    for seed in range(draws if nsr else 1):
        found = fit(u, add_noise(f, nsr, seed), quadrature=quadrature)
        r = found.radii.numpy()
        errors.append(study.relative_error(found.kernel(r), kernel(r), found.rho))
    return {"error": float(np.median(errors))}


def errors_of(plan: Plan, results: Results, ndim: int, *case: str | float) -> list[float]:
    return [results[ndim, *case, cells]["error"] for cells in plan.cells[ndim]]


def tabulate(plan: Plan, results: Results, inputs: str) -> str:
    rows = []
    for ndim, name, nsr in product(plan.cells, plan.kernels, LINES):
        row = [f"{ndim}-D", name, str(nsr)]
        for quadrature in COLORS:
            errors = errors_of(plan, results, ndim, inputs, name, quadrature, nsr)
            row += [f"{errors[-1]:.2g}", f"{-study.rate(plan.cells[ndim], errors):.1f}"]
        rows.append(row)
    header = ["Grid", "Kernel", "nsr", "riemann", "Rate", "interpolated", "Rate"]
    return study.table(f"Error on the finest grid, and rate in dx: {inputs} u", header, rows)


def draw(plan: Plan, results: Results, inputs: str) -> Figure:
    figure, axes = study.panels(len(plan.cells), len(plan.kernels))
    for panel, (ndim, name) in zip(axes.flat, product(plan.cells, plan.kernels), strict=True):
        for quadrature, nsr in product(COLORS, LINES):
            errors = errors_of(plan, results, ndim, inputs, name, quadrature, nsr)
            style = {"color": COLORS[quadrature], "label": f"{quadrature}, nsr = {nsr}"}
            panel.plot(plan.cells[ndim], errors, f"o{LINES[nsr]}", markersize=4, **style)
        study.log_axes(panel, plan.cells[ndim])
        panel.set_title(f"{ndim}-D, {name}", size="medium")
    figure.supxlabel("cells per horizon", size="medium")
    figure.supylabel("relative error of φ in L²(ρ)", size="medium")
    return figure


def main(argv: list[str] | None = None) -> None:
    args = study.arguments("dimensions", __doc__, argv)
    plan = QUICK if args.quick else FULL
    jobs: dict[tuple, partial] = {
        (ndim, *case): partial(learn, ndim, *case, draws=plan.draws)
        for ndim, cells in plan.cells.items()
        for case in product(INPUTS, plan.kernels, COLORS, LINES, cells)
    }
    results = study.run(jobs, args.out, uses=[family, plane_waves])
    tables = [tabulate(plan, results, inputs) for inputs in INPUTS]
    study.publish(args.out, tables, {"dimensions": draw(plan, results, "sharpening")})


if __name__ == "__main__":
    main()
