"""Fourier transforms whose gradients are as quick as they are."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_LARGE = 2**16  # values, under which the call of a custom gradient costs more than it saves


def real_fft(u: Tensor, sizes: Sequence[int]) -> Tensor:
    """`rfftn` of the last axes, padded to `sizes`."""
    return (_RealFFT.apply if _own_gradient(u) else _RealFFT.forward)(u, tuple(sizes))


def inverse_fft(spectrum: Tensor, sizes: Sequence[int], grid: Sequence[int]) -> Tensor:
    """Undo `real_fft`, and cut the padding back to `grid`."""
    padded = torch.fft.irfftn(spectrum, sizes, list(range(-len(sizes), 0)))
    return padded if [*sizes] == [*grid] else padded[(..., *[slice(points) for points in grid])]


def axis_transform(x: Tensor, matrix: Tensor, back: bool) -> Tensor:
    """Map (any, lines, points) to (any, waves, lines) by a matrix (waves, points), or `back`."""
    transform = _AxisTransform.apply if _own_gradient(x) else _AxisTransform.forward
    return transform(x, matrix, back)


def fast_length(size: int) -> int:
    """The least length from `size` on that is a power of two times a small odd number."""
    # Plain arithmetic, because torch.compile cannot trace scipy.fft.next_fast_len.
    lengths = []
    for length in (2, 6, 10, 14, 18, 30, 50):
        while length < size:
            length *= 2
        lengths.append(length)
    return min(lengths)


def _own_gradient(x: Tensor) -> bool:
    # A compiler makes its own choice of gradient, and cannot trace a custom forward derivative.
    return x.requires_grad and not torch.compiler.is_compiling() and x.numel() >= _LARGE


class _RealFFT(torch.autograd.Function):
    """torch differentiates `rfftn` through a complex transform of twice the size."""

    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, sizes: tuple[int, ...]) -> Tensor:
        return torch.fft.rfftn(u, sizes, list(range(-len(sizes), 0)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        u, ctx.sizes = inputs
        ctx.grid = u.shape[-len(ctx.sizes) :]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        # The inverse counts each frequency twice, but for those that are their own mirror image.
        alone = 2 * torch.arange(grad.shape[-1], device=grad.device) % ctx.sizes[-1] == 0
        weights = (1 + alone).to(grad.dtype) * (math.prod(ctx.sizes) / 2)
        return inverse_fft(grad * weights, ctx.sizes, ctx.grid), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:  # type: ignore[override]
        return _RealFFT.forward(tangent, ctx.sizes)


class _AxisTransform(torch.autograd.Function):
    """Each direction is the other's gradient. torch's own would need a transposing copy."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, matrix: Tensor, back: bool) -> Tensor:
        matrices = matrix.expand(x.shape[0], -1, -1)
        return torch.bmm(x.mT, matrices) if back else torch.bmm(matrices, x.mT)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, matrix, ctx.back = inputs
        ctx.save_for_backward(matrix)
        ctx.save_for_forward(matrix)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return _AxisTransform.apply(grad, *ctx.saved_tensors, not ctx.back), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        return _AxisTransform.forward(tangent, ctx.saved_tensors[0], ctx.back)
