"""Two ways to invert a stiffness A = −W L, where W holds the volumes: a band, or an iteration.

Vectors are rows, (count, unknowns). The unknowns are those entries of a flattened field
(channels, *points) that are not held.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk.geometry.grid import Grid

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

MOST_BYTES = 3e9  # of a band
_MOST_INDEFINITE_STEPS = 1000  # BiCGSTAB settles such an operator soon or never

# Seconds on one core. Only their ratios matter: they choose the method, not the result.
_FLOP, _ENTRY, _STEP, _STEP_PER_UNKNOWN = 4e-11, 1e-7, 3e-4, 1e-7


class Indefinite(Exception):
    """An iteration met a direction of negative energy."""


def padded(field: Tensor, shape: Sequence[int]) -> Tensor:
    """Surround a field with zeros, evenly, up to this shape."""
    rim = [(whole - size) // 2 for whole, size in zip(shape, field.shape, strict=True)]
    return torch.nn.functional.pad(field, [m for m in reversed(rim) for _ in range(2)])


class Stiffness:
    """A between the `free` entries of a field (channels, *points), over its typical size."""

    def __init__(self, operator: "Operator", free: np.ndarray) -> None:
        self.operator, self.shape, self.free = operator, free.shape, np.flatnonzero(free)
        self._apply = operator.bind(self.shape[1:])
        volumes = np.broadcast_to(operator.geometry.weights(self.shape[1:]), self.shape)
        self.volumes = self.weights = volumes[free] / volumes.mean()
        probes = np.random.default_rng(0).standard_normal((2, len(self.free)))
        images = self.product(probes)
        self.scale = float(np.abs(images).max()) or 1.0
        if operator.layout.centre and np.vdot(probes, images) < 0:
            self.scale *= -1  # a convolution has no natural sign
        self.weights, products = self.volumes / self.scale, probes @ images.T / self.scale
        skew = abs(products[0, 1] - products[1, 0])
        self.symmetric = bool(skew < 1e-12 * math.sqrt(len(self.free)))

    def hold(self, unknowns: np.ndarray) -> None:
        """Drop these unknowns, before anything is solved."""
        self.free, self.volumes, self.weights = (
            np.delete(each, unknowns) for each in (self.free, self.volumes, self.weights)
        )

    def fields(self, x: np.ndarray) -> Tensor:
        """The unknowns as fields (count, channels, *points), which are 0 where held."""
        whole = np.zeros((len(x), math.prod(self.shape)))
        whole[:, self.free] = x
        return torch.from_numpy(whole).view(-1, *self.shape)

    def unknowns(self, fields: Tensor) -> np.ndarray:
        """The inverse of `fields`."""
        return fields.flatten(1).numpy().take(self.free, 1)

    def product(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A x or Aᵀ x."""

        def apply(u: Tensor) -> Tensor:
            return padded(self._apply(u), u.shape)

        if not transposed or self.symmetric:
            return -self.weights * self.unknowns(apply(self.fields(x)))
        y = self.fields(-self.weights * x)
        return self.unknowns(torch.func.vjp(apply, y)[1](y)[0])

    @cached_property
    def matrix(self) -> "scipy.sparse.csr_array":
        """A itself."""
        whole = scipy.sparse.csr_array(self.operator.matrix(self.shape[1:]))
        inner = [n - 2 * m for n, m in zip(self.shape[1:], self.operator.rim, strict=True)]
        has_row = padded(
            torch.ones(self.shape[0], *inner, dtype=torch.bool, device="cpu"), self.shape
        )
        rows = has_row.numpy().cumsum()[self.free] - 1  # a collar has none
        return scipy.sparse.diags_array(-self.weights) @ whole[rows][:, self.free]

    @cached_property
    def sweep(self) -> np.ndarray:
        """Each unknown's place along the body's longest axis. A ring is folded in two."""
        geometry = self.operator.geometry
        positions = geometry.positions(self.shape[1:])
        along = positions[:, np.ptp(positions, axis=0).argmax()]
        if geometry.boundary == "periodic":
            along = abs(along - (along.min() + along.max()) / 2)
        return along[self.free % len(along)]

    def price_of_band(self) -> float:
        """How many steps of an iteration cost as much as a `Band`. Infinite if it is too large."""
        geometry, count, reach = self.operator.geometry, len(self.free), self.operator.radius
        along = np.sort(self.sweep)
        width = float((np.searchsorted(along, along + reach, "right") - np.arange(count)).max())
        entries = min(self.shape[0] * (1.7 * reach / geometry.step) ** geometry.ndim, 2 * width)
        if count * (8 * width * (1 if self.symmetric else 3) + 50 * entries) > MOST_BYTES:
            return math.inf
        seconds = count * (_FLOP * width**2 * (1 if self.symmetric else 4) + _ENTRY * entries)
        return seconds / (_STEP + _STEP_PER_UNKNOWN * count)


