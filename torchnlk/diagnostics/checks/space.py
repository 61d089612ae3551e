"""Does the kernel vary in space?"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnlk.diagnostics.checks import tiles
from torchnlk.diagnostics.checks.residual import Residual
from torchnlk.diagnostics.checks.subject import SIZEABLE, Cause, Subject

_TILES = 2**11  # in all fields together, at which the comparison is made
_REGIONS = (8, 32)  # that each get their own multiple of the kernel
_TILES_PER_REGION = 4


def applies(subject: Subject) -> bool:
    """Each region needs a few points."""
    return subject.errors.shape[1] >= _TILES_PER_REGION * _REGIONS[0]


def causes(subject: Subject) -> Iterator[Cause]:
    """Offer the prediction in each of a few regions, and then of many."""
    fields, points = subject.errors.shape
    count = max(_TILES // fields, _TILES_PER_REGION * _REGIONS[-1])
    size = 2 ** int(math.log2(max(points / count, 1)))
    # Within a tile every column is a multiple of the prediction, so a tile is one equation.
    roots = np.sqrt(tiles.pooled(np.square(subject.predicted), size))[None]
    moments = tiles.pooled(subject.predicted * subject.errors, size)[None]
    values = np.divide(moments, roots, out=np.zeros_like(roots), where=roots > 0)
    residual = Residual.of(values, roots[None], subject.signal)
    count = int(np.count_nonzero(subject.errors)) - 1
    residual = replace(residual, energy=subject.energy, count=count)
    for regions in _REGIONS:
        if regions * _TILES_PER_REGION > roots.shape[-1] or regions * roots.size > _TILES**2 / 4:
            break
        region = np.arange(roots.shape[-1]) * regions // roots.shape[-1]
        gain = residual.test((region == np.arange(regions)[:, None])[:, None, None] * roots)
        if gain and (change := math.sqrt(gain.share * subject.energy / subject.signal)) > SIZEABLE:
            message = (
                f"The kernel varies in space: its strength differs by about {change:.0%} between "
                "regions, and the fit is their average. Fit each region alone with mask, or give "
                "the points species on a PointCloud."
            )
            yield Cause.of("space", gain, message)
