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
from torchnlk.operator.physics import natural_order
from torchnlk.solver.stability import stability
from torchnlk.wave.equation import Equation, Load
from torchnlk.wave.excitation import warn_if_unexcited
from torchnlk.wave.inputs import broadcasts, finite_tensor, like
from torchnlk.wave.medium import Medium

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
    **options: Any,
) -> Tensor:
    """See `KernelFit.forecast`."""
    return evolve(fit, medium_of(fit, dx, cloud, boundary), u0, t, **options)[0]


@torch.no_grad()
def evolve(
    fit: "KernelFit",
    medium: Medium,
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
    times, medium = _times(t), medium.with_collar(collar, held)
    equation, start = equation_of(fit, medium, u0, order, held)
    shape = real_tensor("u0", u0).shape
    if v0 is not None and equation.order == 1:
        raise ValueError("An equation of first order in time takes no v0. Leave it out.")
    values = equation.order * len(times) * start.numel()
    refuse_above(MAX_ARRAY, values, "values of the forecast", 8 * values, "Ask for fewer times.")
    given = start.view(shape)
    v0 = like("v0", finite_tensor("v0", 0 if v0 is None else v0), given).reshape(start.shape)
    equation.force = _load("g", g, times, given, equation.moving, start.shape)
    equation.collar = _load("collar", collar, times, given, ~equation.moving, start.shape)
    warn_if_unexcited(medium, fit.excited, start, v0)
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


def medium_of(
    fit: "KernelFit", dx: Any = None, cloud: PointCloud | None = None, boundary: str | None = None
) -> Medium:
    """A fit's operator on its own grid or cloud, or on another."""
    if dx is None and cloud is None:
        dx = fit.dx if fit.cloud is None else fit.cloud
    medium = Medium.checked(fit.layer(boundary).requires_grad_(False), dx, cloud)
    if boundary is not None and medium.boundary is None:
        raise ValueError(
            f"boundary={boundary!r} applies to grids only. Leave it out: a cloud is free, or "
            "periodic if it has a cell."
        )
    return medium


def equation_of(
    fit: "KernelFit", medium: Medium, u0: Any, order: int | None, held: Any = None
) -> tuple[Equation, Tensor]:
    """A fit's equation without loads, and u0 for it."""
    start = medium.batched(medium.state("u0", u0).detach()).contiguous()
    operator = replace(medium.layer.operator(medium.dx), local=fit.local)
    moving = medium.moving(start, held)
    return Equation(operator, order_of(fit, order), start.shape[2:], moving), start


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
    operator, order = equation.operator, equation.order
    where = operator.geometry if isinstance(operator.geometry, PointCloud) else operator.rule
    found = stability(operator.layout, where, operator.basis, operator.coefficients, order)
    restoring = min(operator.local.get("u", 0), 0)
    exponent = max(found.growth_rate**order + restoring, 0) ** (1 / order) * duration
    if exponent > math.log(_NOTABLE_GROWTH):
        warn(
            f"The kernel has a growing mode, {found.growing_mode}, which can grow by a factor of "
            f"exp({exponent:.3g}) in this forecast. Unless it should, fit with stable=True."
        )
