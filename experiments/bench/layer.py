"""The layer, forward and backward in float32, beside other ways to convolve."""

import math
import statistics
import warnings
from collections.abc import Callable

import torch
from fft_conv_pytorch import fft_conv
from neuralop.models import FNO
from torch import Tensor, nn

import torchnlk as nlk
from experiments.bench.timing import best_times, tensor_megabytes
from experiments.study import table
from torchnlk.operator.applying.fourier import fast_length

# batch, channels, grid, horizon in cells
SHAPES = [
    (32, 1, (6401,), 800),
    (32, 32, (1024,), 64),
    (32, 32, (1024,), 4),
    (16, 32, (64, 64), 8),
    (8, 1, (256, 256), 24),
    (2, 8, (48, 48, 48), 4),
]
NETWORKS = [
    ("product", "periodic", (128,)),
    ("product", "free", (16, 16)),
    ("product", "periodic", (64, 64)),
    ("gated", "free", (16, 16)),
    ("gated", "free", (64, 64)),
]
QUICK_SHAPES = [(2, 2, (64,), 8), (2, 2, (12, 12), 2)]


def full_stencil(layer: nlk.NonlocalLayer) -> Tensor:
    """The layer's weights as a convolution takes them."""
    weight = layer.stencil(1.0).detach()
    for axis, m in enumerate(layer.reach(1.0), start=2):
        weight = weight.index_select(axis, torch.arange(-m, m + 1).abs())
    weight[(..., *layer.reach(1.0))] = -weight.flatten(2).sum(2)
    return weight.requires_grad_()


def measure(batch: int, channels: int, grid: tuple[int, ...], cells: int, repeats: int) -> list:
    layer = nlk.NonlocalLayer(channels, channels, horizon=cells, ndim=len(grid))
    u = torch.randn(batch, channels, *grid, requires_grad=True)
    upstream, weight = torch.randn_like(u), full_stencil(layer)
    convolve = getattr(nn.functional, f"conv{len(grid)}d")
    sizes, axes = [fast_length(n + cells) for n in grid], list(range(-len(grid), 0))

    def both_ways(forward: Callable[[], Tensor], *parameters: Tensor) -> Callable[[], tuple]:
        def call() -> tuple:
            out = forward()
            return out, torch.autograd.grad(out, (u, *parameters), upstream)[0]

        return call

    def transforms() -> Tensor:
        padded = torch.fft.irfftn(torch.fft.rfftn(u, sizes, axes), sizes, axes)
        return padded[(..., *map(slice, grid))]

    # At each frequency, a matrix of channels meets the real and imaginary parts of every sample.
    frequencies = math.prod(sizes[:-1]) * (sizes[-1] // 2 + 1)
    rows = torch.randn(frequencies, 2 * batch, channels, requires_grad=True)
    symbols = torch.randn(frequencies, layer.num_basis)

    def mixing() -> None:
        matrices = torch.tensordot(symbols, layer.weight.permute(2, 1, 0), dims=1)
        torch.autograd.grad(rows @ matrices, (rows, layer.weight), rows)

    ours, floor = both_ways(lambda: layer(u, 1.0), layer.weight), both_ways(transforms)
    peers = [
        both_ways(lambda: convolve(u, weight, padding=cells), weight),
        both_ways(lambda: fft_conv(u, weight, padding=cells), weight),
    ]
    for peer in peers:
        torch.testing.assert_close(peer(), ours(), rtol=1e-3, atol=1e-3)
    seconds, least, products = best_times(ours, floor, mixing, repeats=2 * repeats)
    peer_seconds = best_times(*peers, repeats=1)
    faster = peer_seconds.index(min(peer_seconds))
    again, peer_seconds[faster] = best_times(ours, peers[faster], repeats=min(repeats, 2))
    seconds = min(seconds, again)
    return [
        f"{batch}, {channels}, {'×'.join(map(str, grid))}, {cells}",
        *(1e3 * s for s in (seconds, *peer_seconds)),
        min(peer_seconds) / seconds,
        seconds / least,
        seconds / (least + products) if channels > 1 else "",
        *(round(tensor_megabytes(call)) for call in (ours, peers[faster])),
    ]


def training_step(model: nn.Module, loss: Callable[[], Tensor]) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def networks(block: str, boundary: str, grid: tuple[int, ...], repeats: int) -> list:
    """An Adam step of each network on a batch of 16, and the penalty's forward and backward."""
    u, f = torch.randn(2, 16, 1, *grid)
    options = {"block": block, "boundary": boundary, "horizon": 0.5 if block == "product" else 0.25}
    ours = nlk.NonlocalOperator(1, 1, ndim=len(grid), **options)
    fno = FNO((32,), 1, 1, 32) if len(grid) == 1 else FNO((12, 12), 1, 1, 24)
    nlk.calibrate(ours, u[:1])
    step, peer, penalty = best_times(
        training_step(ours, lambda: (ours(u) - f).square().mean()),
        training_step(fno, lambda: (fno(u) - f).square().mean()),
        lambda: nlk.rkhs_penalty(ours).backward(),
        repeats=repeats,
    )
    name = f"{block}, {boundary}, {'×'.join(map(str, grid))}"
    return [name, 1e3 * step, 1e3 * peer, step / peer, f"{penalty / step:.1%}"]


def tables(quick: bool) -> list[str]:
    repeats = 1 if quick else 7
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # fft_conv's indexing
        rows = [measure(*shape, repeats) for shape in (QUICK_SHAPES if quick else SHAPES)]
    mean = statistics.geometric_mean(row[4] for row in rows)
    header = ["batch, channels, grid, horizon", "ours, ms", "torch conv, ms", "fft-conv, ms"]
    header += ["faster peer / ours", "ours / floor", "ours / (floor + mixing)"]
    header += ["ours, MB", "faster peer, MB"]
    cases = [("product", "free", (8,))] if quick else NETWORKS
    return [
        table("Layer", header, [*rows, ["geometric mean", "", "", "", mean, "", "", "", ""]]),
        table(
            "Training step",
            [
                "block, boundary, grid",
                "NonlocalOperator, ms",
                "FNO, ms",
                "ours / FNO",
                "penalty / step",
            ],
            [networks(*case, repeats) for case in cases],
        ),
    ]
