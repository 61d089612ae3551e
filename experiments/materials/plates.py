"""Elastic plates in plane stress, from scikit-fem's quadratic triangles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import skfem
from scipy.sparse.linalg import splu

from experiments.battery.plates import fibres, isotropic

Field = Callable[[np.ndarray], np.ndarray]  # of positions (2, ...)


@dataclass(frozen=True)
class Plate:
    """u and f are (10, 2, n, n): eight loads to fit, then gravity and a patch to predict."""

    u: np.ndarray
    f: np.ndarray
    dx: float
    moduli: np.ndarray
    material: np.ndarray | None = None


def displacements(
    moduli: np.ndarray, loads: list[Field], size: tuple, cells: tuple, clamped: Field, a: Field
) -> tuple[np.ndarray, np.ndarray]:
    """The grid's positions (2, *grid), and u there for each load."""
    axes = [np.linspace(0, length, n + 1) for length, n in zip(size, cells, strict=True)]
    mesh = skfem.MeshTri.init_tensor(*axes)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))

    def strain(v: skfem.DiscreteField) -> np.ndarray:
        return np.stack([v.grad[0, 0], v.grad[1, 1], v.grad[0, 1] + v.grad[1, 0]])

    def work(u: skfem.DiscreteField, v: skfem.DiscreteField, w: dict) -> np.ndarray:
        return a(w["x"]) * np.einsum("i...,ij,j...->...", strain(u), moduli, strain(v))

    stiffness, free = skfem.BilinearForm(work).assemble(basis), basis.get_dofs(clamped)
    free = basis.complement_dofs(free)
    forms = (skfem.LinearForm(lambda v, w, b=b: (b(w["x"]) * v).sum(0)) for b in loads)
    right = np.stack([form.assemble(basis) for form in forms], 1)
    u = np.zeros_like(right)
    u[free] = splu(stiffness[free][:, free].tocsc()).solve(right[free])
    grid = np.stack(np.meshgrid(*axes, indexing="ij"))
    nodes = basis.nodal_dofs[:, np.lexsort(mesh.p[::-1])]
    return grid, np.moveaxis(u[nodes], -1, 0).reshape(len(loads), *grid.shape)


def _waves(rng: np.random.Generator) -> Field:
    k, phase = rng.normal(0, 9, (2, 12, 2)), rng.uniform(0, 2 * np.pi, (2, 12))
    return lambda x: np.cos(np.einsum("cwa,a...->...cw", k, x) + phase).sum(-1).transpose(2, 0, 1)


def _gravity(x: np.ndarray) -> np.ndarray:
    return np.stack([0 * x[0], 0 * x[0] - 1])


def _patch(x: np.ndarray) -> np.ndarray:
    return np.stack([np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.01), 0 * x[0]])


KINDS: dict[str, tuple[np.ndarray, Field | None]] = {
    "isotropic": (isotropic(0.42), None),
    "fibres": (isotropic(0.2) + 1.5 * fibres(1.1), None),
    "graded": (isotropic(0.1), lambda x: 1 + 2 * x[0] * x[1] + 0.5 * np.sin(5 * x[1])),
    "inclusion": (isotropic(0.35), lambda x: 1 + 1.5 * (np.hypot(x[0] - 0.45, x[1] - 0.55) < 0.17)),
}


def plate(kind: str, cells: int = 40) -> Plate:
    """A clamped unit square."""
    (moduli, a), rng = KINDS[kind], np.random.default_rng(0)
    loads = [*(_waves(rng) for _ in range(8)), _gravity, _patch]
    edge = lambda x: (np.minimum(x, 1 - x) < 1e-9).any(0)  # noqa: E731
    grid, u = displacements(moduli, loads, (1, 1), (cells, cells), edge, a or (lambda _: 1.0))
    return Plate(u, -np.stack([load(grid) for load in loads]), 1 / cells, moduli, a and a(grid))


def cantilever(moduli: np.ndarray) -> float:
    """How far the tip sinks under a unit body load, for a beam 4 long and 0.5 high."""
    _, u = displacements(moduli, [_gravity], (4, 0.5), (64, 8), lambda x: x[0] == 0, lambda _: 1.0)
    return -u[0, 1, -1, 4]
