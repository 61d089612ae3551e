"""Everything that the loss needs from the data, as sums that stream, merge and all-reduce."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchnlk._limits import MAX_RADII, refuse_above
from torchnlk.geometry.grid import crop, extend, require_interior
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.rkhs import explicit, lagged
from torchnlk.rkhs.exploration import pair_sums


@dataclass(frozen=True)
class Statistics:
    """Float64 sums over samples and points, with D_s(x) = Σ_{o in shell s} (u(x + o) − u(x)).

    K runs over (input channel of a group, shell).
    """

    gram: Tensor  # Σ D Dᵀ, the paper's G: (groups, K, K)
    moment: Tensor  # Σ D f, the paper's g: (K, outputs)
    exploration: Tensor  # ρ before it is normalized: (groups, radii)
    f_squared: Tensor  # Σ f²
    u_squared: Tensor  # Σ u²
    points: Tensor  # observed points, per output channel
    samples: Tensor

    def __add__(self, other: "Statistics") -> "Statistics":
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return Statistics(*(a + b.to(a.device) for a, b in pairs))

    @classmethod
    def zeros(cls, unknowns: int, outputs: int, radii: int, device: str) -> "Statistics":
        """The statistics of no data, for one group."""
        shapes = (1, unknowns, unknowns), (unknowns, outputs), (1, radii), (), (), (), ()
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    @property
    def rho(self) -> Tensor:
        """The exploration measure of a fit's one group: (radii,)."""
        return self.exploration[0] / self.exploration.sum()

    def cpu(self) -> "Statistics":
        """The same sums on the CPU."""
        return Statistics(*(total.cpu() for total in self.tensors()))

    def tensors(self) -> list[Tensor]:
        """The sums, in the order that the constructor takes them."""
        return [getattr(self, field.name) for field in fields(self)]


def collect(
    u: Tensor,
    f: Tensor | None,
    rule: Quadrature,
    boundary: str,
    *,
    groups: int = 1,
    observed: Tensor | None = None,
    weights: np.ndarray | None = None,
    explore: bool = True,
) -> Statistics:
    """Take the statistics of one batch.

    Args:
        u: (samples, channels, *grid).
        f: (samples, outputs, *output grid), 0 where not observed; or None for G and ρ alone.
        observed: (samples, 1, *output grid), True at the points that count.
        weights: (rows, shells), to keep G for these stencils only rather than for each shell.
        explore: False leaves ρ, the dearest part in 1-D, empty.
    """
    require_explorable(rule, boundary, u.shape[2:])
    u = u.detach().double().unflatten(1, (groups, -1))
    projection = None if weights is None else torch.tensor(weights, device=u.device)
    if projection is None:
        count = u.shape[2] * rule.num_shells
        remedy = "Use a smaller horizon, a coarser grid or fewer input channels."
        refuse_above(MAX_RADII, count, "radii (over all channels)", 100.0 * count**2, remedy)
    wide = extend(u, rule.reach, boundary)
    gram, moment = _products(wide, f, observed, rule, boundary, projection)
    points = len(u) * crop(wide, rule.reach)[0, 0, 0].numel()
    return Statistics(
        gram=gram,
        moment=u.new_zeros(gram.shape[-1], 0) if moment is None else moment,
        exploration=pair_sums(u, rule.rings, boundary == "periodic") if explore else u.new_zeros(0),
        f_squared=u.new_zeros(()) if f is None else f.square().sum(),
        u_squared=u.square().sum(),
        points=u.new_tensor(points) if observed is None else observed.sum(dtype=u.dtype),
        samples=u.new_tensor(len(u)),
    )


def require_explorable(rule: Quadrature, boundary: str, grid: tuple[int, ...]) -> None:
    """Refuse a horizon that leaves no neighbours, or no points to take the loss at."""
    if rule.num_shells == 0:
        raise ValueError(
            f"horizon={rule.horizon:.6g} is under one cell (dx={min(rule.spacing):.6g}), so a "
            'Riemann sum has no terms. Use a larger horizon or quadrature="interpolated".'
        )
    if boundary == "valid":
        require_interior(grid, rule.reach, rule.horizon, rule.spacing)


def require_signal(sums: Statistics) -> None:
    """Refuse pairs from which no kernel can be learned."""
    if sums.points == 0:
        raise ValueError("The mask leaves no point to fit. Set it to True where f is observed.")
    flat = sums.exploration.numel() and not sums.exploration.any()
    if flat or sums.gram[0].diagonal().max() <= 1e-27 * sums.u_squared:
        raise ValueError(
            "u is constant or a straight line within the horizon, so L[u] is the same for every "
            "kernel. Use samples of u that curve."
        )
    if sums.f_squared == 0:
        raise ValueError(
            "f is 0 at every point that enters the loss, so the kernel is 0. Check the data; "
            'with boundary="valid", points within a horizon of an edge are left out.'
        )


def project(gram: Tensor, weights: Tensor) -> Tensor:
    """Turn a (..., K, K) matrix over (channel, shell) into one over (channel, row of weights)."""
    for _ in range(2):
        gram = (gram.reshape(-1, weights.shape[1]) @ weights.T).view(*gram.shape[:-1], -1).mT
    return gram


def _products(
    wide: Tensor,
    f: Tensor | None,
    observed: Tensor | None,
    rule: Quadrature,
    boundary: str,
    projection: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    groups, channels = wide.shape[1:3]
    fits = math.sqrt(groups) * channels * rule.num_shells <= MAX_RADII
    if len(rule.reach) == 1 and observed is None and boundary != "free" and fits:
        gram, moment = lagged.products(wide, f, rule.reach[0])
        gram = gram.flatten(3).flatten(1, 2)
        return (
            gram if projection is None else project(gram, projection),
            None if moment is None else moment.flatten(0, 1),
        )
    inside = None
    if boundary == "free":
        inside = extend(torch.ones_like(crop(wide[:1, :1, :1], rule.reach)), rule.reach, "zeros")
    blocks = explicit.products(wide, f, observed, inside, rule.shells, projection)
    gram, moment = next(blocks)
    for more_gram, more_moment in blocks:
        gram += more_gram
        if moment is not None and more_moment is not None:
            moment += more_moment
    return gram, moment
