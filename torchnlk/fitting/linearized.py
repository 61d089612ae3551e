"""The sums of the "state" term, which is not linear in its kernels, taken at the best ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.sums import Model, Sums
from torchnlk.kernel.basis import Basis
from torchnlk.solver.closed_form import Estimate, solve
from torchnlk.solver.options import Options

_STEPS, _HALVINGS = 25, 8
_KEPT = 0.25  # the share of its promise that a step must keep
_SETTLED = 1e-3  # of the loss. The tangent's error is then of second order in what is left.
_ROUND_OFF = 1e-13  # of the loss of φ = 0


def linearized_sums(
    model: Model, summed: Callable[[Model], Sums], options: Options, order: int | None = None
) -> Sums:
    """Take Gauss–Newton steps, each of which is a closed-form fit. `summed` makes one pass.

    The first is for a cone without dilatation. The search for noise in u and the constraints are
    dear, and mislead far from the optimum, so they join in once the plain steps have settled.
    """
    plain = replace(options, noise_u=0.0, stable=False, wave_speed=None)
    first = solve(summed(model), plain)
    sums = summed(model.around(first.basis, first.kernels))
    for own in dict.fromkeys([plain, options]):
        sums, settled = _settle(sums, summed, partial(solve, options=own, order=order))
    if not settled:
        warn(
            f'The fit of the "state" term has not converged in {_STEPS} steps, so its residual and '
            "band are too hopeful. Check the horizon and the boundary, or lower num_basis."
        )
    return sums


def _settle(
    sums: Sums, summed: Callable[[Model], Sums], solve: Callable[[Sums], Estimate]
) -> tuple[Sums, bool]:
    basis, here = sums.model.terms[0].around  # type: ignore[attr-defined]
    for _ in range(_STEPS):
        estimate = solve(sums)
        here, basis = _in_basis(here, basis, estimate.basis), estimate.basis
        tangent, step = _equations(sums, basis), estimate.kernels - here
        gain = float(step.flatten() @ tangent.normal @ step.flatten())
        slack = _SETTLED * tangent.loss(here.reshape(-1, 1)) + _ROUND_OFF * tangent.total
        if gain <= slack:
            return sums, True
        for length in (0.5**halvings for halvings in range(_HALVINGS)):
            there = here + length * step
            trial, point = summed(sums.model.around(basis, there)), there.reshape(-1, 1)
            shortfall = _equations(trial, basis).loss(point) - tangent.loss(point)
            if shortfall <= (1 - _KEPT) * length * (2 - length) * gain + length * slack:
                break
        sums, here = trial, there
    return sums, False


def _equations(sums: Sums, basis: Basis) -> Equations:
    return sums.in_basis(basis).equations.without_last(len(sums.model.local))


def _in_basis(kernels: Tensor, old: Basis, new: Basis) -> Tensor:
    if old == new:
        return kernels
    rows = new.project(lambda r: old.evaluate(kernels[0], torch.from_numpy(r)).numpy())
    return torch.from_numpy(rows)[None]
