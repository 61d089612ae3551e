"""Everything that a fit needs from the data, as sums that stream and merge."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import Nodes
from torchnlk.assembly.noise import noise_equations
from torchnlk.assembly.products import normal_equations, root_weights
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.layout import Layout

_FLAT = 1e-27  # a design below this share of Σ u² is the round-off of a constant
_ORDERS = (1, 4, 8)  # of the differences that measure the roughness of u
_ROUGHNESS_VALUES = 2**12  # of each sample, that are looked at
_CANCELLED = 1e-14  # a difference below this share of u is zero
_MEAN_LOG = -0.6352  # the mean of log |z| for a standard normal z


@dataclass(frozen=True)
class Statistics:
    """Float64 sums on the CPU over samples and points, the latter weighted by their volumes.

    Attributes:
        folds: the paper's G and g over (slot, node), for disjoint parts of the data.
        noise: their expected part per unit variance of white noise in u; None if u is exact.
        exploration: ρ before it is normalized, (measures, radii).
        volume: that of all points that have an equation.
        independent: the number of observed values, less those that a filter made redundant.
        roughness: Σ log |differences of u| for each order, and their number. Zeros on a cloud.
    """

    folds: dict[int, Equations]
    noise: Equations | None
    exploration: Tensor
    samples: int
    volume: float
    independent: float
    u_squared: float
    roughness: np.ndarray

    def __add__(self, other: "Statistics") -> "Statistics":
        folds = dict(self.folds)
        for fold, more in other.folds.items():
            folds[fold] = folds[fold] + more if fold in folds else more
        noise = None if self.noise is None or other.noise is None else self.noise + other.noise
        rest = (getattr(self, f.name) + getattr(other, f.name) for f in fields(self)[2:])
        return Statistics(folds, noise, *rest)

    @cached_property
    def equations(self) -> Equations:
        """Those of all folds."""
        return reduce(add, self.folds.values())

    @property
    def rho(self) -> Tensor:
        """The exploration measures, (measures, radii). Each sums to 1, unless it has no pairs."""
        return (self.exploration / self.exploration.sum(1, keepdim=True)).nan_to_num()

    @property
    def typical_roughness(self) -> np.ndarray:
        """The deviation of white noise that would give u's differences of each of three orders.

        It is their typical size, which unlike a mean square ignores jumps. It is infinite where it
        was not measured.
        """
        logs, count = self.roughness[:-1], self.roughness[-1]
        return np.exp(logs / count - _MEAN_LOG) if count else logs + math.inf

    def projected(self, weights: Tensor, slots: int) -> "Statistics":
        """The same sums for other functions of r. See `Equations.projected`."""
        folds = {fold: sums.projected(weights, slots) for fold, sums in self.folds.items()}
        return replace(self, folds=folds, noise=self.noise and self.noise.projected(weights, slots))


def collect(
    batch: Batch,
    nodes: Nodes,
    layout: Layout,
    folds: np.ndarray,
    *,
    noise: bool = True,
    explore: bool = True,
) -> Statistics:
    """Take the statistics of a `restricted` batch. `folds` is as for `normal_equations`.

    Without `explore`, ρ is left empty: it is the dearest part in 1-D.
    """
    equations = normal_equations(batch, nodes, layout, folds)
    count = sum(part.count for part in equations.values())
    on_grid, roots = isinstance(batch.geometry, Grid), root_weights(batch)
    cell = math.prod(batch.geometry.spacing) if isinstance(batch.geometry, Grid) else 1.0
    return Statistics(
        folds=equations,
        noise=noise_equations(batch, nodes, layout, count) if noise else None,
        exploration=exploration(batch, nodes, layout)[0].cpu() if explore else torch.zeros(0, 0),
        samples=len(batch),
        volume=cell * float(batch.f[:, 0].numel() if roots is None else roots.square().sum()),
        independent=count / (batch.noise.redundancy if batch.noise else 1),
        u_squared=cell * float(batch.u.flatten() @ batch.u.flatten()),
        roughness=_roughness(batch.u) if on_grid and noise else np.zeros(len(_ORDERS) + 1),
    )


def require_signal(sums: Statistics, layout: Layout) -> None:
    """Refuse pairs from which no kernel can be learned."""
    if not sums.folds:
        raise ValueError(
            "The mask leaves no point to fit, or gaps in u lie within a horizon of every point. "
            "Set the mask to True where f is observed, or use a smaller horizon."
        )
    unexplored = sums.exploration.numel() and not sums.exploration.any()
    largest = sums.equations.normal.diagonal().max()
    if unexplored or largest <= _FLAT * sums.u_squared * layout.plain:
        raise ValueError(
            "u is constant or a straight line within the horizon, so L[u] is the same for every "
            "kernel. Use samples of u that curve."
        )
    if sums.equations.total == 0:
        raise ValueError(
            "f is 0 at every point that enters the loss, so the kernel is 0. Check the data; "
            'with boundary="valid", points within a horizon of an edge are left out.'
        )


def _roughness(u: Tensor) -> np.ndarray:
    """From windows along all axes, since noise is as rough along each of them."""
    width, shape = _ORDERS[-1] + 1, u.shape[1:]
    starts = np.arange(0, math.prod(shape), math.ceil(math.prod(shape) / _ROUGHNESS_VALUES) | 1)
    windows = []
    for axis, at in enumerate(np.unravel_index(starts, shape)[1:], start=1):
        stride = math.prod(shape[axis + 1 :])
        windows.append(starts[at <= shape[axis] - width, None] + stride * np.arange(width))
    values = u.flatten(1)[:, np.concatenate(windows)].cpu().numpy().reshape(-1, width)
    # Where u is flat, as outside its support, it has not even rounding errors.
    values = values[(values[:, 2] != values[:, 4]) | (values[:, 4] != values[:, 6])]
    weights = np.stack(
        [np.diff(np.eye(width), order)[:, (width - order) // 2] for order in _ORDERS]
    )
    sizes = abs(weights @ values.T) / np.linalg.norm(weights, axis=1, keepdims=True)
    # Differences of rounded values often cancel, and their logarithm would outweigh all others.
    cancelled = (sizes <= _CANCELLED * abs(values[:, 4])).any(0)
    if 2 * cancelled.sum() < len(values):
        sizes = sizes[:, ~cancelled]
    return np.append(np.log(sizes + np.finfo(float).tiny).sum(1), sizes.shape[1])
