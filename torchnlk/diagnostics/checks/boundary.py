"""Is the boundary right? A wrong one shows within a horizon of the edges, and only there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.checks.missing_terms import matters
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.diagnostics.score_test import ScoreTest, significant

_SUSPECT = 1.2  # the ratio of mean squares, edge over interior, from which others are tried
_WORSE = 2.0  # the same, that uneven noise seldom has
_MATTERS = 0.02  # of f. So few equations can bend a kernel a long way.
_SLIGHT = 0.002  # of f, under which even most of the residual does not
_VALID = 'boundary="valid" (--boundary valid), which assumes nothing about the outside'


def boundary(residuals: Residuals) -> Iterator[Finding]:
    """Another boundary that explains the errors near the edges, or else that they are too large."""
    geometry, errors = residuals.batch.geometry, residuals.errors
    if geometry.boundary == "valid" or residuals.energy < _SLIGHT**2 * residuals.signal:
        return
    x = geometry.positions(residuals.batch.f.shape[2:])[residuals.points]
    depth = np.minimum(x - x.min(0), x.max(0) - x).min(1) / residuals.sums.nodes.horizon
    counts, edge = np.count_nonzero(errors, (0, 1)), depth < 1
    squares, strengths = (np.square(a).sum((0, 1)) for a in (errors, residuals.predicted))

    def mean(values: np.ndarray, zone: np.ndarray) -> float:
        return float(values @ zone / max(counts @ zone, 1))

    # Noise that grows slowly towards an edge is as large in the next belt.
    there, usual = (
        mean(squares, edge),
        max(mean(squares, ~edge), mean(squares, ~edge & (depth < 2))),
    )
    thin = 4 * counts @ ~edge < counts @ edge
    if not thin and there < _SUSPECT * mean(squares, ~edge):
        return
    excess = 0.0 if thin else (there - usual) * (counts @ edge) / residuals.energy
    wrong = f'boundary="{geometry.boundary}" seems wrong'
    name, share = _best_other(residuals)
    if share > max(excess / 2, 0):
        message = f'{wrong}: boundary="{name}" (--boundary {name}) explains more of f.'
        message += f" If that is not right either, use {_VALID}." * (not thin)
        yield Finding("boundary", message, max(share, excess))
        return
    # Noise may also grow with f, which is often largest at an edge.
    louder = there * mean(strengths, ~edge) > usual * mean(strengths, edge)
    sizeable = excess > min(_MATTERS**2 * residuals.signal / residuals.energy, 0.5)
    if louder and sizeable and there > _WORSE * usual:
        near, far = (tiles.independent_values(errors[..., zone]) for zone in (edge, ~edge))
        if significant(there * near, near, usual, far):
            advice = f"Use {_VALID}."
            if not geometry.with_other_boundaries():
                wrong = "The cloud's boundary seems wrong"
                advice = (
                    "Check its cell if it is periodic. If it is cut from a larger body, leave out "
                    "a collar one horizon wide with mask."
                )
            message = f"{wrong}: the fit is much worse near the edges than inside. {advice}"
            yield Finding("boundary", message, excess)


def _best_other(residuals: Residuals) -> tuple[str | None, float]:
    """The boundary under which the same kernel explains most of the residual, and that share."""
    if residuals.window.batch.geometry == residuals.batch.geometry:  # it has the edges
        residuals = residuals.window
    shares: dict[str | None, float] = {None: 0.0}
    for geometry in residuals.batch.geometry.with_other_boundaries():
        other = Residuals.of(residuals.estimate, replace(residuals.batch, geometry=geometry))
        change = (other.predicted - residuals.predicted)[None]
        gain = matters(ScoreTest(residuals.refit, change).gain(), _MATTERS)
        if gain and gain.coefficients[0] > 0:
            shares[geometry.boundary] = gain.share
    return max(shares.items(), key=lambda entry: entry[1])
