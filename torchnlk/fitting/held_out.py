"""The residual on data that the fit has not seen, from the sums of the folds."""

import math

import torch

from torchnlk.fitting.closed_form import Estimate


def held_out_residual(estimate: Estimate) -> float | None:
    """Predict each fold from the others, under the fit's norm and λ. None with a single fold."""
    problem, basis, ridge = estimate.problem, estimate.basis, estimate.ridge
    folds, local = problem.sums.statistics.folds, len(problem.sums.model.local)
    if len(folds) < 2:
        return None
    spread = ridge.spread(estimate.strength)
    frame, prior = ridge.directions * spread, (estimate.strength * spread**2 + 1e-12).diag()
    loss = 0.0
    for fold, own in folds.items():
        others = problem.without(fold).in_basis(basis)
        kernels = others.without_last(local)
        amplitudes = torch.linalg.solve(
            frame.T @ kernels.normal @ frame + prior, frame.T @ kernels.right
        )
        loss += problem.in_basis(basis, own).loss(others.completed(frame @ amplitudes))
    return math.sqrt(loss / problem.sums.statistics.equations.total)
