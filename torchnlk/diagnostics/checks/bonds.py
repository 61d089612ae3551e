"""Is u a vector field, on which forces act along the bonds or across them?"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from torchnlk.diagnostics.checks.residual import Gain
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.kernel.terms import TERMS, Term

_RINGS = 6


def applies(subject: Subject) -> bool:
    """The channels could be components, and the terms lack one of the two ways to couple them."""
    layout = subject.sums.layout
    held = sum(name in layout.keys for name in ("difference", "bond", "shear"))
    return layout.inputs == layout.outputs == layout.ndim > 1 and held == 1


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer the term that is missing, unless all that it explains is the noise in u."""
    own = next(t for t in subject.sums.layout.terms if t.name in ("difference", "bond", "shear"))
    gain = _gain(subject, own)
    # A further term also helps to average noise out.
    if not gain or gain.size < SIZEABLE or subject.from_noise(gain, partial(_gain, own=own)):
        return
    if own.mixes:
        message = (
            "u looks like a vector field, and a bond term fits it better than kernels between "
            'channels. Use terms="bond" for central forces, or terms=("bond", "shear") '
            "(--terms bond,shear)."
        )
    else:
        message = (
            f'The "{own.name}" term alone does not fit: the forces have a part both along and '
            'across each bond. Use terms=("bond", "shear") (--terms bond,shear).'
        )
    yield Cause.of("bond", gain, message)


def _gain(subject: Subject, own: Term) -> Gain | None:
    """From the other term: with the fitted kernel, or with a weight for each ring as well."""
    window = subject.window
    kernel, mixing = window.profile(own)
    bonds, horizon = window.neighbours, subject.sums.nodes.horizon
    kernel = kernel * np.trace(mixing) / len(mixing)
    ring = np.ceil(bonds.r / horizon * _RINGS - 1e-6)
    weights = np.vstack([kernel, window.rings(np.where(ring <= _RINGS, ring - 1, -1))[1]])
    other = TERMS["shear" if own.name == "bond" else "bond"]
    offer = window.residual.offer(window.rows.weigh(bonds.sums(other, weights)[0]))
    gains = (offer.test(range(count)) for count in (1, len(weights)))
    return max(filter(None, gains), key=lambda gain: gain.merit, default=None)
