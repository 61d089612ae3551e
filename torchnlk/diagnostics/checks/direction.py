"""Does the kernel depend on the direction: a preferred one, a drift, or f shifted against u?"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from torchnlk.assembly.examples import on_equations
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.checks.window import Window
from torchnlk.geometry.grid import Grid

_SHIFTED = 0.2  # cells, under which a shift is a drift like any other
_ODD = 0.05  # of f. An even kernel gives none of an odd part, so less than `SIZEABLE` matters.


def applies(subject: Subject) -> bool:
    """Linear terms have a stencil to weight by direction."""
    return any(term.linear for term in subject.sums.layout.terms)


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer the fitted kernel times the first and the second harmonics of the direction."""
    window, ndim = subject.window, subject.sums.layout.ndim
    terms = [term for term in window.layout.terms if term.linear]
    term = min(terms, key=lambda term: term.name == "drift")
    if term.name == "drift":
        return
    bonds = window.neighbours
    e = bonds.xi / np.where(bonds.r > 0, bonds.r, 1)
    planes = list(itertools.combinations_with_replacement(range(ndim), 2))[:-1]
    even = [e[a] * e[b] - (a == b) * (bonds.r > 0) / ndim for a, b in planes]
    harmonics = np.array([*e, *even])
    weighted = window.rows.weigh(window.weighted(term, window.profile(term)[0] * harmonics))
    slopes = _slopes(window)
    offer = window.residual.offer(np.concatenate([weighted, *slopes]))

    def modulation(coefficients: np.ndarray, chosen: range) -> float:
        change = coefficients[: len(chosen)] @ harmonics[chosen]
        return float(np.sqrt(np.mean(change[bonds.r > 0] ** 2)))

    seconds, firsts = range(ndim, len(harmonics)), range(ndim)
    if even and (gain := offer.test(seconds)) and modulation(gain.coefficients, seconds) > SIZEABLE:
        check = "Check dx along each axis" if slopes else "Check the unit of each coordinate"
        message = (
            "The data has a preferred direction, which a radial kernel lacks: φ varies by about "
            f"{modulation(gain.coefficients, seconds):.0%} with the angle. {check}. For an "
            "anisotropic material, add a function g(u_x, u_y, xi) to terms."
        )
        yield Cause.of("direction", gain, message)
    if "drift" in window.layout.keys:
        return
    odd = [*firsts, *range(len(harmonics), len(offer.columns))]
    if (gain := offer.test(odd)) and (
        gain.size > _ODD or modulation(gain.coefficients, firsts) > SIZEABLE
    ):
        message = (
            "The data has a drift: neighbours on one side count for more than those on the other, "
            'which an even kernel cannot give. Add "drift" to terms (--terms '
            f"{','.join(window.layout.keys)},drift), and check that f is not shifted against u."
        )
        yield Cause.of("drift", gain, message)
    gain = offer.test(odd[ndim : 2 * ndim]) if slopes else None
    if gain and gain.size > _ODD and np.abs(gain.coefficients).max() > _SHIFTED:
        cells = ", ".join(f"{-cells:.1f}" for cells in gain.coefficients)
        message = (
            f"f seems shifted against u, by about {cells} cells. Check that both are given at "
            'the same points. If they are, the data has a drift: add "drift" to terms.'
        )
        yield Cause.of("shift", gain, message)


def _slopes(window: Window) -> list[np.ndarray]:
    """On a grid, the change per cell along each axis of the prediction, and then of u."""
    batch, shape = window.batch, window.prediction.shape
    if not isinstance(batch.geometry, Grid) or min(shape[2:]) < 2:
        return []
    axes = list(range(2, len(shape)))
    slopes = [torch.stack(torch.gradient(window.prediction, dim=axes))]
    if batch.observed is not None:  # next to a point without a prediction there is no slope
        slopes[0] *= torch.stack(torch.gradient(batch.observed.double(), dim=axes)) == 0
    if batch.u.shape[1] == shape[1]:
        slopes.append(on_equations(batch, torch.stack(torch.gradient(batch.u, dim=axes))))
    return [window.rows(slope) for slope in slopes]
