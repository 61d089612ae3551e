"""Sensible choices for a run that the user has not specified in full."""

import math

import numpy as np
import torch

from torchnlk._checks import integer, positive, spacing
from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.wave.plane_waves import group_velocity
from torchnlk.wave.stability import max_stable_dt

_HALF_WIDTHS = {1: 20, 2: 6, 3: 3}  # of the grid around a bump, in stencil radii
_SHARE_OF_LIMIT = 0.1  # keeps the error of every frequency under 0.2%
_FALLBACK_STEPS = 1000
_MOST_STEPS = 1e12  # months of computing on the smallest grid


def bump(layer: NonlocalLayer, dx: Spacing) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return a Gaussian (1, channels, *grid) in the first channel, and the grid's coordinates."""
    steps = spacing(dx, layer.ndim)
    radius = max(layer.horizon, 4 * max(steps))
    halves = [round(_HALF_WIDTHS[layer.ndim] * radius / step) for step in steps]
    size = layer.in_channels * math.prod(2 * half + 1 for half in halves)
    refuse_above(MAX_ARRAY, size, "grid values", 8 * size, "Pass a larger dx or an initial state.")
    axes = tuple(step * np.arange(-n, n + 1) for step, n in zip(steps, halves, strict=True))
    u0 = np.zeros((1, layer.in_channels, *map(len, axes)))
    u0[0, 0] = np.exp(-sum((2 * x / radius) ** 2 for x in np.ix_(*axes)))
    return u0, axes


@torch.no_grad()
def timing(
    layer: NonlocalLayer,
    dx: Spacing,
    length: float,
    frames: int,
    *,
    dt: float | None,
    steps: int | None,
    duration: float | None,
) -> tuple[float, int, int]:
    """Return dt, steps and save_every, from whichever of dt, steps and duration are given.

    With a duration, dt shrinks so that the run ends on it. With neither that nor steps, the run
    lasts until the fastest wave has crossed 40% of `length`.
    """
    dt = None if dt is None else positive("dt", dt)
    duration = None if duration is None else positive("time", duration)
    steps = None if steps is None else integer("steps", steps, 1)
    if dt and steps and duration:
        raise ValueError("dt, steps and time are all given. Two of them fix the third.")
    if not dt:
        dt = duration / steps if duration and steps else _SHARE_OF_LIMIT * max_stable_dt(layer, dx)
    if dt == math.inf:
        raise ValueError("No wave oscillates with this kernel, so it suggests no step. Pass dt.")
    if steps:
        return dt, steps, math.ceil(steps / (frames - 1))
    least = (duration or _crossing_time(layer, dx, length) or _FALLBACK_STEPS * dt) / dt
    if least > _MOST_STEPS:
        raise ValueError(
            f"The run would take {least:.2g} steps of dt={dt:.3g}, past the limit of "
            f"{_MOST_STEPS:.0e}. Shorten the time, and check that it has the kernel's unit."
        )
    steps = math.ceil(least * (1 - 1e-9))
    every = math.ceil(steps / (frames - 1))
    steps += -steps % every  # evenly spaced frames can be read back as a trajectory
    return (duration / steps if duration else dt), steps, every


def _crossing_time(layer: NonlocalLayer, dx: Spacing, length: float) -> float | None:
    k = np.linspace(0, math.pi / spacing(dx, layer.ndim)[0], 1024)
    fastest = float(group_velocity(layer, k, dx).nan_to_num(0, 0, 0).abs().max())
    return 0.4 * length / fastest if fastest else None
