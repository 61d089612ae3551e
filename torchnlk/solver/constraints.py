"""The best kernel among those that are stable, or that have a given long-wave speed.

The penalized loss is const + |y|² for coefficients c = c0 + F y, and ω² is linear in c. So each
constraint cuts a half-space of y, and the answer is the point of their intersection nearest to 0.
"""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchnlk._checks import positive
from torchnlk._errors import warn
from torchnlk.kernel.symbol import long_wave_limit, omega_squared
from torchnlk.kernel.zone import Zone

_MARGINS = np.geomspace(1e-12, 1e-3, 60).tolist()  # on ω² relative to its terms, round by round
_VERIFY_FINENESS = 32


def constrain(
    c0: Tensor,
    factor: Tensor,
    stencils: Tensor,
    dx: tuple[float, ...],
    *,
    stable: bool,
    wave_speed: float | None = None,
) -> Tensor:
    """Return the coefficients (n,) that minimize the penalized loss under the constraints.

    Args:
        c0: (n,) the unconstrained minimizer.
        factor: (n, rank) F, such that the loss at c0 + F y exceeds its minimum by |y|².
        stencils: (n, m1 + 1, ..., md + 1) the stencil of each basis function, or for several
            channels symmetric matrices of them, (n, channels, channels, m1 + 1, ...).
        dx: The spacing of each axis.
        stable: Require ω² ≥ 0 at every wavenumber.
        wave_speed: Require ω / k → wave_speed as k → 0 (its square, averaged over the axes).
    """
    device = c0.device
    c0, factor, stencils = (tensor.detach().cpu().double() for tensor in (c0, factor, stencils))
    if wave_speed is not None:
        speeds = long_wave_limit(stencils, len(dx)) @ c0.new_tensor(dx).square() / len(dx)
        c0, factor = _impose(c0, factor, speeds, positive("wave_speed", wave_speed) ** 2)
    matrices = stencils if stencils.ndim > len(dx) + 1 else stencils[:, None, None]
    c = _stabilize(c0, factor, matrices) if stable else c0
    if c is None:
        speed = "" if wave_speed is None else f" with wave_speed={wave_speed:g}"
        raise ValueError(
            f"stable=True cannot be met: among the kernels that the data identifies{speed}, none "
            "has ω² > 0 at every wavenumber. Use data with more wavelengths, a shorter horizon "
            'or regularizer="L2", or pass stable=False.'
        )
    if torch.tensordot(c, stencils, 1).norm() < 1e-6 * torch.tensordot(c0, stencils, 1).norm():
        warn(
            "The best stable kernel is zero: the data describes a medium in which waves grow. "
            "Check the sign of f, which is L[u] = u_tt − g."
        )
    return c.to(device)


def symmetrize(c0: Tensor, factor: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """Restrict c0 and F to symmetric matrices of `kernels` (n, channels, channels, any).

    The stable matrix kernels are not a convex set. The symmetric ones, which conserve energy, are.
    """
    rows = (kernels - kernels.transpose(1, 2)).flatten(1).T
    left, values, right = torch.linalg.svd(rows @ factor)
    rank = int((values > 1e-14 * values[0]).sum())
    shift = right[:rank].T @ (left[:, :rank].T @ (rows @ c0) / values[:rank])
    return c0 - factor @ shift, factor @ right[rank:].T


def _impose(c0: Tensor, factor: Tensor, row: Tensor, value: float) -> tuple[Tensor, Tensor]:
    """Return c0 and F of the same problem restricted to row · c = value."""
    normal = row @ factor
    if normal.norm() <= 1e-13 * (row.abs() @ factor.abs()).norm():
        raise ValueError(
            f"wave_speed={math.sqrt(value):g} cannot be met: no kernel that the data identifies "
            "affects long waves. Use a longer horizon or richer data, or leave wave_speed out."
        )
    normal, distance = normal / normal.norm(), (value - row @ c0) / normal.norm()
    shift = factor @ normal
    # The complete QR gives an exact basis of the plane; a projector would leave a noisy direction.
    plane = torch.linalg.qr(normal[:, None], mode="complete").Q[:, 1:]
    return c0 + distance * shift, factor @ plane


def _stabilize(c0: Tensor, factor: Tensor, stencils: Tensor) -> Tensor | None:
    """Cut planes at the minima of ω² until none is negative, also in a much finer search."""

    def zone(c: Tensor, fineness: int = 1) -> Zone:
        stencil = torch.tensordot(c, stencils, 1)
        return Zone((stencil + stencil.transpose(0, 1)) / 2, fineness=fineness)

    envelope = zone(c0).envelope
    c, cuts = c0, c0.new_empty(0, len(c0))
    # Cuts alone approach ω² = 0 from below for ever. A tiny, growing margin ends that.
    for margin in _MARGINS:
        phase, _ = zone(c).weakest(below=0)
        if not len(phase):
            phase, _ = zone(c, _VERIFY_FINENESS).weakest(below=0)
        if not len(phase):
            return c
        symbols = (omega_squared(stencils, phase) / envelope(phase)).movedim(-1, 1)
        modes = torch.linalg.eigh(torch.tensordot(c, symbols, 1)).eigenvectors
        cuts = torch.cat(
            [cuts, torch.einsum("kam,nkab,kbm->kmn", modes, symbols, modes).flatten(0, 1)]
        )
        y = _least_distance(cuts @ factor, margin - cuts @ c0)
        if y is None:
            break
        c = c0 + factor @ y
    return None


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
    multipliers, residual = nnls(system, target, maxiter=30 * max(system.shape))
    if residual < 1e-12:
        return None
    # Their formula for y loses digits when y is long; solving the binding rows does not.
    binding = torch.from_numpy(multipliers > 0)
    return torch.linalg.lstsq(rows[binding], bounds[binding, None], driver="gelsd").solution[:, 0]
