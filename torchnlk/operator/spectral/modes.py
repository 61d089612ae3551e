"""The modes of a finite body: eigenvalues of −L / masses, with its edges and held points."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.grid import crop
from torchnlk.operator.spectral.krylov import ritz

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_DENSE_UNKNOWNS = 600
# Lanczos's iteration resolves about 2 / steps² of the highest ω². Large bodies get fewer steps,
# so that a verdict takes less than the fit did. A run or a constraint can afford more.
_STEPS = (60, 400)
_WORK = {False: 2**21, True: 2**25}  # steps times unknowns


@dataclass(frozen=True)
class Mode:
    """An eigenvalue of −L, in an equation of some order in time. A plane wave has a wave vector.

    `damping` is the coefficient of u_t at second order, so it is negative if it damps.
    """

    omega_squared: complex
    order: int = 2
    wavevector: tuple[float, ...] = ()
    damping: float = 0.0

    @property
    def rate(self) -> float:
        """The mode grows like exp(rate t)."""
        if self.order == 1:
            return -self.omega_squared.real
        return self.damping / 2 + cmath.sqrt(self.damping**2 / 4 - self.omega_squared).real

    def __str__(self) -> str:
        value = self.omega_squared if self.omega_squared.imag else self.omega_squared.real
        undamped = self.order == 2 and not self.damping
        text = f"ω² = {value:.3g}" if undamped else f"growth rate {self.rate:.3g}"
        if not self.wavevector:
            return text
        components = ", ".join(f"{k:.4g}" for k in self.wavevector)
        vector = f", wave vector ({components})" * ("," in components)
        return f"{text} at wavenumber k = {math.hypot(*self.wavevector):.4g}{vector}"


class Modes(NamedTuple):
    """Eigenvalues that include the extreme ones, by rising real part, and the first modes.

    Attributes:
        ceiling: no real part is above this, though the last value may be a little below.
        right, left: (count, samples, channels, *shape). Σ conj(left) · −L[right] is the value.
    """

    values: np.ndarray
    ceiling: float
    right: Tensor
    left: Tensor

    def growing(self, round_off: float, order: int) -> np.ndarray:
        """True at the values that grow by more than rounding explains."""
        scale = abs(self.values).max(initial=0)
        grows = self.values.real < -round_off * scale
        # Rounding splits a repeated eigenvalue by its square root.
        return grows | (order == 2) & (abs(self.values.imag) > round_off**0.5 * scale)


@torch.no_grad()
def modes(
    operator: "Operator",
    shape: Sequence[int],
    moving: Tensor | None = None,
    count: int = 0,
    thorough: bool = False,
) -> Modes | None:
    """All eigenvalues of a small body, those at the ends for a large symmetric one, else None.

    Args:
        operator: linear, on the CPU and in float64. A material in each sample makes as many bodies.
        moving: (*shape), False where u is held at 0, as the rim of "valid" is.
        count: of the modes to return.
        thorough: take the same steps and then more, if the body is large.
    """
    geometry, apply = operator.geometry, operator.bind(shape)
    samples = 1 if operator.material is None else len(operator.material)
    whole = (samples, operator.channels, *shape)
    rim, free = operator.rim, torch.zeros(whole, dtype=torch.bool)
    crop(free, rim).fill_(True)
    free = free if moving is None else free & moving.cpu()
    into, out_of = (mask.flatten().nonzero()[:, 0] for mask in (free, crop(free, rim)))
    # In these coordinates the matrix is symmetric if L conserves energy.
    masses = np.broadcast_to(geometry.inertia, shape)
    roots = np.sqrt(geometry.weights(shape) * masses)
    to_u, from_force = (torch.tensor(a).expand(whole)[free] for a in (1 / roots, roots / masses))

    def fields(rows: Tensor) -> Tensor:
        return rows.new_zeros(len(rows), free.numel()).index_copy_(1, into, rows).view(-1, *whole)

    def times(rows: np.ndarray) -> np.ndarray:
        u = fields(torch.from_numpy(rows).view(-1, len(into)) * to_u).flatten(0, 1)
        force = apply(u).reshape(len(u) // samples, -1).index_select(1, out_of)
        return (-force * from_force).numpy().reshape(rows.shape)

    size, symmetric, error = len(into), operator.symmetric, 0.0
    if not size:
        values, right, left = np.zeros(1), np.empty((0, 0)), np.empty((0, 0))
    elif size <= _DENSE_UNKNOWNS and samples == 1:
        values, right, left = _dense(times(np.eye(size)).T, symmetric, count)
    elif symmetric:
        steps = int(np.clip(_WORK[thorough] / size, *_STEPS))
        values, errors, right = ritz(times, size, steps, True, count)
        left, error = right, errors[-1]
    else:
        return None
    shapes = fields(torch.from_numpy(right) * to_u), fields(torch.from_numpy(left) * from_force)
    return Modes(values, float(values[-1].real + error), shapes[0], crop(shapes[1], rim))


def _dense(matrix: np.ndarray, symmetric: bool, count: int) -> tuple[np.ndarray, ...]:
    """The eigenvalues, and the first right and left vectors as rows."""
    if not count:
        values = np.linalg.eigvalsh(matrix) if symmetric else np.sort(np.linalg.eigvals(matrix))
        return values, matrix[:0], matrix[:0]
    values, right = np.linalg.eigh(matrix) if symmetric else np.linalg.eig(matrix)
    order, left = values.argsort(), right.T if symmetric else np.linalg.pinv(right).conj()
    return values[order], right.T[order[:count]], left[order[:count]]
