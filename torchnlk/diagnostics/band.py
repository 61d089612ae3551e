"""The covariance of the unknowns, for noise that may be uneven and correlated."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchnlk.assembly.nodes import GridNodes
from torchnlk.diagnostics.checks import jumps, tiles
from torchnlk.diagnostics.checks.overall import flattened_peak
from torchnlk.diagnostics.checks.subject import Subject
from torchnlk.diagnostics.checks.window import Window
from torchnlk.diagnostics.held_out import unknowns_without
from torchnlk.solver.problem import Problem
from torchnlk.solver.resolution import Resolution

_FROM_DATA = 0.02  # a direction that owes less than this to the data has the prior's variance
_UNSEEN = 1e-6  # of the mean power: the window says nothing of the noise along such a direction
_FEW_CELLS = 3.5  # a kernel that extends no further is a few force constants
_DRAWS = 8  # of the places of the jumps in u
_CLEARLY = 3  # deviations by which larger tiles must raise the variance, to be believed


def error_factor(subject: Subject, variance: float) -> Tensor:
    """F (unknowns, any), where F Fᵀ is the covariance of one column of the unknowns."""
    estimate, factor = subject.estimate, _sandwich(subject, variance)
    if (wider := estimate.alternative) is not None:  # a mixture of the two posteriors
        completed = subject.own.equations.completed
        further = completed(wider.factor) - completed(torch.zeros_like(wider.factor))
        factor[:, : len(estimate.ridge.gains)] *= math.sqrt(1 - wider.chance)
        factor = torch.cat([factor, math.sqrt(wider.chance) * further], 1)
    if (own := subject.own).noise_error:
        less = Problem.of(own.sums, own.noise_u * (1 - own.noise_error), keep_nodes=True)
        other, same = (unknowns_without(estimate, None, problem) for problem in (less, own))
        factor = torch.cat([factor, (other - same) / math.sqrt(same.shape[1])], 1)
    if estimate.overruled is None or flattened_peak(estimate) is None:
        return factor
    other = subject.own.equations.completed(estimate.overruled) - estimate.unknowns
    return torch.cat([factor, other / 2], 1)  # two deviations away


def resolution(subject: Subject) -> Resolution | None:
    """How finely the data sees φ. None where φ is a few force constants rather than a curve."""
    nodes, estimate = subject.sums.nodes, subject.estimate
    if not isinstance(nodes, GridNodes):  # scattered points resolve all that the basis does
        return None if nodes.pointwise else Resolution(nodes.horizon / estimate.basis.size, 0.0)
    if nodes.pointwise and subject.extent <= _FEW_CELLS:
        return None
    return Resolution(nodes.step, subject.edge)


def _sandwich(subject: Subject, variance: float) -> Tensor:
    """The posterior for white noise of this `variance`, with the residual's noise in its place."""
    estimate, equations = subject.estimate, subject.own.equations
    ridge, local = estimate.ridge, len(subject.sums.model.local)
    spread = ridge.spread(estimate.posterior_strength)
    frame, from_data = ridge.directions * spread, ridge.gains * spread.numpy() ** 2
    if local:  # each kernel comes with its best local coefficients, which also vary alone
        inverse = equations.inverse_of_last(local)
        values, vectors = torch.linalg.eigh(inverse)
        following = -inverse @ equations.normal[-local:, :-local] @ frame
        frame = torch.block_diag(frame, vectors * values.clamp(min=0).sqrt())
        frame[-local:, :-local], from_data = following, np.append(from_data, np.ones(local))
    seen = np.flatnonzero(from_data > _FROM_DATA)
    factor = frame * math.sqrt(variance)
    # With noise in u the equations are already weighted by the errors that the folds show.
    if subject.own.noise_u or not len(seen) or subject.window.design is None:
        return factor
    sums, roots = subject.own.sums, np.sqrt(from_data[seen])
    white = equations.loss(estimate.unknowns) / max(equations.count - from_data.sum(), 1)
    unit = frame.numpy()[:, seen] / roots
    noise, unseen = _noise_along(subject.window, unit, roots, sums.samples)
    noise += white * unseen
    # The guard against model error raises the variance above the residual's.
    covariance = roots[:, None] * noise * roots + np.diag(
        variance - min(white, variance) * roots**2
    )
    values, vectors = np.linalg.eigh(covariance)
    factor[:, seen] = frame[:, seen] @ torch.from_numpy(vectors * np.sqrt(values.clip(0)))
    return factor


def _noise_along(
    window: Window, frame: np.ndarray, roots: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The noise's covariance along a frame that is orthonormal under the mean loss.

    Also the projector on the part of that frame which the window does not see.
    """
    assert window.design is not None
    design = frame.T @ window.design.reshape(len(frame), -1)
    leverage = (roots**2 @ np.square(design) / samples).clip(max=0.9)
    power, vectors = np.linalg.eigh(design @ design.T)
    kept = power > _UNSEEN * power.mean()
    seen = vectors[:, kept]
    design = (seen / np.sqrt(power[kept])).T @ design
    columns, _, points = window.errors.shape
    errors = window.errors.reshape(columns, -1) / np.sqrt(1 - leverage)
    scores = (design[:, None] * errors).reshape(len(design), -1, points)
    best, chosen = -math.inf, scores
    for sums in tiles.coarsened(scores):
        squares = np.einsum("jfp,jfp->fp", sums, sums)
        # The fit has made the sums add up to 0, which takes away one tile's worth.
        count = tiles.effective_count(squares) if sums is not scores else math.inf
        sure = squares.sum() * (1 - _CLEARLY * math.sqrt(2 / count / len(sums)))
        if sure > best:
            best, chosen = sure, sums / math.sqrt(1 - 1 / max(count, 2))
    flat = chosen.reshape(len(chosen), -1)
    covariance = seen @ (flat @ flat.T) @ seen.T
    covariance += seen @ _from_jumps(window, design) @ seen.T
    return covariance / columns / samples, np.eye(len(seen)) - seen @ seen.T


def _from_jumps(window: Window, design: np.ndarray) -> np.ndarray:
    """The covariance along an orthonormal design that comes of not knowing where u jumps.

    A refit takes up most of that error, so the residual only bounds it.
    """
    term, deviation = window.layout.terms[0], jumps.uncertainty(window.batch)
    if deviation is None or not window.layout.plain:
        return np.zeros((len(design),) * 2)
    places, kernel = np.nonzero(deviation), window.profile(term)[0][None]
    signs = linalg.hadamard(_DRAWS)[:, np.arange(len(places[0])) % _DRAWS]
    errors = []
    for draw in signs:
        moved = np.zeros_like(deviation)
        moved[places] = draw * deviation[places]
        # u(x) itself is exact, so only the integral over u(y) errs.
        field = window.weighted(replace(term, centre=True), kernel, torch.from_numpy(moved))[0]
        errors.append(window.rows.weigh(field).reshape(-1, design.shape[1]))
    error = np.concatenate(errors) / math.sqrt(_DRAWS)
    scores = error @ design.T
    left = float(np.vdot(error, error) - np.vdot(scores, scores))
    shown = float(np.vdot(window.errors, window.errors))
    return scores.T @ scores * (min(shown / left, 1) if left > 0 else 0)
