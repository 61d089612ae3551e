"""The penalized loss in coordinates where it is diagonal, so that every λ comes at no cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.eigenpairs import Eigenpairs, eigenpairs, orthonormal_frames
from torchnlk.assembly.equations import Equations
from torchnlk.kernel.layout import Layout

REGULARIZERS = ("rkhs", "l2", "L2")

_CANCELLED = 1e-14  # a loss below this share of ‖f‖² is round-off


@dataclass(frozen=True)
class Ridge:
    """Minimize total + Σ (gains z² − 2 right z) + λ ‖z‖², for coefficients c = directions z."""

    directions: Tensor  # (unknowns, rank)
    gains: np.ndarray  # (rank,), Λ² for the SIDA-RKHS; 0 where the data says nothing
    right: np.ndarray  # (rank, outputs)
    total: float  # the loss of φ = 0
    count: float  # observed values

    @cached_property
    def explained(self) -> np.ndarray:
        """The fall in the loss that each direction can bring, (rank,)."""
        return (self.right**2).sum(1) / np.where(self.gains > 0, self.gains, np.inf)

    @cached_property
    def floor(self) -> float:
        """The least loss, kept positive where it cancels."""
        return max(self.total - self.explained.sum(), _CANCELLED * self.total)

    def amplitudes(self, strength: float) -> Tensor:
        """The minimizer z, (rank, outputs)."""
        return torch.from_numpy(self.right) * self.spread(strength)[:, None] ** 2

    def spread(self, strength: float) -> Tensor:
        """The step in each z that raises the penalized loss by 1, (rank,)."""
        curvature = torch.from_numpy(self.gains + strength)
        return torch.where(curvature > 0, curvature.rsqrt(), 0.0)

    def damping(self, strengths: np.ndarray) -> np.ndarray:
        """The share of each direction that the penalty removes, (strengths, rank)."""
        return strengths[:, None] / (self.gains + strengths[:, None])

    def freedom(self, strengths: np.ndarray) -> np.ndarray:
        """The effective number of parameters at each strength."""
        return self.right.shape[1] * (1 - self.damping(strengths)).sum(1)

    def loss(self, strengths: np.ndarray) -> np.ndarray:
        """The loss of the minimizer at each strength, without the penalty."""
        return self.floor + (self.damping(strengths) ** 2 * self.explained).sum(1)

    def norm(self, strengths: np.ndarray) -> np.ndarray:
        """The squared norm of the minimizer at each strength."""
        return ((np.linalg.norm(self.right, axis=1) / (self.gains + strengths[:, None])) ** 2).sum(
            1
        )


@dataclass(frozen=True)
class Regression(Equations):
    """The paper's triplet (A, b, B) for one basis, with c over (slot, basis function).

    Attributes:
        metric: B of each exploration measure, (measures, n, n).
        measure_of, family_of: (slots,). Kernels of one family are alike, and share a prior.
        leader_of: (slots,) see `Layout.leader_of`.
    """

    metric: Tensor
    measure_of: np.ndarray
    family_of: np.ndarray
    leader_of: np.ndarray | None = None

    @classmethod
    def of(cls, equations: Equations, metric: Tensor, layout: Layout) -> "Regression":
        """For the slots of a layout."""
        own = equations.normal, equations.right, equations.total, equations.count
        return cls(*own, metric, layout.measure_of, layout.family_of, layout.leader_of)

    @property
    def size(self) -> int:
        """n, the number of basis functions."""
        return self.metric.shape[-1]

    @cached_property
    def spectrum(self) -> Eigenpairs:
        """The eigenpairs of the SIDA-RKHS."""
        return eigenpairs(self.normal, orthonormal_frames(self.metric, self.measure_of))

    def norm(self, coefficients: Tensor) -> float:
        """The norm in L²(ρ) of coefficients (unknowns, any), taken over all columns."""
        kernels = coefficients.unflatten(0, (-1, self.size))
        return float((kernels * (self.metric[self.measure_of] @ kernels)).sum().sqrt())

    def ridge(self, regularizer: str) -> Ridge:
        """The problem under one of the paper's three norms."""
        if regularizer == "l2":
            plain = eigenpairs(self.normal, torch.eye(len(self.normal), dtype=torch.float64))
            return self.diagonal(plain.vectors, plain.values)
        values, vectors = self.spectrum.values, self.spectrum.vectors
        if regularizer == "L2":
            return self.diagonal(vectors, values)
        return self.diagonal(vectors * values.sqrt(), values**2)

    def diagonal(self, directions: Tensor, gains: Tensor) -> Ridge:
        """The problem along directions D for which Dᵀ A D = diag(gains)."""
        right = directions.T @ self.right * (gains > 0)[:, None]
        return Ridge(directions, gains.numpy(), right.numpy(), self.total, self.count)
