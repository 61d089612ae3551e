"""Sensible choices for a run that the user has not specified in full."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchnlk._checks import integer, positive
from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk.geometry.cloud import PointCloud
from torchnlk.operator.core import Operator
from torchnlk.operator.properties import is_elastic
from torchnlk.wave.equation import Equation
from torchnlk.wave.plane_waves import group_speeds
from torchnlk.wave.stability import step_limit

_HALF_WIDTHS = {1: 20, 2: 6, 3: 3}  # of the grid around a bump, in stencil radii
_SHARE_OF_LIMIT = 0.1  # keeps the error of every frequency under 0.2%
_CROSSED = 0.4  # of the domain: a wave from its middle stops short of the edges
_CHANGES = 4  # how often over a state would change at its first rate, in a run without waves
_FALLBACK_STEPS = 1000
_MOST_STEPS = 1e12  # months of computing on the smallest grid


def bump(operator: Operator) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return a Gaussian (1, channels, *points) in the first channel, and the coordinates."""
    horizon, channels = operator.basis.horizon, operator.channels
    if isinstance(cloud := operator.geometry, PointCloud):
        from_centre = np.linalg.norm(cloud.points - cloud.points.mean(0), axis=1)
        distance = np.linalg.norm(cloud.points - cloud.points[from_centre.argmin()], axis=1)
        width = min(max(horizon / 2, 2 * cloud.step), max(distance.max() / 4, cloud.step))
        u0 = np.zeros((1, channels, len(cloud)))
        u0[0, 0] = np.exp(-((distance / width) ** 2))
        return u0, tuple(cloud.points.T)
    steps = operator.rule.spacing
    radius = max(horizon, 4 * max(steps))
    halves = [round(_HALF_WIDTHS[len(steps)] * radius / step) for step in steps]
    size = channels * math.prod(2 * half + 1 for half in halves)
    refuse_above(MAX_ARRAY, size, "grid values", 8 * size, "Pass a larger dx or an initial state.")
    axes = tuple(step * np.arange(-n, n + 1) for step, n in zip(steps, halves, strict=True))
    u0 = np.zeros((1, channels, *map(len, axes)))
    u0[0, 0] = np.exp(-sum((2 * x / radius) ** 2 for x in np.ix_(*axes)))
    return u0, axes


@torch.no_grad()
def timing(
    operator: Operator,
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
    dt, steps, duration = _checked(dt, steps, duration)
    if duration and steps:
        dt = duration / steps
    dt = dt or _SHARE_OF_LIMIT * step_limit(operator)
    if dt == math.inf:
        raise ValueError("No wave oscillates with this kernel, so it suggests no step. Pass dt.")
    if steps:
        return dt, steps, math.ceil(steps / (frames - 1))
    least = (duration or _crossing_time(operator, length) or _FALLBACK_STEPS * dt) / dt
    if least > _MOST_STEPS:
        raise ValueError(
            f"The run would take {least:.2g} steps of dt={dt:.3g}, past the limit of "
            f"{_MOST_STEPS:.0e}. Shorten the time, and check that it has the kernel's unit."
        )
    steps = math.ceil(least * (1 - 1e-9))
    every = math.ceil(steps / (frames - 1))
    steps += -steps % every  # evenly spaced frames can be read back as a trajectory
    return (duration / steps if duration else dt), steps, every


@torch.no_grad()
def frame_times(
    equation: Equation,
    u0: torch.Tensor,
    length: float,
    frames: int,
    *,
    dt: float | None,
    steps: int | None,
    duration: float | None,
) -> np.ndarray:
    """Return the times to save in a run that chooses its own steps. dt and steps space them."""
    dt, steps, duration = _checked(dt, steps, duration)
    duration = duration or (dt * steps if dt and steps else _natural_time(equation, u0, length))
    intervals = steps or (duration / dt * (1 - 1e-9) if dt else math.inf)
    return np.linspace(0, duration, math.ceil(min(intervals, frames - 1)) + 1)


def _checked(
    dt: float | None, steps: int | None, duration: float | None
) -> tuple[float | None, int | None, float | None]:
    dt = None if dt is None else positive("dt", dt)
    duration = None if duration is None else positive("time", duration)
    steps = None if steps is None else integer("steps", steps, 1)
    if dt and steps and duration:
        raise ValueError("dt, steps and time are all given. Two of them fix the third.")
    return dt, steps, duration


def _natural_time(equation: Equation, u0: torch.Tensor, length: float) -> float:
    operator = replace(equation.operator, local={})
    waves = equation.order == 2 and is_elastic(operator.layout)
    if waves and (crossing := _crossing_time(operator, length)):
        return crossing
    variation = float((u0 - u0.mean()).norm()) or float(u0.norm())
    if not variation or not (rate := float(equation.rate(0, u0).norm())):
        raise ValueError(
            "The state is zero or does not change, so it suggests no time. Pass --time."
        )
    return _CHANGES * (variation / rate) ** (1 / equation.order)


def _crossing_time(operator: Operator, length: float) -> float | None:
    if isinstance(cloud := operator.geometry, PointCloud):
        # The highest frequency is about that of a wave two horizons long, or two points.
        highest, _ = operator.stability(2, dt=math.inf).highest
        half_wave = max(min(operator.basis.horizon, length / 4), cloud.step)
        fastest = math.sqrt(highest) * half_wave / math.pi
    else:
        k = torch.linspace(0, math.pi / cloud.spacing[0], 1024, dtype=torch.float64)
        speeds = group_speeds(operator, k, torch.eye(cloud.ndim)[0].double())
        fastest = float(speeds.nan_to_num(0, 0, 0).abs().max())
    return _CROSSED * length / fastest if fastest else None
