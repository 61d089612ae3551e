"""A least-squares problem, reduced to its normal equations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnlk._linalg import whitening

_COLLINEAR = 1e-12  # eigenvalues of the free unknowns' scaled block under this are round-off


@dataclass(frozen=True)
class Equations:
    """The loss Σ_columns (cᵀ A c − 2 cᵀ b) + total, of unknowns c (K, columns). They add.

    K runs over (slot, function of r), and then over the local terms.
    """

    normal: Tensor  # A: (K, K)
    right: Tensor  # b: (K, columns)
    total: float  # the loss of c = 0
    count: float  # observed values

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(
            self.normal + other.normal,
            self.right + other.right,
            self.total + other.total,
            self.count + other.count,
        )

    def scaled(self, factor: float) -> "Equations":
        """The loss times `factor`, from as many values."""
        return Equations(factor * self.normal, factor * self.right, factor * self.total, self.count)

    def loss(self, unknowns: Tensor) -> float:
        """The loss of unknowns (K, columns)."""
        fall = (unknowns * (2 * self.right - self.normal @ unknowns)).sum()
        return max(self.total - float(fall), 0.0)

    def projected(self, weights: Tensor, slots: int) -> "Equations":
        """The loss of kernels that are combinations `weights` (new, old) of the functions of r."""
        size, each = slots * weights.shape[1], weights.expand(slots, -1, -1)

        def rows(matrix: Tensor) -> Tensor:
            kernels = each.bmm(matrix[:size].unflatten(0, (slots, -1))).flatten(0, 1)
            return kernels if size == len(matrix) else torch.cat([kernels, matrix[size:]])

        return Equations(rows(rows(self.normal).T), rows(self.right), self.total, self.count)

    def without_last(self, free: int) -> "Equations":
        """The least loss over the last `free` unknowns, as a function of the others."""
        if not free:
            return self
        inverse, cross, own = self.inverse_of_last(free), self.normal[-free:, :-free], self.right
        return Equations(
            self.normal[:-free, :-free] - cross.T @ inverse @ cross,
            own[:-free] - cross.T @ inverse @ own[-free:],
            self.total - float((own[-free:] * (inverse @ own[-free:])).sum()),
            self.count - free,
        )

    def completed(self, unknowns: Tensor) -> Tensor:
        """Append to the first unknowns (K − free, columns) the best values of the others."""
        free = len(self.normal) - len(unknowns)
        if not free:
            return unknowns
        rest = self.right[-free:] - self.normal[-free:, :-free] @ unknowns
        return torch.cat([unknowns, self.inverse_of_last(free) @ rest])

    def inverse_of_last(self, free: int) -> Tensor:
        """The pseudo-inverse (free, free) of the last block of A, whatever its units."""
        frame = whitening(self.normal[-free:, -free:], _COLLINEAR)
        return frame @ frame.T
