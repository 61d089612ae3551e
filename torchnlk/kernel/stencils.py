"""A quadrature's orthants, as weights over the whole box of offsets: Σ_o w[m + o] u(x + o)."""

import numpy as np

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Powers, Quadrature


def unfold(table: np.ndarray, powers: Powers) -> np.ndarray:
    """Mirror orthants (..., m1 + 1, ..., md + 1) into boxes (..., 2 m1 + 1, ..., 2 md + 1)."""
    for axis, power in enumerate(powers, start=-len(powers)):
        offsets = np.arange(1 - table.shape[axis], table.shape[axis])
        table = table.take(np.abs(offsets), axis)
        if power % 2:
            table = table * np.sign(offsets).reshape(-1, *[1] * (-axis - 1))
    return table


def monomial_stencils(rule: Quadrature, basis: Basis, powers: Powers, centre: bool) -> np.ndarray:
    """Weights (basis.size, *box) of ∫ φ_j Π e^powers δu dy, or of u(y) for δu with `centre`."""
    box = unfold(rule.table(basis, powers, centre), powers)
    if not centre and not any(power % 2 for power in powers):  # odd weights sum to 0
        rows = box.reshape(len(box), -1)
        rows[:, rows.shape[1] // 2] = -rows.sum(1)
        return rows.reshape(box.shape)
    return box


def shell_offsets(rule: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (count, ndim) at which a user's function is evaluated, and the shell of each."""
    shells = unfold(rule.shells, (0,) * len(rule.reach))
    return np.argwhere(shells >= 0) - rule.reach, shells[shells >= 0]
