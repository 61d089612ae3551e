"""The default norm: the learned prior, guarded against errors in the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnlk.solver.prior import learn, parts_of
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select

_MODEL_ERRORS = (1e-3, 2e-2)  # relative to f
_SHOWS = 1e-3  # the least share of such an error that is left in the residual
_PREFERENCE = 12.0  # in −2 log evidence: odds of 400 to 1 beforehand that a kernel is gentle
_FAR = 2.5  # posterior deviations between two kernels that disagree
_LARGER = 1.3  # the ratio of norms at which a kernel is suspect without a pattern in the residual


@dataclass(frozen=True)
class Rival:
    """The posterior under the full prior, where the gentle one gave the kernel.

    Attributes:
        chance: that the full prior is the right one, at even odds beforehand.
        factor: (unknowns, any). Times its transpose, the kernel's mean squared error in that case.
    """

    chance: float
    factor: Tensor


@dataclass(frozen=True)
class Adapted:
    """The problem under the adapted norm, and what was set aside on the way.

    `overruled` holds the coefficients without the guard against model error, if it stepped in.
    """

    ridge: Ridge
    overruled: Tensor | None = None
    rival: Rival | None = None


def adapted_ridge(
    regression: Regression,
    smooth: Tensor,
    misfit: Callable[[Tensor], float],
    gentle: Tensor | None = None,
) -> Adapted:
    """Adapt the norm, given the covariances of `smooth_kernels`.

    `misfit` gives the relative size of the pattern that coefficients leave in the residual.
    `gentle` covariances replace all others, the SIDA-RKHS's too, unless the evidence is against it.
    """
    parts = parts_of(regression, smooth)
    ridge, rival = learn(regression, parts), None
    if gentle is not None:
        fewer = parts_of(regression, gentle)[:, :-1]
        simpler = learn(regression, fewer)
        against = select(simpler, "evidence").score - select(ridge, "evidence").score
        if against < _PREFERENCE:
            parts, ridge, rival = fewer, simpler, _rival(ridge, simpler, against)
    strict = ridge
    # An error in the model, such as a tail past the horizon, does not average out as noise does.
    # In nearly exact data it can pass for a rough kernel, so compare with fits that allow for it.
    per_error = ridge.explained.sum() * ridge.count / ridge.right.size
    if per_error * _MODEL_ERRORS[0] ** 2 > ridge.floor:
        seen = misfit(_posterior(ridge)[0])
        for error in _MODEL_ERRORS:
            total = regression.total + per_error * error**2
            tolerant = learn(replace(regression, total=total), parts)
            # A fit absorbs most of such an error, but some of it shows.
            if _is_spurious(ridge, tolerant, regression, error_shows=seen > _SHOWS * error):
                ridge = tolerant
    # The norm's scale is free. This one makes the best λ suit the plain SIDA-RKHS as well.
    plain = replace(regression.ridge("rkhs"), total=ridge.total)
    ratio = select(plain, "evidence").strength / select(ridge, "evidence").strength
    directions, right = ridge.directions * ratio**0.5, ridge.right * ratio**0.5
    overruled = None if ridge is strict else _posterior(strict)[0]
    scaled = replace(ridge, directions=directions, gains=ridge.gains * ratio, right=right)
    return Adapted(scaled, overruled, rival)


def _rival(full: Ridge, gentle: Ridge, against: float) -> Rival:
    """`against` is the evidence against the gentle prior, in −2 log."""
    (mean, spread), (kernel, _) = _posterior(full), _posterior(gentle)
    apart = (mean - kernel) / math.sqrt(kernel.shape[1])
    odds = math.exp(against / 2)
    return Rival(odds / (1 + odds), torch.cat([spread, apart], 1))


def _posterior(ridge: Ridge) -> tuple[Tensor, Tensor]:
    """The coefficients (unknowns, columns), and a factor of the covariance of their error."""
    strength = select(ridge, "evidence").strength
    variance = ridge.floor / ridge.count * ridge.right.shape[1]
    spread = ridge.directions * ridge.spread(strength) * math.sqrt(variance)
    return ridge.directions @ ridge.amplitudes(strength), spread


def _is_spurious(strict: Ridge, tolerant: Ridge, regression: Regression, error_shows: bool) -> bool:
    """Whether the strict fit's kernel lies far outside the tolerant fit's posterior, in L²(ρ)."""
    (mean, spread), (kernel, _) = _posterior(tolerant), _posterior(strict)
    norm = regression.norm
    far = norm(kernel - mean) > _FAR * norm(spread)
    return far and (error_shows or norm(kernel) > _LARGER * norm(mean))
