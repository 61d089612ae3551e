"""The horizon from the data: the radius at which cutting the kernel off has the most evidence.

Under a random-walk prior on the kernel's values the precision is tridiagonal. With the unknowns in
order of radius, one Cholesky factorization then gives the evidence of every cut at once.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor, distributed

from torchnlk._errors import warn
from torchnlk._linalg import unit_scale
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.sums import Collector, Model
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.solver.problem import Problem

_ASK = (
    "Pass the horizon (horizon=R, or --horizon R); one that is somewhat too large does little harm."
)
_TOO_SMALL = f"is too small to show the horizon. {_ASK}"
# Windows, in steps between neighbouring points.
_FIRST_WINDOW = {1: 1024, 2: 24, 3: 8}
_WIDEST_WINDOW = {1: 4096, 2: 80, 3: 24}
_FIRST_CLOUD_WINDOW = {1: 64, 2: 10, 3: 4}
_WIDEST_CLOUD_WINDOW = {1: 1024, 2: 50, 3: 14}
_CLOUD_GROWTH = 1.5  # the pairs grow with its cube
_BINS = 96  # of the distances between scattered points
_UNKNOWNS = 2048  # radii over all kernels in the first window, which is narrowed to fit
_NEGLIGIBLE = 1e-5  # a gain below this share of the explained loss may be quadrature error
_DROWNED = 0.1  # of Σ f², on the half of a cloud's points that lie further apart
_JUMPS = (1.0, 1e-2, 1e-4, 1e-6)  # stiffness of the last step, down to 0, against the others'
_MARGIN = 1.15
_STRETCH = 1.4
_LEAST_RANK = 5  # independent wavelengths that u needs
_EVIDENT = 20  # in −2 log evidence, over φ = 0


class _UndecidedError(ValueError):
    """A window shows no end of the kernel, though a wider one might."""


def estimate_horizon(
    batches: Iterable[Batch], model: Model, noise_u: float | None, shared: bool = False
) -> tuple[float, float]:
    """The horizon, and how far a weak tail may reach past it. The search takes ever wider windows.

    With `shared`, the batches are one process's share.
    """
    seen = [(b.geometry, tuple(b.u.shape[2:]), model.layout(b).slots) for b in batches]
    seen = list(dict.fromkeys(seen))
    if shared:
        everyone: list[list] = [[]] * distributed.get_world_size()
        distributed.all_gather_object(everyone, seen)
        seen = [entry for entries in everyone for entry in entries]
    windows = min((_windows(*entry) for entry in seen), key=max)
    on_grid = isinstance(seen[0][0], Grid)
    for window in windows:
        equations, radii = window_equations(batches, model, window, noise_u, shared)
        try:
            likely, generous, reach = _cut(equations, radii, window)
        except _UndecidedError as error:
            if on_grid or window == windows[-1]:
                raise ValueError(str(error)) from None
            continue
        if generous < 0.95 * (window if on_grid else radii[-1]):
            return generous, reach
    crystal = not on_grid and seen[0][0].boundary == "periodic"  # its forces seldom end in a cell
    if likely > 0.9 * window and not crystal:
        raise ValueError(
            f"The data does not give the horizon: the kernel has not ended by r = {window:.4g}, "
            f"the widest that this {seen[0][0].noun} can test. {_ASK}"
        )
    warn(f"The data bounds the horizon only loosely; it is most likely {likely:.4g}. {_ASK}")
    return min(generous, window), reach


def window_equations(
    batches: Iterable[Batch],
    model: Model,
    window: float,
    noise_u: float | None,
    shared: bool = False,
) -> tuple[Equations, np.ndarray]:
    """The equations for a free value of φ at each of the radii up to `window`, and those radii.

    The unknowns are ordered (radius, slot), and each slot is scaled to trace 1.
    """
    wide = replace(model, horizon=window, quadrature="riemann")
    collector = Collector(wide, noise=noise_u != 0, brief=True)
    for batch in batches:
        collector.basis = (
            None if isinstance(batch.geometry, Grid) else Basis("bspline", window, _BINS, 0)
        )
        collector.add([_without_close_pairs(batch)])
    if shared:
        collector.all_reduce()
    sums = collector.result()
    own = Problem.of(sums, noise_u, keep_nodes=True).equations.without_last(len(model.local))
    slots, size = sums.layout.slots, sums.nodes.size
    normal = own.normal.reshape(slots, size, slots, size)
    units = unit_scale(torch.einsum("arar->a", normal))
    normal = torch.einsum("arbs,a,b->rasb", normal, units, units).reshape(own.normal.shape)
    right = (own.right.reshape(slots, size, -1) * units[:, None, None]).transpose(0, 1)
    return replace(own, normal=normal, right=right.flatten(0, 1)), sums.nodes.positions


def _without_close_pairs(batch: Batch) -> Batch:
    """Leave out the points of a cloud that have a close neighbour, if those hold nearly all of f.

    A singular kernel makes their forces so large that the misfit of one would drown the tail.
    """
    if not isinstance(batch.geometry, PointCloud):
        return batch
    points, squares = batch.geometry.points, batch.f.square().sum((0, 1)).cpu().numpy()
    apart = scipy.spatial.cKDTree(points).query(points, 2)[0][:, 1] > 0.99 * batch.geometry.step
    if squares[apart].sum() >= _DROWNED * squares.sum():
        return batch
    warn(
        "Most of f comes from a few points with a close neighbour, as under a singular kernel. "
        f"Beside them a long tail may go unseen, and the horizon come out short. {_ASK}"
    )
    observed = torch.from_numpy(apart).to(batch.f.device).expand(len(batch), 1, -1)
    return replace(
        batch, observed=observed if batch.observed is None else observed & batch.observed
    )


def _windows(geometry: Geometry, shape: tuple[int, ...], slots: int) -> list[float]:
    """The horizons to try in turn. Each lies just past a whole number of cells on a grid."""
    ndim, step = geometry.ndim, geometry.step
    if isinstance(geometry, PointCloud):
        box = np.ptp(geometry.points, axis=0) if geometry.cell is None else geometry.cell
        widest = min(_WIDEST_CLOUD_WINDOW[ndim], np.linalg.norm(box) / 2 / step)
        if not 1.5 <= (first := min(_FIRST_CLOUD_WINDOW[ndim], widest)) < math.inf:
            raise ValueError(f"A cloud of {len(geometry)} points {_TOO_SMALL}")
        return [(size + 0.01) * step for size in _growing(first, widest, _CLOUD_GROWTH)]
    side = min((n - 1) * h for n, h in zip(shape, geometry.spacing, strict=True)) / step
    start, end = {"valid": (0.25, 0.4), "periodic": (0.5, 0.5)}.get(geometry.boundary, (0.5, 0.9))
    first = min(
        _FIRST_WINDOW[ndim], start * side, max(_UNKNOWNS / slots, 16) if ndim == 1 else side
    )
    if first < 3:
        raise ValueError(f"A grid of shape {shape} {_TOO_SMALL}")
    sizes = _growing(first, min(_WIDEST_WINDOW[ndim], end * side), 2)
    return [(int(size + 1e-6) + 0.01) * step for size in sizes]


def _growing(first: float, last: float, factor: float) -> list[float]:
    sizes = [first]
    while sizes[-1] < last:
        sizes.append(min(factor * sizes[-1], last))
    return sizes


def _cut(sums: Equations, positions: np.ndarray, window: float) -> tuple[float, float, float]:
    """The most likely horizon, one that is unlikely to be too short, and the end of any tail."""
    gram, moment = sums.normal, sums.right
    if len(positions) < 3 or _rank_under(gram, _LEAST_RANK):
        raise _UndecidedError(
            "The data does not give the horizon: u holds too few wavelengths, and kernels of any "
            f"reach fit it alike. {_ASK}"
        )
    radii = torch.from_numpy(positions / window)
    gaps = torch.diff(radii, append=2 * radii[-1:] - radii[-2:-1])
    radii[0] = radii[0] or gaps[0] / 2  # the point y = x stands for the first half cell
    # Steps of even size suit most kernels, and steps that shrink with r suit singular ones.
    walks = (radii**power / gaps / len(radii) for power in (0, 3))
    scores = torch.stack([score for walk in walks for score in _scan(gram, moment, sums, walk)])
    if scores.min() > -_EVIDENT:
        raise _UndecidedError(
            f"The data does not give the horizon, because no kernel explains f above the noise. "
            f"Check that u and f belong together. {_ASK}"
        )
    scores[..., _end_of_first_plateau(scores.amin((0, 1)), radii, sums) :] = math.inf
    # Every scale is as likely as any other beforehand.
    posterior = (-0.5 * (scores - scores.min())).exp().sum(0) * gaps / radii
    posterior /= posterior.sum()
    edges = (radii + gaps / 2) * window
    low, middle, high = edges[
        torch.searchsorted(posterior.sum(0).cumsum(0), radii.new_tensor([0.1, 0.5, 0.9]))
    ].tolist()
    # A kernel that fades has a tail below the noise; one that jumps to 0 ends where it is seen to.
    sharp = posterior[0].sum() < 1e-3 and high - low < 0.02 * high
    generous = high if sharp else max(high, _MARGIN * middle)
    return middle, generous, generous + (high - low if sharp else (_STRETCH - 1) * generous)


def _end_of_first_plateau(score: Tensor, radii: Tensor, sums: Equations) -> int:
    """How many radii to consider. Far past the kernel's end, quadrature error can gain evidence.

    The search stops where f is all but explained and a further stretch of radii adds nothing.
    """
    explained = -torch.expm1(score / sums.count)
    best = score.cummin(0).values
    ahead = torch.searchsorted(radii, _STRETCH * radii + 3 * radii[0]).clamp(max=len(radii) - 1)
    settled = (explained > 0.99 * explained.max()) & (best[ahead] >= score)
    return int(ahead[settled][0]) + 1 if settled.any() else len(radii)


def _scan(gram: Tensor, moment: Tensor, sums: Equations, walk: Tensor) -> Iterator[Tensor]:
    """Scores for ever looser walks, until the evidence has passed its peak."""
    best = math.inf
    for scale in np.logspace(1, -12, 11):
        scores = _scores(gram, moment, sums, scale * walk)
        yield scores
        if scores.min() > best + 5:
            return
        best = min(best, float(scores.min()))


def _scores(gram: Tensor, moment: Tensor, sums: Equations, stiffness: Tensor) -> Tensor:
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
    count = sums.count
    total = sums.total * (1 + _NEGLIGIBLE * count / 10)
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
