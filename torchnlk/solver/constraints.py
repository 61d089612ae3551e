"""The best kernel under linear constraints, by cutting planes.

The penalized loss is const + |y|² for coefficients c = c0 + F y, and a mode's ω² is linear in c. So
each constraint cuts a half-space of y, and the answer is the point of their intersection nearest
to 0.
"""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk._checks import positive

# From coefficients (n,) to the constraints rows · c ≥ floors that they break: (cuts, n), (cuts,).
# Each is the ω² of a growing mode, over the size of its terms.
Cuts = Callable[[Tensor], tuple[Tensor, Tensor]]

_MARGINS = np.geomspace(1e-12, 1e-3, 60).tolist()  # on ω² relative to its terms, round by round


def stabilize(c0: Tensor, factor: Tensor, cuts: Cuts) -> Tensor | None:
    """Add `cuts` until there are no more. None if they leave no coefficients.

    Args:
        c0: (n,) the unconstrained minimizer.
        factor: (n, rank) F, such that the loss at c0 + F y exceeds its minimum by |y|².
    """
    c, rows, floors = c0, c0.new_empty(0, len(c0)), c0.new_empty(0)
    # Cuts alone approach ω² = 0 from below for ever. A tiny, growing margin ends that.
    for margin in _MARGINS:
        new_rows, new_floors = cuts(c)
        if not len(new_rows):
            return c
        rows, floors = torch.cat([rows, new_rows]), torch.cat([floors, new_floors])
        y = _least_distance(rows @ factor, floors + margin - rows @ c0)
        if y is None:
            break
        c = c0 + factor @ y
    return None


def symmetrize(c0: Tensor, factor: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """Restrict c0 and F to symmetric matrices of `kernels` (n, channels, channels, any).

    The stable matrix kernels are not a convex set. The symmetric ones, which conserve energy, are.
    """
    rows = (kernels - kernels.transpose(1, 2)).flatten(1).T
    left, values, right = torch.linalg.svd(rows @ factor)
    rank = int((values > 1e-14 * values[0]).sum())
    shift = right[:rank].T @ (left[:, :rank].T @ (rows @ c0) / values[:rank])
    return c0 - factor @ shift, factor @ right[rank:].T


def impose_speed(c0: Tensor, factor: Tensor, row: Tensor, speed: float) -> tuple[Tensor, Tensor]:
    """Return c0 and F of the same problem restricted to row · c = speed²."""
    normal, value = row @ factor, positive("wave_speed", speed) ** 2
    if normal.norm() <= 1e-13 * (row.abs() @ factor.abs()).norm():
        raise ValueError(
            f"wave_speed={speed:g} cannot be met: no kernel that the data identifies "
            "affects long waves. Use a longer horizon or richer data, or leave wave_speed out."
        )
    normal, distance = normal / normal.norm(), (value - row @ c0) / normal.norm()
    shift = factor @ normal
    # The complete QR gives an exact basis of the plane; a projector would leave a noisy direction.
    plane = torch.linalg.qr(normal[:, None], mode="complete").Q[:, 1:]
    return c0 + distance * shift, factor @ plane


def _least_distance(rows: Tensor, bounds: Tensor) -> Tensor | None:
    """Return the shortest y with rows · y ≥ bounds, or None if there is none.

    Lawson and Hanson's reduction to nonnegative least squares tells which constraints bind.
    """
    lengths = rows.norm(dim=1)
    if (bounds[lengths == 0] > 0).any():
        return None
    rows, bounds = (rows / lengths[:, None])[lengths > 0], (bounds / lengths)[lengths > 0]
    system = torch.cat([rows.T, bounds[None] / bounds.max()]).numpy()
    target = np.append(np.zeros(rows.shape[1]), 1)
    multipliers, residual = scipy.optimize.nnls(system, target, maxiter=30 * max(system.shape))
    if residual < 1e-12:
        return None
    # Their formula for y loses digits when y is long; solving the binding rows does not.
    binding = torch.from_numpy(multipliers > 0)
    return torch.linalg.lstsq(rows[binding], bounds[binding, None], driver="gelsd").solution[:, 0]
