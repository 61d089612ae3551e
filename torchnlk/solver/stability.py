"""Fits that must be stable in time, or have a given long-wave speed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import crop
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator
from torchnlk.operator.properties import (
    is_vector,
    require_linear,
    require_second_order,
    round_off,
    transports,
)
from torchnlk.operator.spectral.brillouin_zone import Zone
from torchnlk.operator.spectral.modes import modes
from torchnlk.operator.spectral.sensitivity import slopes
from torchnlk.operator.spectral.stability import bodies, kernel_shift, linearized, local_slope
from torchnlk.operator.spectral.symbol import Symbol
from torchnlk.solver.constraints import impose_speed, stabilize, symmetrize
from torchnlk.solver.ridge import Ridge

# From a kernel's coefficients (slots · basis.size, columns) to the local terms that suit them best.
LocalTerms = Callable[[Tensor], Mapping[str, Any]]

_ANY_STEP = 1e-100  # a time step, which makes the search as thorough as that of a run
_CUTS_PER_BODY = 8
_VERIFY_FINENESS = 32
_VANISHED = 1e-6  # of the free fit: all that the margin leaves of a kernel of the wrong sign
_EIGENVALUE_ROUND_OFF = 1e-13
# A mode that no kernel stiffens, like shear between nearest neighbours, cannot keep a margin.
_FLOPPY = 1e-3


def constrained(
    ridge: Ridge,
    strength: float,
    operator: Operator,
    *,
    stable: bool,
    wave_speed: float | None,
    order: int | None,
    local: LocalTerms = lambda _: {},
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The amplitudes (rank, columns) of least penalized loss under the constraints.

    `operator` gives all but the coefficients. `shape` is that of the data's grid.
    """
    layout, geometry = operator.layout, operator.geometry
    check_constraints(layout, geometry, stable=stable, wave_speed=wave_speed, order=order)
    amplitudes = ridge.amplitudes(strength)
    if not stable and wave_speed is None:
        return amplitudes
    directions = ridge.directions.T.unflatten(1, (layout.slots, -1))
    identity = torch.eye(layout.columns, dtype=directions.dtype)
    kernels = torch.einsum("po,ksn->kposn", identity, directions).flatten(0, 1)
    factor = ridge.spread(strength).repeat_interleave(layout.columns).diag()
    family = Family(operator, kernels, order or 2, local, shape)
    return constrain(family, amplitudes.flatten(), factor, stable, wave_speed).view_as(amplitudes)


def constrain(
    family: "Family", c0: Tensor, factor: Tensor, stable: bool, wave_speed: float | None = None
) -> Tensor:
    """The best member (n,) of a family under the constraints. See `stabilize` for c0 and F."""
    layout = family.operator.layout
    if wave_speed is None and family.is_stable(c0):
        return c0
    # At first order on a grid, a kernel that dissipates is stable, if only its drift is symmetric.
    dissipative = family.order == 1 and not isinstance(family.operator.geometry, PointCloud)
    terms = [term for term in layout.terms if not dissipative or transports(term, layout.ndim)]
    mixing = [layout.places(term) for term in terms if term.mixes]
    if stable and mixing and layout.outputs > 1:
        places = torch.from_numpy(np.concatenate([p.reshape(-1, *p.shape[2:]) for p in mixing]))
        matrices = family.kernels.flatten(1, 2)[:, places].movedim(1, -1).flatten(3)
        c0, factor = symmetrize(c0, factor, matrices)
    if wave_speed is not None:  # of longitudinal waves, with its square averaged over the axes
        limits = family.symbols(c0).long_waves()
        along = [limit[:, a % layout.inputs, a % layout.inputs] for a, limit in enumerate(limits)]
        c0, factor = impose_speed(c0, factor, torch.stack(along).mean(0), wave_speed)
    if not stable:
        return c0
    best = stabilize(c0, factor, lambda c: family.cuts(c, c0))
    if best is None:
        speed = "" if wave_speed is None else f" with wave_speed={wave_speed:g}"
        raise ValueError(
            f"stable=True cannot be met: among the kernels that the data identifies{speed}, none "
            "is free of growing modes. Use data with more wavelengths, a shorter horizon "
            'or regularizer="L2", or pass stable=False.'
        )
    if family.at(best).coefficients.norm() < _VANISHED * family.at(c0).coefficients.norm():
        warn(
            "The best stable kernel is zero: the data describes a medium in which modes "
            "grow. Check the sign of f, which is L[u] = u_tt − g, or u_t − g."
        )
    return best


