"""From the triplet (A, b, B) to coefficients: the prior, λ and the posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.solver.options import Options
from torchnlk.solver.prior import gentle_kernels, learn, parts_of, singular_kernels, smooth_kernels
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import DECISIVE, select

_MODEL_ERRORS = (1e-3, 2e-2)  # relative to f
_FAR = 2.5  # posterior deviations between two kernels that disagree
_LARGER = 1.3  # the ratio of norms at which a kernel from noisy u is suspect
_FAVOURED = 4.0  # in −2 log evidence, for a power law where the kernel is steep already
_RESOLVED = 6  # steps in a horizon, from which a kernel's shape near r = 0 shows


@dataclass(frozen=True)
class Alternative:
    """The posterior under the full prior, where the gentle one gave the kernel.

    Attributes:
        chance: that the full prior is the right one, at even odds beforehand.
        factor: (unknowns, any). Times its transpose, the kernel's mean squared error in that case.
    """

    chance: float
    factor: Tensor


@dataclass(frozen=True, kw_only=True)
class Minimizer:
    """The kernels of least penalized loss, with the norm and λ that make them so.

    Attributes:
        ridge: the loss in coordinates that are orthonormal in the norm.
        selector: what chose λ; "given" or "trained" if nothing did.
        end: "lower" or "upper" if λ is at that end of the selector's range.
        coefficients: (slots · basis.size, columns).
        amplitudes: the same along the ridge's directions, (rank, columns); None if trained.
        overruled: the coefficients without the guard against model error, if it acted.
        alternative: a prior that was passed over, which the band allows for.
    """

    basis: Basis
    regression: Regression
    ridge: Ridge
    strength: float
    selector: str
    coefficients: Tensor
    amplitudes: Tensor | None
    end: str | None = None
    overruled: Tensor | None = None
    alternative: Alternative | None = None

    @property
    def kernels(self) -> Tensor:
        """The coefficients as (columns, slots, basis.size)."""
        return self.coefficients.T.unflatten(1, (-1, self.basis.size))

    @cached_property
    def posterior_strength(self) -> float:
        """The λ of the band. A layer that was trained without a known one gets the evidence's."""
        unknown = self.selector == "trained" and not self.strength
        return select(self.ridge, "evidence").strength if unknown else self.strength

    @cached_property
    def spare(self) -> float:
        """The number of observed values, less the effective number of parameters."""
        strength = max(self.posterior_strength, np.finfo(float).tiny)
        return max(self.regression.count - float(self.ridge.freedom(np.array([strength]))[0]), 1)

    @cached_property
    def variance(self) -> float:
        """That of the noise in one observed value, on the scale of the loss."""
        return max(self.regression.loss(self.coefficients), self.ridge.floor) / self.spare

    @property
    def error_factor(self) -> Tensor:
        """F (slots · basis.size, rank): under white noise, a column's covariance is F Fᵀ."""
        spread = self.ridge.spread(self.posterior_strength)
        return self.ridge.directions * spread * math.sqrt(self.variance)


def minimize(
    regression: Regression,
    basis: Basis,
    step: float,
    parities: Sequence[int] = (0,),
    options: Options | None = None,
    *,
    noisy: bool = False,
) -> Minimizer:
    """Choose the norm and λ as the options ask, by default by the evidence, and minimize.

    Args:
        step: the distance between the data's points.
        parities: for each family of kernels, or one for all. See `smooth_kernels`.
        noisy: u had noise, which hides the short waves and leaves a spike at r = 0 to chance.
    """
    options, overruled, alternative = options or Options(), None, None
    if options.adapted:
        parts, strict, alternative = _adapted(regression, basis, step, parities, noisy)
        guarded = _guarded(strict, regression, parts, noisy)
        overruled = None if guarded is strict else _posterior(strict)[0]
        ridge = _on_sida_scale(guarded, regression)
    else:
        ridge = regression.ridge(options.regularizer)
    if options.strength is None:
        choice, selector = select(ridge, options.selector), str(options.selector)
        strength, end = choice.strength, choice.end
    else:
        strength, end, selector = float(options.strength), None, "given"
    amplitudes = ridge.amplitudes(strength)
    return Minimizer(
        basis=basis,
        regression=regression,
        ridge=ridge,
        strength=strength,
        selector=selector,
        coefficients=ridge.directions @ amplitudes,
        amplitudes=amplitudes,
        end=end,
        overruled=overruled,
        alternative=alternative,
    )


