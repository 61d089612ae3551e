"""Default fits in 2-D and 3-D against one FFT of their data, and of a million scattered points."""

import time
from functools import partial

import numpy as np
import torch
from scipy.spatial import cKDTree

import torchnlk as nlk
from experiments.bench.timing import best_times, in_fresh_process
from experiments.study import relative_error, table

# Samples, points along each axis, dimensions, horizon in cells, term.
_GRIDS = [
    (16, 256, 2, 24, "difference"),
    (16, 256, 2, 24, "bond"),
    (8, 64, 3, 8, "difference"),
    (8, 64, 3, 8, "bond"),
]
_NOISE = 0.02
_CLOUD_HORIZON = 2.9  # about 100 neighbours at one point per unit volume


def bell(r: torch.Tensor, horizon: float) -> torch.Tensor:
    return torch.exp(-((2 * r / horizon) ** 2))


def on_grid(samples: int, points: int, ndim: int, cells: int, term: str, repeats: int) -> list:
    channels = ndim if term == "bond" else 1
    options = {"horizon": cells, "ndim": ndim, "terms": term}
    layer = nlk.NonlocalLayer(channels, channels, boundary="periodic", **options).double()
    layer.set_kernel(partial(bell, horizon=cells))
    u = torch.randn(samples, channels, *[points] * ndim, dtype=torch.float64)
    f = layer(u, 1.0).detach()
    f += _NOISE * f.std() * torch.randn_like(f)
    axes = list(range(2, u.ndim))
    row: list = [f"{samples}, {points}^{ndim}, {cells}", term]
    for boundary in ("periodic", "valid"):
        fit, found = partial(nlk.fit_kernel, u, f, dx=1.0, boundary=boundary, **options), []
        ours, *floors = best_times(
            lambda fit=fit, found=found: found.append(fit()),
            *[lambda: (torch.fft.rfftn(u, dim=axes), torch.fft.rfftn(f, dim=axes))] * 3,
            repeats=repeats,
        )
        r = found[0].radii
        assert relative_error(found[0].kernel(r), bell(r, cells).numpy(), found[0].rho) < 0.05
        row += [ours, round(ours / min(floors))]
    return row


def cloud_pairs(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random points, displacements and bond forces, summed by SciPy alone a slab at a time."""
    rng = np.random.default_rng(0)
    points, u = rng.uniform(0, count ** (1 / 3), (count, 3)), rng.standard_normal((1, 3, count))
    f = np.zeros_like(u)
    points = points[points[:, 0].argsort()]
    tree = cKDTree(points)
    for start in range(0, count, 10_000):
        slab = cKDTree(points[start : start + 10_000])
        near = slab.sparse_distance_matrix(tree, _CLOUD_HORIZON, output_type="ndarray")
        near = near[near["v"] > 0]
        x, y, r = near["i"] + start, near["j"], near["v"]
        e = (points[y] - points[x]).T / r
        pull = bell(torch.from_numpy(r.copy()), _CLOUD_HORIZON).numpy()
        pull *= (e * (u[0][:, y] - u[0][:, x])).sum(0)
        f[0, :, start : start + slab.n] = [np.bincount(x - start, pull * a, slab.n) for a in e]
    return points, u, f + _NOISE * f.std() * rng.standard_normal(f.shape)


def on_cloud(points: np.ndarray, u: np.ndarray, f: np.ndarray) -> tuple[float, float]:
    start = time.perf_counter()
    fit = nlk.fit_kernel(u, f, cloud=nlk.PointCloud(points), horizon=_CLOUD_HORIZON, terms="bond")
    seconds, r = time.perf_counter() - start, fit.radii
    return seconds, relative_error(fit.kernel(r), bell(r, _CLOUD_HORIZON).numpy(), fit.rho)


def tables(quick: bool) -> list[str]:
    grids = [(2, 32, 2, 4, "bond")] if quick else _GRIDS
    header = ["Samples, grid, horizon in cells", "Term"]
    header += [f"{name}, {what}" for name in ("Periodic", "Valid") for what in ("s", "/ FFT")]
    clouds = []
    for count in (2000,) if quick else (100_000, 1_000_000):
        data = cloud_pairs(count)
        (seconds, error), peak = (
            (on_cloud(*data), 0) if quick else in_fresh_process(on_cloud, *data)
        )
        assert error < 0.05
        clouds.append([f"{count:,}", seconds, round(peak), error])
    return [
        table(
            "Default fits on grids", header, [on_grid(*case, 1 if quick else 3) for case in grids]
        ),
        table("Bond fits on clouds", ["Points", "Seconds", "Process, MB", "Error of φ"], clouds),
    ]
