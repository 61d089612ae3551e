"""Does the kernel vary in space?"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.checks.missing_terms import SIZEABLE, matters
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.diagnostics.score_test import Refit, ScoreTest

_REGIONS = 32  # that each get their own multiple of the kernel
_TILES = 2**11  # in all samples together, on which regions are compared
_VALUES = 2**20  # of their columns
_WORST = 0.2  # the share of the points that are left out
_ROUNDS = 3  # of choosing them


def by_region(residuals: Residuals) -> Iterator[Finding]:
    """The prediction in each region."""
    p, errors = residuals.predicted, residuals.errors
    count = max(_TILES // p[..., 0].size, 4 * _REGIONS)
    size = 2 ** int(math.log2(max(p.shape[-1] / count, 1)))
    # Within a tile every column is a multiple of the prediction, so a tile is one equation.
    roots = np.sqrt(tiles.pooled(p * p, size))
    values = np.divide(tiles.pooled(p * errors, size), roots, out=0 * roots, where=roots > 0)
    refit = Refit.of(values, roots[None], residuals.signal)
    refit = replace(refit, energy=residuals.energy, count=int(np.count_nonzero(errors)) - 1)
    regions = min(_REGIONS, roots.shape[-1] // 4, _VALUES // roots.size)
    if regions < 2:
        return
    region = np.arange(roots.shape[-1]) * regions // roots.shape[-1]
    gain = ScoreTest(refit, (region == np.arange(regions)[:, None])[:, None, None] * roots).gain()
    if gain := matters(gain and replace(gain, size=gain.fall**0.5), 2 * SIZEABLE):
        how = f"its strength differs by about {gain.size:.0%} between regions"
        yield Finding("space", _message(residuals, how), gain.share)


def in_one_place(residuals: Residuals) -> Iterator[Finding]:
    """A kernel of their own for the points that fit worst in all samples, as at an inclusion.

    Its edge bends the kernel as noise in u would, so that no multiple of the prediction helps.
    """
    window = residuals.window
    design, used = window.refit.design, window.errors.any((0, 1))
    if not used.any():
        return
    # The points that pull the kernel most come first, since a bent fit errs everywhere.
    badness = np.square(np.tensordot(window.refit.whitening, design, 1)).sum((0, 1, 2))
    for _ in range(_ROUNDS):
        kept = badness <= np.quantile(badness[used], 1 - _WORST)
        rest = Refit.of(window.errors * kept, design * kept, window.signal)
        badness = np.square(window.errors - rest.fitted(window.errors * kept, design)).sum((0, 1))
    columns = np.broadcast_to(design * ~kept, (len(design), *window.errors.shape))
    if gain := matters(ScoreTest(window.refit, columns).gain()):
        # Leaving out the worst of any noise lowers its mean square by about their share.
        share = 1 - _WORST - rest.energy / window.energy / (1 - _WORST)
        how = "one part of the body, such as an inclusion, follows another kernel than the rest"
        yield Finding("space", _message(residuals, how), max(share, gain.share))


def _message(residuals: Residuals, how: str) -> str:
    found = f"The kernel varies in space: {how}. The fit is a compromise."
    if residuals.batch.material is not None:
        return f"{found} The material does not account for that: check it against the data."
    return (
        f"{found} If you know how the strength varies, pass that field as material (--material). "
        "If not, find it with fit_model, or fit each region alone with mask."
    )
