"""Choosing the basis, the norm and λ, and minimizing the penalized loss."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchnlk.fitting import residuals
from torchnlk.fitting.basis_size import adapted_basis, plain_basis
from torchnlk.fitting.options import Options
from torchnlk.fitting.problem import Problem
from torchnlk.fitting.stability import constrained
from torchnlk.fitting.sums import Sums
from torchnlk.kernel.basis import Basis
from torchnlk.solver.adapted import adapted_ridge
from torchnlk.solver.prior import smooth_kernels
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select


@dataclass(frozen=True)
class Estimate:
    """A kernel, with the problem that it answers.

    Attributes:
        unknowns: the kernels' coefficients, then the local terms': (slots · basis.size + local,
            columns).
        amplitudes: the kernels along the ridge's directions, (rank, columns).
        selector: what chose λ; "given" or "trained" if nothing did.
        end: "lower" or "upper" if λ is at that end of the selector's range.
        order: in time, for trajectories.
    """

    problem: Problem
    options: Options
    basis: Basis
    regression: Regression
    ridge: Ridge
    strength: float
    unknowns: Tensor
    amplitudes: Tensor | None
    selector: str
    end: str | None = None
    order: int | None = None


def solve(sums: Sums, options: Options, order: int | None = None) -> Estimate:
    """The closed form."""
    problem = Problem.of(sums, options.noise_u)
    nodes, layout = problem.sums.nodes, sums.layout
    if options.adapted:
        basis, regression = adapted_basis(problem.regression, nodes, layout, options.degree)
        smooth = smooth_kernels(basis.positions, nodes.step / nodes.horizon)
        ridge = adapted_ridge(regression, smooth, partial(residuals.misfit, problem, basis))
    else:
        basis, regression, ridge = plain_basis(problem.regression, nodes, layout, options)
    if options.strength is None:
        choice, selector = select(ridge, options.selector), str(options.selector)
        strength, end = choice.strength, choice.end
    else:
        strength, end, selector = float(options.strength), None, "given"
    where = sums.model.rule_or_cloud(sums.geometry)
    constraints: dict[str, Any] = {
        "stable": bool(options.stable),
        "wave_speed": options.wave_speed,
        "order": order,
    }
    amplitudes = constrained(ridge, strength, layout, where, basis, **constraints)
    unknowns = problem.completed(basis, ridge.directions @ amplitudes)
    return Estimate(
        problem,
        options,
        basis,
        regression,
        ridge,
        strength,
        unknowns,
        amplitudes,
        selector,
        end,
        order,
    )


def given(
    sums: Sums, basis: Basis, coefficients: Tensor, strength: float, noise_u: float | None
) -> Estimate:
    """The estimate that consists of trained coefficients (columns, slots, basis.size)."""
    problem = Problem.of(sums, noise_u)
    regression, options = problem.regression(basis), Options(adapt=False)
    unknowns = problem.completed(basis, coefficients.flatten(1).T)
    ridge = regression.ridge("rkhs")
    return Estimate(problem, options, basis, regression, ridge, strength, unknowns, None, "trained")
