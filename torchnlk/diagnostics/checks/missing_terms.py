"""The search for what the model lacks. Each candidate is a few columns, for the same test."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchnlk._limits import MAX_HARMONIC
from torchnlk.assembly.examples import on_equations
from torchnlk.assembly.window import Functions
from torchnlk.diagnostics import band
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.diagnostics.score_test import Gain, Refit
from torchnlk.diagnostics.verdict.wording import listed
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.local import local_field
from torchnlk.kernel.terms import TERMS, Term

SIZEABLE = 0.03  # of f: a smaller term is not worth a warning
# Quadrature alone can leave a pattern of 1% of f that resembles a further term. A smaller gain
# counts only if it is most of the residual.
_QUADRATURE = 0.01**2
_MOST = 0.5
_EXACT = 1e-7  # of the signal. Any further term gains that much, as a higher order of accuracy.
_NEEDED = 0.02  # of the gain from all local terms, that may be lost with those that go unnamed
_JUMP = 0.2  # of f, up to which weight just past the horizon comes of a jump there
_COARSE = 0.1  # of φ: the band's allowance for the grid, from which another rule is worth trying
_STENCIL = 10  # radii
_SPLINES = 6  # of a smooth kernel
_RINGS = 4  # within the horizon, each with a weight of its own


def matters(gain: Gain | None, least: float = SIZEABLE) -> Gain | None:
    """The gain, if it is large enough to act on."""
    if (
        gain
        and gain.share > 0
        and gain.size > least
        and (gain.fall > _QUADRATURE or (gain.share > _MOST and gain.fall > _EXACT))
    ):
        return gain
    return None


def direction(residuals: Residuals) -> Iterator[Finding]:
    """The fitted kernels times the next harmonics of the direction."""
    window, layout = residuals.window, residuals.sums.layout
    terms = _even_terms(layout)
    # An elastic solid's constants reach the fourth order, and a scalar's the second.
    advised = max(layout.harmonics + 2, 2 if all(term.mixes for term in terms) else 4)
    if layout.ndim == 1 or not terms or advised > MAX_HARMONIC:
        return
    columns = []
    for term in terms:
        richer = term.radial.with_harmonics(advised if layout.ndim == 2 else layout.harmonics + 2)
        found = window.integrals(richer, window.kernel(term))
        columns.append(window.mixed(term, found[(term.order_of(layout.ndim) >= 0).sum() :]))
    if (gain := matters(window.test(*columns).gain())) and not _refines_a_stencil(window, gain):
        message = (
            f"The data depends on direction, by about {gain.size:.0%} of f, in a way that the "
            "kernel lacks. Check the spacing or the unit along each axis. If the material is "
            f"anisotropic, pass harmonics={advised} (--harmonics {advised})."
        )
        yield Finding("direction", message, gain.share)


def drift(residuals: Residuals) -> Iterator[Finding]:
    """The fitted kernel made odd, and on a grid the slopes of u and of the prediction."""
    window, layout = residuals.window, residuals.sums.layout
    if "drift" in layout.keys or not (terms := _even_terms(layout)):
        return
    odd = [window.mixed(terms[0], window.integrals(TERMS["drift"], window.kernel(terms[0])))]
    batch = window.batch
    # Next to a point without a prediction there is no slope.
    known = (
        window.prediction
        if batch.observed is None
        else window.prediction.where(batch.observed, math.nan)
    )
    shifted, carried = (
        torch.from_numpy(batch.geometry.slopes(a.numpy())) for a in (known, batch.u)
    )
    odd += [window.pick(on_equations(batch, carried))] * (layout.inputs == layout.outputs)
    test = window.test(window.pick(shifted.nan_to_num()), *odd)
    if gain := matters(test.gain(range(len(shifted), len(test.columns)))):
        message = (
            "The data has a drift: neighbours on one side count for more than those on the other, "
            'which an even kernel cannot give. Add "drift" to terms (--terms '
            f"{','.join(layout.keys)},drift), and check that f is not shifted against u."
        )
        yield Finding("drift", message, gain.share)
    if gain := matters(test.gain(range(len(shifted)))):
        cells = ", ".join(f"{-cells:.1f}" for cells in gain.coefficients)
        message = (
            f"f seems shifted against u, by about {cells} cells. Check that both are given at "
            'the same points. If they are, the data has a drift: add "drift" to terms.'
        )
        yield Finding("shift", message, gain.share)


def bonds(residuals: Residuals) -> Iterator[Finding]:
    """For a vector field, the way to couple its components that the terms lack."""
    layout, horizon = residuals.sums.layout, residuals.sums.nodes.horizon
    own = [term for term in layout.terms if term.name in ("difference", "bond", "shear")]
    if len(own) != 1 or not layout.inputs == layout.outputs == layout.ndim > 1:
        return
    other, window = TERMS["shear" if own[0].name == "bond" else "bond"], residuals.window
    columns = window.integrals(
        other, Functions.rings(np.linspace(0, horizon, _RINGS + 1)), by_species=True
    )
    if gain := matters(window.test(columns).gain()):
        found = (
            'u looks like a vector field, whose components are coupled. Use terms="bond" for '
            "central forces,"
            if own[0].mixes
            else f'The "{own[0].name}" term alone does not fit the forces. Use'
        )
        message = (
            f'{found} terms="state" for an elastic solid (--terms state), or terms="bond,shear" '
            "for the force constants of a crystal."
        )
        yield Finding("bond", message, gain.share)


def local(residuals: Residuals, names: Sequence[str]) -> Iterator[Finding]:
    """The fewest local terms that explain as much as all. The batch may hold them after its own."""
    window, own = residuals.window, residuals.sums.model.local
    if not names:
        return
    batch = window.batch
    if batch.local is not None and batch.local.shape[1] > len(own):
        test = window.test(window.local[len(own) :])
    else:
        fields = torch.stack([local_field(name, batch.u, batch.geometry) for name in names])
        test = window.test(window.pick(on_equations(batch, fields)))
    if not test.gain():
        return
    chosen = list(range(len(names)))
    whole = test.fall(chosen)
    enough = (1 - _NEEDED) * whole - 4 * len(names) * window.refit.energy / window.refit.count
    while len(chosen) > 1:
        fewer = max(([c for c in chosen if c != out] for out in chosen), key=test.fall)
        if test.fall(fewer) < enough:
            break
        chosen = fewer
    if gain := matters(test.gain(chosen)):
        found = [names[place] for place in chosen]
        parts = (f"{c:.2g} {name}" for c, name in zip(gain.coefficients, found, strict=True))
        guess = " + ".join(part.removesuffix(" 1") for part in parts).replace("+ -", "− ")
        lack = f"f holds about {guess}"
        if window.estimate.order:  # powers of frames are taken about their mean
            lack = f"the frames call for {listed(found)}"
        kind = "local term" if set(found) <= {"1", "u", "u_t"} else "nonlinear local term"
        terms = ",".join([*own, *found])
        message = (
            f"A {kind} seems to be missing: {lack}, which the kernel bends to imitate. "
            f"Pass local=\"{terms}\" (--local '{terms}')."
        )
        yield Finding("local", message, gain.share)


def nonlinear(residuals: Residuals) -> Iterator[Finding]:
    """Squares and cubes: of the prediction, of u under the integral, and of its differences."""
    window, layout = residuals.window, residuals.sums.layout
    p = window.pick(window.prediction)
    columns = [p * p, p * p * p]
    term = next(iter(_even_terms(layout)), None)
    if term and layout.inputs == layout.outputs:
        # About its mean, so that a large offset of u does not drown the powers in round-off.
        u = window.batch.u - window.batch.u.mean()
        here = window.pick(on_equations(window.batch, u))
        powers = window.responses(term.radial, window.kernel(term), [u, u * u, u * u * u])
        once, twice, thrice = window.mixed(term, powers)
        columns += [twice, here * once, thrice, thrice - 3 * here * (twice - here * once)]
    if gain := matters(window.test(np.array(columns)).gain()):
        message = (
            f"The response is nonlinear in a way that the terms lack, by about {gain.size:.0%} of "
            'f. Fit smaller amplitudes, or add a function g(u_x, u_y, xi) or "mean_field" to terms.'
        )
        yield Finding("nonlinear", message, gain.share)


def horizon(residuals: Residuals) -> Iterator[Finding]:
    """Rings past the horizon."""
    window = residuals.window
    least = SIZEABLE * (2 if window.sums.layout.species else 1)  # ions always have some tail
    if window.tail is None or not (gain := matters(window.tail.gain(), least)):
        return
    if _refines_a_stencil(window, gain):
        return
    # At a jump, an integral has weight one step further on, which a sum over a grid lacks.
    rim = window.tail.gain(window.rim_columns)
    if rim and rim.share > (1 - _JUMP / 2) * gain.share and rim.size < _JUMP:
        return
    message = (
        f"horizon={window.sums.nodes.horizon:.4g} seems to cut the kernel off: points further "
        "apart explain more of f. Pass a larger horizon."
    )
    yield Finding("horizon", message, gain.share)


def coarse_sum(residuals: Residuals) -> Finding | None:
    """A kernel that is rough on the scale of a cell, where a smooth one would do in an integral."""
    sums = residuals.sums
    if not sums.layout.plain or (bend := band.coarseness(residuals)) < _COARSE:
        return None
    window = residuals.window
    smooth = Basis("bspline", sums.nodes.horizon, _SPLINES)
    (columns,) = window.part.design(sums.layout, smooth, window.points, "interpolated")
    columns = columns[0].reshape(-1, 1, *window.errors.shape[1:]) * window.roots
    other, own = Refit.of(window.predicted + window.errors, columns, window.signal), window.refit
    # The smooth kernel must fit better, or for a very rough one as well but for its fewer unknowns.
    slack = 2 * len(own.whitening) / own.count * (bend > 3 * _COARSE)
    if other.energy > own.energy * (1 + slack):
        return None
    message = (
        f"The Riemann sum is too coarse for this kernel, which bends by about {bend:.0%} to make "
        'up for it. With quadrature="interpolated" (--quadrature interpolated), a smooth kernel '
        "fits as well."
    )
    return Finding("quadrature", message)


def _refines_a_stencil(window: Residuals, gain: Gain) -> bool:
    """A few radii stand for a derivative, which any further weights make a little more accurate."""
    return len(window.sums.nodes.radii) <= _STENCIL and gain.fall < _QUADRATURE


def _even_terms(layout: Layout) -> list[Term]:
    return [term for term in layout.terms if term.linear and term.parity > 0]
