"""The covariance of the unknowns, for noise that may be uneven and correlated."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.checks.overall import flattened_peak
from torchnlk.diagnostics.residuals import Residuals, WindowResiduals
from torchnlk.kernel.terms import TERMS
from torchnlk.solver.resolution import Resolution

_FROM_DATA = 0.02  # a direction that owes less than this to the data has the prior's variance
_UNSEEN = 1e-6  # of the mean power: the window says nothing of the noise along such a direction
_PAST_A_JUMP = 0.07  # of its height, the least weight that an integral has in the next cell
_ROUND_OFF = 1e-11  # of the signal: with a smaller squared residual, f is a sum over the grid
_DRAWS = 8  # of the places of the jumps in u
_CLEARLY = 3  # deviations by which larger tiles must raise the variance, to be believed


def error_factor(residuals: Residuals) -> Tensor:
    """F (unknowns, any), where F Fᵀ is the covariance of one column of the unknowns."""
    estimate, factor = residuals.estimate, _sandwich(residuals)
    if (wider := estimate.alternative) is not None:  # a mixture of the two posteriors
        completed = estimate.problem.equations.completed
        further = completed(wider.factor) - completed(torch.zeros_like(wider.factor))
        factor[:, : len(estimate.ridge.gains)] *= math.sqrt(1 - wider.chance)
        factor = torch.cat([factor, math.sqrt(wider.chance) * further], 1)
    if estimate.overruled is None or flattened_peak(estimate) is None:
        return factor
    other = estimate.problem.equations.completed(estimate.overruled) - estimate.unknowns
    return torch.cat([factor, other / 2], 1)  # two deviations away


def resolution(residuals: Residuals) -> Resolution | None:
    """How finely the data sees φ, with a jump at the horizon counted as far as the data allows."""
    sums, estimate = residuals.sums, residuals.estimate
    found = Resolution.of(sums.nodes, sums.layout, estimate.basis, estimate.kernels)
    if found is None or not found.edge:
        return found
    inexact = residuals.energy > _ROUND_OFF * residuals.signal
    return replace(found, edge=_edge(residuals.window), peak=found.peak * inexact)


def coarseness(residuals: Residuals) -> float:
    """The deviation that a Riemann sum adds to φ, relative to it in L²(ρ)."""
    sums, estimate = residuals.sums, residuals.estimate
    # In 1-D another rule has the same stencils to offer.
    if not sums.nodes.pointwise or sums.layout.ndim == 1 or not (grid := resolution(residuals)):
        return 0.0
    radii, rho = torch.from_numpy(sums.nodes.radii), sums.rho[sums.layout.measure_of]
    deviation = grid.deviation(estimate.basis, estimate.kernels, radii)
    kernels = estimate.basis.evaluate(estimate.kernels, radii).square().mean(0)
    return math.sqrt((rho * deviation.square()).sum() / (rho * kernels).sum())


def _edge(window: WindowResiduals) -> float:
    """`Resolution.edge`, by how much weight the data allows in the cell past the horizon.

    An integral up to a jump has some there, and a sum over the grid has none.
    """
    nodes, term, tail = window.sums.nodes, window.sums.layout.terms[0], window.tail
    if tail is None or not term.linear or not (energy := tail.after[0, 0]) > 0:
        return 1.0
    jump = np.abs(window.kernel(term).dense(nodes.horizon - nodes.step * np.array([0, 0.5]))).max()
    variance = tail.refit.energy / max(tail.refit.count, 1)
    most = abs(tail.moments[0]) / energy + math.sqrt(variance / energy)
    return min(float(most / (_PAST_A_JUMP * jump)), 1.0) if jump else 1.0


def _sandwich(residuals: Residuals) -> Tensor:
    """The posterior for white noise, with the residual's noise in its place."""
    estimate = residuals.estimate
    equations = estimate.problem.equations
    ridge, variance, local = estimate.ridge, estimate.variance, len(residuals.sums.model.local)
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
    if estimate.problem.noise_u or not len(seen) or residuals.window.design is None:
        return factor
    sums, roots = residuals.estimate.problem.sums, np.sqrt(from_data[seen])
    white = equations.loss(estimate.unknowns) / max(equations.count - from_data.sum(), 1)
    unit = frame.numpy()[:, seen] / roots
    noise, unseen = _noise_along(residuals.window, unit, roots, sums.samples)
    noise += white * unseen
    # The guard against model error raises the variance above the residual's.
    covariance = roots[:, None] * noise * roots + np.diag(
        variance - min(white, variance) * roots**2
    )
    values, vectors = np.linalg.eigh(covariance)
    factor[:, seen] = frame[:, seen] @ torch.from_numpy(vectors * np.sqrt(values.clip(0)))
    return factor


def _noise_along(
    window: WindowResiduals, frame: np.ndarray, roots: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The noise's covariance along a frame that is orthonormal under the mean loss.

    Also the projector on the part of that frame which the window does not see.
    """
    design = window.along(frame)
    leverage = (roots**2 @ np.square(design) / samples).clip(max=0.9)
    power, vectors = np.linalg.eigh(design @ design.T)
    kept = power > _UNSEEN * power.mean()
    seen = vectors[:, kept]
    design = (seen / np.sqrt(power[kept])).T @ design
    columns, points = window.sums.layout.columns, len(window.points)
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


def _from_jumps(window: WindowResiduals, design: np.ndarray) -> np.ndarray:
    """The covariance along an orthonormal design that comes of not knowing where u jumps.

    Each jump lies anywhere in its cell. A refit takes up most of that error, by shifting φ.
    """
    if not window.sums.layout.plain or window.jumps is None:
        return np.zeros((len(design),) * 2)
    term, places = window.sums.layout.terms[0], window.jumps.nonzero(as_tuple=True)
    signs = linalg.hadamard(_DRAWS)[:, np.arange(len(places[0])) % _DRAWS]
    draws = window.jumps.new_zeros(_DRAWS, *window.jumps.shape)
    index: tuple = (slice(None), *places)
    draws[index] = torch.from_numpy(signs) * window.jumps[places] / math.sqrt(12)
    # u(x) itself is exact, so only the integral over u(y) errs.
    error = window.responses(TERMS["convolution"], window.kernel(term), draws.unbind())
    error = (window.mixed(term, error) * window.roots).reshape(-1, design.shape[1]) / _DRAWS**0.5
    scores = error @ design.T
    # What a refit would leave of the error bounds it, since f may be a sum over the grid.
    left = float(np.vdot(error, error) - np.vdot(scores, scores))
    return scores.T @ scores * (min(window.energy / left, 1) if left > 0 else 0)
