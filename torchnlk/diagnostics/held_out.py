"""The residual on data that the fit has not seen, from the sums of the folds."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.problem import Problem

_STEADY = 1e-12  # added to a unit diagonal, for the directions that only one fold sees


@dataclass(frozen=True)
class HeldOut:
    """The relative residual of all folds and of each, when the others predict it."""

    residual: float | None
    by_fold: tuple[float, ...] = ()


def in_own_basis(estimate: Estimate) -> Problem:
    """The estimate's problem with every sum over its own unknowns, which makes refits cheap."""
    problem, basis = estimate.problem, estimate.basis
    if problem.sums.nodes.basis == basis:
        return problem
    return replace(problem, sums=problem.sums.in_basis(basis), equations=problem.in_basis(basis))


def unknowns_without(estimate: Estimate, fold: int | None, own: Problem | None = None) -> Tensor:
    """`estimate.unknowns` from the other folds, under the same norm and λ but no constraints.

    None leaves nothing out. `own` is `in_own_basis(estimate)`, if that is at hand.
    """
    own = own or in_own_basis(estimate)
    others = (own if fold is None else own.without(fold)).equations
    kernels = others.without_last(len(own.sums.model.local))
    spread = estimate.ridge.spread(estimate.posterior_strength)
    frame = estimate.ridge.directions * spread
    curvature = frame.T @ kernels.normal @ frame
    curvature.diagonal().add_(estimate.posterior_strength * spread**2 + _STEADY)
    return others.completed(frame @ torch.linalg.solve(curvature, frame.T @ kernels.right))


def held_out(estimate: Estimate, own: Problem) -> HeldOut:
    """Predict each fold from the others. `own` is `in_own_basis(estimate)`."""
    folds, whole = own.sums.folds, own.sums.equations
    if len(folds) < 2:
        return HeldOut(None)
    # Constraints or training move the kernel off the minimum, and would move each refit alike.
    offset = estimate.unknowns - unknowns_without(estimate, None, own)
    losses = {}
    for fold in sorted(folds):
        try:
            losses[fold] = folds[fold].loss(unknowns_without(estimate, fold, own) + offset)
        except ValueError:  # the other folds hold noise alone, and predict nothing
            losses[fold] = folds[fold].total
    by_fold = (math.sqrt(loss / (folds[k].total or whole.total)) for k, loss in losses.items())
    return HeldOut(math.sqrt(sum(losses.values()) / whole.total), tuple(by_fold))
