"""The two quadratures against the exact symbol: order, local limit and change of grid.

Finished jobs are kept in OUT/jobs, so an interrupted study continues where it stopped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import torch
from matplotlib.figure import Figure

import torchnlk as nlk
from experiments import family, plane_waves, study
from experiments.convergence.dimensions import COLORS
from experiments.plane_waves import PlaneWaves
from experiments.study import Record, Results
from torchnlk.datasets.synthetic import add_noise

PERIOD = 2.7  # in horizons, so that the horizon falls between grid points
# Five Bernstein functions hold these exactly, which leaves only the quadrature's error.
POLYNOMIALS: dict[str, Callable] = {
    "constant": lambda t: t**0,
    "cone": lambda t: 1 - t,
    "quartic": lambda t: (1 - t**2) ** 2,
}
LEARNED = ("ring", "constant", "singular")
SHARES = (0.9, 0.1, 0.001)  # horizon / dx, for the local limit
REFINEMENTS = (0.5, 1, 2, 4)  # points of the grid that a kernel runs on, over those it learned on


@dataclass(frozen=True)
class Plan:
    points: dict[int, tuple[int, ...]]  # per period, by dimension
    transfers: tuple[tuple[int, float], ...]  # (dimension, nsr)


FULL = Plan(
    {1: (12, 24, 48, 96, 192), 2: (12, 24, 48, 96), 3: (12, 24, 48)},
    ((1, 0), (2, 0), (1, 0.1), (2, 0.1)),
)
QUICK = Plan({1: (24, 48), 2: (12, 24)}, ((1, 0),))


def layer_with(kernel: Callable, horizon: float, ndim: int, quadrature: str) -> nlk.NonlocalLayer:
    layer = nlk.NonlocalLayer(
        horizon=horizon,
        ndim=ndim,
        boundary="periodic",
        quadrature=quadrature,
        basis="bernstein",
        num_basis=5,
        dtype=torch.float64,
    )
    layer.set_kernel(kernel)
    return layer


@torch.no_grad()
def miss(layer: nlk.NonlocalLayer, u: np.ndarray, f: np.ndarray, period: float = PERIOD) -> float:
    """‖layer(u) − f‖ / ‖f‖."""
    return study.relative_error(layer(torch.from_numpy(u)[:, None], period / u.shape[-1])[:, 0], f)


def order(ndim: int, name: str, quadrature: str, points: tuple[int, ...]) -> Record:
    """The error of L[u] for a known kernel, on each grid."""
    kernel, waves = POLYNOMIALS[name], PlaneWaves(ndim, PERIOD, bandwidth=3)
    layer = layer_with(kernel, 1.0, ndim, quadrature)
    return {"errors": [miss(layer, *waves.pairs(kernel, count)) for count in points]}


def local_limit(ndim: int, share: float, quadrature: str, points: tuple[int, ...]) -> Record:
    """The distance from Δu on each grid, for a constant kernel over this share of a cell."""
    waves, errors = PlaneWaves(ndim, PERIOD, bandwidth=3), []
    ball = (2, np.pi, 4 * np.pi / 3)[ndim - 1]
    for count in points:
        horizon = share * PERIOD / count
        height = 2 * (ndim + 2) / (ball * horizon ** (ndim + 2))  # ∫ φ z₁² dz = 2
        layer = layer_with(partial(torch.full_like, fill_value=height), horizon, ndim, quadrature)
        errors.append(miss(layer, waves.sample(count), waves.sample(count, lambda k: -(k**2))))
    return {"errors": errors}


def transfer(ndim: int, nsr: float, name: str, quadrature: str) -> Record:
    """Learn at about 9 cells per horizon; give the error of L[u] for new u on each other grid."""
    kernel = (lambda r: r ** -(ndim + 0.5)) if name == "singular" else family.KERNELS[name]
    period, points = 2 * PERIOD, 48
    seen, unseen = (PlaneWaves(ndim, period, 4, samples=8, seed=seed) for seed in (0, 1))
    u, f = seen.pairs(kernel, points)
    fit = partial(nlk.fit_kernel, dx=period / points, horizon=1, ndim=ndim, boundary="periodic")
    layer = fit(u, add_noise(f, nsr, 0), quadrature=quadrature).layer()
    tests = (unseen.pairs(kernel, round(factor * points)) for factor in REFINEMENTS)
    return {"errors": [miss(layer, *pairs, period) for pairs in tests]}


def jobs(plan: Plan) -> dict[tuple, partial]:
    found: dict[tuple, partial] = {}
    for (ndim, points), rule in product(plan.points.items(), COLORS):
        for name in POLYNOMIALS:
            found["order", ndim, name, rule] = partial(order, ndim, name, rule, points)
        for share in SHARES:
            found["limit", ndim, share, rule] = partial(local_limit, ndim, share, rule, points)
    for (ndim, nsr), name, rule in product(plan.transfers, LEARNED, COLORS):
        found["transfer", ndim, nsr, name, rule] = partial(transfer, ndim, nsr, name, rule)
    return found


def tabulate(plan: Plan, results: Results) -> list[str]:
    def converging(key: tuple) -> list[str]:
        row = [f"{key[1]}-D", str(key[2])]
        for quadrature in COLORS:
            errors = results[*key, quadrature]["errors"]
            row += [f"{errors[-1]:.2g}", f"{-study.rate(plan.points[key[1]], errors):z.1f}"]
        return row

    def moved(ndim: int, nsr: float, name: str) -> list[str]:
        errors = (results["transfer", ndim, nsr, name, rule]["errors"] for rule in COLORS)
        cells = (f"{a:.2g} / {b:.2g}" for a, b in zip(*errors, strict=True))
        return [f"{ndim}-D", str(nsr), name, *cells]

    columns = ["riemann", "Order", "interpolated", "Order"]
    return [
        study.table(
            "Error of L[u] on the finest grid, and order in dx",
            ["Grid", "Kernel", *columns],
            map(converging, product(["order"], plan.points, POLYNOMIALS)),
        ),
        study.table(
            "Distance from Δu on the finest grid, and order in dx",
            ["Grid", "horizon / dx", *columns],
            map(converging, product(["limit"], plan.points, SHARES)),
        ),
        study.table(
            "Error of L[u] for a kernel learned at dx: riemann / interpolated",
            ["Grid", "nsr", "Kernel", *(f"{1 / factor:g} dx" for factor in REFINEMENTS)],
            (moved(*case, name) for case, name in product(plan.transfers, LEARNED)),
        ),
    ]


def draw(plan: Plan, results: Results) -> Figure:
    figure, (row,) = study.panels(1, len(plan.points), sharey=True)
    for panel, (ndim, points) in zip(row, plan.points.items(), strict=True):
        cells = [count / PERIOD for count in points]
        for name, line in zip(POLYNOMIALS, ("o-", "s--", "^:"), strict=True):
            for quadrature in COLORS:
                style = {"color": COLORS[quadrature], "label": f"{quadrature}, {name}"}
                errors = results["order", ndim, name, quadrature]["errors"]
                panel.plot(cells, errors, line, markersize=4, **style)
        study.log_axes(panel, cells, "{:.0f}")
        panel.set(title=f"{ndim}-D", xlabel="cells per horizon")
    row[0].set_ylabel("relative error of L[u]")
    return figure


def main(argv: list[str] | None = None) -> None:
    args = study.arguments("quadrature", __doc__, argv)
    plan = QUICK if args.quick else FULL
    results = study.run(jobs(plan), args.out, uses=[family, plane_waves])
    study.publish(args.out, tabulate(plan, results), {"quadrature": draw(plan, results)})


if __name__ == "__main__":
    main()
