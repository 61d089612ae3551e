"""Noise in u: finding its variance σ², and taking its bias out of the normal equations.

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

from torchnlk.rkhs.equations import Equations
from torchnlk.rkhs.spectrum import orthonormal_frame
from torchnlk.solver.ridge import Ridge
from torchnlk.solver.strength import select

_ROUND_OFF = 1e-14  # powers below this share of the mean power are not resolved
# K directions of pure noise in n values have powers up to σ² (1 + √(K / n))², by the law of
# Marchenko and Pastur. Signal must stand this many times as far out.
_CLEARANCE = 3.0
_DECISIVE = 12.0  # in −2 log evidence: the odds of 400 to 1 at which u is called noisy
_PARTIAL = (0.8, 0.6, 0.4, 0.2)  # shares of the least power that may be noise, if not all is
_CONTRAST = 5.0  # with less between its strongest power and its weakest, u is as white as noise
_PRIOR_FREEDOM = 4  # the weight of the model's residual variance against that seen in the folds


@dataclass(frozen=True)
class Directions:
    """The solutions of G v = p N v with Vᵀ G V = I, by rising power."""

    vectors: Tensor  # V: (K, rank)
    design: Tensor  # Vᵀ G: (rank, K)
    power: Tensor  # p: (rank,), infinite where noise does not enter
    scatter: float  # √(rank / independent values)
    resolved: bool  # False if u has less power than round-off somewhere, which noise would fill

    @classmethod
    def of(cls, data: Equations, noise: Equations, independent: float) -> "Directions":
        """Solve the pencil, in which either matrix may be singular."""
        ratios = data.normal.diagonal() / noise.normal.diagonal()
        mean_power = float(ratios[ratios.isfinite()].median().nan_to_num()) or 1.0
        both = data.normal + mean_power * noise.normal
        frame = orthonormal_frame(both)
        share, rotation = torch.linalg.eigh(frame.T @ data.normal @ frame)
        kept = share > max(_ROUND_OFF, -4 * share[0])
        vectors, share = frame @ rotation[:, kept], share[kept]
        power = mean_power * share / (1 - share).clamp(min=0)
        design = share.sqrt()[:, None] * (vectors.T @ both)
        scatter = math.sqrt(len(kept) * data.right.shape[1] / independent)
        return cls(vectors / share.sqrt(), design, power, scatter, bool(kept.all()))

    def signal(self, variance: float) -> Tensor:
        """Each direction's share of signal, (rank,); 0 where noise alone could give its power."""
        clear = self.power > variance * (1 + _CLEARANCE * self.scatter) ** 2
        return torch.where(clear, 1 - variance / self.power, 0.0)

    def floor(self) -> float:
        """The mean power of the weakest directions, as far as they could all be noise."""
        level = float(self.power[0])
        for _ in self.power:
            previous = level
            level = float(self.power[self.power <= level * (1 + self.scatter) ** 2].mean())
            if level == previous:
                break
        return level


def noise_variance(data: Equations, directions: Directions, prior: Tensor) -> float:
    """The σ² of most evidence, under a prior of covariance `prior` times any factor. 0 if exact.

    The weakest directions of u are either noise or roughness. Roughness shows in f. To explain
    that noise does not, a kernel would have to bend in a way that a smooth prior finds unlikely.
    """
    covariance = directions.design @ prior @ directions.design.T
    target = directions.vectors.T @ data.right

    residual = max(data.total - float(target.square().sum()), 0.0)

    def score(variance: float) -> float:
        signal = directions.signal(variance)
        # Noise that passes through L must fit into the residual, which puts a bound on it.
        explained = (target.square().sum(1) / signal)[signal > 0].sum()
        if variance and explained > data.total + _CLEARANCE * directions.scatter * residual:
            return math.inf
        gains, rotation = torch.linalg.eigh(signal[:, None] * covariance * signal)
        gains = torch.where(gains > max(_ROUND_OFF * gains[-1], -4 * gains[0]), gains, 0.0)
        if not gains.any():
            return math.inf
        right = gains.sqrt()[:, None] * (rotation.T @ target)
        ridge = Ridge(rotation, gains.numpy(), right.numpy(), data.total, data.count)
        return select(ridge, "evidence").score

    floor, exact = directions.floor(), score(0.0)
    if directions.power[directions.power.isfinite()].max() < _CONTRAST * floor:
        return 0.0
    scores = [score(floor)]
    for share in _PARTIAL:  # the scores have one minimum, so stop once they rise or level off
        scores.append(score(share * floor) + _DECISIVE)
        if scores[-1] > scores[-2] or abs(scores[-1] - _DECISIVE - exact) < 1:
            break
    best = int(np.argmin(scores))
    return floor * (1, *_PARTIAL)[best] if scores[best] < exact - _DECISIVE else 0.0


def corrected(
    folds: Sequence[Equations], noise: Equations, variance: float, independent: float
) -> Equations:
    """Equations without the bias of noise of this variance, as if their errors were white."""
    data = sum(folds[1:], folds[0])
    directions = Directions.of(data, noise, independent)
    signal = directions.signal(variance)
    if not (kept := signal > 0).any():
        raise ValueError(
            f"Noise of deviation {math.sqrt(variance):.3g} leaves no signal in u. Check noise_u, "
            "which is in the unit of u, or leave it out to have it estimated."
        )
    vectors, signal = directions.vectors[:, kept], signal[kept, None]
    design = signal * directions.design[kept]
    target = vectors.T @ (data.right - variance * noise.right)
    unknowns = vectors @ (target / signal)

    # The noise that passes through L sits in the directions that are kept, not evenly in all.
    passed = variance * (noise.loss(unknowns) - noise.total)
    spread = max(data.loss(unknowns) + max(passed, 0) * (len(kept) / len(signal) - 1), 0)
    error = max(spread, _ROUND_OFF * data.total) / max(independent - target.numel(), 1)
    error = _seen_in_folds(folds, noise.scaled(variance), vectors, unknowns, error)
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
