"""The operator L on one geometry: the one object that every consumer of a kernel asks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid, cropped_like
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.local import VELOCITY, local_field
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.precision import autocasts, no_autocast, working_dtype
from torchnlk.operator.applying.prepare import prepare
from torchnlk.operator.matrix import matrix
from torchnlk.operator.plan import Plan, plan_of
from torchnlk.operator.properties import is_symmetric
from torchnlk.operator.solid import Solid
from torchnlk.operator.solving.solve import solve
from torchnlk.operator.spectral.dispersion import dispersion
from torchnlk.operator.spectral.moduli import LongWaves
from torchnlk.operator.spectral.stability import Stability, stability
from torchnlk.operator.spectral.symbol import Symbol


@dataclass(frozen=True, eq=False)
class Operator:
    """L[u] plus local terms, for fields (batch, channels, *points). Vary it with `replace`.

    Attributes:
        layout: of one group of channels.
        quadrature: the name of a grid's rule. A cloud sums over its points.
        coefficients: (groups · layout.columns, layout.slots, basis.size). All that follows from
            them is differentiable in them.
        local: the coefficient of each local term, by name. That of u_t acts only in time.
        material: (samples or 1, 1, *points), as `checked_material` returns it. None is 1.
        traceable: the layout's plan, where torch.compile has to follow it and cannot derive it.
    """

    layout: Layout
    basis: Basis
    quadrature: str
    coefficients: Tensor
    geometry: Geometry
    groups: int = 1
    local: Mapping[str, Any] = field(default_factory=dict)
    material: Tensor | None = None
    traceable: Plan | None = None

    @property
    def plan(self) -> Plan:
        """The terms, as the integrals that a geometry knows how to take."""
        return plan_of(self.layout) if self.traceable is None else self.traceable

    @property
    def rule(self) -> Quadrature:
        """A grid's quadrature."""
        assert isinstance(self.geometry, Grid)
        return quadrature_rule(self.quadrature, self.basis.horizon, self.geometry.spacing)

    @property
    def reach(self) -> tuple[int, ...]:
        """On a grid, the cells along each axis over which L[u](x) depends on u."""
        return self.layout.reach(self.rule.reach)

    @property
    def radius(self) -> float:
        """On a cloud, the distance over which L[u](x) depends on u."""
        return self.layout.terms[0].hops * self.basis.horizon

    @property
    def channels(self) -> int:
        """Those of u, in all groups."""
        return self.groups * self.layout.inputs

    @property
    def rim(self) -> tuple[int, ...]:
        """The cells at both ends of each axis that "valid" crops."""
        if self.geometry.boundary != "valid":
            return (0,) * self.geometry.axes
        return self.reach

    @property
    def symmetric(self) -> bool:
        """Whether L conserves energy. Its matrix is then symmetric once weighted by the volumes."""
        return is_symmetric(self.layout, self.coefficients)

    def matrix(self, shape: Sequence[int]) -> sparse.csr_array:
        """A linear L in float64, with the local term "u": matrix @ u.flatten() is L[u].flatten().

        u is one sample, (channels, *shape). With "valid", only the interior has rows.
        """
        return Solid(self, tuple(shape)).matrix() if self.layout.state else matrix(self, shape)

    @property
    def symbol(self) -> Symbol:
        """What a linear L does to plane waves on an unbounded grid."""
        return Symbol.of(self)

    def dispersion(self, k: Tensor, along: Tensor, branch: str | None = None) -> Tensor:
        """ω² (waves, branches) on a grid or in a periodic cell, by rising real part.

        Args:
            k, along: the wavenumbers (waves,) and unit directions (waves, ndim), in float64.
            branch: only the "longitudinal" or the slower "transverse" one of a vector field.
        """
        return dispersion(self, k, along, branch)

    def long_waves(self) -> LongWaves | None:
        """The moduli, and the speeds of long waves. None if L has no such limit."""
        return LongWaves.of(self)

    def stability(
        self,
        order: int | None,
        shape: Sequence[int] | None = None,
        moving: Tensor | None = None,
        duration: float | None = None,
        dt: float | None = None,
    ) -> Stability:
        """Judge u_t or u_tt = L[u] / masses. Without an `order`, springs are judged as waves.

        Args:
            shape: of a grid. By default grids of several sizes stand for any.
            moving: (*shape), False at held points.
            duration: of a run, in which a free body may turn a little.
            dt: a time step, to bound the highest ω² closely enough to judge it. May be infinite.
        """
        return stability(self, order, shape, moving, duration, dt)

    def solve(self, f: Tensor, held: Any = None, values: Any = 0.0) -> Tensor:
        """The u with L[u] = f, both (samples, channels, *points). See `NonlocalLayer.solve`."""
        return solve(self, f, held, values)

    def apply(self, u: Tensor) -> Tensor:
        """The value on one field, in the finer of the two precisions. "valid" crops it."""
        dtype = torch.promote_types(u.dtype, self.coefficients.dtype)
        working = working_dtype(dtype, u.device)
        with no_autocast(u.device):
            operator = self.prepare(u.shape[2:], working, repeated=False)
            if u.shape[0] == 0:  # FFT libraries refuse an empty batch
                return operator(u.sum(0, keepdim=True).to(working))[:0].to(dtype)
            return operator(u.to(working)).to(dtype)

    def bind(self, shape: Sequence[int], dtype: torch.dtype | None = None) -> Apply:
        """`apply` for many fields that end in this shape. The work that needs no u is done here.

        `dtype` is that of the fields. Symbols keep the precision of the coefficients, if finer.
        """
        dtype, device = dtype or self.coefficients.dtype, self.coefficients.device
        working = working_dtype(dtype, device)
        with no_autocast(device):
            operator = self.prepare(shape, working, repeated=True)

        def bound(u: Tensor) -> Tensor:
            if u.dtype == working == dtype and not autocasts(device):  # small steps feel each call
                return operator(u)
            with no_autocast(device):
                return operator(u.to(working)).to(dtype)

        return bound

    def prepare(self, shape: Sequence[int], dtype: torch.dtype, repeated: bool) -> Apply:
        """`bind` without its care for precision. `repeated` calls pay for more set-up."""
        coefficients = self.coefficients.to(torch.promote_types(self.coefficients.dtype, dtype))
        material = None if self.material is None else self.material.to(coefficients.device, dtype)
        kernels = self.layout, self.basis, self.quadrature, coefficients
        own = Operator(*kernels, self.geometry, self.groups, {}, material, self.traceable)
        if self.layout.state:
            integrals = Solid(own, tuple(shape)).prepare(dtype, repeated)
        else:
            integrals = prepare(own, shape, dtype, repeated)
        local = {name: value for name, value in self.local.items() if name != VELOCITY}

        def with_local_terms(u: Tensor) -> Tensor:
            f = integrals(u)
            for name, coefficient in local.items():
                f = f + coefficient * cropped_like(local_field(name, u, self.geometry), f)
            return f

        return with_local_terms if local else integrals
