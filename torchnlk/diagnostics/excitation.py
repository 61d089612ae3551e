"""The wavenumbers at which the data has signal. Outside them a fitted operator is a guess."""

import math
from dataclasses import dataclass

import numpy as np

from torchnlk.diagnostics.residuals import Residuals
from torchnlk.geometry.grid import Grid

_BINS = 64  # of the wavenumbers up to the grid's highest, unless the grid resolves fewer
_VALUES = 2**16  # of u that are looked at, or one sample if that is more
_KNOWN = 0.1  # the error in L's response at a wavenumber, over its typical response
_ABOVE_NOISE = 2.0  # the power of u over that of its noise
_LEAKED = 1e-8  # of the largest power: less may have come through the taper


@dataclass(frozen=True)
class Excitation:
    """u by wavenumber.

    Attributes:
        k, power: (bins,) the upper end of each bin, and u's mean power in it.
        excited: the lowest and the highest k with signal. The lowest is 0 if the longest waves do.
    """

    k: np.ndarray
    power: np.ndarray
    excited: tuple[float, float] | None


def excitation(residuals: Residuals) -> Excitation | None:
    """That of the examples, on a grid."""
    batch, grid = residuals.batch, residuals.batch.geometry
    if not isinstance(grid, Grid) or not residuals.signal:
        return None
    u = batch.u[: max(_VALUES // batch.u[0].numel(), 1)].flatten(0, 1)
    shape, transform = u.shape[1:], grid.transform(u).numpy().reshape(len(u), -1)
    k, power = grid.wavenumbers(shape).ravel(), np.square(np.abs(transform)).mean(0)
    power[0] = 0  # the mean
    longest = max(n * h for n, h in zip(shape, grid.spacing, strict=True))
    width = max(k.max() / _BINS, 2 * np.pi / longest)
    place = np.ceil(k / width - 1e-6).astype(int)
    modes = np.bincount(place).clip(1)
    total = np.bincount(place, power)
    noise = np.bincount(place, _noise_power(residuals, shape).ravel())

    # One wavenumber's response is known to the residual's deviation over u's amplitude there.
    sums = residuals.sums
    misfit = residuals.energy / residuals.signal * float(power.mean())
    equations = sums.independent / math.prod(shape)
    clear = (total - noise) * equations * _KNOWN**2 > misfit
    clear &= (total > _ABOVE_NOISE * noise) & (total / modes > _LEAKED * (total / modes).max())
    found = np.flatnonzero(clear[1:]) + 1
    ends = np.minimum(np.arange(len(total)) * width, k.max())
    excited = (float(ends[found[0] - 1]), float(ends[found[-1]])) if len(found) else None
    return Excitation(ends, total / modes, excited)


def _noise_power(residuals: Residuals, shape: tuple[int, ...]) -> np.ndarray:
    """The spectrum of the noise in the batch's u, after any filter."""
    transfer, power = (
        residuals.batch.noise,
        np.full(shape, residuals.estimate.problem.noise_u**2),
    )
    if transfer is None or residuals.batch.time_filter is not None:
        return power
    phases = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in shape))
    for phase, correlation in zip(phases, transfer.correlation or (), strict=False):
        waves = np.cos(phase[..., None] * np.arange(len(correlation)))
        power = power * np.abs(2 * waves @ correlation - 1)
    return power * transfer.covariance[0, 0]
