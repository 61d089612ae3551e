"""LAMMPS's peridynamic solids and its Lennard-Jones chain, against their known kernels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchnlk as nlk
from experiments.study import relative_error, table

CHAIN = np.array([85.945, -0.296, -0.012])  # φ dx at one, two and three spacings


def micromodulus(r: np.ndarray) -> np.ndarray:
    """The runs' `peri/pmb` bond, with the factor by which LAMMPS fades out the last half cell."""
    return 2 / r * np.minimum(1, 3.51 - r)


def solids(folder: Path) -> Iterator[list]:
    for name in ("plate", "cloud"):
        data = nlk.read_data(folder / f"{name}.npz")
        grid = {"dx": data.dx, "ndim": 2, "boundary": "free"}
        where = grid if data.cloud is None else {"cloud": data.cloud}
        fit = nlk.fit_kernel(data.u, data.f, horizon=data.horizon, terms="bond", **where)
        error = relative_error(fit.kernel(fit.radii), micromodulus(fit.radii.numpy()), fit.rho)
        yield [name, f"{fit.held_out:.1e}", f"{error:.1e}", len(fit.warnings)]


def chains(folder: Path) -> Iterator[list]:
    for name, noise in (("chain", "none"), ("chain_noisy", "5%")):
        data = np.load(folder / f"{name}.npz")
        dx = float(data["x"][1] - data["x"][0])
        for every in (1, 20):
            u, t = data["u"][::every], data["t"][::every]
            fit = nlk.fit_trajectories(u, t=t, dx=dx, horizon=3.1 * dx, boundary="periodic")
            r = dx * np.arange(1, 4)
            found = zip(dx * fit.kernel(r), 1.96 * dx * fit.kernel_std(r), strict=True)
            cells = [f"{value:.2f} ± {half:.2f}" for value, half in found]
            yield [noise, len(t), fit.order, *cells, len(fit.warnings)]
    yield ["truth", "", 2, *(f"{value:.2f}" for value in CHAIN), ""]


def tables(folder: Path | None, quick: bool) -> list[str]:
    if folder is None:
        return []
    springs = ["first spring", "second", "third"]
    return [
        table("Solids", ["data", "held-out residual", "error of φ", "warnings"], solids(folder)),
        table("Chain", ["noise", "frames", "order", *springs, "warnings"], chains(folder)),
    ]
