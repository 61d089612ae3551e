"""Time stepping of u_tt = L[u] + g by the velocity Verlet (leapfrog) scheme."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from torchnlk._checks import integer, positive, spacing
from torchnlk._errors import warn
from torchnlk.nn.apply import Operator
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.wave.inputs import batched_shape, finite_tensor, like, require_medium, schedule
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
    u0 = _field("u0", u0, layer)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), u0)
    if collar is None and layer.boundary == "valid":
        collar = u0
    boundary = layer.boundary if collar is None else "valid"
    operator = _bind(layer, boundary, "u0", u0, dx)
    if not allow_unstable:
        require_stable_run(layer, boundary, u0.shape[-layer.ndim :], dx, dt)

    reach = (0,) * layer.ndim if collar is None else layer.reach(dx)
    moving: Any = (..., *(slice(m, -m or None) for m in reach))
    force_at = None if force is None else schedule("force", force, u0, dt, (steps, steps + 1))
    collar_at = None if collar is None else schedule("collar", collar, u0, dt, (steps + 1,))

    # v runs half a step ahead of u, which leaves two additions per step.
    u, v = u0[moving], v0[moving]
    saved, displacements, velocities = [], [], []
    for step in tqdm(range(steps + 1), "simulate", unit="step", delay=2, leave=False, disable=None):
        field = u
        if collar_at is not None:
            field = collar_at(step).clone(memory_format=torch.contiguous_format)
            field[moving] = u
        acceleration = operator(field)
        if force_at is not None:
            acceleration = acceleration + force_at(step)[moving]
        if step % save_every == 0 or step == steps:
            saved.append(step)
            displacements.append(field)
            velocities.append(v.add(acceleration, alpha=dt / 2) if step else v)
        v = v.add(acceleration, alpha=dt if step else dt / 2)
        u = u.add(v, alpha=dt)

    if not allow_unstable and not displacements[-1].isfinite().all():
        warn("The run ended with NaN or infinity. Check the values of force and collar.")
    margins = [m for m in reversed(reach) for _ in range(2)]
    t = dt * torch.tensor(saved, dtype=torch.float64)
    return WaveRun(t, torch.stack(displacements), pad(torch.stack(velocities), margins))


def energy(layer: NonlocalLayer, u: Any, v: Any, dx: Spacing) -> Tensor:
    """Return the kinetic plus the stored energy, ½ ∫ (v² − u L[u]) dx; differentiable.

    `u` is (..., channels, *grid) and the result is (...), so `energy(layer, run.u, run.v, dx)`
    is (frames, batch). For one channel, u may also be (..., *grid). With boundary="valid", every
    bond between two points of the grid counts, those of the collar too.

    Without a force, with a collar at rest and with channels coupled symmetrically, `simulate`
    keeps it within O(dt²) of its first value, without drift.
    """
    require_medium(layer)
    u = _field("u", u, layer)
    v = like("v", finite_tensor("v", v), u)
    operator = _bind(layer, "free" if layer.boundary == "valid" else layer.boundary, "u", u, dx)
    density = (v**2 - u * operator(u)) / 2
    total = density.flatten(-layer.ndim).sum(-1) * math.prod(spacing(dx, layer.ndim))
    return total.sum(-1) if total.shape[-1:] == (layer.in_channels,) else total


def _field(name: str, value: Any, layer: NonlocalLayer) -> Tensor:
    field = finite_tensor(name, value)
    return field.to(layer.weight.device, torch.promote_types(field.dtype, layer.weight.dtype))


def _bind(layer: NonlocalLayer, boundary: str, name: str, field: Tensor, dx: Spacing) -> Operator:
    """Precompute L with the given boundary, for fields with the shape and dtype of this one."""
    shape = batched_shape(name, field, layer)
    twin = copy.copy(layer)  # shares the weight
    twin.boundary = boundary
    operator = twin._bind(shape[2:], dx, field.dtype)
    if field.shape == shape:
        return operator

    def reshaped(u: Tensor) -> Tensor:
        out = operator(u.reshape(shape))
        return out.reshape(*u.shape[: -layer.ndim], *out.shape[2:])

    return reshaped
