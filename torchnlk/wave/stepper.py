"""Time stepping of u_tt = L[u] + g by the velocity Verlet (leapfrog) scheme."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchnlk._checks import integer, positive, spacing
from torchnlk._errors import warn
from torchnlk.geometry.grid import crop
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.wave.inputs import finite_tensor, is_finite, like, require_medium, schedule, state
from torchnlk.wave.operator import bind
from torchnlk.wave.stability import require_stable_run


@dataclass(frozen=True)
class WaveRun:
    """The saved frames of a run, the first and the last step included."""

    t: Tensor  # (frames,) float64
    u: Tensor  # (frames, *u0.shape) displacement
    v: Tensor  # (frames, *u0.shape) velocity; 0 in a collar, whose motion is the caller's


def simulate(
    layer: NonlocalLayer,
    u0: Any,
    v0: Any = None,
    *,
    dx: Spacing,
    dt: float,
    steps: int,
    force: Any = None,
    collar: Any = None,
    save_every: int = 1,
    allow_unstable: bool = False,
) -> WaveRun:
    """Solve u_tt = L[u] + g from t = 0, to second order in dt.

    The result is differentiable in the kernel and in every tensor argument. Under
    `torch.no_grad()`, only the saved frames take memory.

    Args:
        layer: The operator L, with as many output as input channels.
        u0: The initial displacement, (batch, channels, *grid). The batch axis may be left out,
            and so may the channel axis if there is one channel.
        v0: The initial velocity, broadcastable to `u0`. None means rest.
        dx: The grid spacing, a number or one per axis.
        dt: The time step, at most `max_stable_dt(layer, dx)`.
        steps: The number of steps.
        force: g, as a function of the float t that returns something broadcastable to `u0`, a
            constant of such a shape, or a table of them with `steps` or `steps + 1` rows.
        collar: The displacement of the outer `layer.reach(dx)` cells, in the same forms as
            `force` but with `steps + 1` rows; values further in are ignored. It replaces the
            layer's boundary. With boundary="valid" and no collar, those cells keep `u0`.
        save_every: Keep one frame in this many steps.
        allow_unstable: Run even if the kernel has a growing mode or dt is past the limit.
    """
    require_medium(layer)
    dt, steps = positive("dt", dt), integer("steps", steps, 0)
    save_every = integer("save_every", save_every, 1)
    u0 = state("u0", u0, layer)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), u0)
    grid = u0.shape[-layer.ndim :]
    boundary = layer.boundary if collar is None else "valid"
    operator = bind(layer, boundary, u0, dx)
    force_at = None if force is None else schedule("force", force, u0, dt, (steps, steps + 1))
    collar_at = None if collar is None else schedule("collar", collar, u0, dt, (steps + 1,))
    if not (allow_unstable or u0.is_meta):
        require_stable_run(layer, boundary, grid, dx, dt)
    inside = _interior(grid, layer.reach(dx) if boundary == "valid" else (), u0.device)
    kick = dt * inside.to(u0.dtype)  # the collar gains no velocity

    # v runs half a step ahead of u, which leaves two additions per step.
    u, v = u0, v0 * inside
    saved, displacements, velocities = [], [], []
    for step in tqdm(range(steps + 1), "simulate", unit="step", delay=2, leave=False, disable=None):
        if collar_at is not None:
            u = torch.where(inside, u, collar_at(step))
        acceleration = operator(u)
        if force_at is not None:
            acceleration = acceleration + force_at(step)
        if step % save_every == 0 or step == steps:
            saved.append(step)
            displacements.append(u)
            velocities.append(v.addcmul(acceleration, kick / 2) if step else v)
        v = v.addcmul(acceleration, kick if step else kick / 2)
        u = u.add(v, alpha=dt)

    if not allow_unstable and not is_finite(displacements[-1]):
        warn("The run ended with NaN or infinity. Check the values of force and collar.")
    t = dt * torch.tensor(saved, dtype=torch.float64)
    return WaveRun(t, torch.stack(displacements), torch.stack(velocities))


def energy(layer: NonlocalLayer, u: Any, v: Any, dx: Spacing) -> Tensor:
    """Return the kinetic plus the stored energy, ½ ∫ (v² − u L[u]) dx; differentiable.

    `u` is (..., channels, *grid) and the result is (...), so `energy(layer, run.u, run.v, dx)`
    is (frames, batch). For one channel, u may also be (..., *grid). With boundary="valid", every
    bond between two points of the grid counts, those of the collar too.

    Without a force, with a collar at rest and with channels coupled symmetrically, `simulate`
    keeps it within O(dt²) of its first value, without drift.
    """
    require_medium(layer)
    u = state("u", u, layer, frames=True)
    v = like("v", finite_tensor("v", v), u)
    operator = bind(layer, "free" if layer.boundary == "valid" else layer.boundary, u, dx)
    density = (v**2 - u * operator(u)) / 2
    total = density.flatten(-layer.ndim).sum(-1) * math.prod(spacing(dx, layer.ndim))
    return total.sum(-1) if total.shape[-1:] == (layer.in_channels,) else total


def _interior(grid: Sequence[int], reach: Sequence[int], device: torch.device) -> Tensor:
    """True at the points that are not in the collar."""
    inside = torch.zeros(*grid, dtype=torch.bool, device=device)
    crop(inside, reach).fill_(True)
    return inside
