"""Positive semi-definite matrices whose rows may each have their own unit."""

import torch
from torch import Tensor


def unit_scale(diagonal: Tensor) -> Tensor:
    """The factors that give a matrix with this diagonal a unit one; 0 for a row of zeros."""
    return torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)


def whitening(matrix: Tensor, round_off: float) -> Tensor:
    """W (n, rank) with Wᵀ M W = I, so that W Wᵀ inverts M where that is possible.

    It drops directions whose eigenvalue, at a unit diagonal, is under `round_off` of the largest.
    """
    unit = unit_scale(matrix.diagonal())
    values, vectors = torch.linalg.eigh(unit[:, None] * matrix * unit)
    kept = values > round_off * values[-1]
    return unit[:, None] * vectors[:, kept] * values[kept].rsqrt()
