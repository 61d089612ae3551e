"""Time stepping of u_tt = L[u] + g by the velocity Verlet (leapfrog) scheme."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchnlk._checks import integer, positive
from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.material import checked_material
from torchnlk.operator.properties import FIRST_ORDER, require_linear, require_second_order
from torchnlk.operator.solving.rotation import warn_if_free_to_rotate
from torchnlk.operator.tracing import for_keeps, unwrapped
from torchnlk.wave.equation import Equation
from torchnlk.wave.excitation import warn_if_unexcited
from torchnlk.wave.inputs import (
    batched,
    field_of,
    finite_tensor,
    is_finite,
    like,
    moving_of,
    operator_of,
    schedule,
    with_collar,
)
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
    material: Any = None,
) -> WaveRun:
    """Solve u_tt = L[u] + g from t = 0, to second order in dt. A cloud's masses divide L[u].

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
        material: A positive factor at each point, as for the layer.
    """
    operator = with_collar(operator_of(layer, dx, cloud), collar, held)
    dt, steps = positive("dt", dt), integer("steps", steps, 0)
    save_every = integer("save_every", save_every, 1)
    u0 = field_of(operator, "u0", u0, layer.weight)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), u0)
    u, shape = batched(operator, u0), u0.shape[-operator.geometry.axes :]
    if material is not None:
        operator = replace(operator, material=checked_material(material, shape, len(u)))
    # In float32, ω²(0) would miss 0 by enough for a constant to grow over a long run.
    precise = replace(operator, coefficients=layer.coefficients(torch.float64))
    equation = Equation(precise, 2, shape, moving_of(held, shape), dtype=u.dtype)
    if force is not None:
        equation.force = schedule("force", force, u0, u.shape, dt, (steps, steps + 1))
    if collar is not None:
        equation.collar = schedule("collar", collar, u0, u.shape, dt, (steps + 1,))
    with for_keeps():  # the checks need plain numbers, also inside torch.func's transforms
        plain = replace(operator, coefficients=unwrapped(operator.coefficients))
        if operator.material is not None:
            plain = replace(plain, material=unwrapped(operator.material))
        if not (allow_unstable or u0.is_meta):
            require_stable_run(plain, shape, unwrapped(equation.moving), dt, steps)
        if layer.fitted and not u0.is_meta:
            warn_if_free_to_rotate(plain, shape, ~unwrapped(equation.moving))
        warn_if_unexcited(plain, layer.excited, unwrapped(u0), unwrapped(v0))
    kick = dt * equation.moving.to(u.dtype)  # the collar gains no velocity

    # v runs half a step ahead of u, which leaves two additions per step. Time counts in steps.
    v = batched(operator, v0 * equation.moving)
    saved, displacements, velocities = [], [], []
    for step in tqdm(range(steps + 1), "simulate", unit="step", delay=2, leave=False, disable=None):
        u = equation.with_collar(step, u)
        acceleration = equation.driven(step, u)
        if step % save_every == 0 or step == steps:
            saved.append(step)
            displacements.append(u)
            velocities.append(v.addcmul(acceleration, kick / 2) if step else v)
        v = v.addcmul(acceleration, kick if step else kick / 2)
        u = u.add(v, alpha=dt)

    if not allow_unstable and not is_finite(displacements[-1]):
        warn("The run ended with NaN or infinity. Check the values of force and collar.")
    if layer.watcher is not None:
        layer.acted_on(operator, torch.cat(displacements))
    t = dt * torch.tensor(saved, dtype=torch.float64)
    frames = (torch.stack(each).view(len(saved), *u0.shape) for each in (displacements, velocities))
    return WaveRun(t, *frames)


def energy(
    layer: NonlocalLayer,
    u: Any,
    v: Any,
    dx: Any = None,
    *,
    cloud: PointCloud | None = None,
    material: Any = None,
) -> Tensor:
    """Return the kinetic plus the stored energy, ½ ∫ (v² − u L[u]) dx; differentiable.

    `u` is (..., channels, *grid) and the result is (...), so `energy(layer, run.u, run.v, dx)`
    is (frames, batch). For one channel, u may also be (..., *grid). With boundary="valid", every
    bond between two points of the grid counts, those of the collar too. On a cloud, its volumes
    weigh the points, and its masses v².

    Without a force, with a collar at rest and with channels coupled symmetrically, `simulate`
    keeps it within O(dt²) of its first value, without drift.
    """
    operator = operator_of(layer, dx, cloud)
    require_second_order(layer.layout, "The energy", FIRST_ORDER)
    require_linear(layer.layout, "The energy", "Sum that term's own potential.")
    geometry = operator.geometry
    if geometry.boundary == "valid":
        geometry = geometry.with_boundary("free")
    u = field_of(operator, "u", u, layer.weight, frames=True)
    v, fields = like("v", finite_tensor("v", v), u), batched(operator, u)
    shape = fields.shape[2:]
    if material is not None:
        material = checked_material(material, shape)
        runs = len(material) if len(fields) % len(material) == 0 else len(fields)
        material = checked_material(material, shape, runs)
        material = material.tile(len(fields) // runs, *[1] * (fields.ndim - 1))
    coefficients = layer.coefficients(torch.float64)
    operator = replace(operator, coefficients=coefficients, geometry=geometry, material=material)
    forces = operator.bind(shape, u.dtype)(fields).view(u.shape)
    density = (u.new_tensor(geometry.inertia) * v**2 - u * forces) / 2
    total = density.flatten(-geometry.axes) @ u.new_tensor(geometry.weights(shape)).flatten()
    return total.sum(-1) if total.shape[-1:] == (layer.in_channels,) else total
