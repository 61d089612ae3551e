"""The horizon from the data: the radius at which cutting the kernel off has the most evidence.

Under a random-walk prior on the kernel's values the precision is tridiagonal. With the unknowns in
order of radius, one Cholesky factorization then gives the evidence of every cut at once.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.fitting.inputs import Batch
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.rkhs.statistics import Statistics, collect, require_signal

_ASK = (
    "Pass the horizon (horizon=R, or --horizon R); one that is somewhat too large does little harm."
)
_FIRST_WINDOW = {1: 1024, 2: 24, 3: 8}  # cells
_WIDEST_WINDOW = {1: 4096, 2: 80, 3: 24}
_NEGLIGIBLE = 1e-5  # a gain below this share of the explained loss may be quadrature error
_JUMPS = (1.0, 1e-2, 1e-4, 1e-6)  # stiffness of the last step, down to 0, against the others'
_MARGIN = 1.15
_STRETCH = 1.4

Stream = Callable[[tuple[int, ...]], Iterable[Batch]]


def estimate_horizon(
    stream: Stream, grid: tuple[int, ...], spacing: tuple[float, ...], boundary: str
) -> float:
    """Search ever wider windows. `stream(rim)` yields the batches with f cut by that rim."""
    step = min(spacing)
    side = min((size - 1) * h for size, h in zip(grid, spacing, strict=True)) / step
    widest = min(
        _WIDEST_WINDOW[len(grid)], side * {"valid": 0.4, "periodic": 0.5}.get(boundary, 0.9)
    )
    cells = min(_FIRST_WINDOW[len(grid)], side * (0.25 if boundary == "valid" else 0.5))
    if cells < 3:
        raise ValueError(f"A grid of shape {grid} is too small to show the horizon. {_ASK}")
    while True:
        rule = quadrature_rule("riemann", (int(cells + 1e-6) + 0.01) * step, spacing)
        sums = window_statistics(
            stream(rule.reach if boundary == "valid" else (0,) * len(grid)), rule, boundary
        )
        require_signal(sums)
        likely, generous = _cut(sums, rule)
        if generous < 0.95 * rule.horizon:
            return generous
        if cells >= widest:
            break
        cells = min(2 * cells, widest)
    if likely > 0.9 * rule.horizon:
        raise ValueError(
            f"The data does not give the horizon: the kernel has not ended by "
            f"r = {rule.horizon:.4g}, the widest that this grid can test. {_ASK}"
        )
    warn(f"The data bounds the horizon only loosely; it is most likely {likely:.4g}. {_ASK}")
    return min(generous, rule.horizon)


def window_statistics(batches: Iterable[Batch], rule: Quadrature, boundary: str) -> Statistics:
    """The statistics without ρ, on the CPU."""
    sums = (collect(b.u, b.f, rule, boundary, observed=b.observed, explore=False) for b in batches)
    return reduce(add, sums).cpu()


def by_radius(sums: Statistics, shells: int) -> tuple[Tensor, Tensor]:
    """G and g with the unknowns ordered (radius, channel), and each channel scaled to trace 1."""
    channels = len(sums.moment) // shells
    gram = sums.gram[0].reshape(channels, shells, channels, shells)
    trace = torch.einsum("arar->a", gram)
    units = torch.where(trace > 0, trace.rsqrt(), 0.0)
    gram = torch.einsum("arbs,a,b->rasb", gram, units, units).reshape(sums.gram.shape[1:])
    moment = sums.moment.reshape(channels, shells, -1) * units[:, None, None]
    return gram, moment.transpose(0, 1).flatten(0, 1)


def _cut(sums: Statistics, rule: Quadrature) -> tuple[float, float]:
    """The most likely horizon, and one that is unlikely to be too short."""
    gram, moment = by_radius(sums, rule.num_shells)
    if _rank_under(gram, 5):
        raise ValueError(
            "The data does not give the horizon: u holds too few wavelengths, and kernels of any "
            f"reach fit it alike. {_ASK}"
        )
    radii = torch.from_numpy(rule.radii / rule.horizon)
    gaps = torch.diff(radii, append=2 * radii[-1:] - radii[-2:-1])
    # Steps of even size suit most kernels, and steps that shrink with r suit singular ones.
    walks = (radii**power / gaps / len(radii) for power in (0, 3))
    scores = torch.stack([score for walk in walks for score in _scan(gram, moment, sums, walk)])
    if scores.min() > -20:
        raise ValueError(
            f"The data does not give the horizon, because no kernel explains f above the noise. "
            f"Check that u and f belong together. {_ASK}"
        )
    scores[..., _end_of_first_plateau(scores.amin((0, 1)), radii, sums) :] = math.inf
    # Every scale is as likely as any other beforehand.
    posterior = (-0.5 * (scores - scores.min())).exp().sum(0) * gaps / radii
    posterior /= posterior.sum()
    edges = (radii + gaps / 2) * rule.horizon
    low, middle, high = edges[
        torch.searchsorted(posterior.sum(0).cumsum(0), radii.new_tensor([0.1, 0.5, 0.9]))
    ].tolist()
    # A kernel that fades has a tail below the noise; one that jumps to 0 ends where it is seen to.
    sharp = posterior[0].sum() < 1e-3 and high - low < 0.02 * high
    return middle, high if sharp else max(high, _MARGIN * middle)


def _end_of_first_plateau(score: Tensor, radii: Tensor, sums: Statistics) -> int:
    """How many radii to consider. Far past the kernel's end, quadrature error can gain evidence.

    The search stops where f is all but explained and a further stretch of radii adds nothing.
    """
    explained = -torch.expm1(score / (sums.moment.shape[1] * sums.points))
    best = score.cummin(0).values
    ahead = torch.searchsorted(radii, _STRETCH * radii + 3 * radii[0]).clamp(max=len(radii) - 1)
    settled = (explained > 0.99 * explained.max()) & (best[ahead] >= score)
    return int(ahead[settled][0]) + 1 if settled.any() else len(radii)


def _scan(gram: Tensor, moment: Tensor, sums: Statistics, walk: Tensor) -> Iterator[Tensor]:
    """Scores for ever looser walks, until the evidence has passed its peak."""
    best = math.inf
    for scale in np.logspace(1, -12, 11):
        scores = _scores(gram, moment, sums, scale * walk)
        yield scores
        if scores.min() > best + 5:
            return
        best = min(best, float(scores.min()))


def _scores(gram: Tensor, moment: Tensor, sums: Statistics, stiffness: Tensor) -> Tensor:
    """−2 log evidence, (jumps, radii), if φ(r_k+1) − φ(r_k) has precision stiffness_k / σ²."""
    shells, outputs = len(stiffness), moment.shape[1]
    channels = len(gram) // shells
    springs = stiffness.repeat_interleave(channels)
    precision = gram.clone()
    precision.diagonal().add_(springs)[channels:].add_(springs[:-channels])
    precision.diagonal(-channels).sub_(springs[:-channels])
    root, failed = torch.linalg.cholesky_ex(precision)
    if failed:
        return gram.new_full((len(_JUMPS), shells), math.inf)
    white = torch.linalg.solve_triangular(root, moment, upper=False).reshape(shells, channels, -1)
    blocks = root.reshape(shells, channels, shells, channels).diagonal(0, 0, 2).movedim(-1, 0)

    def before(terms: Tensor) -> Tensor:
        return terms.cumsum(0) - terms

    # Loosening the step from the last value to 0 changes only the last block of the factor.
    jumps = stiffness.new_tensor(_JUMPS)[:, None]
    loosened = ((1 - jumps) * stiffness)[..., None, None] * torch.eye(channels, dtype=gram.dtype)
    last, failed = torch.linalg.cholesky_ex(blocks @ blocks.mT - loosened)
    end = torch.linalg.solve_triangular(last, blocks @ white, upper=False)
    explained = before(white.square().sum((1, 2))) + end.square().sum((2, 3))
    logs = 2 * blocks.diagonal(0, 1, 2).log().sum(1) - channels * stiffness.log()
    occam = (
        before(logs)
        + 2 * last.diagonal(0, 2, 3).log().sum(2)
        - channels * (jumps * stiffness).log()
    )
    count = outputs * sums.points
    total = sums.f_squared * (1 + _NEGLIGIBLE * count / 10)
    scores = count * (1 - explained / total).log() + outputs * occam
    return torch.where((failed == 0) & scores.isfinite(), scores, math.inf)


def _rank_under(gram: Tensor, rank: int) -> bool:
    """By steps of a pivoted Cholesky factorization, which is far cheaper than the spectrum."""
    rest, start = gram, gram.trace()
    for _ in range(min(rank, len(gram)) - 1):
        column = rest[:, rest.diagonal().argmax()]
        rest = rest - torch.outer(column, column) / rest.diagonal().max()
        if not rest.trace() > 1e-12 * start:
            return True
    return False
