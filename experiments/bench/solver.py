"""The closed form beside explicit differences in NumPy, and beside pytikhonov."""

import time

import numpy as np
import pytikhonov
import scipy.linalg
import torch
from numpy.lib.stride_tricks import sliding_window_view

import torchnlk as nlk
from experiments.bench.timing import best_times_apart, in_fresh_process
from experiments.study import relative_error, table
from torchnlk.kernel.basis import Basis


def bell_pairs(samples: int, grid: tuple[int, ...], cells: int, seed: int = 0) -> tuple:
    """White u on a grid with dx = 1, and f for a bell-shaped kernel with 10% noise."""
    generator = torch.Generator().manual_seed(seed)
    layer = nlk.NonlocalLayer(horizon=cells, ndim=len(grid), dtype=torch.float64)
    layer.set_kernel(lambda r: bell(r.numpy(), cells))
    u, noise = torch.randn(2, samples, 1, *grid, dtype=torch.float64, generator=generator)
    f = layer(u, 1.0).detach()
    return u[:, 0].numpy(), (f + 0.1 * f.std() * noise)[:, 0].numpy()


def bell(r: np.ndarray, cells: int) -> np.ndarray:
    return np.exp(-((3 * r / cells) ** 2))


def design_of(u: np.ndarray, splines: np.ndarray) -> np.ndarray:
    """L[u] for each basis function, (points, basis), from the matrix of second differences."""
    cells = len(splines)
    windows = sliding_window_view(u, 2 * cells + 1)
    centre = windows[:, [cells]]
    return (windows[:, cells + 1 :] + windows[:, cells - 1 :: -1] - 2 * centre) @ splines


def against_numpy(samples: int, points: int, cells: int, size: int, repeats: int) -> list:
    u, f = bell_pairs(samples, (points,), cells)
    splines = Basis("bspline", cells, size).matrix(np.arange(1.0, cells + 1)).toarray()

    def normal_matrix() -> np.ndarray:
        return sum(d.T @ d for d in (design_of(line, splines) for line in u)) / samples

    def fit() -> nlk.KernelFit:
        return nlk.fit_kernel(u, f, dx=1.0, horizon=cells, num_basis=size)

    result = fit()
    metric = splines.T @ (result.rho.numpy()[:, None] * splines)
    expected = scipy.linalg.eigvalsh(normal_matrix(), metric)[::-1]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-6)
    ours, peer = best_times_apart(fit, normal_matrix, repeats=repeats)
    name = f"{samples} × {points} points, {cells} cells, {size} splines"
    return [name, 1e3 * ours, "NumPy, A alone", 1e3 * peer, peer / ours]


def against_pytikhonov(size: int, repeats: int) -> list[list]:
    """The peer gets its design matrix for free, and solves the l2 problem with its L-curve."""
    data = nlk.datasets.synthetic("gaussian", dx=0.05, nsr=0.1)
    radii = data.dx * np.arange(1, int(data.horizon / data.dx) + 1)
    splines = Basis("bspline", data.horizon, size).matrix(radii).toarray()
    design = data.dx * np.concatenate([design_of(line, splines) for line in data.u])
    target = data.f[:, len(radii) : -len(radii)].ravel()

    def peer() -> dict:
        return pytikhonov.lcorner(pytikhonov.TikhonovFamily(design, np.eye(size), target))

    def fit(**options: object) -> nlk.KernelFit:
        return nlk.fit_kernel(data.u, data.f, dx=data.dx, **options)

    fixed, corner = {"horizon": data.horizon, "num_basis": size}, peer()
    strength = corner["opt_lambdah"] * data.dx / len(data.u)  # its loss is a plain sum
    same = fit(**fixed, regularizer="l2", strength=strength)
    np.testing.assert_allclose(same.kernel(radii), splines @ corner["x_lambdah"], atol=1e-7)
    fits = {
        f"{size} splines, L-curve": lambda: fit(**fixed, selector="lcurve"),
        "default": lambda: fit(horizon=data.horizon),
        "default, horizon estimated too": fit,
    }
    *times, theirs = best_times_apart(*fits.values(), peer, repeats=repeats)
    return [
        [f"Gaussian case, {name}", 1e3 * t, f"pytikhonov, {size} splines", 1e3 * theirs, theirs / t]
        for name, t in zip(fits, times, strict=True)
    ]


def large_fit(samples: int, grid: tuple[int, ...], cells: int) -> tuple[float, float]:
    """The seconds and the error of a default fit."""
    u, f = bell_pairs(samples, grid, cells)
    start = time.perf_counter()
    fit = nlk.fit_kernel(u, f, dx=1.0, horizon=cells, ndim=len(grid))
    seconds = time.perf_counter() - start
    return seconds, relative_error(fit.kernel(fit.radii), bell(fit.radii.numpy(), cells), fit.rho)


def tables(quick: bool) -> list[str]:
    if quick:
        rows = [against_numpy(2, 300, 30, 8, 1), *against_pytikhonov(20, 1)]
    else:
        rows = [against_numpy(32, 6401, 600, 100, 3), *against_pytikhonov(100, 10)]
        rows += [against_pytikhonov(50, 10)[0], *against_pytikhonov(200, 10)]
    large = []
    for samples, grid, cells in [] if quick else [(64, (256, 256), 24), (8, (64, 64, 64), 8)]:
        (seconds, error), peak = in_fresh_process(large_fit, samples, grid, cells)
        large.append([samples, "×".join(map(str, grid)), cells, seconds, round(peak), error])
    return [
        table("Closed form", ["problem", "ours, ms", "peer", "peer, ms", "peer / ours"], rows),
        table("Large fits", ["samples", "grid", "horizon", "s", "process, MB", "error"], large),
    ]
