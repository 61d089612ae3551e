"""The paper's method for any differentiable model: linearize, solve its problem, and repeat."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchnlk._limits import MAX_UNKNOWNS, refuse_above
from torchnlk._progress import progress
from torchnlk._threads import serial_numpy
from torchnlk.solver.fields import Fields
from torchnlk.solver.kernel_space import KernelSpace, Norm, places
from torchnlk.solver.linearization import Linearization
from torchnlk.solver.misfit import Misfit, Observations, Residual
from torchnlk.solver.optimum import Optimum
from torchnlk.solver.options import Options
from torchnlk.solver.ridge import Ridge
from torchnlk.solver.start import better_start
from torchnlk.solver.strength import Choice, select
from torchnlk.solver.unknowns import Unknowns, Values

MAX_STEPS = 40

_HALVINGS = 30
_DAMPINGS = tuple(5.0**power for power in range(-9, 3))
_KEPT = 0.25  # the share of its promise that a step must keep
_SETTLED = 0.1  # in χ²: a step of under a third of a deviation, in all directions together
_PER_UNKNOWN = 1e-3  # more than that, as the χ² of a step in a field is spread thin
_PATIENCE, _CLOSE = 8, 100  # after so many steps, one of a smaller χ² fixes the priors
_CREEP = 1e-4  # of the loss
_ROUND_OFF = 4  # machine epsilons, that a prediction may be off by
_SOLVER_ERROR = 1e-5  # of the data: a step that moves the prediction less may be a solver's error


@serial_numpy()
@torch.no_grad()
def gauss_newton(
    batches: Iterable[Observations],
    start: Values,
    kernels: Callable[[Values], Mapping[str, KernelSpace]],
    options: Options | None = None,
    *,
    smooth: Mapping[str, int] | None = None,
    constrain: Callable[[Ridge, float], Tensor] = Ridge.amplitudes,
    search: bool = False,
    distributed: bool = False,
    max_steps: int = MAX_STEPS,
    watch: Callable[[Optimum], None] | None = None,
) -> Optimum:
    """Minimize the batches' loss plus λ times the kernels' squared norm.

    Args:
        batches: are read many times.
        start: every unknown, by name. One that is no kernel and has a few entries is free. A
            larger one is a field, with a prior whose weight the evidence chooses.
        kernels: the spaces of those that are kernels' coefficients, at given values.
        options: choose the norm and λ.
        smooth: for a field that is smooth on a grid, the number of its last axes that span it.
        constrain: the amplitudes (rank, 1) for a ridge and a λ, if not all are allowed.
        search: first look for a better size and width of each kernel, as the start is a guess.
        distributed: sum over the processes of torch.distributed, which start from equal values.
        watch: is shown the result of each step.
    """
    options, spaces = options or Options(), kernels(start)
    unknowns = Unknowns(start, spaces, smooth or {})
    remedy = "Use fewer channels or basis functions, or train with OperatorRegression."
    refuse_above(MAX_UNKNOWNS, unknowns.kernels, "coefficients", 80.0 * unknowns.kernels**2, remedy)
    misfit, x = Misfit(batches, unknowns, distributed), unknowns.start
    first = _first_residual(misfit, x)
    x = better_start(misfit, spaces, first) if search else x
    round_off = (_ROUND_OFF * unknowns.round_off) ** 2 * first.signal
    hidden, fields = _unseen(misfit, x, unknowns.places, round_off), Fields(misfit, x)
    if set(hidden) & set(spaces):  # as when an unknown initial state starts flat
        x = _step_of_the_others(misfit, x, fields, first.loss / first.count)
        _require_seen(_unseen(misfit, x, spaces, round_off))
    optimum, kept, settled = None, None, min(_SETTLED + _PER_UNKNOWN * len(unknowns), 1)
    for steps in progress(range(1, max_steps + 1), "Gauss-Newton", "steps"):
        spaces = spaces if x is unknowns.start else kernels(unknowns.values(x))
        solve = partial(_tangent_optimum, misfit, fields, spaces, options, constrain, kept)
        if not fields.dense:
            optimum = optimum or solve(_linearized(x, misfit, fields, spaces))
            fields.respond(x, optimum.seen_directions, math.sqrt(optimum.variance))
        optimum, length = _step(solve, _linearized(x, misfit, fields, spaces), round_off)
        linear, noise = optimum.linear, max(optimum.variance, round_off)
        x, gain = x + length * optimum.step @ linear.tangents, linear.gain(optimum.step)
        if steps == 1:  # not before, since a kernel that starts at 0 may hide the others
            _require_seen(_unseen(misfit, x, [*unknowns.numbers, *unknowns.fields], 0.0))
        inverse = linear.inverse[linear.numbers :, linear.numbers :]
        reweighed = length == 1 and not kept and fields.adapt(x, inverse, optimum.variance)
        optimum = replace(optimum, x=x, steps=steps)
        if gain < _negligible(optimum, noise * (settled if length else 1)) and not reweighed:
            optimum = replace(optimum, converged=True)
        if watch:
            watch(optimum)
        if optimum.converged or not length:
            break
        if steps >= _PATIENCE and gain < _CLOSE * noise:  # the evidence may waver between priors
            kept = optimum
    assert optimum is not None
    return optimum


def _negligible(optimum: Optimum, from_noise: float) -> float:
    """The gain below which a step changes nothing that the data could tell."""
    residual = optimum.residual
    # Where the residual is the model's own error, the steps creep on long after they matter.
    from_model = _CREEP * optimum.correlation * residual.loss
    return max(from_noise, from_model, _SOLVER_ERROR**2 * residual.signal)


def _first_residual(misfit: Misfit, x: Tensor) -> Residual:
    residual = misfit.residual(x)
    if not residual.count:
        raise ValueError("Nothing is observed: every value is NaN. Pass the measured values.")
    if not math.isfinite(residual.signal):
        raise ValueError("The observed values include infinite ones. Mark those with NaN.")
    if not math.isfinite(residual.loss):
        raise ValueError(
            "The prediction has NaN or infinite values at the start, where there is data. Check "
            "the inputs for NaN, and start from a kernel and parameters with which the model runs."
        )
    if not residual.signal:
        raise ValueError("Every observed value is 0, so there is nothing to fit. Check the data.")
    return residual


def _unseen(misfit: Misfit, x: Tensor, names: Collection[str], round_off: float) -> list[str]:
    """Those of the unknowns whose change, by their own size, does nothing to the loss."""
    if not names:
        return []
    draw = torch.randn(len(x), generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    changes, sizes = x.new_zeros(len(names), len(x)), misfit.unknowns.sizes(x)
    for change, name in zip(changes, names, strict=True):
        change[misfit.unknowns.places[name]] = 1
    misfit.verify(x, changes * draw * sizes)
    effects = misfit.effects(x, changes * draw * sizes)
    return [name for name, effect in zip(names, effects, strict=True) if effect <= round_off]


def _require_seen(unseen: list[str]) -> None:
    if unseen:
        raise ValueError(
            f"The data does not see {', '.join(map(repr, unseen))}: no observed value depends on "
            "it. Freeze it with requires_grad_(False), or check that the model uses it in each "
            "call, without detach() or item(), and that a layer's input varies in space."
        )


def _step_of_the_others(misfit: Misfit, x: Tensor, fields: Fields, variance: float) -> Tensor:
    """Where one step leads with the kernels held."""
    if not fields.dense:
        fields.respond(x, x.new_zeros(1, misfit.unknowns.explicit), math.sqrt(variance))
    linear = Linearization.at(x, misfit, fields)
    step = linear.step_to(x[: linear.kernels])
    return x + _step_length(misfit, linear, step, _SETTLED * variance) * step @ linear.tangents


def _linearized(
    x: Tensor, misfit: Misfit, fields: Fields, spaces: Mapping[str, KernelSpace]
) -> Linearization:
    return Linearization.at(x, misfit, fields).with_sizes_fixed(places(list(spaces.values())))


def _step(
    solve: Callable[[Linearization], Optimum], linear: Linearization, round_off: float
) -> tuple[Optimum, float]:
    """The tangent's optimum, and how far to go towards it.

    If the whole step fails, the other parameters are damped, which a network's weights need.
    Where that does not help, the kernels are at fault, and the step is halved.
    """
    plain = solve(linear)
    misfit, slack = plain.misfit, _SETTLED * max(plain.variance, round_off)
    for damping in (0.0, *_DAMPINGS) if len(linear.tangents) > linear.kernels else ():
        optimum = solve(linear.damped(damping)) if damping else plain
        if _step_length(misfit, optimum.linear, optimum.step, slack, tries=1):
            return optimum, 1.0
    return plain, _step_length(misfit, linear, plain.step, slack)


def _tangent_optimum(
    misfit: Misfit,
    fields: Fields,
    spaces: Mapping[str, KernelSpace],
    options: Options,
    constrain: Callable[[Ridge, float], Tensor],
    kept: Optimum | None,
    linear: Linearization,
) -> Optimum:
    """The paper's estimate for the model's tangent; with the norm and λ of `kept`, if any."""
    if kept:
        norm, choice = kept.norm.for_loss(linear.for_kernels), kept.choice
    else:
        norm = Norm.chosen(list(spaces.values()), linear.for_kernels, options)
        given = options.strength is not None and Choice(float(options.strength), math.nan, None)
        choice = given or select(norm.ridge, options.selector)
    amplitudes = constrain(norm.ridge, choice.strength)
    return Optimum(misfit, fields, spaces, options, linear, norm, choice, amplitudes, linear.x)


def _step_length(
    misfit: Misfit, linear: Linearization, step: Tensor, slack: float, tries: int = _HALVINGS
) -> float:
    """Halve the step until it brings a fair share of what the tangent promises; 0 if it never does.

    The penalties are quadratic, so only the data's part of the loss can fall short.
    """
    gain = linear.gain(step)
    for halvings in range(tries):
        length = 0.5**halvings
        found = misfit.trial(linear.x + length * step @ linear.tangents)
        shortfall = found - linear.data.loss(length * step[:, None])
        if shortfall <= (1 - _KEPT) * length * (2 - length) * gain + length * slack:
            return length
    return 0.0
