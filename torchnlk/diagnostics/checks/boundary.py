"""Is the boundary right? A wrong one shows within a horizon of the edges, and only there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.checks.missing_terms import matters
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals, WindowResiduals
from torchnlk.diagnostics.score_test import ScoreTest, significant

_DEPTHS = (1.0, 0.25)  # of the zone at the edges, in horizons. A steep kernel feels the nearer.
_WORSE = 2.0  # the ratio of mean squares, edge over interior, that uneven noise seldom has
_MATTERS = 0.02**2  # of the signal. So few equations can bend a kernel a long way.
_SLIGHT = 0.002**2  # of the signal, under which even most of the residual does not
_MENDS = 0.8  # of the excess, that another boundary must remove to be named


def boundary(residuals: Residuals) -> Iterator[Finding]:
    """Compare the errors near the edges with those inside."""
    geometry, errors = residuals.batch.geometry, residuals.errors
    if geometry.boundary == "valid" or residuals.energy < _SLIGHT * residuals.signal:
        return
    x = geometry.positions(residuals.batch.f.shape[2:])[residuals.points]
    depth = np.minimum(x - x.min(0), x.max(0) - x).min(1) / residuals.sums.nodes.horizon
    squares, strengths = (np.square(a).sum((0, 1)) for a in (errors, residuals.predicted))
    counts = np.count_nonzero(errors, (0, 1))
    if counts @ (depth >= 1) < counts.sum() / 5:
        yield from _of_thin_body(residuals.window)
    for reach in _DEPTHS:
        edge = depth < reach
        near, far = counts @ edge, counts @ ~edge
        if not near or far < near / 4:
            continue
        # Noise that grows slowly towards an edge is as large in the next belt.
        belt = ~edge & (depth < 2 * reach)
        usual = max(squares @ ~edge / far, squares @ belt / max(counts @ belt, 1))
        there, excess = squares @ edge / near, squares @ edge - usual * near
        if there < _WORSE * usual or excess < min(
            _MATTERS * residuals.signal, residuals.energy / 2
        ):
            continue
        freedoms = [tiles.independent_values(errors[..., zone]) for zone in (edge, ~edge)]
        if not significant(there * freedoms[0], freedoms[0], usual, freedoms[1]):
            continue
        better = _better(residuals, edge, excess)
        # Noise may grow with f, which is often largest at an edge.
        if better or there * (strengths @ ~edge / far) > usual * (strengths @ edge / near):
            yield Finding(
                "boundary",
                _message(residuals, better, depth.max() > 1),
                float(excess / residuals.energy),
            )
            return


def _of_thin_body(window: WindowResiduals) -> Iterator[Finding]:
    """With no interior to compare with, try what each other boundary would add."""
    for name, change in _changes(window).items():
        if (
            gain := matters(ScoreTest(window.refit, change[None]).gain())
        ) and gain.coefficients > 0:
            message = (
                f'boundary="{window.batch.geometry.boundary}" seems wrong: boundary="{name}" '
                f"(--boundary {name}) explains more of f."
            )
            yield Finding("boundary", message, gain.share)


def _changes(residuals: Residuals) -> dict[str, np.ndarray]:
    """Of the prediction, under each other boundary."""
    batch, changes = residuals.batch, {}
    for geometry in batch.geometry.with_other_boundaries():
        other = Residuals.of(residuals.estimate, replace(batch, geometry=geometry))
        changes[geometry.boundary] = other.predicted - residuals.predicted
    return changes


def _better(residuals: Residuals, edge: np.ndarray, excess: float) -> str | None:
    """The boundary under which the same kernel loses most of the excess, if there is one."""
    falls = {
        name: moment**2 / np.vdot(change * edge, change)
        for name, change in _changes(residuals).items()
        if (moment := np.vdot(change * edge, residuals.errors)) > 0
    }
    best = max(falls, key=falls.__getitem__, default=None)
    return best if best and falls[best] > _MENDS * excess else None


def _message(residuals: Residuals, better: str | None, interior: bool) -> str:
    geometry, worse = residuals.batch.geometry, "the fit is much worse near the edges than inside"
    if not geometry.with_other_boundaries():
        return (
            f"The cloud's boundary seems wrong: {worse}. Check its cell if it is periodic. If it "
            "is cut from a larger body, leave out a collar one horizon wide with mask."
        )
    safe = 'boundary="valid" (--boundary valid), which assumes nothing about the outside'
    safe = safe if interior else "another one"
    advice = f'boundary="{better}", or else {safe}' if better else safe
    return f'boundary="{geometry.boundary}" seems wrong: {worse}. Try {advice}.'
