"""The integrals of `interpolation` over a ball, as a stack of slices across its finest axis.

Spheres need a number of samples that grows with the finest axis's cells to the power of the
dimension. Slices need it only once, which matters when that axis has hundreds of cells.
"""

import numpy as np
from scipy import sparse

from torchnlk.geometry.pairs import EDGE
from torchnlk.kernel import interpolation
from torchnlk.kernel.basis import Basis

_ORDER = 5  # Gauss nodes per interval
_BLOCK = 2**19  # nodes held at once


def sliced_table(
    basis: Basis, spacing: tuple[float, ...], reach: tuple[int, ...], powers: tuple[int, ...]
) -> np.ndarray:
    """Weights (basis.size, m1 + 1, ..., md + 1) of u(o) in ∫ φ_j Π e^powers u(ξ) dξ."""
    if len(spacing) == 1:
        return _on_line(basis, spacing[0], reach[0], powers[0] % 2 == 1)
    axis = int(np.argmin(spacing))
    step, m, power = spacing[axis], reach[axis], powers[axis]
    steps = spacing[:axis] + spacing[axis + 1 :]
    widths, others = (values[:axis] + values[axis + 1 :] for values in (reach, powers))
    panels = np.append(np.arange(0, basis.horizon * (1 - EDGE), min(steps)), basis.horizon)
    # A slice's radius has an infinite slope at the pole, and e jumps at the centre.
    graded = step * 4.0 ** -np.arange(1, 8)
    edges = [np.arange(0, basis.horizon, step), basis.breakpoints, graded, basis.horizon - graded]
    z, dz = interpolation.gauss(np.unique(np.concatenate(edges).clip(0, basis.horizon)), _ORDER)
    lines = _line_weights(z / step, m, power % 2 == 1).T.tocsc()

    nodes, _ = interpolation.gauss(panels, _ORDER)
    spheres = np.concatenate(
        [interpolation.sphere_weights(r, steps, widths, others) for r in nodes.reshape(-1, _ORDER)]
    )
    table = np.zeros(((m + 1) * basis.size, spheres.shape[1]))
    count = 1 + len(z) * (len(panels) + len(basis.breakpoints)) * _ORDER // _BLOCK
    for some in np.array_split(np.arange(len(z)), min(count, len(z))):
        place, radius, weight = _nodes_in_slices(z[some], panels, basis)
        height = z[some][place]
        r = np.hypot(radius, height)
        weight *= dz[some][place] * radius ** (len(steps) - 1)
        weight *= (radius / r) ** sum(others) * (height / r) ** power
        values = basis.matrix(r).tocoo()
        index = place[values.row] * basis.size + values.col, values.row
        by_slice = sparse.csr_array(
            (values.data * weight[values.row], index), (len(some) * basis.size, len(r))
        )
        rings = by_slice @ interpolation.piecewise_polynomial(panels, _ORDER, radius)
        added = (lines[:, some] @ rings.reshape((len(some), -1))).reshape((len(table), -1)).tocsr()
        touched = np.flatnonzero(np.diff(added.indptr))
        table[touched] += added[touched] @ spheres
    return np.moveaxis(table.reshape(m + 1, basis.size, *[w + 1 for w in widths]), 0, axis + 1)


def _line_weights(cells: np.ndarray, reach: int, odd: bool) -> sparse.csr_array:
    # A horizon that is a round-off past a grid point has no cell beyond that point.
    last = np.nextafter(reach - interpolation.SUPPORT + 1.0, 0)
    return interpolation.line_weights(np.minimum(cells, last), reach, odd)


def _on_line(basis: Basis, step: float, reach: int, odd: bool) -> np.ndarray:
    """A slice of a line is a point. Taking a block of them at a time only saves memory."""
    edges = np.union1d(np.arange(0, basis.horizon * (1 - EDGE), step), basis.breakpoints)
    table, cells = np.zeros((basis.size, reach + 1)), _BLOCK // _ORDER
    for first in range(0, len(edges) - 1, cells):
        z, dz = interpolation.gauss(edges[first : first + cells + 1], _ORDER)
        lines = _line_weights(z / step, reach, odd)
        added = (basis.matrix(z).T.tocsr() @ (sparse.diags_array(dz) @ lines)).tocoo()
        table[added.row, added.col] += added.data
    return table


def _nodes_in_slices(
    z: np.ndarray, panels: np.ndarray, basis: Basis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes on the radii of the slices at heights z: each one's slice, radius and weight."""
    knots = np.sqrt((basis.breakpoints**2 - z[:, None] ** 2).clip(min=0))
    # Near the axis, |ξ| bends on the scale of the height.
    bends = z[:, None] * 3.0 ** np.arange(8)
    edges = np.hstack([knots, bends, np.tile(panels, (len(z), 1))])
    edges = np.sort(np.minimum(edges, knots[:, -1:]))
    place, interval = np.nonzero(np.diff(edges))
    start, width = edges[place, interval, None], np.diff(edges)[place, interval, None]
    nodes, weights = interpolation.gauss(np.array([0.0, 1.0]), _ORDER)
    return place.repeat(_ORDER), (start + width * nodes).ravel(), (width * weights).ravel()
