"""Choosing λ: by the marginal likelihood, generalized cross-validation or the L-curve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchnlk.solver.ridge import Ridge

DECISIVE = 12.0  # in −2 log evidence: odds of 400 to 1

_COARSE, _FINE = 64, 33  # strengths tried over the whole range, then around the best


@dataclass(frozen=True)
class Curve:
    """What a selector saw. The arrays are (strengths,), by rising λ.

    Attributes:
        score: the criterion, whose minimum is the choice: −2 log evidence (0 for φ = 0),
            the logarithm of GCV, or minus the L-curve's curvature.
        loss, norm: the minimizer's loss and squared norm, which trace the L-curve.
    """

    strength: np.ndarray
    score: np.ndarray
    loss: np.ndarray
    norm: np.ndarray


@dataclass(frozen=True)
class Choice:
    """A selector's λ, its score, and whether it sits at the "lower" or "upper" end of the range."""

    strength: float
    score: float
    end: str | None


def evidence(ridge: Ridge, strengths: np.ndarray) -> np.ndarray:
    """−2 log marginal likelihood with the norm as a Gaussian prior and the noise profiled out."""
    damping = ridge.damping(strengths)
    penalized = ridge.floor + (damping * ridge.explained).sum(1)
    occam = -ridge.right.shape[1] * np.log(damping).sum(1)
    return ridge.count * np.log(penalized / ridge.total) + occam


def gcv(ridge: Ridge, strengths: np.ndarray) -> np.ndarray:
    """The logarithm of the generalized cross-validation function, relative to φ = 0."""
    spare = np.maximum(1 - ridge.freedom(strengths) / ridge.count, 1e-12)
    return np.log(ridge.loss(strengths) / ridge.total / spare**2)


def lcurve(ridge: Ridge, strengths: np.ndarray) -> np.ndarray:
    """Minus the signed curvature of (log loss, log norm), from exact derivatives in log λ."""
    damping = ridge.damping(strengths)
    terms = damping * (1 - damping) * ridge.explained  # each direction's part of λ · norm
    penalty = np.maximum(terms.sum(1), np.finfo(float).tiny)
    ratio = penalty / ridge.loss(strengths)
    fall = np.maximum(2 * (terms * damping).sum(1) / penalty, 1e-300)  # −d log norm / d log λ
    # With x' = ratio · fall and y' = −fall, (x'y'' − x''y') / |(x', y')|³ reduces to this.
    return -ratio * (1 / fall - 1 - ratio) / (1 + ratio**2) ** 1.5


# Each criterion, and its range as multiples of the least and the greatest gain. Exact data sends
# λ down to the round-off in the loss, far below every gain.
_SELECTORS: dict[str, tuple[Callable[[Ridge, np.ndarray], np.ndarray], float, float]] = {
    "evidence": (evidence, 1e-24, 1e3),
    "gcv": (gcv, 1e-24, 1e3),
    "lcurve": (lcurve, 1e-10, 1.0),
}
SELECTORS = tuple(_SELECTORS)


def select(ridge: Ridge, selector: str) -> Choice:
    """Find the λ of least score."""
    criterion = _SELECTORS[selector][0]
    strengths = _candidates(ridge, selector, _COARSE * (4 if selector == "lcurve" else 1))
    scores = criterion(ridge, strengths)
    best = _corner(scores) if selector == "lcurve" else int(scores.argmin())
    if end := {0: "lower", len(scores) - 1: "upper"}.get(best):
        return Choice(float(strengths[best]), float(scores[best]), end)
    around = _log_spaced(strengths[best - 1], strengths[best + 1], _FINE)
    scores = criterion(ridge, around)
    return Choice(float(around[scores.argmin()]), float(scores.min()), None)


def trace(ridge: Ridge, selector: str, strength: float) -> Curve:
    """The selector's curve over the part of its range that shows the choice."""
    strengths = _candidates(ridge, selector, 2)
    if strength > 0:
        shown = max(strengths[0], strength * 1e-8)
        strengths = np.array(
            [min(shown, strength), np.clip(strength, strengths[1], 1e8 * strengths[1])]
        )
    strengths = _log_spaced(strengths[0], strengths[1], 100)
    score = _SELECTORS[selector][0](ridge, strengths)
    return Curve(strengths, score, ridge.loss(strengths), ridge.norm(strengths))


def _corner(scores: np.ndarray) -> int:
    """The sharpest bend. As λ → 0 the curvature levels off: a corner only if it is sharp."""
    inner = scores[1:-1]
    bends = 1 + np.flatnonzero((inner < 0) & (inner < scores[:-2]) & (inner <= scores[2:]))
    bends = bends[np.abs(scores[bends] / scores[0] - 1) > 1e-3]  # not round-off on the level part
    if len(bends) == 0:
        return 0 if scores[0] < max(scores[-1], 0) else len(scores) - 1
    best = int(bends[scores[bends].argmin()])
    return 0 if scores[0] < min(scores[best], -1) else best


def _log_spaced(low: float, high: float, count: int) -> np.ndarray:
    # np.geomspace takes as long as a criterion does.
    return np.exp(np.log(low) + (np.log(high) - np.log(low)) * np.arange(count) / (count - 1))


def _candidates(ridge: Ridge, selector: str, count: int) -> np.ndarray:
    _, lower, upper = _SELECTORS[selector]
    gains = np.sort(ridge.gains[ridge.gains > 0])
    if selector == "lcurve" and len(gains) > 2:
        # The kernel's total weight often dwarfs every other direction. The gap below it bends the
        # curve more sharply than the noise does, where a single direction is fitted.
        gains = gains[:-1]
    return _log_spaced(lower * gains[0], upper * gains[-1], count)
