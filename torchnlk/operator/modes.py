"""Eigenvalues of −L where plane waves do not tell: at a grid's edges, and on a cloud."""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk.operator.zone import Mode

_DENSE_UNKNOWNS = 600
_LANCZOS_TOLERANCE = 1e-5


def extreme_modes(
    apply: Callable[[np.ndarray], np.ndarray],
    size: int,
    symmetric: bool,
    bound: float,
    lowest: int = 1,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return eigenvalues that include the extreme ones, and their vectors as rows.

    A small matrix gives all of them, a large symmetric one a few at each end, and any other None.

    Args:
        apply: multiplies each row of its argument by the matrix.
        bound: the size that no eigenvalue exceeds.
        lowest: how many of the lowest to find, which are the slow ones.
    """
    if size <= _DENSE_UNKNOWNS:
        values, vectors = (np.linalg.eigh if symmetric else np.linalg.eig)(apply(np.eye(size)).T)
        return values, vectors.T
    if not symmetric:
        return None
    if not bound:
        return np.zeros(1), np.eye(1, size)
    # ARPACK's tolerance is relative to each eigenvalue, so shift the lowest away from 0.
    shifted = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda x: apply(x) / bound + x, dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    count, which = (2 * lowest, "BE") if lowest else (1, "LA")
    values, vectors = scipy.sparse.linalg.eigsh(
        shifted, count, which=which, v0=start, ncv=38 + count, tol=_LANCZOS_TOLERANCE
    )
    return (values - 1) * bound, vectors.T


def only_springs(bonds: Tensor, round_off: float) -> bool:
    """Whether each of the symmetric matrices (..., size, size) stores energy by itself."""
    return not bonds.numel() or bool(
        torch.linalg.eigvalsh(bonds).min() >= -round_off * bonds.abs().max()
    )


def fastest_growth(values: np.ndarray, round_off: float, order: int = 2) -> Mode | None:
    """Return the eigenvalue of −L that grows fastest, unless rounding explains its growth."""
    scale = abs(values).max(initial=0)
    grows = values.real < -round_off * scale
    if order == 2:  # rounding splits a repeated eigenvalue by its square root
        grows |= abs(values.imag) > round_off**0.5 * scale
    modes = (Mode((), complex(value), order) for value in values[grows])
    return max(modes, key=lambda mode: mode.rate, default=None)
