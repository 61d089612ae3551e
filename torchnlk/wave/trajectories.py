"""From trajectories of u_tt = L[u] + g to regression pairs (u, f)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._checks import integer, positive, spacing
from torchnlk.wave.inputs import broadcasts, finite_tensor

_BATCH_VALUES = 2**21


def period_average(u: Any, period: float, *, dx: Any, ndim: int = 1) -> Tensor:
    """Average `u` twice over one period of a microstructure, along each of its last `ndim` axes.

    The two averages make one triangular window. Only points whose window lies on the grid are
    kept, so each axis loses `ceil(period / dx) − 1` points at each end.
    """
    period, ndim = positive("period", period), integer("ndim", ndim, 1, 3)
    u = finite_tensor("u", u)
    if u.ndim < ndim:
        raise ValueError(f"u has shape {tuple(u.shape)}, too few axes for ndim={ndim}.")
    for axis, step in enumerate(spacing(dx, ndim), start=-ndim):
        cells = period / step
        margin = math.ceil(cells * (1 - 1e-6)) - 1
        kept = u.shape[axis] - 2 * margin
        if kept < 1:
            raise ValueError(
                f"Averaging twice over {period:g} needs {2 * margin + 1} points along an axis "
                f"that has {u.shape[axis]}. Pass the period of the microstructure, in dx's units."
            )
        window = 1 - np.abs(np.arange(-margin, margin + 1)) / cells
        total = torch.zeros_like(u.narrow(axis, 0, kept))
        for start, weight in enumerate(window / window.sum()):
            total.add_(u.narrow(axis, start, kept), alpha=weight)
        u = total
    return u


def trajectory_pairs(
    u: Any,
    g: Any = None,
    *,
    dt: float,
    dx: Any,
    ndim: int = 1,
    average: float | None = None,
    time_axis: int = 0,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Stream batches of pairs (uⁿ, fⁿ), with fⁿ = (uⁿ⁺¹ − 2uⁿ + uⁿ⁻¹) / dt² − gⁿ.

    Args:
        u: (times, *grid), (times, runs, *grid) or (times, runs, channels, *grid). An array, a
            tensor, or anything with a shape that can be sliced, such as an HDF5 dataset.
        g: The force per unit mass, shaped like `u` or broadcastable to it. None means zero.
        dt: The time between frames.
        dx: The grid spacing, a number or one per axis.
        ndim: The number of grid axes.
        average: The period of a microstructure, to pass u and f through `period_average`.
        time_axis: 1 if the runs come before the times.

    Yields:
        float64 tensors u and f, both (samples, *grid) or (samples, channels, *grid). Every frame
        of every run is a sample, except the first and the last.
    """
    dt, ndim = positive("dt", dt), integer("ndim", ndim, 1, 3)
    dx = spacing(dx, ndim)
    average = None if average is None else positive("average", average)
    u = u if hasattr(u, "shape") else np.asarray(u)
    shape = tuple(u.shape)
    if not 1 <= len(shape) - ndim <= 3:
        raise ValueError(
            f"u has shape {shape}, which is no trajectory with ndim={ndim}. Pass (times, *grid), "
            "(times, runs, *grid) or (times, runs, channels, *grid)."
        )
    has_runs = len(shape) > ndim + 1
    time_axis = integer("time_axis", time_axis, 0, int(has_runs))
    times = shape[time_axis]
    if times < 3 or 0 in shape:
        raise ValueError(
            f"u has shape {shape}, with {times} times along axis {time_axis}. "
            "A second time derivative needs at least 3 frames, none of them empty."
        )
    g = None if g is None else _force_like(g, shape)
    frames = max(1, _BATCH_VALUES * times // math.prod(shape))

    def read(name: str, array: Any, start: int, stop: int) -> Tensor:
        part = array[(slice(None),) * time_axis + (slice(start, stop),)]
        return finite_tensor(name, part).detach().double().movedim(time_axis, 0)

    # An inner generator, so that bad arguments are refused at the call, not at the first batch.
    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(1, times - 1, frames):
            stop = min(start + frames, times - 1)
            window = read("u", u, start - 1, stop + 1)
            now, f = window[1:-1], window.diff(n=2, dim=0) / dt**2
            if g is not None:
                f -= read("g", g, start, stop).to(f.device)
            if average is not None:
                now, f = (period_average(a, average, dx=dx, ndim=ndim) for a in (now, f))
            yield (now.flatten(0, 1), f.flatten(0, 1)) if has_runs else (now, f)

    return batches()


def _force_like(g: Any, shape: tuple[int, ...]) -> Any:
    """Return `g` with the given shape, unread if it has that shape already."""
    if tuple(getattr(g, "shape", ())) == shape:
        return g
    g = finite_tensor("g", g)
    if not broadcasts(g.shape, shape):
        raise ValueError(
            f"g has shape {tuple(g.shape)} but u has shape {shape}. "
            "Give the force at the same times and points as u."
        )
    return g.expand(shape)
