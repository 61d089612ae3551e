"""Small default fits beside those of release 0.1.0, and the growth of a fit with its species.

Run as a script, it prints the CPU seconds of the small fits under whichever torchnlk it imports.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

import torchnlk as nlk

_ROOT, _RELEASE = Path(__file__).parents[2], "7ca4e81"
_HORIZON = 2.05  # about 30 neighbours at one point per unit volume


def seconds_of_small_fits(repeats: int) -> dict[str, float]:
    data = nlk.datasets.synthetic("gaussian", dx=0.05, nsr=0.1)
    fit, rng = partial(nlk.fit_kernel, data.u, data.f, dx=data.dx), np.random.default_rng(0)
    u = rng.standard_normal((4, 32, 32)).cumsum(1)
    offsets = [(i, j) for i in range(-4, 5) for j in range(-4, 5) if i * i + j * j <= 16]
    f = sum(np.exp(-np.dot(o, o) / 5) * (np.roll(u, o, (1, 2)) - u) for o in offsets)
    f = f + 0.05 * np.std(f) * rng.standard_normal(u.shape)
    fits = {
        "The Gaussian case": partial(fit, horizon=data.horizon),
        "The same, with the horizon estimated": fit,
        "4 samples of 32² points": partial(nlk.fit_kernel, u, f, dx=1.0, horizon=4, ndim=2),
    }
    return {
        name: min(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeats))
        for name, call in fits.items()
    }


def against_release(rounds: int) -> list[list]:
    """The two take turns, each in a process of its own. Empty without the git history."""
    command = ["git", "-C", str(_ROOT), "archive", _RELEASE, "torchnlk"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        runs = [_timed_under(path) for path in (_ROOT, Path(folder)) * rounds]
    ours, theirs = ({k: min(run[k] for run in runs[side::2]) for k in runs[0]} for side in (0, 1))
    return [[k, 1e3 * ours[k], 1e3 * theirs[k], ours[k] / theirs[k]] for k in ours]


def _timed_under(package: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-P", __file__], env=environment))


def with_species(species: int, count: int) -> list:
    """A fit of bond forces on jittered points in 3-D, with a stiffness for each pair of species."""
    rng, side = np.random.default_rng(0), int(np.ceil(count ** (1 / 3)))
    points = np.indices((side,) * 3).reshape(3, -1).T[:count] + rng.uniform(-0.3, 0.3, (count, 3))
    kinds, u = rng.integers(species, size=count), rng.standard_normal((4, 3, count))
    pairs = cKDTree(points).query_pairs(_HORIZON, output_type="ndarray")
    x, y = np.concatenate([pairs, pairs[:, ::-1]]).T
    r = np.linalg.norm(xi := (points[y] - points[x]).T, axis=0)
    stiffness = np.exp(-r) * (1 + np.sin(kinds[x] * kinds[y] + kinds[x] + kinds[y]) / 2)
    forces = stiffness * xi * (xi * (u[..., y] - u[..., x])).sum(1, keepdims=True) / r**2
    f = np.array([[np.bincount(x, row, count) for row in sample] for sample in forces])
    f += 0.02 * f.std() * rng.standard_normal(f.shape)
    cloud, start = nlk.PointCloud(points, species=kinds), time.process_time()
    fit = nlk.fit_kernel(u, f, cloud=cloud, horizon=_HORIZON, terms="bond")
    seconds, found = time.process_time() - start, float(fit.kernel(1.0, species=(0, 1)))
    np.testing.assert_allclose(found, (1 + np.sin(1) / 2) / np.e, rtol=0.05)
    return [species, seconds]


def tables(quick: bool) -> list[str]:
    from experiments.study import table  # the release, which runs this file too, has no need of it

    growth = [with_species(2, 200)] if quick else [with_species(n, 3000) for n in (2, 6, 10, 16)]
    small = [] if quick else against_release(3)
    return [
        table("Small default fits", ["Data", "CPU ms", "Release 0.1.0", "Ratio"], small),
        table("Species, on 3,000 points", ["Species", "CPU seconds"], growth),
    ]


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print(json.dumps(seconds_of_small_fits(8)))
