"""The options of a fit, and the choice of the basis size."""

from dataclasses import dataclass

import numpy as np
import torch

from torchnlk import _checks
from torchnlk._limits import MAX_UNKNOWNS, refuse_above
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Quadrature, Riemann
from torchnlk.rkhs.statistics import Statistics
from torchnlk.solver.ridge import REGULARIZERS, Regression, Ridge
from torchnlk.solver.strength import SELECTORS, select

_SIZES = 10  # basis sizes compared under the paper's norms
_LARGEST = 512  # the most functions that a search tries
_ADAPTED_SIZE = 64
_GRADING = 1.3


@dataclass(frozen=True)
class Options:
    """The arguments of `fit_kernel` that do not touch the statistics."""

    basis: str = "bspline"
    num_basis: int | None = None
    degree: int = 2
    regularizer: str = "rkhs"
    selector: str = "evidence"
    strength: float | None = None
    adapt: bool = True
    stable: bool = False
    wave_speed: float | None = None

    def __post_init__(self) -> None:
        size = 4 if self.num_basis is None else self.num_basis
        Basis.checked(self.basis, 1.0, size, self.degree)
        _checks.choice("regularizer", self.regularizer, REGULARIZERS)
        _checks.choice("selector", self.selector, SELECTORS)
        if self.strength is not None:
            _checks.positive("strength", self.strength, or_zero=True)
        if self.wave_speed is not None:
            _checks.positive("wave_speed", self.wave_speed)

    @property
    def adapted(self) -> bool:
        """Whether the prior adapts. Fixing a part of the method asks for the paper's norm."""
        method = (self.basis, self.regularizer, self.selector, self.num_basis, self.strength)
        return bool(self.adapt) and method == ("bspline", "rkhs", "evidence", None, None)


def plain_problem(sums: Statistics, rule: Quadrature, options: Options) -> tuple[Regression, Ridge]:
    """Choose the basis size under one of the paper's norms, and diagonalize the loss in it."""
    if options.num_basis is not None:
        regression = _assemble(sums, rule, options, options.num_basis)
        return regression, regression.ridge(options.regularizer)
    fewest = options.degree + 1 if options.basis == "bspline" else 1
    most = int(np.clip(0.9 * _resolved(rule), fewest, _LARGEST))
    sizes = np.unique(np.geomspace(min(max(fewest, 3), most), most, _SIZES).round().astype(int))
    regressions = (_assemble(sums, rule, options, size) for size in sizes)
    problems = ((regression, regression.ridge(options.regularizer)) for regression in regressions)
    # The L-curve has no score that compares two bases, and the least loss favours the largest.
    judge = "gcv" if options.selector == "gcv" else "evidence"
    return min(problems, key=lambda problem: select(problem[1], judge).score)


def adapted_basis(sums: Statistics, rule: Quadrature, options: Options) -> Regression:
    """A basis fine enough that the adapted prior, and not its size, limits the kernel."""
    most = int(np.clip(_resolved(rule) + options.degree + 1e-6, options.degree + 1, _LARGEST))
    regression = _assemble(sums, rule, options, min(_ADAPTED_SIZE, most), _GRADING)
    while regression.basis.size < most:
        finer = _assemble(sums, rule, options, min(2 * regression.basis.size, most), _GRADING)
        if not _explains_more(finer, regression):
            break
        regression = finer
    return regression


def _assemble(
    sums: Statistics, rule: Quadrature, options: Options, size: int, grading: float = 1.0
) -> Regression:
    basis = Basis.checked(options.basis, rule.horizon, size, options.degree, grading)
    unknowns = len(sums.moment) // rule.num_shells * basis.size
    refuse_above(MAX_UNKNOWNS, unknowns, "unknowns", 40.0 * unknowns**2, "Lower num_basis.")
    return Regression.of(sums, rule, basis)


def _resolved(rule: Quadrature) -> float:
    """How many values of the kernel the grid can tell apart."""
    cells = rule.horizon / min(rule.spacing)
    # In 2-D and 3-D a Riemann sum meets radii between multiples of dx; an interpolant blurs them.
    return min(len(rule.radii), 2 * cells) if isinstance(rule, Riemann) else cells


def _explains_more(finer: Regression, coarser: Regression) -> bool:
    """Whether the finer basis lowers the least loss by more than noise or quadrature explain."""
    before, after = _least_loss(coarser), _least_loss(finer)
    extra = finer.right.numel() - coarser.right.numel()
    significant = before - after > 3 * extra * after / max(finer.count - finer.right.numel(), 1)
    return significant and (before > 2 * after or before - after > 1e-3 * (finer.total - after))


def _least_loss(regression: Regression) -> float:
    normal = regression.normal.clone()
    normal.diagonal().add_(1e-12 * normal.trace())
    solution = torch.linalg.solve(normal, regression.right)
    return regression.loss(solution) + 1e-8 * regression.total
