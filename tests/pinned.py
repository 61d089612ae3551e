"""Varied fits, on data that is made without the package, to hold one version against another.

`python -m tests.pinned record FILE` saves each fit's kernel, band and findings.
`python -m tests.pinned compare FILE` prints those that have moved since. Further arguments choose
the cases whose names contain them.
"""

import json
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import scipy.linalg

import torchnlk as nlk

RADII = 12  # at which a kernel is recorded


def bell(r):
    return 4 * np.exp(-((r / 0.45) ** 2))


def ring(r):
    return 1.5 * np.exp(-(((r - 0.6) / 0.2) ** 2))


def hat(r):
    return bell(r) - 1.6 * ring(r)


def lattice(shape, dx):
    return dx * np.array(list(product(*map(range, shape))), float)


def matrix(points, volume, term="difference", kernel=bell, period=None, scale=1, horizon=1):
    """The dense matrix of one term, over (component, point)."""
    xi = points[None] - points[:, None]
    xi = xi if period is None else xi - period * np.round(xi / period)
    r = np.linalg.norm(xi, axis=-1)
    e = np.moveaxis(xi / np.where(r > 0, r, 1)[..., None], -1, 0)
    w = scale * kernel(r) * volume * (r <= horizon + 1e-9) * ((r > 0) | (term == "convolution"))
    along, eye = e[:, None] * e, np.eye(len(e))[..., None, None]
    couplings = {"bond": along, "shear": eye - along, "drift": e[None, :1]}
    blocks = w * couplings.get(term, np.ones((1, 1, 1, 1)))
    if term != "convolution":
        blocks = blocks - blocks.sum(-1, keepdims=True) * np.eye(len(r))
    return np.block([list(row) for row in blocks])


def waves(rng, points, period, count, components):
    """Sums of periodic plane waves, (count, components · points)."""
    k = 2 * np.pi / period * np.round(rng.normal(size=(60, points.shape[1])) * period * 0.7)
    phases = rng.uniform(0, 2 * np.pi, (count, components, 60, 1))
    sizes = rng.normal(size=phases.shape) / np.sqrt(4 + (k**2).sum(1))[:, None]
    return (sizes * np.cos(k @ points.T + phases)).sum(2).reshape(count, -1)


def noisy(rng, values, level):
    return values + level * values.std() * rng.normal(size=values.shape)


def body(rng, shape, dx, terms, boundary, cloud, kernel):
    """Points, the matrix of L on them, the shape of a field, and the arguments of a fit."""
    points, volume = lattice(shape, dx), dx ** len(shape)
    period, scale = shape[0] * dx if boundary == "periodic" else None, 1
    where = {"dx": dx, "ndim": len(shape), "boundary": boundary}
    if cloud:
        points += (cloud == "scattered") * rng.uniform(-0.3, 0.3, points.shape) * dx
        kinds = rng.integers(2, size=len(points)) if cloud == "species" else None
        scale = 1 if kinds is None else 1 + kinds[:, None] + kinds
        cell, shape = period and [period] * len(shape), (len(points),)
        where = {"cloud": nlk.PointCloud(points, volumes=volume, cell=cell, species=kinds)}
    operator = sum(
        matrix(points, volume, term, kernel, period, scale / (1 + 2 * place))
        for place, term in enumerate(terms.split(","))
    )
    components = len(operator) // len(points)
    return points, operator, (components, *shape)[components == 1 :], where


