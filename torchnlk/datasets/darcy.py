"""Darcy flow through a random two-phase medium: −∇·(a ∇p) = const on the unit square."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import idctn
from scipy.linalg import solveh_banded
from torch import Tensor

from torchnlk._checks import integer

_CELLS = 128  # per axis, on the grid that the equation is solved on
_CONTRAST = 12.0  # ratio of the two permeabilities
_SOURCE = 50.0  # makes the largest pressure about 1


class DarcyData(NamedTuple):
    """Inputs and outputs of the Darcy solution operator, at the points (i dx, j dx)."""

    u: Tensor  # (samples, 1, size, size): +1 in the permeable phase, −1 in the other
    f: Tensor  # (samples, 1, size, size): the pressure
    dx: float


def darcy(samples: int, size: int = 16, *, seed: int = 0) -> DarcyData:
    """Generate random media and their pressures, which vanish on the edge of the square.

    `size` must divide 128. One seed gives the same media at every size, so a coarse set is a
    stride of a fine one. The tensors are float32.
    """
    samples, size = integer("samples", samples, 1), integer("size", size, 2, _CELLS)
    if _CELLS % size:
        raise ValueError(f"size={size} does not divide {_CELLS}. Pass a power of two.")
    rng = np.random.default_rng(integer("seed", seed, 0))
    points = (slice(0, _CELLS, _CELLS // size),) * 2
    fields = np.empty((2, samples, 1, size, size), dtype=np.float32)
    for sample in range(samples):
        permeable = _gaussian_field(rng) > 0
        fields[0, sample] = np.where(permeable, 1.0, -1.0)[points]
        fields[1, sample] = _pressure(np.where(permeable, _CONTRAST, 1.0))[points]
    return DarcyData(torch.from_numpy(fields[0]), torch.from_numpy(fields[1]), 1 / size)


def _gaussian_field(rng: np.random.Generator) -> np.ndarray:
    """Draw a field of zero mean and covariance (9 − Δ)⁻² on the nodes of the fine grid."""
    k = np.pi * np.arange(_CELLS + 1)
    modes = rng.standard_normal((len(k), len(k))) / (9 + k[:, None] ** 2 + k**2)
    modes[0, 0] = 0
    return idctn(modes)


def _pressure(a: np.ndarray) -> np.ndarray:
    """Solve the five-point scheme for the permeability `a`, given on (n + 1, n + 1) nodes."""
    cells = len(a) - 1
    inner = cells - 1
    # Harmonic means carry the right flux across a jump.
    down = 2 / (1 / a[:-1, 1:-1] + 1 / a[1:, 1:-1])
    right = 2 / (1 / a[1:-1, :-1] + 1 / a[1:-1, 1:])
    bands = np.zeros((inner + 1, inner, inner))
    bands[0] = down[:-1] + down[1:] + right[:, :-1] + right[:, 1:]
    bands[1, :, :-1] = -right[:, 1:-1]
    bands[inner, :-1] = -down[1:-1]
    source = np.full(inner**2, _SOURCE / cells**2)
    pressure = solveh_banded(bands.reshape(inner + 1, -1), source, lower=True, check_finite=False)
    return np.pad(pressure.reshape(inner, inner), 1)
