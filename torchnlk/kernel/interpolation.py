"""Integrals of a radial function against the piecewise-cubic interpolant of grid values.

The interpolant is the cubic Hermite one with five-point slopes, a tensor product over the axes.
It is fourth-order accurate and has a continuous slope. A cubic with a kink at the grid points
would give L a term in |y − x| that swamps the Laplacian once the horizon is under one cell.
"""

from functools import cache

import numpy as np
from scipy import sparse

SUPPORT = 3  # a grid value reaches this many cells to each side

_SLOPE = np.array([1, -8, 0, 8, -1, 0]) / 12
_HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]])
# Row p holds the coefficient of t^p for the grid points −2, ..., 3 around the cell [0, 1].
_CUBICS = _HERMITE @ np.stack([np.eye(6)[2], np.eye(6)[3], _SLOPE, np.roll(_SLOPE, 1)])


def sparse_rows(index: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix whose row i holds values[i] in the columns index[i]; repeated columns add."""
    rows, per_row = values.shape
    starts = np.arange(rows + 1) * per_row
    return sparse.csr_array((values.ravel(), index.ravel(), starts), shape=(rows, width))


@cache
def _unit_gauss(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def gauss(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, both (intervals · order,), of the Gauss rule on each interval."""
    nodes, weights = _unit_gauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def piecewise_polynomial(edges: np.ndarray, order: int, r: np.ndarray) -> sparse.csr_array:
    """The matrix that interpolates values at the nodes of `gauss(edges, order)` to radii r."""
    panel = np.searchsorted(edges[1:-1], r)
    t = (r - edges[panel]) / np.diff(edges)[panel]
    values = np.vander(t, order) @ np.linalg.inv(np.vander(_unit_gauss(order)[0]))
    index = order * panel[:, None] + np.arange(order)
    return sparse_rows(index, values, order * (len(edges) - 1))


def line_weights(cells: np.ndarray, reach: int, odd: bool = False) -> sparse.csr_array:
    """Weights (points, reach + 1) of u(o) in the interpolant's u(z) ± u(−z), z in cells."""
    start = np.floor(cells)
    values = np.vander(cells - start, 4, increasing=True) @ _CUBICS
    index = start.astype(int)[:, None] + np.arange(1 - SUPPORT, SUPPORT + 1)
    images = np.sign(index) if odd else 1 + (index == 0)
    return sparse_rows(np.abs(index), images * values, reach + 1)


def sphere_weights(
    r: np.ndarray, spacing: tuple[float, ...], reach: tuple[int, ...], powers: tuple[int, ...]
) -> np.ndarray:
    """Weights (radii, offsets in one orthant) of u(o) in ∫ Π e^powers u(r e) over |e| = 1."""
    if len(spacing) == 1:
        return line_weights(r / spacing[0], reach[0], powers[0] % 2 == 1).toarray()
    # The sphere is a stack of spheres of one dimension less, sampled about three times per cell.
    count = 8 + int(4 * r.max() / min(spacing))
    if len(spacing) == 2:
        height = np.cos((np.arange(count) + 0.5) * np.pi / (2 * count))
        weights = np.full(count, np.pi / (2 * count))
    else:
        height, weights = _unit_gauss(count)
    width = np.sqrt(1 - height**2)
    weights = weights * width ** sum(powers[:-1]) * height ** powers[-1]
    slices = sphere_weights(np.outer(r, width).ravel(), spacing[:-1], reach[:-1], powers[:-1])
    last = sphere_weights(np.outer(r, height).ravel(), spacing[-1:], reach[-1:], powers[-1:])
    slices = slices.reshape(len(r), count, -1).transpose(0, 2, 1)
    return (slices @ (weights[:, None] * last.reshape(len(r), count, -1))).reshape(len(r), -1)
