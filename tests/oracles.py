"""Slow, direct versions of what the package computes, to test against."""

import itertools
import math

import numpy as np
import scipy.interpolate
import scipy.linalg
import torch

BOUNDARIES = ["zeros", "free", "periodic", "valid"]


def offsets_within(horizon, dx):
    """Yield (offset, distance) for every other grid point within the horizon."""
    reach = [int(horizon / step + 1e-9) for step in dx]
    for offset in itertools.product(*(range(-m, m + 1) for m in reach)):
        r = math.hypot(*(o * step for o, step in zip(offset, dx, strict=True)))
        if 0 < r <= horizon * (1 + 1e-12):
            yield offset, r


def neighbour(u, offset):
    """u(x + offset) with wrap-around, and whether x + offset is on the grid."""
    axes = tuple(range(-len(offset), 0))
    grid = np.array(u.shape[-len(offset) :])
    target = np.moveaxis(np.indices(grid), 0, -1) + offset
    return np.roll(u, [-o for o in offset], axes), ((target >= 0) & (target < grid)).all(-1)


def pairwise_sum(kernel, u, dx, horizon, boundary, groups=1):
    """The Riemann sum, offset by offset. kernel(r) is (out, in // groups); u is a NumPy array."""
    out = 0
    for offset, r in offsets_within(horizon, dx):
        there, on_grid = neighbour(u, offset)
        difference = {"zeros": there * on_grid - u, "free": (there - u) * on_grid}
        matrix = scipy.linalg.block_diag(*np.split(np.atleast_2d(kernel(r)), groups))
        term = np.einsum("oi,bi...->bo...", matrix, difference.get(boundary, there - u))
        out = out + term * math.prod(dx)
    if boundary == "valid":
        for axis, step in enumerate(dx, start=2):
            m = int(horizon / step + 1e-9)
            out = out.take(range(m, u.shape[axis] - m), axis)
    return out


def exploration(u, dx, horizon, periodic=False):
    """The radius of every offset, and its share of Σ |u(x) − u(y)|."""
    radii, weights = [], []
    for offset, r in offsets_within(horizon, dx):
        there, on_grid = neighbour(u, offset)
        radii.append(r)
        weights.append((np.abs(there - u) * (periodic | on_grid)).sum())
    return np.array(radii), np.array(weights) / sum(weights)


def splines(horizon, size, degree=2):
    """SciPy's clamped B-splines, as a function r -> (*r.shape, size)."""
    knots = np.pad(np.linspace(0, horizon, size - degree + 1), degree, mode="edge")
    return scipy.interpolate.BSpline(knots, np.eye(size), degree)


def regression(u, dx, horizon, size, boundary):
    """The design matrix (values, channels · size), the paper's A, and its B, by brute force."""
    basis = splines(horizon, size)
    columns = [
        pairwise_sum(lambda r: basis(r)[:, None], u[:, [channel]], dx, horizon, boundary)
        for channel in range(u.shape[1])
    ]
    design = np.moveaxis(np.concatenate(columns, 1), 1, -1).reshape(-1, u.shape[1] * size)
    radii, rho = exploration(u, dx, horizon, boundary == "periodic")
    metric = np.kron(np.eye(u.shape[1]), basis(radii).T @ (rho[:, None] * basis(radii)))
    return design, design.T @ design * math.prod(dx) / len(u), metric


def loss(layer, u, f, dx):
    """The one loss: the mean over samples of Σ (L[u] − f)² · cell volume."""
    volume = float(np.prod(np.broadcast_to(dx, layer.ndim)))
    return (layer(u, dx) - f).square().sum() * volume / len(u)


def distance(estimate, truth, rho=1.0):
    """Relative error in L²(ρ)."""
    estimate, truth, rho = (torch.as_tensor(a).detach() for a in (estimate, truth, rho))
    return float(((rho * (estimate - truth) ** 2).sum() / (rho * truth**2).sum()).sqrt())
