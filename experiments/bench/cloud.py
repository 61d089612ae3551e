"""The layer on a point cloud, forward and backward in float32, beside other ways to sum pairs."""

import math
import time

import torch
from torch import Tensor

import torchnlk as nlk
from experiments import gno
from experiments.bench.timing import best_times, tensor_megabytes
from experiments.study import table
from torchnlk.geometry.cloud import all_pairs
from torchnlk.operator.applying.cloud_matrices import expansion

# points, neighbours, depthwise channels, batch
SHAPES = [(4096, 40, 16, 8), (50_000, 100, 1, 4)]
QUICK_SHAPES = [(60, 10, 2, 2)]


def measure(points: int, neighbours: int, channels: int, batch: int, repeats: int) -> list:
    horizon = math.sqrt(neighbours / (math.pi * points))
    positions = torch.rand(points, 2, dtype=torch.float64)
    cloud = nlk.PointCloud(positions, volumes=1 / points)
    layer = nlk.NonlocalLayer(channels, channels, groups=channels, horizon=horizon, ndim=2)
    u = torch.randn(batch, channels, points, requires_grad=True)
    upstream = torch.randn_like(u)

    def ours() -> tuple[Tensor, ...]:
        out = layer(u, cloud)
        return out, torch.autograd.grad(out, (u, layer.weight), upstream)[0]

    start = time.perf_counter()
    ours()
    first_call = time.perf_counter() - start

    # The peer gets sorted pairs and the kernel's value at each for nothing.
    pairs = all_pairs(cloud, horizon)
    order = torch.from_numpy(pairs.centre).argsort(stable=True)
    x, y, r = (torch.from_numpy(a)[order] for a in (pairs.centre, pairs.neighbour, pairs.r))
    with torch.no_grad():
        weight = (layer.kernel(r)[:, 0] / points).requires_grad_()

    def gather_and_scatter() -> tuple[Tensor, ...]:
        terms = weight * (u.index_select(2, y) - u.index_select(2, x))
        out = torch.zeros_like(u).index_add(2, x, terms)
        return out, torch.autograd.grad(out, (u, weight), upstream)[0]

    patches = expansion(cloud, layer.basis, (), (((0, 0), False),), u.detach()).patches
    columns = torch.randn(points, batch * channels)

    def products() -> None:
        # A few rows at a time, which is quicker than all at once: the result stays in the cache.
        step = 2**19 // columns.shape[1]
        for rows in (rows for patch in patches for rows in (patch.forward, patch.adjoint)):
            for first in range(0, len(rows.starts) - 1, step):
                rows.between(first, first + step).times(columns)

    # About the smallest network that could stand for a kernel; the default is 128, 256, 128 wide.
    block = gno.Block(channels, 2, horizon, pos_embedding_type=None, channel_mlp_layers=[16])
    field, single = u.detach().mT.contiguous().requires_grad_(), positions.float()

    def graph_block() -> None:
        torch.autograd.grad(block(single, field), (field, *block.parameters()), upstream.mT)

    torch.testing.assert_close(gather_and_scatter(), ours(), rtol=1e-3, atol=1e-3)
    seconds, floor = best_times(ours, products, repeats=3 * repeats)
    gathering, graph = best_times(gather_and_scatter, graph_block, repeats=max(2, repeats))
    return [
        f"{points}, {neighbours}, {channels}, {batch}",
        *(round(1e3 * s) for s in (seconds, first_call)),
        gathering / seconds,
        graph / seconds,
        seconds / floor,
        *(round(tensor_megabytes(call)) for call in (ours, gather_and_scatter)),
    ]


def tables(quick: bool) -> list[str]:
    rows = [measure(*shape, 1 if quick else 3) for shape in (QUICK_SHAPES if quick else SHAPES)]
    header = ["points, neighbours, channels, batch", "ours, ms", "first call, ms"]
    header += ["gather and scatter / ours", "GNOBlock / ours", "ours / CSR products"]
    return [table("Layer on a cloud", [*header, "ours, MB", "gather and scatter, MB"], rows)]
