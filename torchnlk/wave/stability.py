"""The limit of a leapfrog step, and the refusal of a run that would blow up."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.core import Operator
from torchnlk.operator.material import checked_material
from torchnlk.operator.properties import (
    FIRST_ORDER,
    require_linear,
    require_second_order,
    round_off,
)
from torchnlk.operator.spectral.stability import Stability
from torchnlk.wave.inputs import finite_tensor, operator_of

_REMEDY = "or pass allow_unstable=True (--allow-unstable) to study the growth."


@torch.no_grad()
def max_stable_dt(
    layer: NonlocalLayer, dx: Any = None, *, cloud: PointCloud | None = None, material: Any = None
) -> float:
    """Return the longest stable time step of `simulate`, 2 / max ω.

    The maximum runs over a cloud's modes, or over all plane waves on a grid and, with
    boundary="free", the modes bound to an edge. For a large body it errs a little on the safe
    side. No time step cures a kernel with a growing mode, so that gives a warning.
    """
    operator = operator_of(layer, dx, cloud)
    if material is not None:
        shape = finite_tensor("material", material).shape[-operator.geometry.axes :]
        operator.geometry.require_shape(shape, "material")
        operator = replace(operator, material=checked_material(material, shape))
    return step_limit(operator)


def step_limit(operator: Operator) -> float:
    """See `max_stable_dt`."""
    require_second_order(operator.layout, "max_stable_dt", FIRST_ORDER)
    require_linear(operator.layout, "max_stable_dt", "Halve dt until the run no longer changes.")
    found = operator.stability(2, duration=0.0, dt=math.inf)
    _warn_if_incomplete(found)
    if found.mode:
        warn(f"The kernel has a growing mode, {found.mode}, so no time step is stable.")
    return _limit(found.highest[1])


def require_stable_run(
    operator: Operator, shape: Sequence[int], moving: Tensor, dt: float, steps: int
) -> None:
    """Raise a ValueError if a mode grows, by itself or through too long a time step."""
    layout, geometry = operator.layout, operator.geometry
    require_second_order(layout, "wave.simulate", f"{FIRST_ORDER[:-1]}, {_REMEDY}")
    if not layout.linear:
        warn(
            "The stability of a run is not checked for a term that is a function. Halve dt to see "
            "whether the run changes, and pass allow_unstable=True to skip this warning."
        )
        return
    found = operator.stability(2, shape, moving, dt * steps, dt)
    _warn_if_incomplete(found)
    where = geometry.noun
    turning = ' leave out the "shear" term if that mode is a free body\'s rotation,'
    turning *= "shear" in layout.keys and geometry.boundary == "free"
    if found.cause == "edges":
        raise ValueError(
            f'The kernel is unstable with boundary="{geometry.boundary}": plane waves are stable, '
            f"but the grid's edges add a growing mode with {found.mode}. Fit it with stable=True "
            f"and this boundary, use another boundary,{turning} {_REMEDY}"
        )
    if found.mode:
        raise ValueError(
            f"The kernel is unstable: on this {where} it has a growing mode, {found.mode}. Fit it "
            f"with stable=True on this {where},{turning * (where == 'cloud')} {_REMEDY}"
        )
    limit = _limit(found.highest[0])
    if dt > limit * (1 + round_off(operator.coefficients.dtype)):
        raise ValueError(
            f"dt={dt:.6g} is past the stability limit {limit:.6g} of this kernel and {where}. "
            f"Use a shorter step, such as {0.9 * limit:.2g}, {_REMEDY}"
        )


def _limit(highest: float) -> float:
    return 2 / math.sqrt(highest) if highest > 0 else math.inf


def _warn_if_incomplete(found: Stability) -> None:
    if not found.complete:
        checked = "plane waves were" if found.stable else "the time step was"
        warn(
            "The kernel couples its channels asymmetrically, and the body is too large to rule out "
            f"modes that grow. Only {checked} checked."
        )
