"""Taking the bias of noise in u, of variance σ², out of the normal equations.

Noise adds σ² N to G. The solutions of G v = p N v play the part of wavenumbers on any geometry:
p is the power of u along v, and a share s = 1 − σ² / p of it is signal. Least squares takes the
directions without signal for proof that L vanishes there. Here they are dropped, and the others
give the unbiased equations vᵀ g = s vᵀ G c.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk._linalg import whitening
from torchnlk.assembly.equations import Equations

_ROUND_OFF = 1e-14  # powers below this share of the mean power are not resolved
_REDUNDANT = 1e-11  # combinations of unknowns with less effect would magnify round-off
MOST_NOISE = 0.5  # the share in a direction that is kept; weaker ones bring more bias than news
_FEW = 3  # directions of the kernel that are kept however weak, for the prior to weigh
_NO_SIGNAL = 0.9  # a share of noise that leaves nothing to fit
CLEAR = 20.0  # powers this many times σ² are signal, whatever their scatter
_EM_STEPS = 30
_PRIOR_FREEDOM = 4  # the weight of the model's residual variance against that seen in the folds


@dataclass(frozen=True)
class Noise:
    """The noise in u. Its `deviation` σ is a root mean square over the channels.

    Attributes:
        unit: N, over the nodes of the sums. None stands for the sums' own, of white noise.
        error: the relative standard error of the deviation, where that matters.
    """

    deviation: float
    unit: Equations | None = None
    error: float = 0.0
    correlated: bool = False


def floor_of(powers: np.ndarray, scatter: float | np.ndarray) -> tuple[float, int]:
    """The mean of the least powers, which agree within their relative scatter, and their number."""
    weights = np.broadcast_to(scatter, powers.shape) ** -2.0
    floor, level = (powers * (1 + 2 * scatter)).min() / (1 + 2 * np.min(scatter)), powers < 0
    for _ in powers:
        level, before = powers <= floor * (1 + 2 * scatter) * (1 + 1e-12), level
        floor = powers[level] @ weights[level] / weights[level].sum()
        if (level == before).all():
            break
    return float(floor), int(level.sum())


@dataclass(frozen=True)
class Directions:
    """The solutions of G v = p N v with Vᵀ G V = I, by rising power."""

    vectors: Tensor  # V: (K, rank)
    design: Tensor  # Vᵀ G: (rank, K)
    power: Tensor  # p: (rank,), infinite where noise does not enter
    scatter: float  # the relative deviation of a measured power: √(2 rank / independent values)
    resolved: bool  # False if u has less power than round-off somewhere, which noise would fill

    @classmethod
    def of(cls, data: Equations, noise: Equations, independent: float) -> "Directions":
        """Solve the pencil, in which either matrix may be singular."""
        ratios = data.normal.diagonal() / noise.normal.diagonal()
        mean_power = float(ratios[ratios.isfinite()].median().nan_to_num()) or 1.0
        both = data.normal + mean_power * noise.normal
        frame = whitening(both, _REDUNDANT)
        share, rotation = torch.linalg.eigh(frame.T @ data.normal @ frame)
        kept = share > max(_ROUND_OFF, -4 * share[0])
        vectors, share = frame @ rotation[:, kept], share[kept]
        power = mean_power * share / (1 - share).clamp(min=0)
        design = share.sqrt()[:, None] * (vectors.T @ both)
        scatter = math.sqrt(2 * len(kept) * data.right.shape[1] / independent)
        return cls(vectors / share.sqrt(), design, power, scatter, bool(kept.all()))

    def noise_share(self, variance: float) -> Tensor:
        """The expected share of noise in each direction, 1 − s: (rank,).

        Measured powers scatter, and the larger ones of a level spectrum are no signal. So the
        distribution of the true powers is deconvolved from the measured ones, by the EM algorithm,
        and each share is a posterior mean.
        """
        shares = (variance / self.power).numpy()
        doubtful = shares > 1 / CLEAR
        if doubtful.any():
            measured = self.scatter**2 / 2 - np.log(shares[doubtful])
            true = np.union1d(measured.clip(min=0), 0.0)  # logarithms of p / σ²
            misfit = ((measured[:, None] - true) / self.scatter) ** 2
            likelihood = np.exp(-0.5 * (misfit - misfit.min(1, keepdims=True)))
            weights = np.ones(len(true))
            weights[0] = len(true)  # pure noise is as likely beforehand as all else
            for _ in range(_EM_STEPS):
                weights = weights * ((1 / (likelihood @ weights)) @ likelihood)
            shares[doubtful] = likelihood @ (weights * np.exp(-true)) / (likelihood @ weights)
        return torch.from_numpy(shares)


def corrected(
    folds: Sequence[Equations], noise: Equations, variance: float, independent: float, doubt: float
) -> Equations:
    """Equations without the bias of noise of this variance, as if their errors were white.

    `doubt` is the relative standard error of the variance.
    """
    data = sum(folds[1:], folds[0])
    directions = Directions.of(data, noise, independent)
    share = directions.noise_share(variance)
    if not (share < _NO_SIGNAL).any():
        raise ValueError(
            f"Noise of deviation {math.sqrt(variance):.3g} leaves no signal in u. Check noise_u, "
            "which is in the unit of u, or leave it out to have it estimated."
        )
    clear = share < MOST_NOISE
    kept = clear | (torch.arange(len(share)) >= len(share) - _FEW)
    # The measured share makes an equation unbiased, unless it was picked for being high.
    signal = 1 - torch.where(clear, variance / directions.power, share.clamp(max=_NO_SIGNAL))
    vectors, signal = directions.vectors[:, kept], signal[kept, None]
    design = signal * directions.design[kept]
    target = vectors.T @ (data.right - variance * noise.right)
    unknowns = vectors @ (target / signal)

    # The noise that passes through L sits in the directions that are kept, not evenly in all.
    passed = variance * (noise.loss(unknowns) - noise.total)
    spread = max(data.loss(unknowns) + max(passed, 0) * (len(kept) / len(signal) - 1), 0)
    error = max(spread, _ROUND_OFF * data.total) / max(independent - target.numel(), 1)
    error = _seen_in_folds(folds, noise.scaled(variance), vectors, unknowns, error)
    # An equation is no surer than the share of noise that was taken out of it.
    unsure = (doubt * (1 - signal) / signal).square() * target.square().mean(1, keepdim=True)
    design, target = (side * (1 + unsure / error).rsqrt() for side in (design, target))
    total = float(target.square().sum()) + error * max(data.count - target.numel(), 1)
    return Equations(design.T @ design, design.T @ target, total, data.count)


def _seen_in_folds(
    folds: Sequence[Equations], noise: Equations, vectors: Tensor, unknowns: Tensor, error: float
) -> float:
    """Move the equations' error variance towards what the disagreement of the folds shows."""
    bias = noise.right - noise.normal @ unknowns
    squares = expected = 0.0
    for fold in folds:
        slope = fold.right - fold.normal @ unknowns - bias * (fold.count / noise.count)
        leverage = vectors.T @ fold.normal @ vectors
        squares += float((vectors.T @ slope).square().sum())
        expected += float(leverage.trace() - leverage.square().sum()) * unknowns.shape[1]
    if len(folds) < 2 or min(squares, expected) <= 0:
        return error
    freedom = expected * len(folds)
    return error * (squares / expected / error) ** (freedom / (freedom + _PRIOR_FREEDOM))