def pairs(shape=(160,), dx=0.08, *, terms="difference", boundary="periodic", cloud=None, **how):
    rng, added = np.random.default_rng(0), how.pop("added", lambda u: 0)
    true = (how.pop("true_terms", terms), how.pop("true_boundary", boundary))
    points, operator, field, where = body(rng, shape, dx, *true, cloud, how.pop("kernel", bell))
    u = waves(rng, points, shape[0] * dx, how.pop("samples", 8), len(operator) // len(points))
    f = noisy(rng, u @ operator.T + added(u), how.pop("in_f", 0.02)).reshape(-1, *field)
    u = noisy(rng, u, how.pop("in_u", 0)).reshape(f.shape)
    if how.pop("holes", False):
        how["mask"] = rng.uniform(size=f.shape) > 0.3
    where |= {} if cloud else {"boundary": boundary}
    return partial(nlk.fit_kernel, u, f, terms=terms, **where, **{"horizon": 1.0} | how)


def frames(shape=(120,), dx=0.1, *, true_order=1, terms="difference", cloud=None, **how):
    rng, step = np.random.default_rng(0), 0.04 * true_order
    points, operator, field, where = body(rng, shape, dx, terms, "periodic", cloud, bell)
    size, zero = len(operator), np.zeros_like(operator)
    operator = operator - how.pop("decay", 0) * np.eye(size)
    state = waves(rng, points, shape[0] * dx, 3, size // len(points))
    if true_order == 2:
        operator = np.block([[zero, np.eye(size)], [operator, zero]])
        state = np.hstack([state, 0 * state])
    advance, u = scipy.linalg.expm(step * operator).T, []
    for _ in range(100):
        u.append(state[:, :size])
        state = state @ advance
    u = noisy(rng, np.array(u), how.pop("in_u", 0)).reshape(100, 3, *field)
    if how.pop("holes", False):
        u[rng.uniform(size=u.shape) < 0.02] = np.nan
    how |= where | {"t": step * np.arange(100), "terms": terms, "horizon": 1.0}
    return partial(nlk.fit_trajectories, u, **how)


PLANE = {"shape": (20, 20), "dx": 0.25}
CASES = {
    "plain": partial(pairs),
    "exact": partial(pairs, in_f=0),
    "ring": partial(pairs, kernel=ring),
    "horizon found": partial(pairs, horizon=None),
    "valid": partial(pairs, boundary="valid"),
    "free": partial(pairs, boundary="free"),
    "wrong boundary": partial(pairs, boundary="zeros", true_boundary="free"),
    "one sample": partial(pairs, samples=1),
    "mask": partial(pairs, holes=True),
    "interpolated": partial(pairs, quadrature="interpolated"),
    "fixed basis": partial(pairs, num_basis=10),
    "gcv": partial(pairs, selector="gcv", regularizer="L2"),
    "noise in u, 1%": partial(pairs, in_u=0.01),
    "noise in u, 5%": partial(pairs, in_u=0.05, samples=24),
    "noise in u, given": partial(pairs, in_u=0.02, noise_u=0.02),
    "drift": partial(pairs, terms="difference,drift"),
    "drift left out": partial(pairs, true_terms="difference,drift"),
    "convolution": partial(pairs, terms="convolution"),
    "local terms": partial(pairs, added=lambda u: u - 0.3 * u**2, local="u,u^2"),
    "local term left out": partial(pairs, added=lambda u: 0.3 * u**2),
    "stable": partial(pairs, kernel=ring, in_f=0.3, stable=True),
    "unstable kernel": partial(pairs, kernel=hat),
    "wave speed": partial(pairs, wave_speed=0.4),
    "plane": partial(pairs, **PLANE),
    "plane, noise in u": partial(pairs, **PLANE, in_u=0.02),
    "plane, bonds": partial(pairs, **PLANE, terms="bond", boundary="free"),
    "plane, bonds and shear": partial(pairs, **PLANE, terms="bond,shear"),
    "plane, stable bonds": partial(pairs, **PLANE, terms="bond", stable=True, in_f=0.2),
    "cube": partial(pairs, (8, 8, 8), 0.4, samples=4),
    "cloud, lattice": partial(pairs, **PLANE, cloud="lattice"),
    "cloud, scattered": partial(pairs, **PLANE, cloud="scattered", boundary="free"),
    "cloud, noise in u": partial(pairs, **PLANE, cloud="scattered", in_u=0.03),
    "cloud, bonds": partial(pairs, **PLANE, cloud="scattered", terms="bond"),
    "cloud, species": partial(pairs, **PLANE, cloud="species"),
    "cloud, stable": partial(pairs, (60,), 0.2, cloud="scattered", stable=True, in_f=0.3),
    "frames, diffusion": partial(frames),
    "frames, noisy diffusion": partial(frames, in_u=0.01),
    "frames, noisy waves": partial(frames, true_order=2, in_u=0.05),
    "frames, stable waves": partial(frames, true_order=2, in_u=0.02, stable=True),
    "frames, decay": partial(frames, decay=0.3, local="u", in_u=0.005),
    "frames, gaps": partial(frames, true_order=2, in_u=0.01, holes=True),
    "frames, plane": partial(frames, (14, 14), 0.3, true_order=2, in_u=0.01),
    "frames, cloud": partial(frames, (80,), 0.12, cloud="scattered", true_order=2, in_u=0.01),
}


def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nlk.KernelWarning)
        return CASES[name]()()


def outcome(fit, radii=None):
    """The kernel, band and findings of a fit, as plain values."""
    radii = radii or fit.radii[:: max(1, len(fit.radii) // RADII)].tolist()
    kernels = list(product(fit.terms, [(0, 0), (0, 1), (1, 1)] if fit.species else [None]))
    kernel, band = (
        [value for which in kernels for value in curve(radii, *which).flatten().tolist()]
        for curve in (fit.kernel, fit.kernel_std)
    )
    findings = [finding.check for finding in fit.diagnostics.findings]
    found = {name: getattr(fit, name) for name in ("horizon", "order", "noise_u", "local")}
    return found | {"radii": radii, "kernel": kernel, "band": band, "findings": findings}


def _compare(name, then):
    now = outcome(fitted(name), then["radii"])
    kernel, band = (
        np.linalg.norm(np.subtract(now[key], then[key])) / np.linalg.norm(then[key])
        for key in ("kernel", "band")
    )
    if max(kernel, band) > 1e-6 or now["findings"] != then["findings"]:
        print(f"{name}: kernel {kernel:.1e}, band {band:.1e}", then["findings"], now["findings"])


if __name__ == "__main__":
    action, path, *parts = sys.argv[1:]
    names = [name for name in CASES if any(part in name for part in parts or [""])]
    if action == "record":
        lines = (f"{json.dumps(name)}: {json.dumps(outcome(fitted(name)))}" for name in names)
        Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    else:
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        for name in names:
            _compare(name, saved[name])
