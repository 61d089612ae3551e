"""Does the kernel reach past the horizon?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnlk.assembly.batch import Geometry
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.checks.window import WIDER
from torchnlk.geometry.cloud import PointCloud, in_cell_widths

_RINGS = 6  # past the horizon, each with its own weight
_TAIL = SIZEABLE / 3  # of f. The fit makes up for a missing tail with a larger error inside.
_EXACT = 1e-7  # of the signal: a smaller gain is the error of a quadrature
# On a line, so few cells stand for a derivative. A wider stencil gains up to 1% of f with no tail.
_FEW_CELLS, _STENCIL = 8, 1e-4
_FROM_NOISE = 0.8  # of the noise that passes through L, as much as averaging it out may explain
_IMAGES = 0.5  # of the merit: bonds to images can imitate most other causes, so those come first


def applies(subject: Subject) -> bool:
    """The terms can be summed over other neighbours."""
    return any(map(subject.window.neighbours.supports, subject.sums.layout.terms))


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer a weight for each of a few rings, out to `WIDER` times the horizon."""
    window, nodes = subject.window, subject.sums.nodes
    bonds, horizon = window.neighbours, nodes.horizon
    # A jump at the horizon needs weight one step further on, as the interpolated rule gives it.
    rim = horizon + nodes.step * (1 + 1e-6)
    ring = np.ceil((bonds.r - rim) / ((WIDER - 1) * rim) * _RINGS).clip(0)
    rings, weights = window.rings(np.where(bonds.r > horizon * (1 + 1e-6), ring, -1))
    if not len(rings) or bonds.complete.mean() < SIZEABLE:
        return
    terms = filter(bonds.supports, window.layout.terms)
    columns = np.concatenate([window.weighted(term, weights) for term in terms])
    offer = window.offer_inner(columns)
    gain = offer.test(range(len(columns)))
    if not gain or gain.size < _TAIL or gain.share < _FROM_NOISE * subject.passed:
        return
    stencil = window.layout.ndim == 1 and horizon <= _FEW_CELLS * nodes.step
    if (
        gain.share * offer.residual.energy
        < (_STENCIL if stencil else _EXACT) * offer.residual.signal
    ):
        return
    on_rim = np.flatnonzero(np.resize(rings == 0, len(columns))).tolist()
    alone = offer.test(on_rim) if on_rim else None
    if alone and alone.share > (1 - SIZEABLE) * gain.share and alone.size < 2 * SIZEABLE:
        return
    message = (
        f"horizon={horizon:.4g} seems to cut the kernel off: points further apart explain more of "
        "f. Pass a larger horizon."
    )
    if _wraps(subject.batch.geometry, horizon):
        gain = replace(gain, merit=_IMAGES * gain.merit)
    yield Cause.of("horizon", gain, message)


def _wraps(geometry: Geometry, horizon: float) -> bool:
    """Whether the horizon spans a periodic cell, so that further points are images of near ones."""
    if not isinstance(geometry, PointCloud) or geometry.cell is None:
        return False
    return bool(in_cell_widths(2 * horizon, geometry.cell).min() > 1)
