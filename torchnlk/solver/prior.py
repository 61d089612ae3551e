"""A prior that the evidence adapts: the SIDA-RKHS kernel plus smooth ones, in learned proportions.

The SIDA-RKHS alone takes the kernel to be large where the data is strong, and nothing else. A sum
of reproducing kernels is again one, so the result still minimizes the loss plus one squared norm.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torchnlk.solver.ridge import Regression, Ridge

_ITERATIONS = 12
_RATIO = 2.5  # between neighbouring length scales
_CONCENTRATION = 1.5  # of the Dirichlet prior on the shares, which stops one from fitting noise
# In horizons: length scales, the widths of Gaussian envelopes, and scales with rates of decay.
_MIRRORED_SCALES = (0.6, 0.3, 0.15)
_MIRRORED_WIDTHS = (0.25, 0.4, 0.7)
_GENTLE = ((1.0, 0), (0.4, 0), (0.6, 3), (0.6, 6), (0.2, 2))
_RESOLVED = 1e-9  # the share of ‖f‖² below which the loss does not steer the proportions


def smooth_kernels(positions: np.ndarray, step: float, parity: int = 0) -> Tensor:
    """Covariances (parts, n, n) of spline coefficients, which lie close to the kernel's values.

    Their `positions` (n,) and the `step` between the data's points are shares of the horizon. A
    `parity` of ±1 adds kernels that stay smooth through r = 0 as even or odd functions.
    """
    return _all_smooth_kernels(tuple(positions), _finest(positions, step), parity).clone()


@lru_cache(maxsize=4)  # the search for noise and the prior ask for the same ones
def _all_smooth_kernels(positions: tuple[float, ...], finest: float, parity: int) -> Tensor:
    t = torch.from_numpy(np.array(positions))
    return torch.stack([*_smooth_kernels(t, finest), *_mirrored_kernels(t, parity)])


def singular_kernels(positions: np.ndarray, step: float) -> Tensor:
    """Like `smooth_kernels`, for smooth multiples of 1/r, 1/r² and 1/r³."""
    t = torch.from_numpy(positions)
    r = t.clamp(min=_finest(positions, step) / 2)
    return torch.stack([_bell(t, 1.0, r**-power) for power in (1, 2, 3)])


def gentle_kernels(positions: np.ndarray, parity: int) -> Tensor:
    """Like `smooth_kernels`, for kernels with no spike and no fine feature."""
    t = torch.from_numpy(positions)
    envelopes = ((scale, (-decay * t).exp()) for scale, decay in _GENTLE)
    bells = (_bell(t, scale, envelope) for scale, envelope in envelopes)
    return torch.stack([*bells, *_mirrored_kernels(t, parity)])


def _finest(positions: np.ndarray, step: float) -> float:
    """The shortest length that both the data and the basis resolve."""
    return max(0.7 * step, 0.4 / len(positions))


def _mirrored_kernels(t: Tensor, parity: int) -> Iterator[Tensor]:
    for scale in _MIRRORED_SCALES if parity else ():
        covariance = _bell(t, scale) + parity * (-0.5 * ((t[:, None] + t) / scale) ** 2).exp()
        for width in _MIRRORED_WIDTHS:
            fading = (-((t / width) ** 2)).exp()
            yield fading[:, None] * covariance * fading


def _bell(t: Tensor, scale: float, envelope: Tensor | None = None) -> Tensor:
    # The clamp keeps denormal numbers, which are slow, out of every later product.
    covariance = (-0.5 * ((t[:, None] - t) / scale) ** 2).clamp(min=-60).exp()
    return covariance if envelope is None else envelope[:, None] * covariance * envelope


def parts_of(regression: Regression, smooth: Tensor) -> Tensor:
    """The covariances to mix, (families, parts, n, n), each of unit mean square in L²(ρ).

    `smooth` holds the `smooth_kernels` of all families, or of each.
    """
    spectrum, parts = regression.spectrum, []
    sida = (spectrum.vectors * spectrum.values.sqrt()).unflatten(0, (-1, regression.size))
    families = _families(regression)
    for slots, given in zip(
        families, smooth.expand(len(families), *smooth.shape[-3:]), strict=True
    ):
        own = torch.cat([given, (sida[slots] @ sida[slots].mT).sum(0, keepdim=True)])
        sizes = (own * regression.metric[regression.measure_of[slots]].mean(0)).sum((1, 2), True)
        parts.append(torch.where(sizes > 0, own / sizes, 0.0))
    return torch.stack(parts)


def learn(regression: Regression, parts: Tensor) -> Ridge:
    """Mix the parts by the evidence, and diagonalize the loss under that prior."""
    normal, units = regression.normal, slot_units(regression)
    balanced = replace(
        regression, normal=units[:, None] * normal * units, right=units[:, None] * regression.right
    )
    values, vectors = torch.linalg.eigh(_mixed(_shares(parts, balanced), parts))
    roots = vectors * values.clamp(min=0).sqrt()[:, None]
    root = units[:, None] * torch.block_diag(*roots[regression.family_of])
    gains, rotation = torch.linalg.eigh(root.T @ normal @ root)
    gains = torch.where(gains > max(1e-15 * gains[-1], -4 * gains[0]), gains, 0.0)
    return regression.diagonal(root @ rotation, gains)


def slot_units(regression: Regression) -> Tensor:
    """Factors (unknowns,) that make each slot count alike, in whatever units its input comes."""
    size = regression.size
    strength = regression.normal.diagonal().view(-1, size).sum(1)
    if regression.leader_of is not None:  # or a rotation of the data would change the prior
        leader = torch.from_numpy(regression.leader_of)
        strength = torch.zeros_like(strength).index_add(0, leader, strength)[leader]
    return torch.where(strength > 0, strength.max() / strength, 0.0).sqrt().repeat_interleave(size)


def _families(regression: Regression) -> list[np.ndarray]:
    family_of = regression.family_of
    return [np.flatnonzero(family_of == family) for family in range(family_of.max() + 1)]


def _mixed(shares: Tensor, parts: Tensor) -> Tensor:
    return (shares[:, None] @ parts.flatten(2)).view(-1, *parts.shape[2:])


def _smooth_kernels(t: Tensor, finest: float) -> Iterator[Tensor]:
    bell = partial(_bell, t)
    yield (-(t[:, None] - t).abs()).exp()  # rough
    for scale in _scales(1.0, finest):  # equally smooth everywhere
        yield bell(scale)
    for reach in _scales(0.5, 4 * finest):  # decaying from r = 0, as singular kernels do
        envelope = (-t / reach).clamp(min=-60).exp()
        yield from (bell(scale * reach, envelope) for scale in (2.0, 0.4))
    yield bell(finest, (-t / finest).clamp(min=-60).exp())  # a spike in the first cell or two
    for centre in (0.125, 0.375, 0.625, 0.875):  # confined to one stretch
        envelope = (-0.5 * ((t - centre) / 0.15) ** 2).exp()
        yield from (bell(scale, envelope) for scale in (0.125, 0.04) if scale > finest)


def _scales(longest: float, shortest: float) -> list[float]:
    count = 1 + max(0, math.floor(math.log(longest / shortest, _RATIO)))
    return [longest / _RATIO**step for step in range(count)]


def _shares(parts: Tensor, regression: Regression) -> Tensor:
    """Weights (families, parts), over the noise variance, by MacKay's fixed point."""
    normal, right = regression.normal, regression.right
    size, outputs = regression.size, right.shape[1]
    values, vectors = torch.linalg.eigh(normal)
    kept = values > 1e-14 * values[-1]
    # The data as `rank` equations design · c = target with white noise.
    design = (vectors[:, kept] * values[kept].sqrt()).T.contiguous()
    target = (vectors[:, kept] / values[kept].sqrt()).T @ right
    rank, signal = len(design), float(target.square().sum())
    rest = max(regression.total - signal, _RESOLVED * regression.total)
    noise = rest / max(regression.count - rank * outputs, 1)

    def by_slot(rows: Tensor) -> Tensor:
        """Each part's inner product with Σ v vᵀ, over its slots' pieces v of the rows."""
        pieces = rows.reshape(len(rows), -1, size).transpose(0, 1)
        squares = (pieces.mT @ pieces).flatten(1)
        return (parts.flatten(2) @ (membership @ squares)[..., None])[..., 0].clamp(min=0)

    membership = torch.eye(len(parts), dtype=normal.dtype)[regression.family_of].T
    start = max(signal / noise / outputs, rank) / by_slot(design).sum()
    shares, pseudo = start.expand(parts.shape[:2]), _CONCENTRATION / parts.shape[1]
    slots = design.view(rank, -1, size).transpose(0, 1)
    for _ in range(_ITERATIONS):
        prior = _mixed(shares, parts)[regression.family_of]
        covariance = (slots @ prior).transpose(0, 1).flatten(1) @ design.T
        covariance.diagonal().add_(1 + 1e-14 * covariance.trace())
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed:  # exact data: the shares already resolve all that float64 can
            break
        solved = torch.linalg.solve_triangular(root, torch.cat([design, target], 1), upper=False)
        white, residual = solved[:, :-outputs], solved[:, -outputs:]
        noise = (rest + residual.square().sum()) / regression.count
        used = shares * by_slot(residual.T @ white) / noise
        offered = shares * by_slot(white) * outputs
        shares = (
            shares * (used + pseudo) / (offered + _CONCENTRATION * shares / shares.sum(1, True))
        )
    return shares
