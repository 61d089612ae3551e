"""Families of functions on [0, horizon] in which a kernel is expanded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from torchnlk import _checks
from torchnlk._arrays import real_tensor
from torchnlk._limits import MAX_BASIS, refuse_above
from torchnlk.kernel.interpolation import gauss, sparse_rows

BASES = ("bspline", "bernstein", "cosine")

# The layer evaluates a basis on tensors, on any device and differentiably. Stencils are built from
# NumPy arrays, which tracing does not intercept. The formulas below serve both.
Array = Any


@dataclass(frozen=True)
class Basis:
    """`size` functions φ_j on [0, horizon]. Only B-splines use `degree` and `grading`.

    Spline knots are horizon · t^grading for evenly spaced t, repeated at both ends.
    """

    kind: str
    horizon: float
    size: int
    degree: int = 2
    grading: float = 1.0

    @classmethod
    def checked(cls, kind: Any, horizon: Any, size: Any, degree: Any, grading: Any = 1) -> "Basis":
        """Build a basis from a user's arguments."""
        kind = _checks.choice("basis", kind, BASES)
        degree = _checks.integer("degree", degree, 0, 3)
        size = _checks.integer("num_basis", size, 1)
        refuse_above(MAX_BASIS, size, "basis functions", 32.0 * size**2, "Lower num_basis.")
        if kind == "bspline" and size <= degree:
            raise ValueError(
                f"num_basis={size} is too few for B-splines of degree {degree}. "
                f"Use at least {degree + 1}, or a lower degree."
            )
        horizon = _checks.positive("horizon", horizon)
        return cls(kind, horizon, size, degree, _checks.positive("grading", grading))

    @property
    def breakpoints(self) -> np.ndarray:
        """Radii from 0 to the horizon, between which each function is (nearly) a low polynomial."""
        if self.kind == "bspline":
            return self.horizon * np.linspace(0, 1, self.size - self.degree + 1) ** self.grading
        return np.linspace(0, self.horizon, 2 * self.size + 1)

    @property
    def positions(self) -> np.ndarray:
        """(size,) Greville's points of the splines, over the horizon: there c_j is close to φ."""
        knots = self._knots
        inner, width = (knots[1:-1], self.degree) if self.degree else (knots, 2)
        return np.convolve(inner, np.ones(width) / width, "valid")

    @property
    def constant(self) -> np.ndarray:
        """The coefficients (size,) of φ = 1."""
        return np.eye(1, self.size)[0] if self.kind == "cosine" else np.ones(self.size)

    def evaluate(self, coefficients: Array, r: Array) -> Array:
        """Sum the expansion: coefficients (..., size) and radii r give (..., *r.shape)."""
        index, values = self._nonzero(r.reshape(-1))
        total = (coefficients[..., index] * values).sum(-1)
        return total.reshape((*coefficients.shape[:-1], *r.shape))

    def radii(self, r: Any) -> Tensor:
        """A user's radii in float64. The horizon, rounded up to float32, still counts as inside."""
        r = real_tensor("r", r)
        on_edge = (r.abs() / self.horizon - 1).abs() <= 2 * torch.finfo(r.dtype).eps
        return torch.where(on_edge, r.double().clamp(-self.horizon, self.horizon), r.double())

    def project(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Least-squares coefficients (rows, size) of a function r (points,) -> (rows, points)."""
        r, dr = gauss(self.breakpoints, 6)
        design = np.sqrt(dr)[:, None] * self.dense(r)
        return np.linalg.lstsq(design, (function(r) * np.sqrt(dr)).T)[0].T

    def matrix(self, r: np.ndarray) -> sparse.csr_array:
        """The values φ_j(r_i) at radii (points,), as a sparse (points, size) matrix."""
        return sparse_rows(*self._nonzero(r), self.size)

    def dense(self, r: np.ndarray) -> np.ndarray:
        """The same as an array, which is far quicker to make for a few radii."""
        (index, values), matrix = self._nonzero(r), np.zeros((len(r), self.size))
        matrix[np.arange(len(r))[:, None], index] = values
        return matrix

    @property
    def _knots(self) -> np.ndarray:
        """The breakpoints over the horizon, with both ends repeated `degree` times."""
        ends = np.ones(self.degree)
        return np.concatenate([0 * ends, self.breakpoints / self.horizon, ends])

    def _nonzero(self, r: Array) -> tuple[Array, Array]:
        """Indices and values, both (points, k), of the functions that live at each radius."""
        xp: Any = torch if isinstance(r, Tensor) else np
        slack = max(1e-10, 2 * xp.finfo(r.dtype).eps)
        t = xp.where(r < 0, -r, r) / self.horizon
        outside = t > 1 + slack
        t = xp.where(t > 1, 1.0, t)
        if self.kind == "bspline":
            index, values = self._splines(xp, t, slack)
        else:
            order = xp.arange(self.size, device=t.device)
            index = xp.broadcast_to(order, (len(t), self.size))
            values = self._global(xp, t[:, None], order)
        return index, xp.where(outside[:, None], 0.0, values)

    def _global(self, xp: Any, t: Array, order: Array) -> Array:
        if self.kind == "cosine":
            return xp.cos(np.pi * t * order)
        # Roots of the factors keep the binomial coefficient of a high degree from overflowing.
        top, k = self.size - 1, np.arange(self.size)
        log_binomial = -np.log(self.size) - special.betaln(k + 1, top - k + 1)
        root, share = (
            xp.asarray(a, dtype=t.dtype, device=t.device)
            for a in (np.exp(log_binomial / max(top, 1)), k / max(top, 1))
        )
        return (root * t**share * (1 - t) ** (1 - share)) ** top

    def _splines(self, xp: Any, t: Array, slack: float) -> tuple[Array, Array]:
        """The Cox-de Boor recurrence, on the degree + 1 splines that cover each point."""
        knots = xp.asarray(self._knots, dtype=t.dtype, device=t.device)
        # Pieces are closed on the right, so that n constant pieces meet the radii dx, ..., n dx.
        inner = knots[self.degree + 1 : self.size]
        first = xp.searchsorted(inner, t * (1 - slack))
        span = first + self.degree
        values = [xp.ones_like(t)]
        for order in range(1, self.degree + 1):
            raised = [xp.zeros_like(t)]
            for j, value in enumerate(values):
                left, right = knots[span + j + 1 - order], knots[span + j + 1]
                rising = value * (t - left) / (right - left)
                raised[-1] = raised[-1] + value - rising
                raised.append(rising)
            values = raised
        return first[:, None] + xp.arange(self.degree + 1, device=t.device), xp.stack(values, -1)
