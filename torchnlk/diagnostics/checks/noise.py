"""Is the noise of the kind that least squares expects: white, and without outliers?"""

import math

import numpy as np

from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals

_OUTLIER = 7.0  # deviations of the noise around it. Normal noise never gets so far.
_AROUND = 32  # points, whose median gives that deviation
_MEDIAN = 0.6745  # of |z| for a standard normal z
_DOMINANT = 0.25  # the share of the squared residual from which outliers matter
_PATTERN = 0.1  # the same for a pattern
_DEVIATIONS = 4.4  # by which neighbours must agree: the checks' level, over ten sizes of tile
_VISIBLE = 0.033**2  # of the signal. Under that, either may be the quadrature's error.


def outliers(residuals: Residuals) -> Finding | None:
    """Single values of f that lie far outside the noise around them."""
    errors = np.abs(residuals.errors).reshape(-1, len(residuals.points))
    least = max(_DOMINANT * residuals.energy, _VISIBLE * residuals.signal)
    count = int(np.count_nonzero(errors))
    # Normal noise of one size has 3% of its energy past three deviations.
    far = errors > 3 * math.sqrt(residuals.energy / max(count, 1))
    if not count or np.square(errors[far]).sum() < least:
        return None
    tiled = np.pad(errors, [(0, 0), (0, -errors.shape[1] % _AROUND)], "symmetric")
    tiled = np.sort(tiled.reshape(len(errors), -1, _AROUND))
    middle = _AROUND - 1 - np.count_nonzero(tiled, -1) // 2  # of the observed values
    scale = np.take_along_axis(tiled, middle[..., None], -1)[..., 0] / _MEDIAN
    scale = np.repeat(scale, _AROUND, 1)[:, : errors.shape[1]]
    # Noise may also be in proportion to f.
    sizes = np.abs(residuals.predicted).reshape(errors.shape)
    large = sizes >= np.quantile(sizes[errors > 0], 0.8)
    relative = np.median(errors[large] / sizes[large].clip(np.finfo(float).tiny)) / _MEDIAN
    far = errors > _OUTLIER * np.maximum(scale, np.where(large, relative * sizes, 0))
    if (energy := float(np.square(errors[far]).sum())) < least:
        return None
    field, point = np.unravel_index((errors * far).argmax(), errors.shape)
    batch = residuals.batch
    place = np.unravel_index(residuals.points[point], batch.f.shape[2:])
    index = np.add(place, np.subtract(batch.u.shape[2:], batch.f.shape[2:]) // 2)
    number = residuals.sums.examples.numbers[field % len(batch)]
    name, part = ("f", "sample") if residuals.estimate.order is None else ("The data", "run")
    message = (
        f"{name} has outliers: {far.sum()} of the {count:,} values that were looked at hold "
        f"{energy / residuals.energy:.0%} of the squared residual. The largest is in {part} "
        f"{number} at index {', '.join(map(str, index))}. Leave them out with mask."
    )
    return Finding("outliers", message, energy / residuals.energy)


def correlated(residuals: Residuals) -> Finding | None:
    """A residual that neighbours share, beyond what noise in u puts there."""
    shared = tiles.shared_energy(residuals.errors.reshape(-1, len(residuals.points)), _DEVIATIONS)
    from_u = (1 + _PATTERN) * residuals.from_noise * residuals.energy
    pattern = min(shared, residuals.energy) - from_u
    if pattern < max(_VISIBLE * residuals.signal, _PATTERN * residuals.energy):
        return None
    size = math.sqrt(pattern / (residuals.signal + residuals.energy))
    message = (
        f"The residual is correlated between neighbours: a pattern of {size:.0%} of f is not "
        "explained by any kernel of this model. If that is correlated noise in f, the band allows "
        "for it. Correlated noise in u, as from a filter or from image correlation, or a missing "
        "term would bias the kernel: fit unfiltered data, or keep only every few points."
    )
    if not residuals.estimate.problem.noise_u:
        message += " White noise in a rough u can go unnoticed: if u has any, pass noise_u."
    return Finding("correlated", message, pattern / residuals.energy)
