"""Which points have an equation: those far enough from the edges, and from gaps in u."""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import GridNodes, Nodes
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.grid import DERIVATIVE_REACH, Grid, cropped_like, extend, require_interior
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.stencils import unfold


def restricted(batch: Batch, nodes: Nodes, layout: Layout) -> Batch:
    """The batch with its equations cropped to what the operator reaches, and gaps unobserved."""
    if isinstance(nodes, GridNodes):
        batch = _cropped(batch, batch.grid, nodes, layout)
    if batch.known is None:
        return batch
    touched = ~batch.known.cpu()
    for _ in range(layout.terms[0].hops):
        if isinstance(nodes, GridNodes):
            derivative = DERIVATIVE_REACH * (batch.local is not None)
            touched = _near_on_grid(touched, batch.grid, nodes, layout.margin, derivative)
        else:
            touched = _near_on_cloud(touched, batch.cloud, nodes.horizon, layout)
    touched = cropped_like(touched, batch.f)
    if batch.time_filter is not None:
        touched = torch.tensordot((batch.time_filter != 0).cpu().float(), touched.float(), 1) > 0
    clear = ~touched.to(batch.f.device)
    return replace(batch, observed=clear if batch.observed is None else clear & batch.observed)


def _cropped(batch: Batch, grid: Grid, nodes: GridNodes, layout: Layout) -> Batch:
    rule, shape = nodes.rule, tuple(batch.u.shape[2:])
    if rule.num_shells == 0:
        raise ValueError(
            f"horizon={rule.horizon:.6g} is under one cell (dx={min(rule.spacing):.6g}), so a "
            'Riemann sum has no terms. Use a larger horizon or quadrature="interpolated".'
        )
    rim = grid.rim(layout.reach(rule.reach))
    require_interior(shape, rim, rule.horizon, rule.spacing)
    inner = tuple(size - 2 * m for size, m in zip(shape, rim, strict=True))
    if batch.f.shape[2:] not in (shape, inner):
        raise ValueError(
            f"u is on a grid of shape {shape} and f on {tuple(batch.f.shape[2:])}, so they differ "
            "in grid. Give both at the same points. A cropped f needs the horizon that cropped it."
        )
    return batch if batch.f.shape[2:] == inner else batch.cropped(rim)


def _near_on_grid(gaps: Tensor, grid: Grid, nodes: GridNodes, margin: int, local: int) -> Tensor:
    """True within the stencil of a gap, widened by `margin`, or `local` cells from one."""
    used = np.pad(unfold(nodes.rule.shells, (0,) * grid.ndim) >= 0, max(margin, local))
    reach = [size // 2 for size in used.shape]
    used[tuple(slice(m - local, m + local + 1) for m in reach)] = True
    if margin:
        used = scipy.ndimage.binary_dilation(used, iterations=margin)
    wide = extend(gaps.float(), reach, "periodic" if grid.boundary == "periodic" else "zeros")
    axes = tuple(range(2, gaps.ndim))
    counts = scipy.signal.fftconvolve(wide.numpy(), used[None, None].astype(float), "valid", axes)
    return torch.from_numpy(counts > 0.5)


def _near_on_cloud(gaps: Tensor, cloud: PointCloud, horizon: float, layout: Layout) -> Tensor:
    counts = gaps.int()
    for pairs in pair_blocks(cloud, horizon, layout.species, layout.centre):
        near = pairs.where(gaps.any(0)[0].numpy()[pairs.neighbour])
        counts.index_add_(2, torch.from_numpy(near.centre), gaps[..., near.neighbour].int())
    return counts > 0
