"""What the residual of the first few samples says about a fit, and a picture of them to keep."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnlk._limits import MAX_RADII
from torchnlk.fitting.horizon import by_radius, window_statistics
from torchnlk.fitting.inputs import Batch
from torchnlk.geometry.grid import crop
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.nn import apply

_SHOWN = {1: 2000, 2: 96, 3: 96}  # points per axis that a preview keeps
_WIDER = 1.5  # how far past the horizon to look for more of the kernel


@dataclass(frozen=True)
class Preview:
    """The first channel of a few samples, thinned; in 3-D, the middle plane of the last axis."""

    coordinates: list[Tensor]  # one or two axes, measured from the grid's first point
    u: Tensor  # (samples, *points), like the two below
    f: Tensor  # NaN where not observed
    prediction: Tensor


def preview(batch: Batch, prediction: Tensor, spacing: tuple[float, ...]) -> Preview:
    """Thin the data and the prediction, on the points that enter the loss."""
    grid = batch.f.shape[2:]
    rim = [(full - size) // 2 for full, size in zip(batch.u.shape[2:], grid, strict=True)]
    kept = [slice(None, None, math.ceil(size / _SHOWN[len(grid)])) for size in grid[:2]]
    index: tuple = (slice(None), 0, *kept, *(size // 2 for size in grid[2:]))
    coordinates = [
        (m + torch.arange(size, dtype=torch.float64)[part]) * step
        for m, size, part, step in zip(rim, grid, kept, spacing, strict=False)
    ]
    f = batch.f if batch.observed is None else torch.where(batch.observed, batch.f, math.nan)
    return Preview(coordinates, *(a[index].clone() for a in (crop(batch.u, rim), f, prediction)))


def predict(batch: Batch, columns: Tensor, table: Tensor, boundary: str) -> Tensor:
    """L[u] for coefficients (unknowns, outputs) and the basis's stencils."""
    coefficients = columns.T.unflatten(1, (-1, len(table)))
    return apply.bind(coefficients, table, batch.u.shape[2:], boundary, 1)(batch.u)


def pattern_and_signal(batch: Batch, prediction: Tensor) -> tuple[float, float]:
    """The sums of squares of the residual's correlated part, and of the prediction."""
    if batch.observed is not None:
        prediction = prediction * batch.observed
    return _correlated_energy(batch.f - prediction), float(prediction.square().sum())


def doubts(batch: Batch, prediction: Tensor, rule: Quadrature, boundary: str) -> list[str]:
    """Warnings for a residual that is not noise."""
    pattern, signal = pattern_and_signal(batch, prediction)
    if pattern <= 1e-7 * signal:
        return []
    found = []
    if pattern > 0.1 * (pattern + signal):
        found.append(
            f"f is not explained by any kernel of this horizon: {pattern / (pattern + signal):.0%} "
            "of it is a pattern left in the residual. Check the horizon, the boundary and that u "
            "and f belong together. If the noise is correlated, the error band is too narrow."
        )
    if _reaches_further(batch, rule, boundary):
        found.append(
            f"horizon={rule.horizon:.4g} seems to cut the kernel off: points further apart explain "
            "more of f. Pass a larger horizon."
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


def _reaches_further(batch: Batch, rule: Quadrature, boundary: str) -> bool:
    """Whether free weights past the horizon lower the least loss by much, and beyond chance."""
    wider = quadrature_rule("riemann", _WIDER * rule.horizon + 3 * max(rule.spacing), rule.spacing)
    if boundary == "valid":
        rim = tuple(far - near for far, near in zip(wider.reach, rule.reach, strict=True))
        if any(size <= 2 * m for size, m in zip(batch.f.shape[2:], rim, strict=True)):
            return False
        batch = batch.cropped(rim)
    channels = batch.u.shape[1]
    if channels * wider.num_shells > MAX_RADII // 4:
        return False
    sums = window_statistics([batch], wider, boundary)
    gram, moment = by_radius(sums, wider.num_shells)
    gram.diagonal().add_(1e-12)
    root, failed = torch.linalg.cholesky_ex(gram)
    gains = torch.linalg.solve_triangular(root, moment, upper=False).square()
    # A jump at the horizon needs weight one cell further on, as the interpolated rule gives it.
    within = channels * int((wider.radii <= rule.horizon + max(rule.spacing)).sum())
    inner, outer = float(gains[:within].sum()), float(gains[within:].sum())
    rest = max(float(sums.f_squared) - inner - outer, 0.0)
    extra, spare = gains[within:].numel(), float(sums.points) * moment.shape[1] - gains.numel()
    if failed or spare < extra:
        return False
    excess = outer - (extra + 5 * math.sqrt(2 * extra)) * rest / spare
    return excess > 2e-3 * inner or excess > max(3 * rest, 1e-7 * inner)
