"""Whether a run is stable: no mode of the operator grows, and the time step resolves them all."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.stencils import stencil
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.modes import extreme_modes, fastest_growth, only_springs
from torchnlk.operator.physics import FIRST_ORDER, is_vector, require_linear, require_second_order
from torchnlk.operator.zone import Mode, Zone
from torchnlk.wave.medium import Medium

_EDGE_DEPTH = 16  # in stencil radii; a wider grid only moves its edge modes further apart
# A free body's rotation has ω² = 0, which the least error in a kernel turns negative. A mode this
# slow, as a share of the highest ω², is let pass if it grows by under a tenth during the run.
_ROTATION, _HARMLESS_GROWTH = 1e-4, 0.1
_REMEDY = "or pass allow_unstable=True (--allow-unstable) to study the growth."


@torch.no_grad()
def max_stable_dt(
    layer: NonlocalLayer, dx: Any = None, *, cloud: PointCloud | None = None
) -> float:
    """Return the longest stable time step of `simulate`, 2 / max ω.

    The maximum runs over a cloud's modes, or over all plane waves on a grid and, with
    boundary="free", the modes bound to an edge. No time step cures a kernel with a growing mode,
    so that gives a warning.
    """
    medium = Medium.checked(layer, dx, cloud)
    require_second_order(layer.layout, "max_stable_dt", FIRST_ORDER)
    require_linear(layer.layout, "max_stable_dt", "Halve dt until the run no longer changes.")
    if isinstance(medium.geometry, PointCloud):
        values = _cloud_modes(medium, None)
        mode, highest = _growth(medium, values, medium.stiffness.round_off, 0), 0.0
    else:
        zone = Zone(medium.symbol, layer.groups)
        mode, highest = zone.growing_mode(medium.geometry.spacing), zone.highest()
        values = _edge_modes(medium, zone, None)
    if mode:
        warn(f"The kernel has a growing mode, {mode}, so no time step is stable.")
    return _step_limit(values, highest)


@torch.no_grad()
def require_stable_run(medium: Medium, moving: Tensor, dt: float, steps: int) -> None:
    """Raise a ValueError if a mode grows, by itself or through too long a time step."""
    layout = medium.layer.layout
    require_second_order(layout, "wave.simulate", f"{FIRST_ORDER[:-1]}, {_REMEDY}")
    if not layout.linear:
        warn(
            "The stability of a run is not checked for a term that is a function. Halve dt to see "
            "whether the run changes, and pass allow_unstable=True to skip this warning."
        )
        return
    turning = ""
    if any(term.name == "shear" for term in layout.terms):
        turning = ' leave out the "shear" term if that mode is a free body\'s rotation,'
    if isinstance(medium.geometry, PointCloud):
        stiffness, where = medium.stiffness, "cloud"
        if stiffness.only_springs and dt**2 * stiffness.bound <= 4:
            return
        values, highest, round_off = _cloud_modes(medium, moving), 0.0, stiffness.round_off
        if mode := _growth(medium, values, round_off, dt * steps):
            raise ValueError(
                f"The kernel is unstable: on this cloud it has a growing mode, {mode}. Fit it with "
                f"stable=True on this cloud,{turning * (medium.geometry.cell is None)} {_REMEDY}"
            )
    else:
        zone, where = Zone(medium.symbol, medium.layer.groups), "grid"
        if mode := zone.growing_mode(medium.geometry.spacing):
            raise ValueError(
                f"The kernel is unstable: it has a growing mode, {mode}. "
                f"Fit it with stable=True on a grid with this dx, {_REMEDY}"
            )
        values, highest, round_off = (
            _edge_modes(medium, zone, moving),
            zone.highest(),
            zone.round_off,
        )
        if mode := _growth(medium, values, round_off, dt * steps):
            raise ValueError(
                f'The kernel is unstable with boundary="{medium.boundary}": plane waves are '
                f"stable, but the grid's edges add a growing mode with {mode}. "
                f"Use another boundary,{turning} {_REMEDY}"
            )
    limit = _step_limit(values, highest)
    if dt > limit * (1 + round_off):
        raise ValueError(
            f"dt={dt:.6g} is past the stability limit {limit:.6g} of this kernel and {where}. "
            f"Use a shorter step, such as {0.9 * limit:.2g}, {_REMEDY}"
        )


def _step_limit(values: np.ndarray, highest: float) -> float:
    highest = float(values.real.max(initial=highest))
    return 2 / math.sqrt(highest) if highest > 0 else math.inf


def _growth(medium: Medium, values: np.ndarray, round_off: float, duration: float) -> Mode | None:
    mode = fastest_growth(values, round_off)
    if mode and is_vector(medium.layer.layout):
        slow = mode.rate**2 < _ROTATION * abs(values).max()
        if slow and mode.rate * duration < _HARMLESS_GROWTH:
            return None
    return mode


def _cloud_modes(medium: Medium, moving: Tensor | None) -> np.ndarray:
    if found := medium.stiffness.modes(moving=None if moving is None else moving.cpu().numpy()):
        return found[0]
    warn(
        "The kernel couples its channels asymmetrically, and the cloud is too large to rule out "
        "modes that grow. Only the time step was checked, against a bound on ω."
    )
    return np.array([medium.stiffness.bound])


def _edge_modes(medium: Medium, zone: Zone, moving: Tensor | None) -> np.ndarray:
    """Return eigenvalues of −L on the grid that include its extremes; none if the zone bounds them.

    The zone does so for periodic grids and for any section of a symmetric operator. "free" is no
    section, but it only removes bonds, which is harmless if none has a negative weight.
    """
    if medium.boundary == "periodic" or (zone.symmetric and medium.boundary != "free"):
        return np.empty(0)
    layer, reach = medium.layer, medium.rule.reach
    grouped = layer.coefficients().cpu().unflatten(0, (layer.groups, -1))
    weights = stencil(layer.layout, medium.rule, layer.basis, grouped).flatten(3).movedim(3, 0)
    bonds = weights[torch.arange(len(weights)) != len(weights) // 2]
    if zone.symmetric and not layer.layout.centre and only_springs(bonds, zone.round_off):
        return np.empty(0)
    shape = [4 * (m + 1) for m in reach] if moving is None else list(moving.shape)
    if medium.boundary == "valid":
        shape = [n - 2 * m for n, m in zip(shape, reach, strict=True)]
        medium = medium.with_boundary("zeros")
    shape = [min(n, _EDGE_DEPTH * (m + 1)) for n, m in zip(shape, reach, strict=True)]
    like = layer.weight.new_empty(layer.in_channels, *shape, dtype=torch.float64)
    operator = medium.operator(like)
    # Held points count unless the grid was cut. To ignore them can only refuse too much.
    free = moving if moving is not None and list(moving.shape) == shape else 1

    def minus_l(rows: np.ndarray) -> np.ndarray:
        fields = torch.from_numpy(rows).reshape(-1, *like.shape).to(like)
        return -(free * operator(free * fields)).cpu().numpy().reshape(rows.shape)

    bound = float(weights.abs().sum((0, 3)).max() + bonds.abs().sum((0, 3)).max())
    found = extreme_modes(minus_l, like.numel(), zone.symmetric, bound)
    if found is None:
        warn(
            "The kernel couples its channels asymmetrically, and the grid is too large to rule "
            "out modes that grow at its edges. Only plane waves were checked."
        )
        return np.empty(0)
    return found[0]
