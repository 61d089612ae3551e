"""The generalized eigenproblem behind the SIDA-RKHS norm."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_ROUND_OFF = 1e-12  # eigenvalues below this share of the largest are not told apart from zero
_SINGULAR = 1e-10  # the same for B, after scaling it to a unit diagonal


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenpairs of A v = λ B v, largest first, with Vᵀ B V = I."""

    values: Tensor  # (rank,), the identifiable ones
    vectors: Tensor  # (unknowns, rank)


def eigenpairs(normal: Tensor, frame: Tensor) -> Eigenpairs:
    """Solve for A = `normal`, given a `frame` (unknowns, k) that is orthonormal under B."""
    values, rotation = torch.linalg.eigh(frame.T @ normal @ frame)
    values, vectors = values.flip(0), frame @ rotation.flip(1)
    # A is semi-definite, so a negative eigenvalue shows how large the round-off is.
    rank = int((values > max(_ROUND_OFF * values[0], -4 * values[-1])).sum()) if len(values) else 0
    return Eigenpairs(values[:rank], vectors[:, :rank])


def orthonormal_frames(metric: Tensor, measure_of: np.ndarray) -> Tensor:
    """The frame of all slots, from each measure's B, (measures, n, n), and each slot's measure."""
    frames = [orthonormal_frame(own) for own in metric]
    return torch.block_diag(*(frames[measure] for measure in measure_of))


def orthonormal_frame(metric: Tensor) -> Tensor:
    """Coefficients (n, k) of kernels that are orthonormal under B = `metric` and span L²(ρ)."""
    diagonal = metric.diagonal()
    scale = torch.where(diagonal > _SINGULAR**2 * diagonal.max(), diagonal.rsqrt(), 0.0)
    scaled = scale[:, None] * metric * scale
    root, failed = torch.linalg.cholesky_ex(scaled)
    if not failed:  # the usual case, at a fraction of the cost of an eigendecomposition
        inverse = torch.linalg.solve_triangular(root, torch.ones_like(scale).diag(), upper=False)
        if inverse.square().sum() * len(metric) < 1 / _SINGULAR:
            return scale[:, None] * inverse.T
    values, vectors = torch.linalg.eigh(scaled)
    seen = values > _SINGULAR * values[-1]
    frame = scale[:, None] * vectors[:, seen] * values[seen].rsqrt()
    if seen.all() or not seen.any():
        return frame
    # More functions than radii leave the kernel free between the radii. Take the flattest choice,
    # which is the one that carries over to a finer grid.
    free = torch.where(scale > 0, scale, 1.0)[:, None] * vectors[:, ~seen]
    return frame - free @ torch.linalg.pinv(free.diff(dim=0)) @ frame.diff(dim=0)
