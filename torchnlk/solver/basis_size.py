"""The choice of the basis."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchnlk.assembly.nodes import GRADING, Nodes, choose_nodes
from torchnlk.assembly.sums import Model
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.solver.options import Options
from torchnlk.solver.ridge import Regression
from torchnlk.solver.strength import select

FIRST_SIZE = 64  # of the default basis, which doubles from there if the data asks for it

_SIZES = 10  # compared under the paper's norms
_LARGEST = 512  # the most functions that a search tries
_FEW_SHELLS = 32  # up to here, the splines are fine enough to give each shell its own value
_SIGNIFICANT = 3  # times the fall in the loss that noise brings to each further unknown
_SIZEABLE = 1e-3  # of the explained loss; a smaller fall must halve the residual's

Assemble = Callable[[Basis], Regression]


def default_basis(nodes: Nodes, layout: Layout, degree: int, size: int = FIRST_SIZE) -> Basis:
    """Up to `size` splines, fine enough that the prior and not their number limits the kernel."""
    if nodes.basis is not None and (nodes.basis.kind, nodes.basis.degree) == ("bspline", degree):
        return nodes.basis
    most = int(np.clip(_resolved(nodes, layout) + degree + 1e-6, degree + 1, _LARGEST))
    grading = 1.0 if shell_by_shell(nodes, layout) else GRADING
    return Basis("bspline", nodes.horizon, min(size, most), degree, grading)


def known_basis(geometry: Geometry, model: Model, layout: Layout, options: Options) -> Basis | None:
    """The basis of the fit, if it is known beforehand and sums in it lose nothing."""
    # With noise in u the sums need more than a few smooth functions, to tell it from signal.
    if options.num_basis is not None and options.noise_u == 0:
        return Basis.checked(options.basis, model.horizon, options.num_basis, options.degree)
    if isinstance(geometry, PointCloud) or not options.adapted or options.degree != 2:
        return None
    nodes = choose_nodes(geometry, layout, model.horizon, model.quadrature)
    basis = default_basis(nodes, layout, 2, 2 * FIRST_SIZE)
    return basis if basis.size <= FIRST_SIZE else None


def adapted_basis(
    assemble: Assemble, nodes: Nodes, layout: Layout, options: Options
) -> tuple[Basis, Regression]:
    """Double the default basis while that lowers the loss significantly."""
    basis = default_basis(nodes, layout, options.degree)
    regression = assemble(basis)
    while (finer := default_basis(nodes, layout, options.degree, 2 * basis.size)) != basis:
        if not _explains_more(candidate := assemble(finer), regression):
            break
        basis, regression = finer, candidate
    if nodes.basis is None and _crowded(nodes) and basis.size < nodes.size <= 2 * FIRST_SIZE:
        # The force constants of many shells need not lie on a curve.
        finer = replace(
            basis, size=int(min(_gaps(nodes), _LARGEST // 2)) + basis.degree, grading=1.0
        )
        if finer.size > basis.size and _explains_more(candidate := assemble(finer), regression):
            return finer, candidate
    return basis, regression


def plain_basis(
    assemble: Assemble, nodes: Nodes, layout: Layout, options: Options
) -> tuple[Basis, Regression]:
    """Choose the size under one of the paper's norms."""

    def problem(size: int) -> tuple[Basis, Regression]:
        basis = Basis.checked(options.basis, nodes.horizon, size, options.degree)
        return basis, assemble(basis)

    if options.num_basis is not None:
        return problem(options.num_basis)
    fewest = options.degree + 1 if options.basis == "bspline" else 1
    most = int(np.clip(0.9 * _resolved(nodes, layout), fewest, _LARGEST))
    if shell_by_shell(nodes, layout):
        most = default_basis(nodes, layout, options.degree, _LARGEST).size
    sizes = np.unique(np.geomspace(min(max(fewest, 3), most), most, _SIZES).round().astype(int))
    # The L-curve has no score that compares two bases, and the least loss favours the largest.
    judge = "gcv" if options.selector == "gcv" else "evidence"
    norm = options.regularizer
    return min(map(problem, sizes), key=lambda found: select(found[1].ridge(norm), judge).score)


def shell_by_shell(nodes: Nodes, layout: Layout) -> bool:
    """Whether the default basis gives each shell a value of its own."""
    # The paper's term on evenly spaced shells has that anyway, from as many splines as cells.
    special = not layout.plain or _crowded(nodes)
    return nodes.pointwise and (
        bool(layout.species) or (special and len(nodes.radii) <= _FEW_SHELLS)
    )


def _crowded(nodes: Nodes) -> bool:
    """Whether the operator sees φ on more shells than there are steps in a horizon."""
    return nodes.pointwise and len(nodes.radii) > nodes.horizon / nodes.step + 1e-6


def _resolved(nodes: Nodes, layout: Layout) -> float:
    """How many values of the kernel the geometry can tell apart."""
    cells = nodes.horizon / nodes.step
    if shell_by_shell(nodes, layout):
        return _gaps(nodes)
    if not nodes.lattice:
        return nodes.size / 2  # coarser than the nodes, on which other bases are projected
    # In 2-D and 3-D a Riemann sum meets radii between multiples of dx; an interpolant blurs them.
    return min(len(nodes.radii), 2 * cells) if nodes.pointwise else cells


def _gaps(nodes: Nodes) -> float:
    """The horizon over the distance between the closest two shells."""
    return nodes.horizon / np.diff(nodes.radii).min(initial=nodes.horizon)


def _explains_more(finer: Regression, coarser: Regression) -> bool:
    """Whether the finer basis lowers the least loss by more than noise or quadrature explain."""
    before, after = _least_loss(coarser), _least_loss(finer)
    extra = finer.right.numel() - coarser.right.numel()
    by_chance = extra * after / max(finer.count - finer.right.numel(), 1)
    sizeable = before > 2 * after or before - after > _SIZEABLE * (finer.total - after)
    return before - after > _SIGNIFICANT * by_chance and sizeable


def _least_loss(regression: Regression) -> float:
    normal = regression.normal.clone()
    normal.diagonal().add_(1e-12 * normal.trace())
    solution = torch.linalg.solve(normal, regression.right)
    return regression.loss(solution) + 1e-8 * regression.total
