"""The best kernel among those that are stable, or that have a given long-wave speed.

The penalized loss is const + |y|² for coefficients c = c0 + F y, and ω² is linear in c. So each
constraint cuts a half-space of y, and the answer is the point of their intersection nearest to 0.
"""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk._checks import positive
from torchnlk._errors import warn
from torchnlk.operator.symbol import Symbol, long_wave_limit
from torchnlk.operator.zone import Zone

# From coefficients (n,) to rows (cuts, n): ω² of each growing mode, over the size of its terms.
Cuts = Callable[[Tensor], Tensor]

_MARGINS = np.geomspace(1e-12, 1e-3, 60).tolist()  # on ω² relative to its terms, round by round
_VERIFY_FINENESS = 32
_VANISHED = 1e-6  # of the free fit: all that the margin leaves of a kernel of the wrong sign
_EIGENVALUE_ROUND_OFF = 1e-13
# A mode that no kernel stiffens, like shear between nearest neighbours, cannot keep a margin.
_FLOPPY = 1e-3


def constrain(
    c0: Tensor,
    factor: Tensor,
    symbols: Symbol | Tensor,
    dx: tuple[float, ...],
    *,
    stable: bool,
    wave_speed: float | None = None,
) -> Tensor:
    """Return the coefficients (n,) that minimize the penalized loss under constraints on a grid.

    Args:
        c0: (n,) the unconstrained minimizer.
        factor: (n, rank) F, such that the loss at c0 + F y exceeds its minimum by |y|².
        symbols: that of each coefficient, with parts (n, channels, channels, *orthant). For one
            channel, even stencils (n, *orthant) will do.
        dx: The spacing of each axis.
        stable: Require the symbol's real symmetric part to have no negative eigenvalue.
        wave_speed: Require ω / k → wave_speed as k → 0 (its square, averaged over the axes), for
            one channel or for the longitudinal waves of a vector field.
    """
    device, ndim = c0.device, len(dx)
    if isinstance(symbols, Tensor):
        symbols = Symbol(symbols if symbols.ndim > ndim + 1 else symbols[:, None, None], ndim)
    c0, factor = c0.detach().cpu().double(), factor.detach().cpu().double()
    symbols = symbols.map(lambda part: part.detach().cpu().double())
    if wave_speed is not None:
        limits = long_wave_limit(symbols.even, ndim).expand(-1, ndim, ndim, ndim)
        speeds = torch.einsum("naaa,a->n", limits, c0.new_tensor(dx).square()) / ndim
        c0, factor = impose_speed(c0, factor, speeds, wave_speed)
    if not stable:
        return c0.to(device)
    symbols = symbols.symmetric_part()
    cuts = _plane_wave_cuts(symbols, c0)
    return stabilize(c0, factor, cuts, symbols.even.flatten(1), wave_speed).to(device)


def stabilize(
    c0: Tensor, factor: Tensor, cuts: Cuts, weights: Tensor, wave_speed: float | None = None
) -> Tensor:
    """Add `cuts` until there are no more. `weights` (n, any) tell how large an operator is."""
    c, rows = c0, c0.new_empty(0, len(c0))
    # Cuts alone approach ω² = 0 from below for ever. A tiny, growing margin ends that.
    for margin in _MARGINS:
        if not len(new := cuts(c)):
            if (c @ weights).norm() < _VANISHED * (c0 @ weights).norm():
                warn(
                    "The best stable kernel is zero: the data describes a medium in which modes "
                    "grow. Check the sign of f, which is L[u] = u_tt − g, or u_t − g."
                )
            return c
        rows = torch.cat([rows, new])
        y = _least_distance(rows @ factor, margin - rows @ c0)
        if y is None:
            break
        c = c0 + factor @ y
    speed = "" if wave_speed is None else f" with wave_speed={wave_speed:g}"
    raise ValueError(
        f"stable=True cannot be met: among the kernels that the data identifies{speed}, none "
        "is free of growing modes. Use data with more wavelengths, a shorter horizon "
        'or regularizer="L2", or pass stable=False.'
    )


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


def _plane_wave_cuts(symbols: Symbol, c0: Tensor) -> Cuts:
    """Cut at the negative minima of ω², and where there are none look again, far more finely."""

    def zone(c: Tensor, fineness: int = 1) -> Zone:
        symbol = symbols.map(lambda part: torch.tensordot(c, part, 1))
        return Zone(symbol.symmetric_part(), fineness=fineness)

    envelope = zone(c0).envelope
    images = symbols.map(lambda part: part[:, None]).with_reflections()
    below = 0 if symbols.even.shape[1] == 1 else -_EIGENVALUE_ROUND_OFF

    def cuts(c: Tensor) -> Tensor:
        phase, _ = zone(c).weakest(below)
        if not len(phase):
            phase, _ = zone(c, _VERIFY_FINENESS).weakest(below)
        if not len(phase):
            return c.new_empty(0, len(c))
        matrices = (images.at(phase) / envelope(phase)).movedim(-1, 1).flatten(1, 2)
        values, modes = torch.linalg.eigh(torch.tensordot(c, matrices, 1))
        rows = torch.einsum("kam,nkab,kbm->kmn", modes, matrices, modes)
        sizes = rows.norm(dim=-1)
        return rows[(values < below) | (sizes >= _FLOPPY * sizes.amax(1, keepdim=True))]

    return cuts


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
