"""Running a fitted equation in time."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk._arrays import real_tensor
from torchnlk._checks import integer, positive
from torchnlk._errors import warn
from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk.geometry.cloud import PointCloud
from torchnlk.operator.core import Operator
from torchnlk.operator.properties import natural_order
from torchnlk.operator.solving.rotation import warn_if_free_to_rotate
from torchnlk.wave import inputs
from torchnlk.wave.equation import Equation, Load
from torchnlk.wave.excitation import warn_if_unexcited
from torchnlk.wave.inputs import broadcasts, finite_tensor, like

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit

TOLERANCE = 1e-7

_NOTABLE_GROWTH = 3  # a mode that grows by less leaves the noise in u0 about as small as it was


def forecast(
    fit: "KernelFit",
    u0: Any,
    t: Any,
    *,
    dx: Any = None,
    cloud: PointCloud | None = None,
    boundary: str | None = None,
    material: Any = None,
    **options: Any,
) -> Tensor:
    """See `KernelFit.forecast`."""
    operator = operator_of(fit, dx, cloud, boundary)
    start = _start(operator, u0)
    material = fit.material_for(material, start.shape[2:], len(start))
    return evolve(fit, replace(operator, material=material), u0, t, **options)[0]


@torch.no_grad()
def evolve(
    fit: "KernelFit",
    operator: Operator,
    u0: Any,
    t: Any,
    *,
    v0: Any = None,
    g: Any = None,
    collar: Any = None,
    held: Any = None,
    order: int | None = None,
    tolerance: float = TOLERANCE,
) -> Tensor:
    """Return u and, at second order, u_t: (order, len(t), *u0.shape). See `KernelFit.forecast`."""
    times, operator = _times(t), inputs.with_collar(operator, collar, held)
    equation, start = equation_of(fit, operator, u0, order, held)
    shape = real_tensor("u0", u0).shape
    if v0 is not None and equation.order == 1:
        raise ValueError("An equation of first order in time takes no v0. Leave it out.")
    values = equation.order * len(times) * start.numel()
    refuse_above(MAX_ARRAY, values, "values of the forecast", 8 * values, "Ask for fewer times.")
    given = start.view(shape)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), given).reshape(start.shape)
    equation.force = _load("g", g, times, given, equation.moving, start.shape)
    equation.collar = _load("collar", collar, times, given, ~equation.moving, start.shape)
    warn_if_free_to_rotate(operator, equation.shape, ~equation.moving)
    warn_if_unexcited(operator, fit.excited, start, v0)
    _warn_of_growth(equation, times[-1] - times[0])
    frames = equation.solve(start, v0, times, positive("tolerance", tolerance))
    finite = frames.isfinite().flatten(2).all(2).all(0)
    if not finite.all():
        warn(
            f"The forecast blew up before t = {times[~finite.numpy()][0]:.6g}, so the frames from "
            "there on are not finite. Fit with stable=True, or check the local terms and the loads."
        )
    return frames.reshape(equation.order, len(times), *shape)


def order_of(fit: "KernelFit", order: int | None = None) -> int:
    """The order in time at which to run a fit, where `order` is a user's wish."""
    if order is None:
        return fit.order or natural_order(fit.solution.layout)
    order = integer("order", order, 1, 2)
    if fit.order not in (None, order):
        raise ValueError(
            f"order={order} was given, but the kernel was fitted to an equation of order "
            f"{fit.order} in time. Leave it out, or fit again with that order."
        )
    return order


def operator_of(
    fit: "KernelFit", dx: Any = None, cloud: PointCloud | None = None, boundary: str | None = None
) -> Operator:
    """A fit's operator on its own grid or cloud, or on another."""
    dx, cloud = (None, dx) if isinstance(dx, PointCloud) and cloud is None else (dx, cloud)
    if boundary is not None and (cloud or dx is None and fit.cloud):
        raise ValueError(
            f"boundary={boundary!r} applies to grids only. Leave it out: a cloud is free, or "
            "periodic if it has a cell."
        )
    return inputs.in_time(fit.operator(dx, cloud, boundary))


def equation_of(
    fit: "KernelFit", operator: Operator, u0: Any, order: int | None, held: Any = None
) -> tuple[Equation, Tensor]:
    """A fit's equation without loads, and u0 for it."""
    start = _start(operator, u0)
    shape = start.shape[2:]
    return Equation(operator, order_of(fit, order), shape, inputs.moving_of(held, shape)), start


def _start(operator: Operator, u0: Any) -> Tensor:
    field = inputs.field_of(operator, "u0", u0, operator.coefficients)
    return inputs.batched(operator, field.detach()).contiguous()


def _times(t: Any) -> np.ndarray:
    times = finite_tensor("t", t).detach().cpu().double().numpy()
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"t has shape {times.shape} or does not increase. Pass increasing times, the first "
            "of which is that of u0, as in np.linspace(0, 10, 101)."
        )
    return times


def _load(
    name: str, load: Any, times: np.ndarray, u0: Tensor, used: Tensor, shape: torch.Size
) -> Load | None:
    """Turn a function, a constant or frames into t -> a tensor of `shape`, 0 where not `used`."""

    def checked(label: str, value: Any) -> Tensor:
        value = like(label, real_tensor(label, value).detach(), u0)
        return finite_tensor(label, torch.where(used, value, 0)).reshape(shape)

    if load is None:
        return None
    if callable(load):
        return lambda t: checked(f"{name}({t:g})", load(float(t)))
    table = real_tensor(name, load)
    if broadcasts(table.shape, u0.shape):
        constant = checked(name, table)
        return lambda t: constant
    if len(table) != len(times) or not broadcasts(table.shape[1:], u0.shape):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Pass something that broadcasts to u0's "
            f"{tuple(u0.shape)}, one such for each of the {len(times)} times, or a function of t."
        )
    frames = torch.stack([checked(name, frame) for frame in table])
    if len(times) == 1:
        return lambda t: frames[0]
    spline = scipy.interpolate.CubicSpline(times, frames.numpy())
    return lambda t: torch.from_numpy(spline(t))


def _warn_of_growth(equation: Equation, duration: float) -> None:
    found = equation.operator.stability(equation.order, equation.shape, equation.moving, duration)
    exponent = found.growth_rate * duration
    if found.cause != "local" and exponent > math.log(_NOTABLE_GROWTH):
        warn(
            f"The kernel has a growing mode, {found.growing_mode}, which can grow by a factor of "
            f"exp({exponent:.3g}) in this forecast. Unless it should, fit with stable=True."
        )
