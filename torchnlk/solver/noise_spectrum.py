"""Noise in u that is correlated along a grid, from the coherence of u and f.

At each wavenumber f follows the signal in u, and knows nothing of the noise. So the share of noise
in u is the share of f that least squares leaves there, once f's own white noise is set aside.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.products import normal_equations
from torchnlk.assembly.roughness import roughness_sums, typical_roughness
from torchnlk.assembly.sums import Sums
from torchnlk.kernel.local import linearized
from torchnlk.solver.noise_correction import Noise, floor_of

_BINS = 32  # of |k|, up to the grid's highest
_POOLED = 4  # values at least, from which a wavevector's coherence is taken
_ROUND_OFF = 1e-24  # of the largest power
_ERROR = 0.3  # relative, of the deviation at one wavenumber
_CLEARLY = 3  # deviations by which f must stand above its own noise, to show any signal in u


def correlated_noise(sums: Sums, prediction: Tensor) -> tuple[Noise, bool]:
    """The noise that the examples show, given the `prediction` of least squares for them.

    Also whether the residual is plainly not white. That takes such noise, in u or else in f.
    """
    batch = sums.examples.batch
    grid, residual = batch.grid, batch.f - prediction
    residual = residual if batch.observed is None else residual * batch.observed
    k = grid.wavenumbers(residual.shape[2:]).ravel()
    # The few waves in the corners of the spectrum join the last bin.
    place = np.rint(_BINS * (k / np.quantile(k, 0.97)).clip(max=1))
    place = np.unique(place, return_inverse=True)[1]
    modes = np.bincount(place)

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values.ravel()) / modes

    fitted, errors = grid.transform(prediction), grid.transform(residual)
    whole = by_bin((fitted + errors).abs().square().mean((0, 1)).numpy())
    left = by_bin(_incoherent(errors, fitted)).clip(min=_ROUND_OFF * whole.max())
    scatter = np.sqrt(2 / (modes * len(batch)))
    white = floor_of(left, scatter)[0]
    seen = whole - white > _CLEARLY * scatter * left
    share = np.divide(left - white, whole - white, out=np.ones_like(left), where=seen).clip(0, 1)
    # The longest waves do not show in f either, but that is because L vanishes on them.
    share[~seen & (np.arange(len(share)) < whole.argmax())] = 0
    hump = bool((np.log(left / white) > 2 * _CLEARLY * scatter).any())

    # That share of u itself stands in for a draw of the noise.
    share = np.interp(grid.wavenumbers(batch.u.shape[2:]), by_bin(k), share)
    spectrum = grid.transform(batch.u) * torch.from_numpy(np.sqrt(share))
    draw = torch.fft.ifftn(spectrum, dim=tuple(range(2, batch.u.ndim)), norm="ortho").real
    # Jumps in u leave a residual too. Unlike noise, they leave u smooth at most points.
    if typical_roughness(roughness_sums(draw).sum(1)) > 2 * typical_roughness(
        sums.roughness.sum(1)
    ):
        return Noise(0.0), hump
    deviation = float(draw.square().mean().sqrt()) or 1.0
    draw, periodic = draw / deviation, grid.with_boundary("periodic")
    local = linearized(sums.model.local, batch.u, draw, grid)[1] if sums.model.local else None
    nothing = draw.new_zeros(len(draw), sums.layout.outputs, *draw.shape[2:])
    alone = Batch(draw, nothing, periodic, local=local, material=batch.material)
    (unit,) = normal_equations(alone, sums.nodes, sums.layout, np.zeros((1, 1), int)).values()
    unit = replace(unit.scaled(sums.volume / alone.volume), count=sums.equations.count)
    return Noise(deviation, unit, _ERROR, correlated=True), hump


def _incoherent(left: Tensor, explained: Tensor) -> np.ndarray:
    """The residual's mean power at each wavevector, less the part that follows the prediction.

    That part is the work of any linear model, such as a tail past the horizon, and not of noise.
    """
    width = math.ceil(_POOLED / len(left))  # neighbouring wavevectors make up for few samples

    def pooled(products: Tensor) -> np.ndarray:
        mean = products.mean(0)
        return (torch.stack([mean.roll(k - width // 2, -1) for k in range(width)]).mean(0)).numpy()

    power, cross = pooled(left.abs().square()), pooled(left * explained.conj())
    signal = pooled(explained.abs().square()).clip(min=np.finfo(float).tiny)
    by_chance = 1 / (width * len(left))
    return (power - abs(cross) ** 2 / signal).mean(0) / (1 - by_chance)
