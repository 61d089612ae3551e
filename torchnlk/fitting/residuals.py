"""What the residual of the first few samples says about a fit."""

import itertools
import math

import torch
from torch import Tensor

from torchnlk._limits import MAX_RADII
from torchnlk.fitting.examples import predict
from torchnlk.fitting.horizon import window_equations
from torchnlk.fitting.problem import Problem
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.rkhs.batch import Batch

_WIDER = 1.5  # how far past the horizon to look for more of the kernel


def misfit(problem: Problem, basis: Basis, kernels: Tensor) -> float:
    """The size of the pattern that kernels leave in the examples, relative to their prediction."""
    sums, unknowns = problem.sums, problem.completed(basis, kernels)
    prediction = predict(sums.examples, sums.layout, basis, sums.model.quadrature, unknowns)
    pattern, signal = _pattern_and_signal(sums.examples, prediction)
    return math.sqrt(pattern / signal) if signal else math.inf


def _pattern_and_signal(batch: Batch, prediction: Tensor) -> tuple[float, float]:
    """The sums of squares of the residual's correlated part, and of the prediction."""
    residual = (
        batch.f - prediction if batch.observed is None else (batch.f - prediction) * batch.observed
    )
    pattern = _correlated_energy(residual) if isinstance(batch.geometry, Grid) else 0.0
    return pattern, float(prediction.square().sum())


def doubts(problem: Problem, prediction: Tensor) -> list[str]:
    """Warnings for a residual that is not noise."""
    pattern, signal = _pattern_and_signal(problem.sums.examples, prediction)
    if pattern <= 1e-7 * signal:
        return []
    found = []
    if pattern > 0.1 * (pattern + signal):
        found.append(
            f"f is not explained by any kernel of this horizon: {pattern / (pattern + signal):.0%} "
            "of it is a pattern left in the residual. Check the horizon, the boundary and that u "
            "and f belong together. If the noise is correlated, the error band is too narrow."
        )
    if _reaches_further(problem):
        found.append(
            f"horizon={problem.sums.model.horizon:.4g} seems to cut the kernel off: points further "
            "apart explain more of f. Pass a larger horizon."
        )
    return found


def _correlated_energy(residual: Tensor) -> float:
    """The part of Σ residual² that neighbours share, or 0 if white noise could give as much."""
    shared = 0.0
    for axis, lag in itertools.product(range(2, residual.ndim), (1, 2)):  # a mask may hide lag 1
        length = max(residual.shape[axis] - lag, 0)
        products = residual.narrow(axis, 0, length) * residual.narrow(axis, -length, length)
        if abs(products.sum()) > 4 * products.norm():
            shared = max(shared, abs(float(products.sum())))
    return shared


def _reaches_further(problem: Problem) -> bool:
    """Whether free weights past the horizon lower the least loss by much, and beyond chance."""
    batch, model, layout = problem.sums.examples, problem.sums.model, problem.sums.layout
    assert isinstance(batch.geometry, Grid)
    spacing, channels = batch.geometry.spacing, layout.slots
    wider = quadrature_rule("riemann", _WIDER * model.horizon + 3 * max(spacing), spacing)
    if batch.geometry.boundary == "valid":
        inner_shape = [
            n - 2 * (m + layout.margin) for n, m in zip(batch.u.shape[2:], wider.reach, strict=True)
        ]
        if min(inner_shape) < 1:
            return False
        batch = batch.cropped(
            [(a - b) // 2 for a, b in zip(batch.f.shape[2:], inner_shape, strict=True)]
        )
    if channels * wider.num_shells > MAX_RADII // 4:
        return False
    try:
        sums, radii = window_equations([batch], model, wider.horizon, problem.noise_u)
    except ValueError:  # the examples have no signal that far from the edges
        return False
    gram, moment = sums.normal, sums.right
    gram.diagonal().add_(1e-12)
    root, failed = torch.linalg.cholesky_ex(gram)
    gains = torch.linalg.solve_triangular(root, moment, upper=False).square()
    # A jump at the horizon needs weight one cell further on, as the interpolated rule gives it.
    within = channels * int((radii <= model.horizon + max(spacing)).sum())
    inner, outer = float(gains[:within].sum()), float(gains[within:].sum())
    rest = max(sums.total - inner - outer, 0.0)
    extra, spare = gains[within:].numel(), sums.count - gains.numel()
    if failed or spare < extra:
        return False
    excess = outer - (extra + 5 * math.sqrt(2 * extra)) * rest / spare
    return excess > 2e-3 * inner or excess > max(3 * rest, 1e-7 * inner)
