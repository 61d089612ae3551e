"""A uniform grid, and what lies outside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.base import BaseGeometry
from torchnlk.geometry.pairs import Pairs

BOUNDARIES = ("zeros", "free", "periodic", "valid")

DERIVATIVE_REACH = 2  # cells on each side of a fourth-order central difference


@dataclass(frozen=True)
class Grid(BaseGeometry):
    """The spacing along each axis, and the boundary. The fields bring the number of points."""

    spacing: tuple[float, ...]
    boundary: str

    noun = "grid"

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.spacing)

    @property
    def axes(self) -> int:
        """See `BaseGeometry.axes`."""
        return len(self.spacing)

    @property
    def step(self) -> float:
        """See `BaseGeometry.step`."""
        return min(self.spacing)

    @property
    def dx(self) -> tuple[float, ...]:
        """See `BaseGeometry.dx`."""
        return self.spacing

    @property
    def uniform(self) -> bool:
        """See `BaseGeometry.uniform`. "free" takes bonds from the points near an edge."""
        return self.boundary != "free"

    def weights(self, shape: Sequence[int]) -> np.ndarray:
        """See `BaseGeometry.weights`."""
        return np.broadcast_to(math.prod(self.spacing), shape)

    def positions(self, shape: Sequence[int]) -> np.ndarray:
        """See `BaseGeometry.positions`."""
        return np.indices(shape).reshape(self.ndim, -1).T * self.spacing

    def rim(self, reach: Sequence[int]) -> tuple[int, ...]:
        """See `BaseGeometry.rim`."""
        return tuple(reach) if self.boundary == "valid" else (0,) * self.ndim

    def require_shape(self, shape: Sequence[int], name: str = "u") -> None:
        """See `BaseGeometry.require_shape`."""
        if len(shape) != self.ndim or 0 in shape:
            raise ValueError(
                f"{name} ends in the shape {tuple(shape)}. Give it {self.ndim} grid axes, none "
                "of them empty."
            )

    def with_boundary(self, boundary: str) -> "Grid":
        """See `BaseGeometry.with_boundary`."""
        return Grid(self.spacing, boundary)

    def with_other_boundaries(self) -> list["Grid"]:
        """See `BaseGeometry.with_other_boundaries`."""
        others = (name for name in BOUNDARIES if name not in ("valid", self.boundary))
        return [Grid(self.spacing, name) for name in others if self.boundary != "valid"]

    def slopes(self, field: np.ndarray) -> np.ndarray:
        """See `BaseGeometry.slopes`."""
        axes = range(-self.ndim, 0)
        return np.array(
            [np.gradient(field, axis=a) if field.shape[a] > 1 else 0 * field for a in axes]
        )

    def wavenumbers(self, shape: Sequence[int]) -> np.ndarray:
        """|k| of each entry of a `transform` of this shape, in radians per unit length."""
        axes = (np.fft.fftfreq(n, step) for n, step in zip(shape, self.spacing, strict=True))
        return 2 * np.pi * np.sqrt(sum(np.square(k) for k in np.ix_(*axes)))

    def transform(self, field: Tensor) -> Tensor:
        """The orthonormal Fourier transform of (..., *shape), for its spectrum.

        Unless it is periodic, the field loses its mean and gets a taper of mean square 1.
        """
        axes = list(range(-self.ndim, 0))
        if self.boundary != "periodic":
            field = field - field.mean(axes, keepdim=True)
            for axis in axes:
                taper = torch.hann_window(field.shape[axis] + 2, False, dtype=field.dtype)[1:-1]
                field = field * (taper / taper.square().mean().sqrt()).view(-1, *[1] * (-axis - 1))
        return torch.fft.fftn(field, dim=axes, norm="ortho")

    def derivative(self, field: Tensor, axis: int) -> Tensor:
        """The fourth-order derivative along one of the last `ndim` axes, counted from 0.

        "valid" loses `DERIVATIVE_REACH` points at both ends of it, and "free" is one-sided there.
        """
        along = field.movedim(axis - self.ndim, -1)
        if self.boundary == "free":
            wide = _extrapolated(along)
        else:
            wide = extend(along, [DERIVATIVE_REACH], self.boundary)
        change = 8 * (wide[..., 3:-1] - wide[..., 1:-3]) - (wide[..., 4:] - wide[..., :-4])
        return (change / (12 * self.spacing[axis])).movedim(-1, axis - self.ndim)

    def pairs(self, shape: Sequence[int], offsets: np.ndarray, centres: np.ndarray) -> Pairs:
        """Pair the points with the flat indices `centres` with those at `offsets` (count, ndim)."""
        neighbour = np.zeros((len(centres), len(offsets)), np.int64)
        inside = np.ones(neighbour.shape, bool)
        for size, at, by in zip(shape, np.unravel_index(centres, shape), offsets.T, strict=True):
            there = at[:, None] + by
            if self.boundary == "periodic":
                there %= size
            else:
                inside &= (there >= 0) & (there < size)
            neighbour = neighbour * size + there
        neighbour[~inside] = math.prod(shape)
        row, label = np.nonzero(inside | (self.boundary == "zeros"))
        xi = (offsets * self.spacing).T
        r = np.linalg.norm(xi, axis=0)
        return Pairs(centres, row, neighbour[row, label], xi.take(label, 1), r[label], label)


def _extrapolated(field: Tensor) -> Tensor:
    """Continue the last axis at both ends by the polynomial through up to five points."""
    known = min(5, field.shape[-1])
    for _ in range(DERIVATIVE_REACH):
        signed = [(k, -((-1) ** k) * math.comb(known, k)) for k in range(1, known + 1)]
        before = torch.stack([weight * field[..., k - 1] for k, weight in signed]).sum(0)
        after = torch.stack([weight * field[..., -k] for k, weight in signed]).sum(0)
        field = torch.cat([before[..., None], field, after[..., None]], -1)
    return field


def extend(u: Tensor, reach: Sequence[int], boundary: str) -> Tensor:
    """Pad the last axes of u so that every output point has its whole neighbourhood."""
    if boundary == "valid":
        return u
    if boundary != "periodic":
        return torch.nn.functional.pad(u, [m for m in reversed(reach) for _ in range(2)])
    # Circular padding wraps only once, and a horizon may span several periods.
    for axis, m in enumerate(reach, start=u.ndim - len(reach)):
        size = u.shape[axis]
        u = u.index_select(axis, torch.arange(-m, size + m, device=u.device) % size)
    return u


def crop(u: Tensor, reach: Sequence[int]) -> Tensor:
    """Drop `reach` points from both ends of the last axes."""
    for axis, m in enumerate(reach, start=u.ndim - len(reach)):
        u = u.narrow(axis, m, u.shape[axis] - 2 * m) if m else u
    return u


def cropped_like(u: Tensor, inner: Tensor) -> Tensor:
    """Crop a field (batch, channels, *points) evenly, to the points of another."""
    return crop(u, [(a - b) // 2 for a, b in zip(u.shape[2:], inner.shape[2:], strict=True)])


def require_interior(
    grid: Sequence[int], reach: Sequence[int], horizon: float, spacing: Sequence[float]
) -> None:
    """Refuse a grid that boundary="valid" would crop to nothing."""
    for size, m, step in zip(grid, reach, spacing, strict=True):
        if size <= 2 * m:
            widest = ((size - 1) // 2 - max(m - int(horizon / step + 1 - 1e-6), 0)) * step
            smaller = f"a horizon of at most {widest:.6g}" if widest > 0 else "a larger grid"
            raise ValueError(
                f"horizon={horizon:.6g} leaves no interior points on a grid "
                f'{(size - 1) * step:.6g} long with boundary="valid". '
                f'Pass boundary="free" if the body ends where the grid does, as a thin plate does, '
                f'"zeros" if u vanishes outside it, or "periodic". Else use {smaller}.'
            )
