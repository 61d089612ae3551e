"""Time stepping of u_tt = L[u] + g by the velocity Verlet (leapfrog) scheme."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchnlk._checks import integer, positive
from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.physics import FIRST_ORDER, require_linear, require_second_order
from torchnlk.wave.excitation import warn_if_unexcited
from torchnlk.wave.inputs import finite_tensor, is_finite, like, schedule
from torchnlk.wave.medium import Medium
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
    dx: Any = None,
    dt: float,
    steps: int,
    force: Any = None,
    collar: Any = None,
    save_every: int = 1,
    allow_unstable: bool = False,
    cloud: PointCloud | None = None,
    held: Any = None,
) -> WaveRun:
    """Solve u_tt = L[u] + g from t = 0, to second order in dt.

    The result is differentiable in the kernel and in every tensor argument. Under
    `torch.no_grad()`, only the saved frames take memory.

    Args:
        layer: The operator L, with as many output as input channels.
        u0: The initial displacement, (batch, channels, *grid or points). The batch axis may be
            left out, and so may the channel axis if there is one channel.
        v0: The initial velocity, broadcastable to `u0`. None means rest.
        dx: The grid spacing, a number or one per axis; or a cloud.
        dt: The time step, at most `max_stable_dt(layer, dx)`.
        steps: The number of steps.
        force: g, as a function of the float t that returns something broadcastable to `u0`, a
            constant of such a shape, or a table of them with `steps` or `steps + 1` rows.
        collar: The displacement of the outer `layer.reach(dx)` cells, in the same forms as
            `force` but with `steps + 1` rows; values further in are ignored. It replaces the
            layer's boundary. With boundary="valid" and no collar, those cells keep `u0`.
        save_every: Keep one frame in this many steps.
        allow_unstable: Run even if the kernel has a growing mode or dt is past the limit.
        cloud: The points, in place of `dx`.
        held: True at each point that keeps `u0`, or follows `collar` in place of the outer cells.
    """
    medium = Medium.checked(layer, dx, cloud).with_collar(collar, held)
    dt, steps = positive("dt", dt), integer("steps", steps, 0)
    save_every = integer("save_every", save_every, 1)
    u0 = medium.state("u0", u0)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), u0)
    inside, operator = medium.moving(u0, held), medium.operator(u0)
    force_at = None if force is None else schedule("force", force, u0, dt, (steps, steps + 1))
    collar_at = None if collar is None else schedule("collar", collar, u0, dt, (steps + 1,))
    if not (allow_unstable or u0.is_meta):
        require_stable_run(medium, inside, dt, steps)
    warn_if_unexcited(medium, layer.excited, u0, v0)
    kick = dt * inside.to(u0.dtype)  # the collar gains no velocity

    # v runs half a step ahead of u, which leaves two additions per step.
    u, v = medium.batched(u0), medium.batched(v0 * inside)
    saved, displacements, velocities = [], [], []
    for step in tqdm(range(steps + 1), "simulate", unit="step", delay=2, leave=False, disable=None):
        if collar_at is not None:
            u = torch.where(inside, u, collar_at(step).reshape(u.shape))
        acceleration = operator(u)
        if force_at is not None:
            acceleration = acceleration + force_at(step).reshape(u.shape)
        if step % save_every == 0 or step == steps:
            saved.append(step)
            displacements.append(u)
            velocities.append(v.addcmul(acceleration, kick / 2) if step else v)
        v = v.addcmul(acceleration, kick if step else kick / 2)
        u = u.add(v, alpha=dt)

    if not allow_unstable and not is_finite(displacements[-1]):
        warn("The run ended with NaN or infinity. Check the values of force and collar.")
    if layer.watcher is not None:
        layer.acted_on(layer.operator(medium.dx), torch.cat(displacements))
    t = dt * torch.tensor(saved, dtype=torch.float64)
    shape = (len(saved), *u0.shape)
    return WaveRun(t, torch.stack(displacements).view(shape), torch.stack(velocities).view(shape))


def energy(
    layer: NonlocalLayer, u: Any, v: Any, dx: Any = None, *, cloud: PointCloud | None = None
) -> Tensor:
    """Return the kinetic plus the stored energy, ½ ∫ (v² − u L[u]) dx; differentiable.

    `u` is (..., channels, *grid) and the result is (...), so `energy(layer, run.u, run.v, dx)`
    is (frames, batch). For one channel, u may also be (..., *grid). With boundary="valid", every
    bond between two points of the grid counts, those of the collar too. On a cloud, its volumes
    weigh the points.

    Without a force, with a collar at rest and with channels coupled symmetrically, `simulate`
    keeps it within O(dt²) of its first value, without drift.
    """
    medium = Medium.checked(layer, dx, cloud)
    require_second_order(layer.layout, "The energy", FIRST_ORDER)
    require_linear(layer.layout, "The energy", "Sum that term's own potential.")
    if medium.boundary == "valid":
        medium = medium.with_boundary("free")
    u = medium.state("u", u, frames=True)
    v = like("v", finite_tensor("v", v), u)
    density = (v**2 - u * medium.operator(u)(u)) / 2
    if isinstance(medium.geometry, PointCloud):
        total = density @ density.new_tensor(medium.geometry.volumes)
    else:
        total = density.flatten(-layer.ndim).sum(-1) * medium.rule.cell_volume
    return total.sum(-1) if total.shape[-1:] == (layer.in_channels,) else total
