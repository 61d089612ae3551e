"""Is u a vector field, on which forces act along the bonds or across them?"""

from collections.abc import Iterator

import numpy as np

from torchnlk.fitting.checks.subject import SIZEABLE, Cause, Subject
from torchnlk.kernel.terms import TERMS


def applies(subject: Subject) -> bool:
    """The channels could be components, and the terms lack one of the two ways to couple them."""
    layout = subject.sums.layout
    held = sum(name in layout.keys for name in ("difference", "bond", "shear"))
    return layout.inputs == layout.outputs == layout.ndim > 1 and held == 1


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer the fitted kernel as that of the term which is missing."""
    window = subject.window
    own = next(t for t in window.layout.terms if t.name in ("difference", "bond", "shear"))
    kernel, mixing = window.profile(own)
    weights = kernel * np.trace(mixing) / len(mixing)
    other = TERMS["shear" if own.name == "bond" else "bond"]
    gain = window.residual.test(window.rows.weigh(window.neighbours.sums(other, weights[None])[0]))
    if not gain or abs(gain.coefficients[0]) < SIZEABLE:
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
