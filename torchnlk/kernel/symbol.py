"""The Fourier symbol of a stencil: −L maps the wave cos(k · x) to ω²(k) cos(k · x).

A stencil is one orthant, (..., m1 + 1, ..., md + 1). A phase is k · dx, one value per axis, and
the Brillouin zone is the box of phases from 0 to π.
"""

import torch
from torch import Tensor

LONG_WAVE = 1e-12  # a phase that stands for the limit k → 0
_CHUNK_VALUES = 2**22


def omega_squared(stencil: Tensor, phase: Tensor) -> Tensor:
    """Return ω², (..., waves), at phases (waves, ndim). Long waves lose no digits."""
    ndim = phase.shape[1]
    weights = _with_mirror_images(stencil, ndim)
    per_wave = weights.numel() // weights.shape[-1] + weights.shape[-1]
    parts = phase.split(max(1, _CHUNK_VALUES // per_wave))
    return torch.cat([_sum_of_versines(weights, part) for part in parts], dim=-1)


def omega_squared_on_grid(stencil: Tensor, intervals: list[int]) -> Tensor:
    """Return ω² by FFT, (..., n1 + 1, ..., nd + 1), with [0, π] cut into `intervals` per axis."""
    ndim = len(intervals)
    cosines = _with_mirror_images(stencil, ndim)
    for axis, count in enumerate(intervals, start=-ndim):
        cosines = torch.fft.rfft(cosines, 2 * count, dim=axis).real
    at_zero = cosines.flatten(-ndim)[..., 0]
    return at_zero.reshape(*at_zero.shape, *[1] * ndim) - cosines


def eigenvalues(symbol: Tensor, symmetric: bool) -> Tensor:
    """Turn matrices (groups, size, size, *waves) into eigenvalues (groups, *waves, size)."""
    matrices = symbol.movedim((1, 2), (-2, -1))
    if matrices.shape[-1] == 1:
        return matrices[..., 0]
    return torch.linalg.eigvalsh(matrices) if symmetric else torch.linalg.eigvals(matrices)


def long_wave_limit(stencil: Tensor, ndim: int) -> Tensor:
    """Return the limit of ω² / phase² along each axis, (..., ndim)."""
    weights = _with_mirror_images(stencil, ndim)
    moments = [
        (weights.movedim(axis, -1) * _offsets(weights, axis) ** 2 / 2).flatten(-ndim).sum(-1)
        for axis in range(-ndim, 0)
    ]
    return torch.stack(moments, dim=-1)


def total_weight(stencil: Tensor, ndim: int) -> Tensor:
    """Return the sum of the weights of the whole stencil, (...): the mean of ω² over the zone."""
    return _with_mirror_images(stencil, ndim).flatten(-ndim).sum(-1)


def _sum_of_versines(weights: Tensor, phase: Tensor) -> Tensor:
    """Sum w (1 − Π cos) one axis at a time, using 1 − ab = (1 − a) + a (1 − b)."""
    axes = range(-phase.shape[1], 0)
    versines = [2 * torch.outer(_offsets(weights, a), phase[:, a] / 2).sin() ** 2 for a in axes]
    total, mass = weights @ versines.pop(), weights.sum(-1, keepdim=True)
    for versine in reversed(versines):
        total = (total + versine * (mass - total)).sum(-2)
        mass = mass.sum(-2)
    return total


def _with_mirror_images(stencil: Tensor, ndim: int) -> Tensor:
    """Multiply each weight by the number of offsets that it stands for."""
    for axis in range(-ndim, 0):
        images = 1 + _offsets(stencil, axis).sign()
        stencil = stencil * images.reshape(-1, *[1] * (-axis - 1))
    return stencil


def _offsets(stencil: Tensor, axis: int) -> Tensor:
    return torch.arange(stencil.shape[axis], dtype=stencil.dtype, device=stencil.device)
