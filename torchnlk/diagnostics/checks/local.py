"""Is a local term missing, or the response not linear?"""

from collections.abc import Iterator

import numpy as np
import torch

from torchnlk.assembly.examples import on_equations
from torchnlk.diagnostics.checks.residual import Gain, Offer
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.diagnostics.checks.window import Window
from torchnlk.kernel.local import local_field, terms_on

_MOST_TERMS = 3  # that are suggested at once
_LOCAL = SIZEABLE / 2  # of f. A local term stands in for a large change in the kernel.
_FROM_NOISE = 0.1  # of the noise that passes through L, as much as a function of u may explain


def applies(subject: Subject) -> bool:
    """Any response may be nonlinear."""
    return True


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer each local term, and the lowest powers of u inside and outside the integral."""
    window, least = subject.window, _FROM_NOISE * subject.passed
    batch, layout = window.batch, window.layout
    possible = terms_on(batch.geometry) if layout.inputs == layout.outputs else []
    names = [name for name in possible if name not in subject.sums.model.local]
    fields = [local_field(name, batch.u, batch.geometry) for name in names]
    local = [window.rows(on_equations(batch, torch.stack(fields)))] if names else []
    offer = window.residual.offer(np.concatenate([*local, _powers(window)]))

    chosen, gain = _best_choice(offer, len(names))
    if gain and gain.size > _LOCAL and gain.share > least:
        terms = ",".join([*subject.sums.model.local, *(names[place] for place in sorted(chosen))])
        parts = sorted(zip(chosen, gain.coefficients, strict=True))
        guess = " + ".join(
            f"{value:.2g} {names[place]}".removesuffix(" 1") for place, value in parts
        )
        kind = "local term" if set(terms.split(",")) <= {"1", "u"} else "nonlinear local term"
        message = (
            f"A {kind} seems to be missing: f holds about {guess.replace('+ -', '− ')}, which the "
            f"kernel bends to imitate. Pass local=\"{terms}\" (--local '{terms}')."
        )
        yield Cause.of("local", gain, message)
    gain = offer.test(range(len(names), len(offer.columns)))
    if gain and gain.size > SIZEABLE and gain.share > least:
        message = (
            f"The response is nonlinear in a way that the terms lack, by about {gain.size:.0%} of "
            'f. Fit smaller amplitudes, or add a function g(u_x, u_y, xi) or "mean_field" to terms.'
        )
        yield Cause.of("nonlinear", gain, message)


def _best_choice(offer: Offer, count: int) -> tuple[list[int], Gain | None]:
    """Among the first `count` columns, add the best one while that raises the merit clearly."""
    chosen: list[int] = []
    best = None
    for _ in range(min(_MOST_TERMS, count)):
        trials = ([*chosen, place] for place in range(count) if place not in chosen)
        found = [(gain.merit, trial, gain) for trial in trials if (gain := offer.test(trial))]
        if not found or (best and max(found)[0] < (1 + SIZEABLE) * best.merit):
            break
        _, chosen, best = max(found)
    return chosen, best


def _powers(window: Window) -> np.ndarray:
    """Squares and cubes: of the prediction, of u under the integral, and of its differences."""
    p, layout = window.rows.pick(window.prediction), window.layout
    columns = [p * p, p * p * p]
    term = next((term for term in layout.terms if term.linear and term.name != "drift"), None)
    if term and layout.inputs == layout.outputs:
        # About its mean, so that a large offset of u does not drown the powers in round-off.
        u = window.batch.u - window.batch.u.mean()
        here, kernel = (
            window.rows.pick(on_equations(window.batch, u)),
            window.profile(term)[0][None],
        )
        once, twice, thrice = (window.weighted(term, kernel, v)[0] for v in (u, u * u, u * u * u))
        columns += [twice, here * once, thrice, thrice - 3 * here * (twice - here * once)]
    return window.rows.weigh(np.array(columns))
