"""Is the boundary right? A wrong one shows within a horizon of the edges, and only there."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchnlk.assembly.examples import predict
from torchnlk.diagnostics.checks import tiles
from torchnlk.diagnostics.checks.residual import significant
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.record import Finding
from torchnlk.geometry.grid import BOUNDARIES, Grid

_DEPTHS = (
    1.0,
    0.25,
)  # of the zone at the edges, in horizons. A steep kernel feels only the nearer.
_WORSE = 2.0  # the ratio of mean squares, edge over interior, that uneven noise seldom has
_MATTERS = (SIZEABLE / 5) ** 2  # of the signal. So few equations can bend a kernel a long way.


def applies(subject: Subject) -> bool:
    """Some equations reach past the edge of the data."""
    geometry = subject.batch.geometry
    return geometry.boundary != "valid" if isinstance(geometry, Grid) else geometry.cell is None


def causes(subject: Subject) -> Iterator[Cause]:
    """Compare the errors near the edges with those inside."""
    depth = _depth(subject)
    squares, counts = np.square(subject.errors).sum(0), np.count_nonzero(subject.errors, 0)
    strengths = np.square(subject.predicted).sum(0)
    for reach in _DEPTHS:
        edge = depth < reach * subject.sums.nodes.horizon
        near, far = counts @ edge, counts @ ~edge
        if not near or far < near / 4:
            continue
        # Noise that grows slowly towards an edge is as large in the next belt.
        belt = ~edge & (depth < 2 * reach * subject.sums.nodes.horizon)
        usual = max(squares @ ~edge / far, squares @ belt / max(counts @ belt, 1))
        # Noise may grow with f, which is often largest at an edge.
        louder = (strengths @ edge / near) / max(strengths @ ~edge / far, np.finfo(float).tiny)
        excess = squares @ edge - usual * near
        least = min(
            _MATTERS * subject.signal, max(subject.energy / 2, _MATTERS**2 * subject.signal)
        )
        if excess < max((_WORSE - 1) * usual * near, least):
            continue
        freedoms = [_freedom(subject.errors[:, zone]) for zone in (edge, ~edge)]
        if not significant(squares @ edge / near * freedoms[0], freedoms[0], usual, freedoms[1]):
            continue
        better = _better_boundary(subject, edge, excess)
        if better or squares @ edge / near > usual * louder:
            share = excess / subject.energy
            finding = Finding("boundary", _message(subject, better), float(share))
            yield Cause(finding, -math.log1p(-min(share, 1 - 1e-12)))
            return


def _freedom(errors: np.ndarray) -> float:
    """How many independent values the errors (fields, points) amount to."""
    energy = np.vdot(errors, errors)
    inflation = max(np.vdot(a, a) for a in tiles.coarsened(errors)) / energy if energy else 1
    return max(np.count_nonzero(errors) / inflation, 1)


def _depth(subject: Subject) -> np.ndarray:
    """The distance of the rows' points from the nearest face of the data's box."""
    geometry, shape = subject.batch.geometry, subject.batch.f.shape[2:]
    if isinstance(geometry, Grid):
        points = np.array(np.unravel_index(subject.rows.points, shape)).T * geometry.spacing
    else:
        points = geometry.points[subject.rows.points]
    return np.minimum(points - points.min(0), points.max(0) - points).min(1)


def _better_boundary(subject: Subject, edge: np.ndarray, excess: float) -> str | None:
    """The boundary under which the same kernel loses most of the excess, if there is one."""
    grid, estimate = subject.batch.geometry, subject.estimate
    if not isinstance(grid, Grid):
        return None
    model = subject.sums.layout, estimate.basis, subject.sums.model.quadrature, estimate.unknowns
    falls = {}
    for boundary in (name for name in BOUNDARIES if name not in ("valid", grid.boundary)):
        other = predict(replace(subject.batch, geometry=replace(grid, boundary=boundary)), *model)
        change = torch.from_numpy(subject.rows(other - subject.prediction)[0][:, edge])
        moment = float((change * torch.from_numpy(subject.errors[:, edge])).sum())
        falls[boundary] = max(moment, 0) ** 2 / (float(change.square().sum()) or math.inf)
    best = max(falls, key=falls.__getitem__)
    return best if falls[best] > 0.8 * excess else None


def _message(subject: Subject, better: str | None) -> str:
    grid, worse = subject.batch.geometry, "the fit is much worse near the edges than inside"
    if not isinstance(grid, Grid):
        return (
            f"The cloud's boundary seems wrong: {worse}. Pass cell if it is periodic. If it is cut "
            "from a larger body, leave out a collar one horizon wide with mask."
        )
    safe = 'boundary="valid" (--boundary valid), which assumes nothing about the outside'
    advice = f'boundary="{better}", or {safe}' if better else safe
    return f'boundary="{grid.boundary}" seems wrong: {worse}. Try {advice}.'
