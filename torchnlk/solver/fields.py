"""Unknown fields beside the kernels, such as initial states: their priors, and how they move.

A step needs to know only how the fields respond to the residual and to each direction of the
kernels that the data sees. Past a thousand unknowns, conjugate gradients find those few responses.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchnlk.solver.misfit import Misfit

_DENSE = 1024  # unknowns, up to which the whole Jacobian is cheaper than conjugate gradients
_FIRST_WEIGHT = 0.1  # of the prior beside the data, at the median wavenumber
_STEADY = 1.25  # a weight that the evidence would change by less is kept, which lets the steps end
_BANDS = 6  # of wavenumbers, in each of which the preconditioner measures the data's curvature
_ITERATIONS = 30  # of one solve. The next step starts from its result
_KEPT = 2**24  # values of earlier search directions
_TOLERANCE = 0.01  # on the fall in χ² that an iteration brings, for each right-hand side
_PROBE = 0.1  # scales a probe, so that the tolerance is one effective parameter
_DRAWS = 32  # from the posterior, which give a field's deviations to 12%


class Fields:
    """Vectors here run over the fields' unknowns alone. The prior adds Σ precision (θ − centre)².

    Attributes:
        span: (directions, unknowns), orthonormal rows along which the present step may move.
    """

    def __init__(self, misfit: Misfit, x: Tensor) -> None:
        self._misfit, unknowns = misfit, misfit.unknowns
        self._first, names, nothing = unknowns.explicit, unknowns.fields, x[:0]
        self.centre = torch.cat([nothing, *map(unknowns.centre, names)])
        self._roughness = torch.cat([nothing, *map(unknowns.roughness, names)])
        self._masks = x.new_zeros(len(names), len(x))
        for mask, name in zip(self._masks, names, strict=True):
            mask[unknowns.places[name]] = 1
        self._masks = self._masks[:, self._first :]
        self._constant = torch.cat([nothing, *(unknowns.packed(n, x.new_ones(())) for n in names)])
        coin = torch.randint(2, self.centre.shape, generator=torch.Generator().manual_seed(0))
        self._signs = 2.0 * coin.double() - 1
        self.dense = len(self.centre) <= _DENSE
        if misfit.derivatives.by_differences and not self.dense:
            raise ValueError(
                f"torch cannot differentiate the model in forward mode or twice in reverse, and "
                f"{len(self.centre):,} unknowns are too many for finite differences. Use odeint in "
                "place of odeint_adjoint, and no checkpointing, or fit fewer parameters."
            )
        self.span = torch.eye(len(self.centre) * self.dense, len(self.centre), dtype=x.dtype)
        self.precision = self._roughness.clone()
        if names:
            curvature = self._curvature(x)
            for mask in self._masks.bool():
                middle = self._roughness[mask].median()
                self.precision[mask] *= _FIRST_WEIGHT * (curvature[mask].mean() or 1.0) / middle

    def tangents(self) -> Tensor:
        """The directions of a step among all unknowns: each explicit one, then the `span`."""
        return torch.block_diag(torch.eye(self._first, dtype=self.span.dtype), self.span)

    def offset(self, x: Tensor) -> Tensor:
        """How far the fields are from the prior's centre."""
        return x[self._first :] - self.centre

    def respond(self, x: Tensor, spread: Tensor, deviation: float) -> None:
        """Find the span for a step from x.

        Args:
            spread: (directions, explicit), each of which raises χ² by about 1.
            deviation: of the noise, on the scale of the loss.
        """
        padded = torch.nn.functional.pad(spread / deviation, (0, len(self.centre)))
        descent = self._misfit.descent(x)[self._first :] - self.precision * self.offset(x)
        diagonal, gram = self._curvature(x) + self.precision, self._misfit.gram(x)
        sides = [gram(padded)[:, self._first :], descent[None] / deviation, _PROBE * self._probes]
        responses = conjugate_gradients(
            partial(self._times, gram), torch.cat(sides), diagonal, self.span
        )
        # A field that only scales a kernel must be able to show that exactly.
        scalings = torch.cat([self._masks * self._constant, self._masks * x[self._first :]])
        self.span = _orthonormal(torch.cat([scalings, responses]))

    def adapt(self, x: Tensor, inverse: Tensor, variance: float) -> bool:
        """Give each field's weight MacKay's update, and tell if any has changed.

        `inverse` is that of the Hessian in the span.
        """
        if self.dense:
            from_prior = self._masks @ (inverse.diagonal() * self.precision)
        else:
            probes = self._probes @ self.span.T
            from_prior = ((probes @ inverse) * probes).sum(1)
        freedom = (self._masks.sum(1) - from_prior).clamp(min=1)
        penalty = self._masks @ (self.precision * self.offset(x).square())
        factors = (freedom * variance / penalty).nan_to_num(1.0, 1.0).clamp(1e-4, 1e2)
        # A weight that leaves the field no freedom has nowhere further to go.
        moving = (factors < 1 / _STEADY) | ((factors > _STEADY) & (freedom > 1))
        self.precision = self.precision * (factors.where(moving, 1.0) @ self._masks)
        return bool(moving.any())

    def draws(self, x: Tensor) -> Tensor:
        """D (draws, unknowns). For unit noise and fixed kernels, DᵀD is about the covariance."""
        generator = torch.Generator().manual_seed(0)
        own = torch.randn(_DRAWS, len(self.centre), generator=generator, dtype=x.dtype)
        sides = self._misfit.pulled_back_noise(x, _DRAWS)[:, self._first :]
        sides, diagonal = sides + own * self.precision.sqrt(), self._curvature(x) + self.precision
        times = partial(self._times, self._misfit.gram(x))
        return conjugate_gradients(times, sides, diagonal, own[:0]) / math.sqrt(_DRAWS)

    @property
    def _probes(self) -> Tensor:
        """Hutchinson's, for the share that the prior has in each field's posterior."""
        return self._masks * self._signs * self.precision.sqrt()

    def _times(self, gram: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """The product with the fields' block of the Hessian."""
        data = gram(torch.nn.functional.pad(rows, (self._first, 0)))
        return data[:, self._first :] + self.precision * rows

    def _curvature(self, x: Tensor) -> Tensor:
        """The diagonal of JᵀJ, averaged over each band of wavenumbers of each field."""
        level = self._roughness.log()
        band = (_BANDS * level / (level.max() + 1e-9)).floor()
        masks = (self._masks[:, None] * (band == band.unique()[:, None])).flatten(0, 1)
        masks = masks[masks.any(1)]
        probes = torch.nn.functional.pad(masks * self._signs, (self._first, 0))
        return self._misfit.effects(x, probes) / masks.sum(1) @ masks


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], sides: Tensor, diagonal: Tensor, guess: Tensor
) -> Tensor:
    """Solve for all rows of `sides` in one Krylov space, starting in the span of `guess`.

    `times` applies the matrix to rows, and `diagonal` preconditions it.
    """
    solution, residual, root = torch.zeros_like(sides), sides.clone(), diagonal.sqrt()
    active = torch.ones(len(sides), dtype=torch.bool)
    search = guess if len(guess) else residual / diagonal
    earlier: list[tuple[Tensor, Tensor]] = []
    for iteration in range(_ITERATIONS):
        search = _orthonormal(search * root) / root
        if not len(search):
            break
        image = times(search)
        inverse = torch.linalg.pinv(search @ image.T, rtol=1e-13, hermitian=True)
        overlap = residual @ search.T
        lengths = overlap @ inverse
        solution += lengths @ search
        residual -= lengths @ image
        if iteration or not len(guess):
            active = (lengths * overlap).sum(1) > _TOLERANCE
        # A guess, and sides that drop out, spoil the short recurrence. So more blocks are kept.
        earlier.append((search, image.T @ inverse))
        if len(earlier) > max(2, _KEPT // search.numel()):
            del earlier[1]
        search = residual[active] / diagonal
        for block, dual in earlier:
            search = search - search @ dual @ block
    return solution


def _orthonormal(rows: Tensor) -> Tensor:
    """A basis of what the rows span."""
    rows = rows[rows.any(1)]
    if not len(rows):
        return rows
    vectors, values, _ = torch.linalg.svd((rows / rows.norm(dim=1, keepdim=True)).T, False)
    return vectors.T[values > 1e-9 * values[0]]
