"""Fitting frames through the time stepper, by Gauss–Newton steps from a rough weak form."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.nodes import choose_nodes
from torchnlk.diagnostics.record import Finding
from torchnlk.fitting.describe_optimum import KERNEL, describe_optimum, values_of, with_values
from torchnlk.fitting.from_weak_form import quick_fits
from torchnlk.fitting.result import KernelFit
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator
from torchnlk.solver.basis_size import default_basis
from torchnlk.solver.gauss_newton import gauss_newton
from torchnlk.solver.kernel_space import KernelSpace
from torchnlk.solver.misfit import Observations
from torchnlk.solver.options import Options
from torchnlk.solver.stability import constrained
from torchnlk.solver.unknowns import Values
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.hindcast import SHOWN_FRAMES, preview
from torchnlk.trajectories.rollout import Rollout
from torchnlk.trajectories.tracks import BLOCK, parts, process_share, spread
from torchnlk.trajectories.weak_form import WeakForm
from torchnlk.wave.equation import Equation

_LOADING = "loading"  # the kernel of the share of a force that an averaged medium feels
_LOADING_SPLINES = 8
_FIRST_SPLINES = 4  # of a first guess from interpolated frames
_SPLINES = 32  # at most, since each costs a run of the stepper
_ALIASED = 0.9 * math.pi  # radians between frames
_FOLDS = 8
_WEAKENINGS = 8
_BLOWN_UP = 10.0  # times the largest u


def fit_rollout(frames: Frames, form: WeakForm, distributed: bool, **settings: Any) -> KernelFit:
    """The settings are those of `gather`. The caller issues the warnings.

    `form` gives the first guess. It is that of the frames, or of a copy with the gaps filled.
    """
    rough = {} if form.frames is frames else {"num_basis": _FIRST_SPLINES, "strength": None}
    (guess,) = quick_fits(form, [settings | rough])
    own = {k: v for k, v in settings.items() if k not in ("horizon", "terms", "quadrature")}
    options, order = Options(**own), form.order
    model = _Model(frames, order, _in_own_basis(guess, options), distributed)
    operator, start = model.operator, model.start()
    limits: dict[str, Any] = {"stable": options.stable, "wave_speed": options.wave_speed}
    shape = tuple(model.rollouts[0].moving.shape)
    optimum = gauss_newton(
        list(model.batches()),
        start,
        model.spaces,
        options,
        smooth={name: len(frames.steps) for name in start if name.startswith("start")},
        constrain=partial(constrained, operator=operator, order=order, shape=shape, **limits),
        distributed=distributed,
    )

    rollout, values = model.rollouts[-1], optimum.values
    equation, findings = model.equation(values, rollout), []
    step = float(np.diff(rollout.t).min())
    if order == 2 and 2 * step / equation.longest_step(rollout.smooth[0]) > _ALIASED:
        message = (
            f"The frames are too far apart: at a step of {step:.3g}, the fastest waves have about "
            "two frames a period or fewer. Faster motion passes for slower, so the kernel may be "
            "too soft. Record more often, or at uneven times."
        )
        findings.append(Finding("frame_rate", message))
    fit = describe_optimum(
        optimum, operator, method="rollout", samples=frames.runs, order=order, findings=findings
    )
    shown = spread(range(len(rollout.t)), SHOWN_FRAMES)
    fitted = model.predict(values, len(model.rollouts) - 1, slice(-1, None))[shown, 0]
    fields = rollout.u[shown, -1].numpy(), [fitted.numpy()], equation.moving.numpy()
    label = "the last run, which is among those that were fitted"
    kept = preview(rollout.t[shown], *fields, frames.geometry, optimum.noise, label)
    return replace(fit, diagnostics=replace(fit.diagnostics, frames=kept))


def _in_own_basis(guess: Operator, options: Options) -> Operator:
    """The same kernels in the basis of the fit, and in a layout of one column."""
    old, horizon = guess.layout, guess.basis.horizon
    layout = Layout.checked(old.terms, old.ndim, old.inputs, old.outputs, old.species, True)
    nodes = choose_nodes(guess.geometry, layout, horizon, guess.quadrature)
    size = options.num_basis or default_basis(nodes, layout, options.degree, _SPLINES).size
    basis = Basis.checked(options.basis, horizon, size, options.degree)
    r = torch.linspace(0, horizon, 4 * size, dtype=torch.float64)
    kernels = guess.basis.evaluate(guess.coefficients, r)
    coefficients = kernels @ basis.evaluate(torch.eye(size, dtype=r.dtype), r).pinverse()
    return replace(guess, layout=layout, basis=basis, coefficients=coefficients)


class _Model:
    """The frames as a function of the kernel, the local terms and each track's start."""

    def __init__(self, frames: Frames, order: int, operator: Operator, shared: bool) -> None:
        self.frames, self.operator, self.shared = frames, operator, shared
        self.rollouts = [Rollout.of(frames, track, order) for track in frames.tracks]

    def start(self) -> dict[str, Tensor]:
        """The first guess, weakened until it does not blow up."""
        operator, values = self.operator, values_of(self.operator)
        rates = list(values)
        if self.frames.average and any(rollout.g is not None for rollout in self.rollouts):
            values[_LOADING] = values[KERNEL].new_zeros(1, operator.layout.slots, _LOADING_SPLINES)
        for place, rollout in enumerate(self.rollouts):
            for derivative, field in enumerate(() if rollout.known else rollout.start):
                values[f"start {place} {derivative}"] = field
        for place, rollout in enumerate(self.rollouts):
            for _ in range(_WEAKENINGS):
                rollout.choose_step(self.equation(values, rollout))
                u = self.predict(values, place, slice(None))
                if u.abs().max() <= _BLOWN_UP * rollout.smooth.abs().max():
                    break
                values |= {name: values[name] / 4 for name in rates}
        return values

    def equation(self, values: Values, rollout: Rollout) -> Equation:
        operator, loading = with_values(self.operator, values), None
        if _LOADING in values:
            basis = Basis("bspline", operator.basis.horizon, _LOADING_SPLINES)
            grid: Any = operator.geometry  # only a grid has an average
            grid = grid.with_boundary("free") if grid.boundary == "valid" else grid
            loading = Operator(operator.layout, basis, operator.quadrature, values[_LOADING], grid)
        return rollout.equation(operator, loading)

    def predict(self, values: Values, place: int, runs: slice) -> Tensor:
        """The frames of some runs of one track."""
        rollout = self.rollouts[place]
        start = [values.get(f"start {place} {n}", at)[runs] for n, at in enumerate(rollout.start)]
        some = rollout.of_runs(runs)
        return some.run(self.equation(values, some), start)

    def batches(self) -> Iterator[Observations]:
        """Blocks of runs, of which each process takes its share."""
        frames, (rank, processes), turn = self.frames, process_share(self.shared), 0
        for place, (rollout, track) in enumerate(zip(self.rollouts, frames.tracks, strict=True)):
            u, moving = rollout.u, rollout.equation(self.operator).moving
            volume = frames.geometry.weights(moving.shape).mean() / frames.runs / len(u)
            weights = torch.from_numpy(volume / frames.scale.reshape(frames.mean.shape) ** 2)
            most = min(max(BLOCK // 8 // u[:, 0].numel(), 1), -(-u.shape[1] // processes))
            for runs in parts(u.shape[1], most):
                folds = track.first + torch.arange(runs.start, runs.stop).view(1, -1)
                if frames.runs == 1:
                    folds = torch.arange(len(u))[:, None] * _FOLDS // len(u)
                folds = folds.view(*folds.shape, *[1] * (u.ndim - 2)) % _FOLDS
                predict = partial(self.predict, place=place, runs=runs)
                if (turn := turn + 1) % processes == rank:
                    yield Observations(predict, u[:, runs].where(moving, math.nan), weights, folds)

    def spaces(self, values: Values) -> dict[str, KernelSpace]:
        """Asked before each iteration, which is also when the steps in time are chosen."""
        for rollout in self.rollouts:
            rollout.choose_step(self.equation(values, rollout))
        return {KERNEL: self._space}

    @cached_property
    def _space(self) -> KernelSpace:
        fields = self.rollouts[0].smooth.flatten(0, 1)
        return KernelSpace.explored(self.operator, fields[spread(range(len(fields)), _SPLINES)])
