"""Clamped elastic plates in plane stress, by bilinear finite elements."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from experiments.battery.scenes import Case, smoothed

SIDE = 33  # points along each axis


def isotropic(poisson: float) -> np.ndarray:
    """The stiffness in Voigt's order, for a Young's modulus of 1."""
    shear = (1 - poisson) / 2
    return np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, shear]]) / (1 - poisson**2)


def fibres(angle: float) -> np.ndarray:
    """The stiffness that fibres of modulus 1 add."""
    c, s = np.cos(angle), np.sin(angle)
    return np.outer([c * c, s * s, c * s], [c * c, s * s, c * s])


def loaded(
    rng: np.random.Generator, stiffness: np.ndarray, material: np.ndarray | None = None
) -> Case:
    """Six smooth loads and their displacements. `material` scales the stiffness at each point."""
    dx, element = 1 / (SIDE - 1), np.zeros((8, 8))
    signs = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])
    for point in itertools.product([-(3**-0.5), 3**-0.5], repeat=2):
        along_x, along_y = signs * (1 + signs * np.array(point)[:, None])[::-1] / 2
        strain = np.block([[along_x, 0 * along_x], [0 * along_x, along_y], [along_y, along_x]])
        element += strain.T @ stiffness @ strain / 4
    index = np.arange(SIDE**2).reshape(SIDE, SIDE)
    corners = index[:-1, :-1].reshape(-1, 1) + np.array([0, 1, SIDE, SIDE + 1])
    scale = np.ones(len(corners)) if material is None else material.ravel()[corners].mean(1)
    places = np.hstack([corners, corners + SIDE**2])
    entries = np.outer(scale, element).ravel()
    matrix = sparse.csc_array((entries, (places.repeat(8, 1).ravel(), np.tile(places, 8).ravel())))
    free = np.append(index[1:-1, 1:-1], index[1:-1, 1:-1] + SIDE**2)
    loads = smoothed(rng.standard_normal((6, 2, SIDE, SIDE)), rng.uniform(2, 4), 2)
    u = np.zeros((6, 2 * SIDE**2))
    u[:, free] = splu(matrix[free][:, free]).solve(dx**2 * loads.reshape(6, -1)[:, free].T).T
    options = {"dx": dx, "ndim": 2, "horizon": 3 * dx, "terms": "bond,shear"}
    truth = {"moduli": stiffness, "material": material}
    return Case(u.reshape(loads.shape), -loads, options, None, truth)
