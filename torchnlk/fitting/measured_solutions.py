"""Known loads with displacements that were measured at some points, and their prediction."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk._errors import KernelWarning
from torchnlk.assembly import inputs
from torchnlk.fitting.describe_optimum import with_values
from torchnlk.geometry.core import Geometry
from torchnlk.operator.core import Operator
from torchnlk.operator.solving.equilibrium import Equilibrium
from torchnlk.operator.solving.solve import held_entries
from torchnlk.solver.misfit import Observations
from torchnlk.solver.unknowns import Values

_FOLDS = 8
_AT_ONCE = 2**24  # entries of the Jacobian, before the unmeasured ones are dropped


def checked_fields(u: Any, f: Any, mask: Any, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """A user's u and f as (samples, channels, *points), with NaN where u was not measured."""
    if hasattr(u, "filled"):  # a masked array
        u = u.astype(float).filled(math.nan)
    u, f = (real_tensor(name, a).detach().cpu().double() for name, a in (("u", u), ("f", f)))
    if u.shape != f.shape:
        raise ValueError(
            f"u has shape {tuple(u.shape)} and f has shape {tuple(f.shape)}. Give both at every "
            "point of the grid or the cloud, with NaN in u where nothing was measured."
        )
    if mask is not None:
        u = u.where(inputs.checked_mask(mask, u.shape).cpu(), math.nan)
    return inputs.with_all_axes("u", u, geometry), inputs.with_all_axes("f", f, geometry)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Solutions of L[u] = f. As batches, they are what `gauss_newton` takes.

    Attributes:
        operator: with any coefficients.
        u, f, values: (samples, channels, *points).
        held: (channels, *points), True where u equals `values`.
    """

    operator: Operator
    u: Tensor
    f: Tensor
    held: Tensor
    values: Tensor

    @classmethod
    def of(cls, operator: Operator, u: Tensor, f: Tensor, held: Any, values: Any) -> "Measurements":
        """From a user's `held` and `values`."""
        held, values = held_entries(operator, u.shape[1:], held), real_tensor("values", values)
        if u.shape[1] == 1 and values.ndim == u.ndim - 1:  # (samples, *points)
            values = values[:, None]
        try:
            values = values.detach().cpu().double().expand(u.shape)
        except RuntimeError:
            raise ValueError(
                f"values has shape {tuple(values.shape)}, and u has (samples, components, *points) "
                f"= {tuple(u.shape)}. Pass one number, or an array that broadcasts to u."
            ) from None
        if not (u.isfinite() & ~held).any():
            raise ValueError(
                "Nothing is observed: u is NaN at every point that is not held. Pass the measured "
                "values at their places in u."
            )
        if not f[:, ~held].any():
            raise ValueError(
                "f is 0 at every point that is not held, so any multiple of a kernel gives the "
                "same u. Add a sample with a known load."
            )
        return cls(operator, u, f, held, values.where(held, 0.0))

    def __iter__(self) -> Iterator[Observations]:
        samples, each = len(self.u), self.u[0].numel() * self.operator.coefficients.numel()
        observed = self.u.where(~self.held, math.nan)
        volume = float(self.operator.geometry.weights(self.u.shape[2:]).mean())
        folds = torch.arange(samples).view(-1, *[1] * (self.u.ndim - 1)) % _FOLDS
        if samples == 1:  # stretches along the first axis, or of a cloud's points
            before = observed.isfinite().any(1).flatten().cumsum(0).view_as(observed[:, :1])
            folds = (before - 1).clamp(min=0) * _FOLDS // before.max()
        for some in torch.arange(samples).split(max(_AT_ONCE // each, 1)):
            predict = partial(self.predict, samples=some)
            yield Observations(predict, observed[some], volume / samples, folds[some])

    def solve(self, operator: Operator, samples: Any = slice(None)) -> Tensor:
        """The u of another operator. A free body is moved rigidly to meet the measurements."""
        if operator.material is not None and len(operator.material) > 1:
            operator = replace(operator, material=operator.material[samples])
        values = self.values[samples] if self.values.any() else 0.0
        u = operator.solve(self.f[samples], self.held, values)
        if not len(self._motions):
            return u
        measured = self.u[samples].flatten(1)
        seen = self._motions * measured.isfinite()[:, None]
        gap = (measured.nan_to_num() - u.flatten(1))[:, None]
        return u + (gap @ torch.linalg.pinv(seen, rtol=1e-9) @ self._motions).view_as(u)

    def predict(self, values: Values, samples: Any = slice(None)) -> Tensor:
        """`solve` for these unknowns, in silence: a kernel on the way may well be indefinite."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KernelWarning)
            return self.solve(with_values(self.operator, values), samples)

    @cached_property
    def _motions(self) -> Tensor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KernelWarning)
            body = replace(self.operator, material=None)
            return torch.from_numpy(Equilibrium(body, self.held.numpy()).rigid_motions())
