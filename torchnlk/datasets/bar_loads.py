"""The paper's four types of loading on the layered bar."""

import math
from dataclasses import dataclass

import numpy as np

from torchnlk._checks import integer, positive
from torchnlk.datasets.bar import Array, LayeredBar

_SOURCE_SCALES = 0.2 * np.arange(1, 21)[:, None]  # the paper's j L
_PLANE_FREQUENCIES = 0.35 * np.arange(1, 12)[:, None]
_PACKET_FREQUENCIES = np.arange(1, 4)[:, None]
_END_VELOCITIES = {
    2: lambda t: np.cos(_PLANE_FREQUENCIES * t),
    3: lambda t: np.sin(_PLANE_FREQUENCIES * t),
    4: lambda t: np.sin(_PACKET_FREQUENCIES * t) * np.exp(-((t / 5 - 3) ** 2)),
}


@dataclass(frozen=True)
class BarWaves:
    """Trajectories of the layered bar, in the layout that `wave.trajectory_pairs` takes."""

    x: Array  # (points,)
    t: Array  # (times,)
    u: Array  # (times, runs, points)
    g: Array | None  # like u; None where there is no force
    dx: float
    dt: float


def bar_waves(
    kind: int,
    *,
    dx: float = 0.05,
    dt: float = 0.02,
    duration: float | None = None,
    length: float | None = None,
    bar: LayeredBar | None = None,
) -> BarWaves:
    """Solve the layered bar under the paper's loading of Type `kind`.

    Type 1 is 20 oscillating sources, on [−50, 50]. Types 2 and 3 move the left end of that bar
    with velocity cos(jt) and sin(jt), for j = 0.35, 0.7, ..., 3.85. Type 4 sends wave packets of
    frequency 1, 2 and 3 into [−133.3, 133.3].

    Args:
        kind: 1, 2, 3 or 4.
        dx: The distance between recorded points.
        dt: The time between recorded frames. The solver takes its own, shorter steps.
        duration: The last time. The default is the paper's: 2, or 100 for Type 4.
        length: Record only this much of the bar, from its left end. The default is all of it.
        bar: The materials. The default is `LayeredBar()`.
    """
    kind, dx, dt = integer("kind", kind, 1, 4), positive("dx", dx), positive("dt", dt)
    end, paper_duration = (133.3, 100.0) if kind == 4 else (50.0, 2.0)
    duration = paper_duration if duration is None else positive("duration", duration)
    length = 2 * end if length is None else min(2 * end, positive("length", length))
    x = dx * np.arange(math.floor(length / dx + 1e-9) + 1) - end
    t = dt * np.arange(math.floor(duration / dt + 1e-9) + 1)
    u = (bar or LayeredBar()).solve(
        x,
        ends=(-end, end),
        dt=dt,
        steps=len(t) - 1,
        velocity=_END_VELOCITIES.get(kind),
        force=(_source_profile, _source_history) if kind == 1 else None,
    )
    g = _source_history(t)[:, None, None] * _source_profile(x) if kind == 1 else None
    return BarWaves(x, t, u, g, dx, dt)


def _source_profile(x: Array) -> Array:
    scaled = x / _SOURCE_SCALES
    return np.exp(-((2 * scaled / 5) ** 2)) * np.cos(2 * np.pi * scaled) ** 2


def _source_history(t: Array) -> Array:
    return np.exp(-(((t - 0.8) / 0.8) ** 2))
