"""The ends of a spectrum, from a fixed number of products with the matrix.

ARPACK would go on until each vector has converged, which takes thousands of products where the
eigenvalues crowd, as those of long waves do. The values themselves are close long before that.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_INVARIANT = 1e-10  # of the largest product: what is left of a new direction is round-off


class Ritz(NamedTuple):
    """Estimates of eigenvalues, rising if they are real, which are best at both ends."""

    values: np.ndarray
    errors: np.ndarray  # a symmetric matrix has an eigenvalue within this of each value
    vectors: np.ndarray  # (asked for, size), of the first values


def ritz(
    times: Callable[[np.ndarray], np.ndarray],
    size: int,
    steps: int,
    symmetric: bool,
    vectors: int = 0,
) -> Ritz:
    """Arnoldi's iteration from a fixed random start, or Lanczos's for a symmetric matrix.

    It stops at a product that is not finite. If that is the first, there are no values.
    """
    start = np.random.default_rng(0).standard_normal(size)
    basis = deque([start / np.linalg.norm(start)], 2 if symmetric and not vectors else None)
    projected, largest, done = np.zeros((steps + 1, steps)), 0.0, 0
    for j in range(steps):
        new = times(basis[-1])
        if not np.isfinite(length := float(np.linalg.norm(new))):
            break
        if symmetric and j:
            new = new - projected[j, j - 1] * basis[-2]
        for i in [j] if symmetric else range(j + 1):
            projected[i, j] = basis[i - j - 1] @ new
            new = new - projected[i, j] * basis[i - j - 1]
        projected[j + 1, j], largest, done = np.linalg.norm(new), max(largest, length), j + 1
        if projected[j + 1, j] <= _INVARIANT * largest:
            break
        basis.append(new / projected[j + 1, j])
    square = projected[:done, :done]
    # Lanczos repeats converged values, and on those LAPACK's tridiagonal solver can fail.
    values, mixes = (np.linalg.eigh if symmetric else np.linalg.eig)(square)
    errors = projected[done, done - 1] * abs(mixes[-1:]).ravel()
    found = mixes[:, :vectors].T @ np.array(basis)[:done] if vectors else np.empty((0, size))
    return Ritz(values, errors, found)
