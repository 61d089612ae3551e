"""Where a Gauss–Newton step leads, and how well the data knows that point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnlk._linalg import unit_scale
from torchnlk.solver.fields import Fields
from torchnlk.solver.kernel_space import KernelSpace, Norm, places
from torchnlk.solver.linearization import Linearization, restricted
from torchnlk.solver.misfit import Misfit, Residual
from torchnlk.solver.options import Options
from torchnlk.solver.posterior import Band, Solution
from torchnlk.solver.resolution import Resolution, shells
from torchnlk.solver.ridge import Regression
from torchnlk.solver.strength import DECISIVE, Choice, select

_FROM_DATA = 0.01  # a direction that owes less than this to the data moves no other unknown
_CANCELLED = 1e-14  # a loss below this share of that of φ = 0 is round-off
_CLEARLY = 4  # deviations of a correlation, from which it is no chance
_MOST_CORRELATED = 0.98  # which widens the band tenfold
_RESOLVED = 0.999  # the share of a change in a free number that the fit gives back


@dataclass(frozen=True, eq=False)
class Optimum:
    """The result of `gauss_newton`. The posterior is that of its last linearization.

    Attributes:
        choice: λ.
        amplitudes: the coefficients along the directions of the norm's ridge, (rank, 1).
        x: all unknowns. `values` has them by name.
    """

    misfit: Misfit
    fields: Fields
    spaces: Mapping[str, KernelSpace]
    options: Options
    linear: Linearization
    norm: Norm
    choice: Choice
    amplitudes: Tensor
    x: Tensor
    steps: int = 0
    converged: bool = False

    @property
    def values(self) -> dict[str, Tensor]:
        """The unknowns, like those of the start."""
        return self.misfit.unknowns.values(self.x)

    @property
    def strength(self) -> float:
        """λ."""
        return self.choice.strength

    @cached_property
    def residual(self) -> Residual:
        """What the model itself leaves of the data."""
        return self.misfit.residual(self.x)

    @cached_property
    def step(self) -> Tensor:
        """The δ from the point of linearization to the tangent's optimum."""
        return self.linear.step_to((self.norm.ridge.directions @ self.amplitudes)[:, 0])

    @cached_property
    def variance(self) -> float:
        """That of the noise in one observed value, on the scale of the loss."""
        equations, ridge = self.norm.equations, self.norm.ridge
        loss = max(equations.loss(ridge.directions @ self.amplitudes), _CANCELLED * equations.total)
        return loss / self._spare

    @property
    def noise(self) -> float:
        """The deviation of the noise, in the units of the data."""
        return math.sqrt(self.variance * self.residual.count / self.residual.weight)

    @property
    def correlation(self) -> float:
        """That of neighbouring residuals, or 0 if white noise could have as much by chance."""
        found, chance = self.residual.correlation, _CLEARLY / math.sqrt(self.residual.count)
        return found if found > chance else 0.0

    @cached_property
    def frame(self) -> Tensor:
        """F (δ, any), where F Fᵀ is the inverse of the penalized loss's Hessian.

        Its first columns move the kernels, and the others with them. The rest move those alone.
        """
        linear, ridge = self.linear, self.norm.ridge
        together = linear.following @ ridge.directions * ridge.spread(self.strength)
        units = unit_scale(linear.inverse.diagonal())
        values, vectors = torch.linalg.eigh(units[:, None] * linear.inverse * units)
        alone = linear.inverse.diagonal().sqrt()[:, None] * vectors * values.clamp(min=0).sqrt()
        return torch.cat([together, pad(alone, (0, 0, linear.kernels, 0))], 1)

    @property
    def seen_directions(self) -> Tensor:
        """Steps (any, explicit unknowns) of one deviation, which span what the data sees."""
        explicit = self.misfit.unknowns.explicit
        frame, normal = self._explicit_frame[:explicit], self.linear.data.normal
        effects, rotation = torch.linalg.eigh(frame.T @ normal[:explicit, :explicit] @ frame)
        return (frame @ rotation).T[effects >= min(_FROM_DATA, effects[-1])] * math.sqrt(
            self.variance
        )

    def std(self, name: str) -> Tensor:
        """The deviation of each entry of an unknown; infinite if the data does not determine it."""
        unknowns, linear = self.misfit.unknowns, self.linear
        errors, rank = self.frame.T @ linear.tangents, len(self.amplitudes)
        alone = errors[rank:]
        if name in unknowns.fields and not self.fields.dense:  # the span holds little of a field
            alone = self._draws
        errors = torch.cat([errors[:rank] * self._kernel_deviation, alone * self._deviation])
        deviation = unknowns.unpacked(name, errors).norm(dim=0)
        if name not in unknowns.numbers:
            return deviation
        others = linear.equations.normal[linear.kernels :, linear.kernels :]
        resolved = pad((linear.inverse * others).sum(1), (linear.kernels, 0))
        return deviation.where(unknowns.unpacked(name, resolved) > _RESOLVED, math.inf)

    def held_out(self) -> tuple[float | None, tuple[float, ...]]:
        """The relative residual of all folds and of each, when the others predict it.

        The fields are not hidden from a fold: they only follow the other unknowns.
        """
        folds, frame, step = self.linear.folds, self._explicit_frame, self.step[:, None]
        if len(folds) < 2:
            return None, ()
        losses = []
        for fold in (restricted(folds[key], step, frame) for key in sorted(folds)):
            rest = (1 + 1e-10) * torch.eye(len(fold.normal), dtype=step.dtype) - fold.normal
            losses.append(fold.loss(-torch.linalg.solve(rest, fold.right)))
        # Unconverged, the model leaves more than its tangent does.
        total = sum(losses) + max(self.residual.loss - self.linear.data.loss(step), 0)
        shares = (folds[key].count / self.residual.count for key in sorted(folds))
        by_fold = (loss / share for loss, share in zip(losses, shares, strict=True))
        signal = self.residual.signal
        return math.sqrt(total / signal), tuple(math.sqrt(loss / signal) for loss in by_fold)

    @property
    def explained(self) -> bool:
        """Whether the kernels explain more of the data than they would of noise."""
        return select(self.norm.ridge, "evidence").score < -DECISIVE

    def solution(self, name: str, row: int = 0) -> Solution:
        """One row of these coefficients, with its band. A layout of one column has just one."""
        space, index = self.spaces[name], list(self.spaces).index(name)
        layout, basis, nodes = space.layout, space.basis, space.nodes
        group = row // layout.columns
        first = places(self.norm.spaces)[index].start + row * layout.slots * basis.size
        own = slice(first, first + layout.slots * basis.size)
        alone = own.stop - own.start == self.linear.kernels
        equations = self.norm.equations if alone else self.norm.marginal(own, self.strength)
        regression = Regression.of(equations, space.metric[group], layout)
        kernels = self.x[own].view(1, layout.slots, basis.size).clone()
        errors = self.frame[own, : len(self.amplitudes)] * self._kernel_deviation
        if (wider := self.norm.alternatives[index]) is not None:  # a mixture of two posteriors
            further = wider.factor.unflatten(0, (space.rows, -1))[row]
            errors = torch.cat([(1 - wider.chance) ** 0.5 * errors, wider.chance**0.5 * further], 1)
        adapted = self.options.adapted
        return Solution(
            basis=basis,
            layout=layout if layout.columns == 1 else replace(layout, outputs=1),
            coefficients=kernels,
            eigenvectors=regression.spectrum.vectors,
            normal=regression.normal,
            right=regression.right,
            metric=regression.metric,
            posterior=errors,
            variance=self._kernel_deviation**2,
            total=regression.total,
            exploration=space.rho[group],
            directions=self.norm.ridge.directions if adapted and alone else None,
            amplitudes=self.amplitudes if adapted and alone else None,
            band=Band(adapted, self.explained, None, Resolution.of(nodes, layout, basis, kernels)),
            shells=shells(nodes, layout),
        )

    @cached_property
    def _spare(self) -> float:
        """The number of observed values, less the effective number of parameters."""
        ridge, strength = self.norm.ridge, max(self.strength, np.finfo(float).tiny)
        return max(ridge.count - float(ridge.freedom(np.array([strength]))[0]), 1)

    @property
    def _deviation(self) -> float:
        """That of the white noise which would move smooth functions as far as the residual's."""
        correlation = min(self.correlation, _MOST_CORRELATED)
        return math.sqrt(self.variance * (1 + correlation) / (1 - correlation))

    @property
    def _kernel_deviation(self) -> float:
        """The same, or more if the norm's guard has allowed for an error in the model."""
        return max(self._deviation, math.sqrt(self.norm.ridge.floor / self._spare))

    @cached_property
    def _explicit_frame(self) -> Tensor:
        """The part of the `frame` that moves explicit unknowns."""
        moved = self.frame[: self.misfit.unknowns.explicit]
        balanced = unit_scale(moved.square().sum(1))[:, None] * moved
        return self.frame @ torch.linalg.svd(balanced, full_matrices=False).Vh.T

    @cached_property
    def _draws(self) -> Tensor:
        return pad(self.fields.draws(self.x), (self.misfit.unknowns.explicit, 0))
