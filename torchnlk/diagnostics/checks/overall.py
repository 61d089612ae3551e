"""The checks that need no richer model, and stand under the others as a net."""

from collections.abc import Iterator

import torch

from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.resolution import shells
from torchnlk.solver.strength import DECISIVE, select

_LITTLE = 0.05  # of Σ f²
_WORSE = 2.0  # held-out residual over residual: the fit then owes more to its data than to a law
_GAP = 0.2  # of f, by which it must be worse as well
_FAR_BETTER = 0.1  # of the loss
_HIGHER = 1.2  # times the peak, from which a difference is more than rounding it off
_WIGGLIER = 1.5  # times the variation per height: model error gives wiggles rather than a peak
_ENDS = {
    "lower": "the fit is hardly regularized. That is right for exact data; if f is noisy, "
    'use selector="evidence" or pass a strength.',
    "upper": "the kernel is shrunk towards 0. Check that u and f belong together, "
    "or pass a strength.",
}


def unexplained(residuals: Residuals, residual: float) -> Finding | None:
    """The fit explains next to nothing, or no more than it would of pure noise."""
    ridge, sums = residuals.estimate.ridge, residuals.sums
    explained = (1 - residual**2) / (1 - residuals.from_noise * residual**2 + 1e-12)
    clear = ridge.floor < 0.5 * ridge.total and ridge.count > 4 * ridge.right.size
    # Local terms are outside the ridge, and may explain f with no kernel at all.
    weak = not (clear or sums.model.local) and select(ridge, "evidence").score > -DECISIVE
    if not weak and explained >= _LITTLE:
        return None
    how = "does no better than on pure noise" if weak else f"explains {max(explained, 0):.1%} of it"
    message = (
        f"f is not explained by any kernel: the fit {how}. Check that u and f belong together, "
        "then the horizon and the terms, or add data."
    )
    return Finding("unexplained", message)


def does_not_carry_over(
    estimate: Estimate, residual: float, held_out: float | None
) -> Finding | None:
    """The data that was left out is predicted much worse than the data that was fitted."""
    if held_out is None or held_out < max(_WORSE * residual, residual + _GAP):
        return None
    parts = "blocks" if estimate.problem.sums.blocked else "runs" if estimate.order else "samples"
    message = (
        f"The fit does not carry over: its residual is {residual:.1%} of f, but {held_out:.0%} on "
        f"{parts} that were held out. Either each of the {parts} holds other wavelengths, or the "
        "kernel differs between them. Add data like that which you want to predict."
    )
    return Finding("held_out", message)


def of_the_method(estimate: Estimate) -> Iterator[Finding]:
    """What the solver itself has to report."""
    if estimate.end:
        where = f'selector="{estimate.selector}" chose λ at the {estimate.end} end of its range'
        yield Finding("strength", f"{where}, so {_ENDS[estimate.end]}")
    if (higher := flattened_peak(estimate)) is not None:
        message = (
            f"The fit flattened a sharp peak of the kernel, taking it for an error of the model. "
            f"A peak {higher:.2g} times as high fits far better, and the band holds both. If the "
            "data is exact and the horizon holds the whole kernel, pass adapt=False (--no-adapt) "
            "to keep the peak."
        )
        yield Finding("guard", message)
    problem = estimate.problem
    if problem.sums.model.clear_of_jumps:
        message = (
            "The material jumps, and within a horizon of the jumps the data follows another law, "
            "as a local solid's does. Those points were left out of the fit and of its residual. "
            "The kernel and the moduli hold elsewhere; do not trust forces beside a jump."
        )
        yield Finding("interface", message)
    nonlinear = [term.name for term in problem.sums.layout.terms if not term.linear]
    if problem.noise_u and nonlinear:
        message = (
            f"u has noise of deviation {problem.noise_u:.3g}, and no exact correction for noise "
            f"in u exists for the term {nonlinear[0]!r}, which need not be linear. The kernel is "
            "corrected to first order only, and may be biased beyond its band."
        )
        yield Finding("noise_u", message)


def flattened_peak(estimate: Estimate) -> float | None:
    """How many times higher the kernel's peak is without the guard, if it may well be real."""
    sums, strict, kept = estimate.problem.sums, estimate.overruled, estimate.coefficients
    # A few shells stand for a derivative, which any sharper kernel fits better.
    if strict is None or shells(sums.nodes, sums.layout) is not None:
        return None
    if estimate.regression.loss(strict) > _FAR_BETTER * estimate.regression.loss(kept):
        return None
    basis, radii = estimate.basis, torch.from_numpy(sums.nodes.radii)
    values = basis.evaluate(torch.stack([kept, strict]).mT.reshape(2, -1, basis.size), radii)
    heights = values.abs().amax((1, 2))
    wiggles = values.diff().abs().sum((1, 2)) / heights
    peak = heights[1] > _HIGHER * heights[0] and wiggles[1] < _WIGGLIER * wiggles[0]
    return float(heights[1] / heights[0]) if peak else None
