"""Three ways to convolve a field (batch, channels, *grid) with a stencil.

An even stencil has a real symbol, so the spectral paths mix channels with real products.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchnlk.geometry.grid import crop, extend
from torchnlk.nn.fourier import axis_transform, fast_length, inverse_real_fft, real_fft

Operator = Callable[[Tensor], Tensor]


class Stencil(NamedTuple):
    """The weights coefficients @ table. Maps that are linear in them act on the smaller table."""

    coefficients: Tensor  # (out, in // groups, n)
    table: Tensor  # (n, m1 + 1, ..., md + 1), one orthant
    groups: int

    @property
    def reach(self) -> list[int]:
        """The half-width along each axis."""
        return [size - 1 for size in self.table.shape[1:]]

    @property
    def mixes(self) -> bool:
        """False if each channel only meets its own kernel."""
        return self.coefficients.shape[:2] != (self.groups, 1)

    def matrices(self, values: Tensor) -> Tensor:
        """Combine values (n, points) into (points, groups, in // groups, out // groups)."""
        blocks = self.coefficients.unflatten(0, (self.groups, -1)).permute(3, 0, 2, 1)
        return torch.tensordot(values.T, blocks, dims=1)

    def pointwise(self, values: Tensor, run: int = 1) -> Operator:
        """Multiply x (batch, in, points · run) by the combined values (n, points)."""
        if not self.mixes:
            factors = (self.coefficients[:, 0] @ values).repeat_interleave(run, 1)
            return lambda x: x * factors
        matrices = self.matrices(values)

        def multiply(x: Tensor) -> Tensor:
            batch, channels, length = x.shape
            rows = _transposed(x.flatten(0, 1)).view(len(matrices), run, batch, channels)
            mixed = _mix(rows.flatten(1, 2), matrices).unflatten(1, (run, batch))
            return _transposed(mixed.flatten(2).flatten(0, 1)).view(batch, -1, length)

        return multiply


def by_fft(stencil: Stencil, grid: Sequence[int], boundary: str) -> Operator:
    """The main path, whose cost does not depend on the horizon."""
    sizes = _periods(grid, stencil.reach, boundary)
    if boundary != "periodic":
        sizes = [fast_length(size) for size in sizes]
    symbol = stencil.table
    for axis, size in reversed(list(enumerate(sizes, start=1))):
        weights = symbol.movedim(axis, -1)
        wrapped = weights
        if weights.shape[-1] > size:  # the horizon spans several periods
            wrapped = functional.pad(weights, (0, -weights.shape[-1] % size))
            wrapped = wrapped.unflatten(-1, (-1, size)).sum(-2)
        cosines = (torch.fft.rfft if axis == len(sizes) else torch.fft.fft)(wrapped, size).real
        symbol = (2 * cosines - weights[..., :1]).movedim(-1, axis)
    multiply = stencil.pointwise(symbol.flatten(1), run=2)

    def operator(u: Tensor) -> Tensor:
        spectrum = real_fft(u, sizes)
        mixed = multiply(spectrum.flatten(2)).unflatten(2, spectrum.shape[2:])
        out = inverse_real_fft(mixed, sizes, grid)
        return (crop(out, stencil.reach) if boundary == "valid" else out).contiguous()

    return operator


def by_matrices(stencil: Stencil, grid: Sequence[int], boundary: str) -> Operator:
    """For short axes: cosine and sine transforms as matrix products.

    They need no padding, and leave the channels last, which is the layout that mixing wants.
    """
    symbol, analyses, syntheses = stencil.table, [], []
    periods = _periods(grid, stencil.reach, boundary)
    for points, m, period in reversed(list(zip(grid, stencil.reach, periods, strict=True))):
        waves = _waves(period, max(points, m + 1), symbol)  # (frequencies, 2, positions)
        images = 2 - _is_multiple(m + 1, m + 1, symbol)
        symbol = (symbol @ (waves[:, 0, : m + 1] * images).T).movedim(-1, 1)
        # The frequencies 0 and period / 2 have no mirror image.
        share = (2 - _is_multiple(len(waves), period / 2, symbol)) / period
        rim = m if boundary == "valid" else 0
        analyses.append(waves[..., :points].flatten(0, 1))
        syntheses.append((share[:, None, None] * waves[..., rim : points - rim]).flatten(0, 1))
    # The data's frequencies come out with the last axis first.
    matrices = stencil.matrices(symbol.permute(0, *range(len(grid), 0, -1)).flatten(1))

    def operator(u: Tensor) -> Tensor:
        x, frequencies = u, 1
        for analysis in analyses:
            x = axis_transform(x.reshape(frequencies, -1, analysis.shape[1]), analysis, False)
            frequencies *= len(analysis) // 2
        x = _mix(x.view(frequencies, -1, u.shape[1]), matrices)
        for synthesis in reversed(syntheses):
            frequencies //= len(synthesis) // 2
            x = axis_transform(x.reshape(frequencies, len(synthesis), -1), synthesis, True)
        return x.view(u.shape[0], -1, *[synthesis.shape[1] for synthesis in reversed(syntheses)])

    return operator


def direct(stencil: Stencil, grid: Sequence[int], boundary: str) -> Operator:
    """For a handful of points in 1-D: torch's own convolution, of the second differences of u.

    On u itself the centre weight would cancel its neighbours, and leave mostly rounding error.
    """
    (m,) = stencil.reach
    outer_first = stencil.table[:, 1:].flip(1).cumsum(1).cumsum(1)
    table = torch.cat([outer_first, outer_first.flip(1)[:, 1:]], 1)
    weight = torch.tensordot(stencil.coefficients, table, dims=1)

    def operator(u: Tensor) -> Tensor:
        curvature = extend(u, [m], boundary).diff(n=2)
        return functional.conv1d(curvature, weight, groups=stencil.groups)

    return operator


def _periods(grid: Sequence[int], reach: Sequence[int], boundary: str) -> list[int]:
    """Lengths at which what wraps around lands in the padding, or in the rim that is cropped."""
    return [points + m * (boundary == "zeros") for points, m in zip(grid, reach, strict=True)]


def _mix(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply rows (points, any, in) by the matrices of `Stencil.matrices`."""
    if matrices.shape[2:] == (1, 1):
        return rows * matrices.flatten(1)[:, None]
    if matrices.shape[1] == 1:
        return rows @ matrices.squeeze(1)
    grouped = rows.unflatten(2, matrices.shape[1:3]).transpose(1, 2)
    return (grouped @ matrices).transpose(1, 2).flatten(2)


def _waves(period: int, positions: int, like: Tensor) -> Tensor:
    k, x = (torch.arange(count, device=like.device) for count in (period // 2 + 1, positions))
    angle = (k[:, None] * x % period).to(like.dtype) * (2 * math.pi / period)
    return torch.stack([angle.cos(), angle.sin()], 1)


def _is_multiple(count: int, of: float, like: Tensor) -> Tensor:
    return (torch.arange(count, device=like.device) % of == 0).to(like.dtype)


def _transposed(matrix: Tensor) -> Tensor:
    # Copying a transposed matrix has a fast path. Flattening first sends the gradient down it too.
    return matrix.reshape(-1).view(matrix.shape).T.contiguous()
