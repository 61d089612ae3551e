"""The "state" term, or linear peridynamic solid, put together from operators that have no state.

L is minus the gradient of an energy with the density a (¼ (m₀ / m) ∫ φ (e · δu)² dy + ½ κ θ²), for
the material a, m = ∫ φ |ξ|² dy and the dilatation θ = (ndim / m) ∫ φ ξ · δu dy. The first part is
the bond term in the material a m₀ / m. The second is ∫ φ ξ (p(x) + p(y)) dy, with the pressure
p = a κ θ ndim / m. Only the first has harmonics.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import crop, require_interior
from torchnlk.geometry.interior import bulk_weights
from torchnlk.kernel.basis import Array, Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import FIRST_MOMENT
from torchnlk.operator.applying.convolution import Apply

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator


@dataclass(frozen=True)
class _TimesRadius(Basis):
    """The functions φ_j r^power."""

    power: int = 1

    def _nonzero(self, r: Array) -> tuple[Array, Array]:
        index, values = super()._nonzero(r)
        return index, values * r[:, None] ** self.power


@dataclass(frozen=True)
class Solid:
    """An operator with the "state" term, for fields of this shape."""

    operator: "Operator"
    shape: tuple[int, ...]

    def prepare(self, dtype: torch.dtype, repeated: bool) -> Apply:
        """u -> L[u], without the local terms."""
        operator = self.operator
        if operator.groups > 1:  # each has its own surface correction
            ones = (
                replace(operator, coefficients=c, groups=1) for c in operator.coefficients.split(1)
            )
            each = [Solid(one, self.shape).prepare(dtype, repeated) for one in ones]
            return lambda u: torch.cat(
                [of(v) for of, v in zip(each, u.chunk(len(each), 1), strict=True)], 1
            )
        whole, rim = self.whole(dtype, repeated), self.rim
        return lambda u: crop(whole(u), rim)

    def whole(self, dtype: torch.dtype, repeated: bool = False) -> Apply:
        """The same, but not cropped by "valid"."""
        bonds = self.bonds.prepare(self.shape, dtype, repeated)
        pressure, kappa = self.dilatation(dtype, repeated), self.kappa.to(dtype)
        return lambda u: bonds(u) + kappa * pressure(u)

    @staticmethod
    def stencil(operator: "Operator") -> Tensor:
        """In a grid, w in L[u](x) = Σ_o w[reach + o] u(x + o): (1, ndim, ndim, *box)."""
        ndim, box = operator.layout.ndim, tuple(2 * m + 1 for m in operator.reach)
        endless = operator.geometry.with_boundary("periodic")
        bulk = replace(
            operator, coefficients=operator.coefficients.double(), geometry=endless, material=None
        )
        impulses = bulk.coefficients.new_zeros(ndim, ndim, *box)
        impulses.flatten(2)[..., math.prod(box) // 2].diagonal().fill_(1)
        response = Solid(bulk, box).prepare(torch.float64, False)(impulses)
        even = response + response.flip(list(range(2, response.ndim)))
        return (even + even.transpose(0, 1))[None] / 4  # symmetric but for round-off

    def matrix(self) -> sparse.csr_array:
        """See `Operator.matrix`."""
        wide, ndim = self._wide, self.operator.layout.ndim
        moment = self._moment.matrix(wide)
        own = moment @ np.ones(moment.shape[1])
        diagonal = sparse.vstack([sparse.diags_array(part) for part in np.split(own, ndim)])
        blocks = (moment - diagonal).tocsr()
        points = moment.shape[1]
        strain = sparse.hstack([blocks[a * points : (a + 1) * points] for a in range(ndim)])
        factor = (self.kappa * self._compliance).detach().cpu().double().expand(1, 1, *wide)
        inside = _indices((ndim, *wide), self._padding)
        spread = (moment + diagonal).tocsr()[inside] @ sparse.diags_array(factor.flatten().numpy())
        whole = self.bonds.matrix(self.shape) + spread @ strain.tocsc()[:, inside]
        if shift := float(self.operator.local.get("u", 0)):
            whole = whole + shift * sparse.eye_array(whole.shape[0])
        return whole.tocsr()[_indices((ndim, *self.shape), self.rim)]

    @cached_property
    def bonds(self) -> "Operator":
        """The first part. With "valid" it is not cropped."""
        operator, layout = self.operator, self.operator.layout
        material = operator.material
        if self._inverse_size.ndim:
            correction = self._bulk[0] * self._inverse_size
            material = correction if material is None else material * correction
        coefficients = self._kernels[:, :-1].flatten(0, 1)[None]
        return self._other(layout.with_terms("bond"), 0, coefficients, material)

    def dilatation(self, dtype: torch.dtype, repeated: bool = False) -> Apply:
        """The second part for κ = 1. With "valid" it is not cropped."""
        moment, compliance = self._moment.prepare(self._wide, dtype, repeated), self._compliance
        own = moment(torch.ones(1, 1, *self._wide, dtype=dtype, device=compliance.device))

        def apply(u: Tensor) -> Tensor:
            u = pad(u, self._pads)
            each = moment(u.flatten(0, 1)[:, None]).unflatten(0, u.shape[:2])
            strain = each.diagonal(0, 1, 2).sum(-1)[:, None] - (own * u).sum(1, keepdim=True)
            pressure = compliance.to(dtype) * strain
            return crop(moment(pressure) + own * pressure, self._padding)

        return apply

    @property
    def kappa(self) -> Tensor:
        """κ. See `StateTerm`."""
        ndim = self.operator.layout.ndim
        return self._bulk[1] / (2 * ndim * (ndim + 2))

    @cached_property
    def rim(self) -> tuple[int, ...]:
        """What "valid" crops."""
        operator, rim = self.operator, self.operator.rim
        if any(rim):
            require_interior(self.shape, rim, operator.basis.horizon, operator.rule.spacing)
        return rim

    @property
    def _kernels(self) -> Tensor:
        """(pairs of species, harmonics and then κ's, basis.size)."""
        return self.operator.coefficients[0].unflatten(0, (len(self.operator.layout.pairs), -1))

    @property
    def _padding(self) -> tuple[int, ...]:
        """The zeros outside a grid are solid too, and are strained within a horizon of it."""
        geometry = self.operator.geometry
        return self.operator.rule.reach if geometry.boundary == "zeros" else (0,) * geometry.axes

    @property
    def _pads(self) -> list[int]:
        return [m for m in reversed(self._padding) for _ in range(2)]

    @property
    def _wide(self) -> tuple[int, ...]:
        return tuple(n + 2 * m for n, m in zip(self.shape, self._padding, strict=True))

    @cached_property
    def _moment(self) -> "Operator":
        """p -> ∫ φ ξ p(y) dy."""
        ndim, radial = self.operator.layout.ndim, self._kernels[:, 0]
        layout = Layout.checked([FIRST_MOMENT], ndim, 1, ndim, self.operator.layout.species)
        eye = torch.eye(ndim, dtype=radial.dtype, device=radial.device)
        return self._other(layout, 1, (eye[:, None, :, None] * radial[:, None]).flatten(1, 2))

    def _sizes(self, shape: Sequence[int], **where: Any) -> Tensor:
        """m for φ and for κ's kernel: (2, *shape)."""
        own, kernels = self.operator.layout, self._kernels[:, [0, -1]].transpose(0, 1)
        sizes = self._other(Layout.checked("convolution", own.ndim, 1, 2, own.species), 2, kernels)
        ones = kernels.new_ones(1, 1, *shape)
        return replace(sizes, **where).prepare(shape, ones.dtype, False)(ones)[0]

    @cached_property
    def _local_sizes(self) -> Tensor:
        return self._sizes(self.shape)

    @cached_property
    def _bulk(self) -> Tensor:
        """`_sizes` in the bulk: (2,)."""
        geometry = self.operator.geometry
        if isinstance(geometry, PointCloud):
            weights = bulk_weights(geometry, self.operator.basis.horizon)
            return self._local_sizes @ torch.tensor(weights).to(self._local_sizes)
        endless = geometry.with_boundary("periodic")
        return self._sizes([1] * geometry.ndim, geometry=endless).flatten()

    @cached_property
    def _inverse_size(self) -> Tensor:
        """1 / m, (1, 1, *shape) or one number; 0 where a point has no bonds."""
        size = self._bulk[0] if self.operator.geometry.uniform else self._local_sizes[None, :1]
        return (size != 0) / torch.where(size != 0, size, 1)

    @cached_property
    def _compliance(self) -> Tensor:
        """a (ndim / m)², on the padded grid."""
        factor = (self.operator.layout.ndim * self._inverse_size) ** 2
        material = self.operator.material
        if material is None:
            return factor
        return factor * pad(material.to(factor), self._pads, mode="replicate")

    def _other(
        self, layout: Layout, power: int, coefficients: Tensor, material: Tensor | None = None
    ) -> "Operator":
        operator, geometry = self.operator, self.operator.geometry
        if geometry.boundary == "valid":
            geometry = geometry.with_boundary("zeros")
        plain = operator.basis
        basis = _TimesRadius(**asdict(plain), power=power) if power else plain
        own = layout, basis, operator.quadrature, coefficients, geometry
        return type(operator)(*own, material=material)


def kappa_over_shear(layout: Layout, poisson: float) -> float:
    """κ / μ for a Poisson ratio; in 2-D, under plane stress. The bonds alone give λ = μ."""
    if not layout.state or layout.ndim == 1:
        raise ValueError('poisson needs terms="state", in 2-D or 3-D. Leave it out.')
    if not -1 < poisson < (most := 1 / (layout.ndim - 1)):
        raise ValueError(f"poisson={poisson} is no solid's. Pass a ratio between -1 and {most:g}.")
    return 2 * poisson / (1 - poisson / most) - 1


def _indices(shape: Sequence[int], rim: Sequence[int]) -> np.ndarray:
    """The flat indices of a field (channels, *points) that are left when it is cropped."""
    return crop(torch.arange(math.prod(shape)).view(*shape), rim).flatten().numpy()