@dataclass(frozen=True, eq=False)
class Family:
    """The operators with the coefficients Σ c_n kernels[n], in an equation of some order in time.

    Attributes:
        kernels: (n, columns, slots, basis.size). L need only be homogeneous in them, not linear.
    """

    operator: Operator
    kernels: Tensor
    order: int = 2
    local: LocalTerms = lambda _: {}
    shape: Sequence[int] | None = None

    def at(self, c: Tensor) -> Operator:
        """One member, with its local terms."""
        coefficients = torch.tensordot(c, self.kernels, 1)
        local = self.local(coefficients.flatten(1).T)
        return replace(self.operator, coefficients=coefficients, local=local)

    def is_stable(self, c: Tensor) -> bool:
        """Whether the kernel is known to let no mode grow, for however long."""
        shapes = [None] if self.shape is None else [None, self.shape]
        own = self.at(c)
        found = (own.stability(self.order, shape, None, math.inf, _ANY_STEP) for shape in shapes)
        return all(each.stable or each.cause == "local" for each in found)

    def cuts(self, c: Tensor, c0: Tensor) -> tuple[Tensor, Tensor]:
        """See `Cuts`. The size of a mode's terms is that at c0."""
        with torch.inference_mode(False), torch.enable_grad():
            point = c.clone().requires_grad_()
            slope = kernel_shift(local_slope(self.at(point).local), self.operator.layout.centre)
            moves = isinstance(slope, Tensor) and slope.requires_grad
            gradient = torch.autograd.grad(slope, point)[0] if moves else torch.zeros_like(c)
        shift = float(torch.as_tensor(slope).detach())
        operator = linearized(self.at(c), shift)
        on_grid = not isinstance(operator.geometry, PointCloud)
        # Each finder gives the mode's −L for each kernel, and its norm, which the local term meets.
        found = [self._plane_waves(operator, c, c0, 1)] if on_grid else []
        found += [self._modes(operator, c0, shape) for shape in self._bodies(operator)]
        if on_grid and not any(len(norms) for _, norms in found):
            found = [self._plane_waves(operator, c, c0, _VERIFY_FINENESS)]
        rows, norms = map(torch.cat, zip(*found, strict=True))
        return rows - norms[:, None] * gradient, norms * (shift - gradient @ c)

    def symbols(self, c: Tensor) -> Symbol:
        """The derivative of the symbol along each kernel, as the groups of one symbol."""
        if not self.operator.layout.state:
            return self._own_symbols

        def symbol(point: Tensor) -> Symbol:
            return replace(self.at(point), local={}).symbol

        weights = torch.func.jacfwd(lambda point: symbol(point).weights[0])(c)
        return replace(symbol(c), weights=weights.movedim(-1, 0))

    @cached_property
    def _own_symbols(self) -> Symbol:
        kernels, count = self.kernels.flatten(0, 1), len(self.kernels)
        return replace(self.operator, coefficients=kernels, groups=count, local={}).symbol

    def _bodies(self, operator: Operator) -> list[tuple[int, ...]]:
        shapes = bodies(operator, self.order, None) + bodies(operator, self.order, self.shape)
        return list(dict.fromkeys(shapes))

    def _plane_waves(
        self, operator: Operator, c: Tensor, c0: Tensor, fineness: int
    ) -> tuple[Tensor, Tensor]:
        """Cut at the negative minima of the symbol's real symmetric part."""
        symbol, shift = operator.symbol.symmetric_part(), operator.local.get("u", 0)
        below = 0 if operator.channels == 1 else -_EIGENVALUE_ROUND_OFF
        phase, _ = Zone(symbol, fineness=fineness).weakest(below)
        if not len(phase):
            return c.new_empty(0, len(c)), c.new_empty(0)
        k = phase / phase.new_tensor(symbol.spacing)
        sizes = Zone(linearized(self.at(c0), shift).symbol.symmetric_part()).envelope(phase)
        values, vectors = torch.linalg.eigh(symbol.at(k)[:, 0] / sizes[:, None, None])
        each = self.symbols(c).symmetric_part().at(k) / sizes[:, None, None, None]
        rows = torch.einsum("kam,knab,kbm->kmn", vectors, each, vectors)
        lengths = rows.norm(dim=-1)
        kept = (values < below) | (lengths >= _FLOPPY * lengths.amax(1, keepdim=True))
        return rows[kept], (1 / sizes[:, None]).expand_as(values)[kept]

    def _modes(self, operator: Operator, c0: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Cut at the growing modes of a finite body."""
        found = modes(operator, shape, count=_CUTS_PER_BODY, thorough=True)
        if found is None or not (growing := found.growing(round_off(c0.dtype), 1)).any():
            return c0.new_empty(0, len(c0)), c0.new_empty(0)
        growing = growing[: len(found.right)]
        left, right = found.left[growing], found.right[growing]
        rows = slopes(replace(operator, local={}), left, right).flatten(1)
        norms = (left.conj() * crop(right, operator.rim)).real.flatten(1).sum(1)
        sizes = rows.abs() @ self.at(c0).coefficients.abs().flatten()
        return rows @ self.kernels.flatten(1).T / sizes[:, None], norms / sizes


def check_constraints(
    layout: Layout,
    geometry: Geometry,
    *,
    stable: bool,
    wave_speed: float | None,
    order: int | None,
) -> None:
    """Refuse constraints that have no meaning. It needs no data, so it can come before a fit."""
    if not stable and wave_speed is None:
        return
    if layout.inputs != layout.outputs:
        raise ValueError(
            "An equation in time needs as many channels in f as in u, and they have "
            f"{layout.outputs} and {layout.inputs}. Leave out stable and wave_speed."
        )
    what = "stable=True" if wave_speed is None else "wave_speed"
    require_linear(layout, what, "Leave it out.")
    if order != 1:
        require_second_order(layout, what, "Leave it out, or fit trajectories with order=1.")
    elif isinstance(geometry, PointCloud):
        require_second_order(layout, f"On a cloud, {what}", "Leave it out, or use a grid.")
    if layout.centre and (order is None or wave_speed is not None):
        raise ValueError(
            f"{what} is about waves in an elastic medium, and a convolution acts on constants "
            'too. Leave it out, or use the "difference" term with local=("u",).'
        )
    if wave_speed is None:
        return
    if order == 1:
        raise ValueError("An equation of first order in time has no wave_speed. Leave it out.")
    if isinstance(geometry, PointCloud):
        raise ValueError("wave_speed needs a grid. On a cloud, leave it out.")
    if layout.outputs > 1 and not is_vector(layout):
        raise ValueError(
            'wave_speed needs one channel, or a vector field with the "bond" term. '
            "Fit the channels one at a time."
        )