class Band:
    """LAPACK's factors of A as a band: Cholesky's if A is positive, and else LU.

    A horizon of a few cells fills the band well, so this beats a general sparse factorization.

    Attributes:
        positive: A is symmetric and positive definite.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        matrix = stiffness.matrix
        entries = matrix.tocoo()
        orders = [
            np.argsort(stiffness.sweep, kind="stable"),
            scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True),
        ]
        places = [np.argsort(order).astype(np.int32) for order in orders]
        widths = [int(abs(at[entries.row] - at[entries.col]).max(initial=0)) for at in places]
        best = int(np.argmin(widths))
        self._order, self._place, self._width = orders[best], places[best], widths[best]
        # Rows of one size, so that a soft part of the body is not taken for a loose one.
        sizes = abs(matrix).sum(1)
        self.units = 1 / np.sqrt(np.maximum(sizes, 1e-13))
        values = entries.data * self.units[entries.row] * self.units[entries.col]
        row, column, width = self._place[entries.row], self._place[entries.col], self._width

        lapack, lower = scipy.linalg.lapack, row >= column
        self.positive = stiffness.symmetric
        if self.positive:
            band = self._empty(width + 1)
            band[(row - column)[lower], column[lower]] = values[lower]
            self._factors, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            if not failed:
                return
            self.positive = False
            del band, self._factors
        band = self._empty(3 * width + 1)
        band[2 * width + row - column, column] = values
        self._factors, self._pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A⁻¹ b or A⁻ᵀ b. It is huge or NaN if A is singular."""
        lapack, width, b = scipy.linalg.lapack, self._width, (b * self.units)[:, self._order].T
        if self.positive:
            x, _ = lapack.dpbtrs(self._factors, b, lower=True)
        else:
            x, _ = lapack.dgbtrs(self._factors, width, width, b, self._pivots, trans=transposed)
        return x.T[:, self._place] * self.units

    def _empty(self, diagonals: int) -> np.ndarray:
        if 8 * diagonals * len(self._order) > MOST_BYTES:
            raise MemoryError
        return np.zeros((diagonals, len(self._order)), order="F")


