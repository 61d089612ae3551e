"""A model to first order around one point: the paper's (A, b), with other unknowns eliminated."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor

from torchnlk.assembly.equations import Equations
from torchnlk.solver.fields import Fields
from torchnlk.solver.misfit import Misfit

_UNSEEN_SIZE = 1e-7  # of what a kernel's size does to the loss, left once the others respond


@dataclass(frozen=True)
class Linearization:
    """The loss at x + tangentsᵀ δ. δ runs over the kernels' coefficients, then the others.

    Attributes:
        folds: the data's part of it.
        equations: their sum, with the fields' priors.
        kernels, numbers: how many of δ are coefficients, and free numbers.
        places: of each tensor among the unknowns.
        unsized: the kernels, by their index, whose size another parameter can make up for.
    """

    x: Tensor
    tangents: Tensor
    folds: dict[int, Equations]
    equations: Equations
    kernels: int
    numbers: int
    places: tuple[slice, ...]
    unsized: tuple[int, ...] = ()

    @classmethod
    def at(cls, x: Tensor, misfit: Misfit, fields: Fields) -> "Linearization":
        """Differentiate along every explicit unknown, and along the span of the fields."""
        tangents, unknowns = fields.tangents(), misfit.unknowns
        folds, first = misfit.linearized(x, tangents), unknowns.explicit
        data, offset = reduce(add, folds.values()), fields.offset(x)
        normal, right, weighted = (
            data.normal.clone(),
            data.right.clone(),
            fields.span * fields.precision,
        )
        normal[first:, first:] += weighted @ fields.span.T
        right[first:, 0] -= weighted @ offset
        total = data.total + float(fields.precision @ offset.square())
        equations = Equations(normal, right, total, data.count)
        counts = unknowns.kernels, first - unknowns.kernels
        return cls(x, tangents, folds, equations, *counts, tuple(unknowns.places.values()))

    @cached_property
    def data(self) -> Equations:
        """The sum of the folds."""
        return reduce(add, self.folds.values())

    @cached_property
    def inverse(self) -> Tensor:
        """That of the others' block of the Hessian."""
        others = len(self.tangents) - self.kernels
        return self.equations.inverse_of_last(others) if others else self.x.new_zeros(0, 0)

    @cached_property
    def following(self) -> Tensor:
        """(δ, kernels): a change in the coefficients, with the others' best response to it."""
        response = -self.inverse @ self.equations.normal[self.kernels :, : self.kernels]
        return torch.cat([torch.eye(self.kernels, dtype=response.dtype), response])

    def step_to(self, coefficients: Tensor) -> Tensor:
        """The δ that leads to these coefficients (kernels,), and to the best others for them."""
        step = self.following @ (coefficients - self.x[: self.kernels])
        step[self.kernels :] += self.inverse @ self.equations.right[self.kernels :, 0]
        return step

    def gain(self, step: Tensor) -> float:
        """The squared length of a δ, in its effect on the loss."""
        return float(step @ self.equations.normal @ step)

    @cached_property
    def for_kernels(self) -> Equations:
        """The least loss as a function of the coefficients themselves."""
        origin = self.step_to(self.x.new_zeros(self.kernels))[:, None]
        reduced = restricted(self.equations, origin, self.following)
        return replace(reduced, count=reduced.count - self.numbers)

    def damped(self, share: float) -> "Linearization":
        """Levenberg's damping of the others: a share of the mean curvature of each one's tensor."""
        normal, first = self.equations.normal.clone(), self.kernels
        others = self.tangents[first:]
        curvature = others.square().T @ self.data.normal.diagonal()[first:]
        for place in self.places:
            curvature[place] = curvature[place].sum() / others[:, place].square().sum().clamp(min=1)
        normal[first:, first:] += share * (others * curvature) @ others.T
        return replace(self, equations=replace(self.equations, normal=normal))

    def with_sizes_fixed(self, kernels: list[slice]) -> "Linearization":
        """Where a factor could pass between a kernel and the others, leave it in the kernel.

        Otherwise the penalty would shrink the kernel without end, and the factor would grow.
        """
        normal, unsized, first = self.equations.normal, [], self.kernels
        for index, own in enumerate(kernels):
            size, scaling = self.x[own], self.following[:, own] @ self.x[own]
            alone = size @ self.data.normal[own, own] @ size
            if scaling @ self.data.normal @ scaling < _UNSEEN_SIZE * alone:
                hold = torch.zeros_like(scaling)
                hold[first:] = scaling[first:] * (normal.diagonal()[first:] if self.numbers else 1)
                normal = normal + alone * torch.outer(hold, hold) / (hold @ scaling) ** 2
                unsized.append(index)
        if not unsized:
            return self
        equations = replace(self.equations, normal=normal)
        return replace(self, equations=equations, unsized=tuple(unsized))


def restricted(equations: Equations, origin: Tensor, directions: Tensor) -> Equations:
    """The loss at origin (unknowns, 1) + directions @ y, as a function of y."""
    normal = directions.T @ equations.normal @ directions
    right = directions.T @ (equations.right - equations.normal @ origin)
    return Equations((normal + normal.T) / 2, right, equations.loss(origin), equations.count)
