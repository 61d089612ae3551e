"""Noise in u that is correlated along a grid, from the coherence of u and f.

At each wavenumber f follows the signal in u, and knows nothing of the noise. So the share of noise
in u is the share of f that least squares leaves there, once f's own white noise is set aside.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.products import normal_equations
from torchnlk.assembly.sums import Sums
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.local import linearized
from torchnlk.solver.noise_correction import Noise, floor_of

_BINS = 32  # of |k|, up to the grid's highest
_ERROR = 0.3  # relative, of the deviation at one wavenumber
_CLEARLY = 3  # deviations by which f must stand above its own noise, to show any signal in u


def correlated_noise(sums: Sums, prediction: Tensor) -> Noise:
    """The noise that the examples show, given the `prediction` of least squares for them."""
    batch = sums.examples.batch
    grid, residual = batch.geometry, batch.f - prediction
    assert isinstance(grid, Grid)
    residual = residual if batch.observed is None else residual * batch.observed
    k = _wavenumbers(grid, residual.shape[2:]).ravel()
    place = np.unique(np.rint(_BINS * k / k.max()), return_inverse=True)[1]
    modes = np.bincount(place)

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values.ravel()) / modes

    left, explained = (
        by_bin(_transform(field, grid).abs().square().mean((0, 1)).numpy())
        for field in (residual, prediction)
    )
    scatter = np.sqrt(2 / (modes * len(batch)))
    own = floor_of(left, scatter)[0]
    signal = explained + (left - own).clip(min=0)
    seen = signal > _CLEARLY * scatter * left
    share = 1 - np.divide(explained, signal, out=np.zeros_like(signal), where=seen)
    # The longest waves do not show in f either, but that is because L vanishes on them.
    share[~seen & (np.arange(len(share)) < explained.argmax())] = 0

    # That share of u itself stands in for a draw of the noise.
    share = np.interp(_wavenumbers(grid, batch.u.shape[2:]), by_bin(k), share)
    spectrum = _transform(batch.u, grid) * torch.from_numpy(np.sqrt(share))
    draw = torch.fft.ifftn(spectrum, dim=tuple(range(2, batch.u.ndim))).real
    deviation = float(draw.square().mean().sqrt()) or 1.0
    draw, periodic = draw / deviation, replace(grid, boundary="periodic")
    local = linearized(sums.model.local, batch.u, draw, grid)[1] if sums.model.local else None
    nothing = draw.new_zeros(len(draw), sums.layout.outputs, *draw.shape[2:])
    alone = Batch(draw, nothing, periodic, local=local, material=batch.material)
    (unit,) = normal_equations(alone, sums.nodes, sums.layout, np.zeros((1, 1), int)).values()
    unit = replace(unit.scaled(sums.volume / alone.volume), count=sums.equations.count)
    return Noise(deviation, unit, _ERROR, correlated=True)


def _wavenumbers(grid: Grid, shape: tuple[int, ...]) -> np.ndarray:
    axes = (np.fft.fftfreq(n, step) for n, step in zip(shape, grid.spacing, strict=True))
    return np.sqrt(sum(np.square(k) for k in np.ix_(*axes)))


def _transform(field: Tensor, grid: Grid) -> Tensor:
    """The Fourier transform, under a taper of mean square 1 unless the field is periodic."""
    axes = tuple(range(2, field.ndim))
    if grid.boundary != "periodic":
        field = field - field.mean(axes, keepdim=True)
        for axis in axes:
            taper = torch.hann_window(field.shape[axis] + 2, False, dtype=field.dtype)[1:-1]
            taper = taper / taper.square().mean().sqrt()
            field = field * taper.view(-1, *[1] * (field.ndim - axis - 1))
    return torch.fft.fftn(field, dim=axes)
