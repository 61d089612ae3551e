"""The residual on data that the fit has not seen, from the sums of the folds."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.problem import Problem

_STEADY = 1e-12  # added to a unit diagonal, for the directions that only one fold sees


def in_own_basis(estimate: Estimate) -> Problem:
    """The estimate's problem with every sum over its own unknowns, which makes refits cheap."""
    problem, basis = estimate.problem, estimate.basis
    if problem.sums.nodes.basis == basis:
        return problem
    return replace(problem, sums=problem.sums.in_basis(basis), equations=problem.in_basis(basis))


def refitted(estimate: Estimate, problem: Problem) -> Tensor:
    """`estimate.unknowns` for another problem in its basis: same norm and λ, no constraints."""
    kernels = problem.equations.without_last(len(problem.sums.model.local))
    spread = estimate.ridge.spread(estimate.posterior_strength)
    frame = estimate.ridge.directions * spread
    curvature = frame.T @ kernels.normal @ frame
    curvature.diagonal().add_(estimate.posterior_strength * spread**2 + _STEADY)
    return problem.equations.completed(
        frame @ torch.linalg.solve(curvature, frame.T @ kernels.right)
    )


def held_out(estimate: Estimate) -> tuple[float | None, tuple[float, ...]]:
    """The relative residual of all folds and of each, when the others predict it."""
    own = in_own_basis(estimate)
    folds, whole = own.sums.folds, own.sums.equations
    if len(folds) < 2:
        return None, ()
    # Constraints or training move the kernel off the minimum, and would move each refit alike.
    offset = estimate.unknowns - refitted(estimate, own)
    losses = {}
    for fold in sorted(folds):
        try:
            losses[fold] = folds[fold].loss(refitted(estimate, own.without(fold)) + offset)
        except ValueError:  # the other folds hold noise alone, and predict nothing
            losses[fold] = folds[fold].total
    by_fold = (math.sqrt(loss / (folds[k].total or whole.total)) for k, loss in losses.items())
    return math.sqrt(sum(losses.values()) / whole.total), tuple(by_fold)
