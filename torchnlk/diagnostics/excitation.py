"""The wavenumbers at which the data has signal. Outside them a fitted operator is a guess."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchnlk.diagnostics.residuals import Residuals
from torchnlk.geometry.grid import Grid

_BINS = 64  # of the wavenumbers up to the grid's highest, unless the grid resolves fewer
_VALUES = 2**16  # of u that are looked at, or one sample if that is more
_KNOWN = 0.1  # the error in L's response at a wavenumber, over its typical response
_ABOVE_NOISE = 2.0  # the power of u over that of its noise
_LEAKED = 1e-8  # of the largest power: less may have come through the taper


@dataclass(frozen=True)
class Spectrum:
    """u by wavenumber.

    Attributes:
        k, power: (bins,) the upper end of each bin, and u's mean power in it.
        excited: the lowest and the highest k with signal. The lowest is 0 if the longest waves do.
    """

    k: np.ndarray
    power: np.ndarray
    excited: tuple[float, float] | None


def spectrum_of(residuals: Residuals) -> Spectrum | None:
    """That of the examples, on a grid."""
    batch, grid = residuals.batch, residuals.batch.geometry
    if not isinstance(grid, Grid) or not residuals.signal:
        return None
    u = batch.u[: max(_VALUES // batch.u[0].numel(), 1)].flatten(0, 1)
    shape = u.shape[1:]
    u = u - u.mean(list(range(1, u.ndim)), keepdim=True)
    for axis, n in enumerate(shape if grid.boundary != "periodic" else ()):
        taper = torch.hann_window(n + 2, periodic=False, dtype=u.dtype)[1:-1]
        u = u * (taper / taper.square().mean().sqrt()).view(-1, *[1] * (len(shape) - axis - 1))
    spectrum = torch.view_as_real(torch.fft.rfftn(u, shape, norm="ortho")).numpy()
    power = np.einsum("s...c,s...c->...", spectrum, spectrum).ravel() / len(u)

    phases = [
        2 * np.pi * np.fft.fftfreq(n)[:m] for n, m in zip(shape, spectrum.shape[1:], strict=False)
    ]
    k = np.sqrt(
        sum((a / h) ** 2 for a, h in zip(np.ix_(*phases), grid.spacing, strict=True))
    ).ravel()
    longest = max(n * h for n, h in zip(shape, grid.spacing, strict=True))
    width = max(k.max() / _BINS, 2 * np.pi / longest)
    place = np.ceil(k / width - 1e-6).astype(int)
    modes = np.bincount(place).clip(1)
    total = np.bincount(place, power)
    noise = np.bincount(place, _noise_power(residuals, phases).ravel())

    # One wavenumber's response is known to the residual's deviation over u's amplitude there.
    sums = residuals.sums
    misfit = residuals.energy / residuals.signal * float(power.mean())
    equations = 2 * sums.independent / math.prod(shape)
    clear = (total - noise) * equations * _KNOWN**2 > misfit
    clear &= (total > _ABOVE_NOISE * noise) & (total / modes > _LEAKED * (total / modes).max())
    found = np.flatnonzero(clear[1:]) + 1
    ends = np.minimum(np.arange(len(total)) * width, k.max())
    excited = (float(ends[found[0] - 1]), float(ends[found[-1]])) if len(found) else None
    return Spectrum(ends, total / modes, excited)


def _noise_power(residuals: Residuals, phases: list[np.ndarray]) -> np.ndarray:
    """The spectrum of the noise in the batch's u, after any filter."""
    transfer, power = (
        residuals.batch.noise,
        np.full(list(map(len, phases)), residuals.estimate.problem.noise_u**2),
    )
    if transfer is None or residuals.batch.time_filter is not None:
        return power
    for phase, correlation in zip(np.ix_(*phases), transfer.correlation or (), strict=False):
        waves = np.cos(phase[..., None] * np.arange(len(correlation)))
        power = power * np.abs(2 * waves @ correlation - 1)
    return power * transfer.covariance[0, 0]