def _adapted(
    regression: Regression, basis: Basis, step: float, parities: Sequence[int], noisy: bool
) -> tuple[Tensor, Ridge, Alternative | None]:
    """The prior's parts, the problem under their best mixture, and a prior that was passed over."""
    t, cell, alternative = basis.positions, step / basis.horizon, None
    smooth = torch.stack([smooth_kernels(t, cell, parity) for parity in parities])
    parts = parts_of(regression, smooth)
    ridge = learn(regression, parts)
    if noisy:
        gentle = torch.stack([gentle_kernels(t, parity) for parity in parities])
        fewer = parts_of(regression, gentle)[:, :-1]  # without the SIDA-RKHS
        simpler = learn(regression, fewer)
        if (against := _evidence(simpler) - _evidence(ridge)) < DECISIVE:
            parts, ridge, alternative = fewer, simpler, _alternative(ridge, simpler, against)
    elif _is_steep(ridge, basis, step):
        singular = singular_kernels(t, cell).expand(len(smooth), -1, -1, -1)
        more = parts_of(regression, torch.cat([smooth, singular], 1))
        if _evidence(richer := learn(regression, more)) < _evidence(ridge) - _FAVOURED:
            parts, ridge = more, richer
    return parts, ridge, alternative


def _evidence(ridge: Ridge) -> float:
    return select(ridge, "evidence").score


def _is_steep(ridge: Ridge, basis: Basis, step: float) -> bool:
    """Whether a kernel is twice as large at one step as from three on, as a singular one is."""
    if basis.horizon < _RESOLVED * step:
        return False
    kernels = _posterior(ridge)[0].T.reshape(-1, basis.size).numpy()
    radii = np.arange(step, basis.horizon, step)
    sizes = np.linalg.norm(basis.dense(radii) @ kernels.T, axis=1)
    return bool(sizes[0] > 2 * sizes[2:].max())


def _guarded(ridge: Ridge, regression: Regression, parts: Tensor, noisy: bool) -> Ridge:
    """The same ridge, or one that allows for an error in the model.

    Such an error, as from a tail past the horizon, does not average out as noise does. In nearly
    exact data it can pass for a rough kernel.
    """
    per_error = ridge.explained.sum() * ridge.count / ridge.right.size
    if per_error * _MODEL_ERRORS[0] ** 2 > ridge.floor:
        for error in _MODEL_ERRORS:
            total = regression.total + per_error * error**2
            tolerant = learn(replace(regression, total=total), parts)
            (mean, spread), (kernel, _) = _posterior(tolerant), _posterior(ridge)
            far = regression.norm(kernel - mean) > _FAR * regression.norm(spread)
            # Few directions are left under noise in u, so a truly rough kernel lies far off too.
            if far and (not noisy or regression.norm(kernel) > _LARGER * regression.norm(mean)):
                ridge = tolerant
    return ridge


def _on_sida_scale(ridge: Ridge, regression: Regression) -> Ridge:
    """The norm's scale is free. This one makes the best λ suit the plain SIDA-RKHS as well."""
    plain = replace(regression.ridge("rkhs"), total=ridge.total)
    ratio = select(plain, "evidence").strength / select(ridge, "evidence").strength
    directions, right = ridge.directions * ratio**0.5, ridge.right * ratio**0.5
    return replace(ridge, directions=directions, gains=ridge.gains * ratio, right=right)


def _alternative(full: Ridge, gentle: Ridge, against: float) -> Alternative:
    """`against` is the evidence against the gentle prior, in −2 log."""
    (mean, spread), (kernel, _) = _posterior(full), _posterior(gentle)
    apart = (mean - kernel) / math.sqrt(kernel.shape[1])
    odds = math.exp(against / 2)
    return Alternative(odds / (1 + odds), torch.cat([spread, apart], 1))


def _posterior(ridge: Ridge) -> tuple[Tensor, Tensor]:
    """The coefficients (unknowns, columns), and a factor of the covariance of their error."""
    strength = select(ridge, "evidence").strength
    variance = ridge.floor / ridge.count * ridge.right.shape[1]
    spread = ridge.directions * ridge.spread(strength) * math.sqrt(variance)
    return ridge.directions @ ridge.amplitudes(strength), spread