class Iteration:
    """SciPy's conjugate gradients, or BiCGSTAB where A is not symmetric and positive.

    Attributes:
        positive: A is symmetric, and no direction of negative energy has been met.
        steps: the products with A so far.
    """

    def __init__(self, stiffness: Stiffness) -> None:
        self._stiffness, self.positive, self.steps = stiffness, stiffness.symmetric, 0
        on_grid = isinstance(stiffness.operator.geometry, Grid)
        self._precondition = (_inverse_symbol if on_grid else _inverse_diagonal)(stiffness)

    def solve(
        self, b: np.ndarray, tolerance: float, most_steps: int, transposed: bool = False
    ) -> np.ndarray | None:
        """A⁻¹ b or A⁻ᵀ b for one vector, to this relative residual. None if it is not reached."""
        if self._stiffness.symmetric and not self.positive:
            most_steps = min(most_steps, _MOST_INDEFINITE_STEPS)
        linalg, size = scipy.sparse.linalg, float(np.linalg.norm(b)) or 1.0

        def product(x: np.ndarray) -> np.ndarray:
            self.steps += 1
            image = self._stiffness.product(x[None], transposed)[0]
            if self.positive and x @ image < 0:
                raise Indefinite
            return image

        def precondition(r: np.ndarray) -> np.ndarray:
            return self._precondition(r[None], transposed)[0]

        matrix, inverse = (
            linalg.LinearOperator((len(b),) * 2, each, dtype=float)
            for each in (product, precondition)
        )
        method, steps = (linalg.cg, 1) if self.positive else (linalg.bicgstab, 2)
        try:
            with np.errstate(all="ignore"):
                options = {"rtol": tolerance, "maxiter": -(-most_steps // steps), "M": inverse}
                x, failed = method(matrix, b / size, **options)
                # Both methods only update their residual, and round-off can part it from the truth.
                residual = np.linalg.norm(product(x) - b / size)
        except Indefinite:
            self.positive = False
            return self.solve(b, tolerance, most_steps, transposed)
        reached = not failed and residual <= 10 * tolerance + 1e-13 * np.linalg.norm(x)
        return size * x if reached else None


Preconditioner = Callable[[np.ndarray, bool], np.ndarray]


def _inverse_diagonal(stiffness: Stiffness) -> Preconditioner:
    sizes = np.maximum(abs(stiffness.matrix.diagonal()), 1e-13)
    return lambda r, _: r / sizes


def _inverse_symbol(stiffness: Stiffness) -> Preconditioner:
    """The inverse of the same operator on a periodic grid around this one, by FFT."""
    operator, (channels, *shape) = stiffness.operator, stiffness.shape
    grid, box, axes = operator.geometry, shape, tuple(range(-len(shape), 0))
    if grid.boundary != "periodic":
        gaps = zip(shape, operator.reach, strict=True)
        box = [scipy.fft.next_fast_len(n + 2 * m, real=True) for n, m in gaps]
    bulk = replace(operator, geometry=grid.with_boundary("periodic"), material=None)
    impulses = torch.zeros(channels, channels, *box, dtype=torch.float64, device="cpu")
    impulses.flatten(2)[..., 0].diagonal().fill_(-1 / stiffness.scale)
    symbol = torch.fft.rfftn(bulk.apply(impulses), dim=axes).movedim((1, 0), (-2, -1))
    # A constant costs nothing in the bulk. Shift by less than the longest wave that fits costs.
    sizes = symbol.abs().amax((-2, -1))
    softest = sizes[sizes > 1e-12 * sizes.max()].min() if sizes.any() else 1.0
    unit = torch.eye(channels, dtype=symbol.dtype, device="cpu")
    symbol = symbol + 0.25 * softest * unit
    if stiffness.symmetric:  # conjugate gradients need a positive one
        symbol[torch.linalg.cholesky_ex(symbol).info > 0] = sizes.max() * unit
    inverse = torch.linalg.inv_ex(symbol).inverse.movedim((-2, -1), (0, 1)).contiguous()
    stiffer = 1.0 if operator.material is None else operator.material.sqrt()
    window = (..., *map(slice, shape))

    def precondition(r: np.ndarray, transposed: bool) -> np.ndarray:
        matrices = inverse.transpose(0, 1).conj() if transposed else inverse
        waves = torch.fft.rfftn(stiffness.fields(r) / stiffer, box, axes)
        mixed = matrices[:, 0] * waves[:, :1]
        for channel in range(1, channels):
            mixed.addcmul_(matrices[:, channel], waves[:, channel : channel + 1])
        return stiffness.unknowns(torch.fft.irfftn(mixed, box, axes)[window] / stiffer)

    return precondition
