"""The penalized loss in coordinates where it is diagonal, so that every λ comes at no cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.rkhs.spectrum import Spectrum, eigenpairs, orthonormal_frame
from torchnlk.rkhs.statistics import Statistics, project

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
        return ((self.right**2).sum(1) / (self.gains + strengths[:, None]) ** 2).sum(1)


@dataclass(frozen=True)
class Regression:
    """The loss cᵀ A c − 2 cᵀ b + total for one basis. c runs over (channel, basis function)."""

    basis: Basis
    rule: Quadrature
    weights: Tensor  # (basis.size, shells)
    normal: Tensor  # A: (unknowns, unknowns)
    right: Tensor  # b: (unknowns, outputs)
    metric: Tensor  # B for one channel: (basis.size, basis.size)
    total: float
    count: float

    @classmethod
    def of(cls, sums: Statistics, rule: Quadrature, basis: Basis) -> "Regression":
        """Assemble the paper's triplet (A, b, B) from the statistics."""
        weights = torch.from_numpy(rule.weights(basis))
        scale = rule.cell_volume / float(sums.samples)
        outputs = sums.moment.shape[1]
        right = (weights @ sums.moment.reshape(-1, rule.num_shells, outputs)).flatten(0, 1)
        return cls(
            basis,
            rule,
            weights,
            scale * project(sums.gram[0], weights),
            scale * right,
            rule.gram(basis, sums.rho.numpy()),
            scale * float(sums.f_squared),
            outputs * float(sums.points),
        )

    @cached_property
    def table(self) -> Tensor:
        """Each basis function's stencil: (basis.size, m1 + 1, ..., md + 1)."""
        return torch.from_numpy(self.rule.stencils(self.weights.numpy()))

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenpairs of the SIDA-RKHS."""
        return eigenpairs(self.normal, orthonormal_frame(self.metric))

    def loss(self, coefficients: Tensor) -> float:
        """The loss of coefficients (unknowns, outputs)."""
        fall = (coefficients * (2 * self.right - self.normal @ coefficients)).sum()
        return max(self.total - float(fall), 0.0)

    def ridge(self, regularizer: str) -> Ridge:
        """The problem under one of the paper's three norms."""
        if regularizer == "l2":
            plain = eigenpairs(self.normal, torch.eye(self.basis.size, dtype=torch.float64))
            return self.diagonal(plain.vectors, plain.values)
        values, vectors = self.spectrum.values, self.spectrum.vectors
        if regularizer == "L2":
            return self.diagonal(vectors, values)
        return self.diagonal(vectors * values.sqrt(), values**2)

    def diagonal(self, directions: Tensor, gains: Tensor) -> Ridge:
        """The problem along directions D for which Dᵀ A D = diag(gains)."""
        right = directions.T @ self.right * (gains > 0)[:, None]
        return Ridge(directions, gains.numpy(), right.numpy(), self.total, self.count)
