"""Three ways to convolve a field (batch, channels, *grid) with a sum of stencils.

An even stencil has a real symbol and an odd one an imaginary symbol, so the spectral paths mix
channels with real products. Only the FFT takes stencils that are odd along an axis.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchnlk.geometry.grid import crop, extend
from torchnlk.operator.applying.fourier import axis_transform, fast_length, inverse_fft, real_fft
from torchnlk.operator.applying.mixing import Stencil, joined, matrices_of, mix, pointwise

Apply = Callable[[Tensor], Tensor]


def by_fft(
    stencils: Sequence[Stencil], grid: Sequence[int], boundary: str, dtype: torch.dtype
) -> Apply:
    """The main path, whose cost does not depend on the horizon."""
    sizes, rim = fft_sizes(grid, stencils[0].reach, boundary)
    return between_ffts(_multiplier(stencils, sizes, dtype), sizes, grid, rim)


def fft_sizes(grid: Sequence[int], reach: Sequence[int], boundary: str) -> tuple[list, list]:
    """The lengths of the transform, and the points that its result loses at each end."""
    sizes = _periods(grid, reach, boundary)
    if boundary != "periodic":
        sizes = [fast_length(size) for size in sizes]
    return sizes, list(reach) if boundary == "valid" else []


def between_ffts(
    multiply: Apply, sizes: Sequence[int], grid: Sequence[int], rim: Sequence[int]
) -> Apply:
    """The operator that does this to the spectrum of a field."""
    return lambda u: crop(inverse_fft(multiply(real_fft(u, sizes)), sizes, grid), rim).contiguous()


def _multiplier(stencils: Sequence[Stencil], sizes: Sequence[int], dtype: torch.dtype) -> Apply:
    """The product of a spectrum with the symbol."""
    parts = []  # of the symbol: the real one, the imaginary one, or both
    for imaginary in (0, 1):
        chosen = [stencil for stencil in stencils if sum(stencil.odd) % 2 == imaginary]
        if chosen:
            factors = [(stencil.coefficients, symbol_of(stencil, sizes)) for stencil in chosen]
            parts.append((imaginary, *joined(factors)))
    groups = stencils[0].groups
    products = [(power, pointwise(c, values, groups, dtype, run=2)) for power, c, values in parts]

    def multiply(spectrum: Tensor) -> Tensor:
        interleaved, terms = torch.view_as_real(spectrum).flatten(2), []
        for imaginary, product in products:
            term = torch.view_as_complex(
                product(interleaved).unflatten(2, (*spectrum.shape[2:], 2))
            )
            terms.append(term * 1j if imaginary else term)
        return terms[0] if len(terms) == 1 else terms[0] + terms[1]

    return multiply


def symbol_of(stencil: Stencil, sizes: Sequence[int]) -> Tensor:
    """The real or the imaginary part, whichever is not 0, for the table: (n, frequencies)."""
    symbol = stencil.table
    for axis, size in reversed(list(enumerate(sizes, start=1))):
        weights = wrapped = symbol.movedim(axis, -1)
        if weights.shape[-1] > size:  # the horizon spans several periods
            wrapped = functional.pad(weights, (0, -weights.shape[-1] % size))
            wrapped = wrapped.unflatten(-1, (-1, size)).sum(-2)
        sums = (torch.fft.rfft if axis == len(sizes) else torch.fft.fft)(wrapped, size)
        mirrored = -2 * sums.imag if stencil.odd[axis - 1] else 2 * sums.real - weights[..., :1]
        symbol = mirrored.movedim(-1, axis)
    # Each odd axis brings a factor i.
    return -symbol.flatten(1) if sum(stencil.odd) % 4 >= 2 else symbol.flatten(1)


def by_matrices(
    stencils: Sequence[Stencil], grid: Sequence[int], boundary: str, dtype: torch.dtype
) -> Apply:
    """For short axes: cosine and sine transforms as matrix products.

    They need no padding, and leave the channels last, which is the layout that mixing wants.
    """
    stencil = _merged(stencils)
    symbol, analyses, syntheses = stencil.table, [], []
    periods = _periods(grid, stencil.reach, boundary)
    for points, m, period in reversed(list(zip(grid, stencil.reach, periods, strict=True))):
        waves = _waves(period, max(points, m + 1), symbol)  # (frequencies, 2, positions)
        images = 2 - _is_multiple(m + 1, m + 1, symbol)
        symbol = (symbol @ (waves[:, 0, : m + 1] * images).T).movedim(-1, 1)
        # The frequencies 0 and period / 2 have no mirror image.
        share = (2 - _is_multiple(len(waves), period / 2, symbol)) / period
        rim = m if boundary == "valid" else 0
        analyses.append(waves[..., :points].flatten(0, 1).to(dtype))
        back = share[:, None, None] * waves[..., rim : points - rim]
        syntheses.append(back.flatten(0, 1).to(dtype))
    # The data's frequencies come out with the last axis first.
    symbol = symbol.permute(0, *range(len(grid), 0, -1)).flatten(1)
    matrices = matrices_of(stencil.coefficients, symbol, stencil.groups).to(dtype)

    def operator(u: Tensor) -> Tensor:
        x, frequencies = u, 1
        for analysis in analyses:
            x = axis_transform(x.reshape(frequencies, -1, analysis.shape[1]), analysis, False)
            frequencies *= len(analysis) // 2
        x = mix(x.view(frequencies, -1, u.shape[1]), matrices)
        for synthesis in reversed(syntheses):
            frequencies //= len(synthesis) // 2
            x = axis_transform(x.reshape(frequencies, len(synthesis), -1), synthesis, True)
        return x.view(u.shape[0], -1, *[synthesis.shape[1] for synthesis in reversed(syntheses)])

    return operator


def direct(
    stencils: Sequence[Stencil], grid: Sequence[int], boundary: str, dtype: torch.dtype
) -> Apply:
    """For a handful of points in 1-D: torch's own convolution, of the second differences of u.

    On u itself the centre weight would cancel its neighbours, and leave mostly rounding error.
    """
    stencil = _merged(stencils)
    (m,) = stencil.reach
    outer_first = stencil.table[:, 1:].flip(1).cumsum(1).cumsum(1)
    table = torch.cat([outer_first, outer_first.flip(1)[:, 1:]], 1)
    weight = torch.tensordot(stencil.coefficients, table, dims=1).to(dtype)

    def operator(u: Tensor) -> Tensor:
        curvature = extend(u, [m], boundary).diff(n=2)
        return functional.conv1d(curvature, weight, groups=stencil.groups)

    return operator


def _periods(grid: Sequence[int], reach: Sequence[int], boundary: str) -> list[int]:
    """Lengths at which what wraps around lands in the padding, or in the rim that is cropped."""
    return [
        points + m * (boundary in ("zeros", "free")) for points, m in zip(grid, reach, strict=True)
    ]


def _merged(stencils: Sequence[Stencil]) -> Stencil:
    coefficients, table = joined([(stencil.coefficients, stencil.table) for stencil in stencils])
    return Stencil(coefficients, table, stencils[0].groups, stencils[0].odd)


def _waves(period: int, positions: int, like: Tensor) -> Tensor:
    k, x = (torch.arange(count, device=like.device) for count in (period // 2 + 1, positions))
    angle = (k[:, None] * x % period).to(like.dtype) * (2 * math.pi / period)
    return torch.stack([angle.cos(), angle.sin()], 1)


def _is_multiple(count: int, of: float, like: Tensor) -> Tensor:
    return (torch.arange(count, device=like.device) % of == 0).to(like.dtype)
