"""The lengths, areas or volumes of a mesh's cells, and each node's share of them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from torchnlk.io.variable import Variable, in_memory

Cells = Sequence[tuple[str, np.ndarray]]  # meshio's name of a kind, and (cells, nodes) indices

# Each kind as simplices of its corners. These come first in cells of higher order too.
_SIMPLICES = {
    "line": ["01"],
    "triangle": ["012"],
    "quad": ["012", "023"],
    "tetra": ["0123"],
    "pyramid": ["0124", "0234"],
    "wedge": ["0123", "1234", "2345"],
    "hexahedron": ["0126", "0236", "0376", "0746", "0456", "0516"],
}


def _simplices(kind: str, nodes: int) -> list[list[int]]:
    if kind.startswith("polygon"):
        return [[0, corner, corner + 1] for corner in range(1, nodes - 1)]
    shape = kind.lower().removeprefix("vtk_lagrange_").replace("curve", "line")
    own = next((own for name, own in _SIMPLICES.items() if shape.startswith(name)), [])
    return [list(map(int, corners)) for corners in own]


def dimension(kind: str, nodes: np.ndarray) -> int:
    """Return the dimension of a block of cells: 0 for vertices, and for kinds that we lack."""
    if kind == "polyhedron":
        return 3
    simplices = _simplices(kind, len(nodes[0])) if len(nodes) else []
    return len(simplices[0]) - 1 if simplices else 0


def cell_sizes(points: np.ndarray, kind: str, nodes: np.ndarray) -> np.ndarray:
    """Return the measure of each cell of one block."""
    if kind == "polyhedron":  # taken to be convex
        return np.array(
            [scipy.spatial.ConvexHull(own, False, "QJ").volume for own in points[nodes]]
        )
    sizes = np.zeros(len(nodes))
    for first, *others in _simplices(kind, nodes.shape[1]):
        edges = points[nodes[:, others]].astype(float) - points[nodes[:, first, None]]
        sizes += np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / math.factorial(len(others))
    return sizes


def node_shares(cells: Cells) -> list[Variable]:
    """List the cells, if there are any. Each one's volume is split evenly among its nodes."""
    top = max((dimension(*block) for block in cells), default=0)

    def shares(points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for kind, nodes in (block for block in cells if dimension(*block) == top):
            each = np.repeat(cell_sizes(points, kind, nodes) / nodes.shape[1], nodes.shape[1])
            total += np.bincount(nodes.ravel().astype(np.intp), each, len(points))
        return total

    return [in_memory("node shares", np.empty(0), volumes=shares)] * bool(top)
