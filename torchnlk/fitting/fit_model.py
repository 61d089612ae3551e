"""From any differentiable model with nonlocal layers, and data, to its kernels and parameters."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk.fitting.model_calls import Data, Model, Problem
from torchnlk.fitting.model_fit import ModelFit
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.solver.gauss_newton import MAX_STEPS, gauss_newton
from torchnlk.solver.optimum import Optimum
from torchnlk.solver.options import Options


@torch.no_grad()
def fit_model(
    model: nn.Module,
    inputs: Any,
    observed: Any = None,
    *,
    strength: float | None = None,
    max_steps: int = MAX_STEPS,
    log_dir: str | os.PathLike[str] | None = None,
    distributed: bool = False,
) -> ModelFit:
    """Fit every parameter that requires a gradient, in place, so that model(*inputs) ≈ observed.

    Gauss–Newton steps minimize the loss of `OperatorRegression`, from the present parameters. The
    layers end up calibrated with the fit's norm. If the fit fails, the model is left as it was.

    Args:
        model: any module with a `NonlocalLayer` in it. It runs in eval mode. A parameter of over 16
            entries gets a prior about its mean, which is smooth if it ends in a layer's grid.
        inputs: the model's arguments. Without `observed`, batches (*arguments, observed).
        observed: shaped like the model's result, and NaN where unknown.
        strength: λ for the plain SIDA-RKHS. None lets the evidence choose λ and adapt the norm.
        max_steps: after which the fit ends with a warning.
        log_dir: a folder for TensorBoard, which then shows each step's numbers and kernels.
        distributed: sum over the processes of torch.distributed. Each passes its own samples.
    """
    options, max_steps = Options(strength=strength), _checks.integer("max_steps", max_steps, 1)
    function = Model(model)
    problem = Problem(function, Data.of(function, inputs, observed), distributed)
    owned = {layer: name for name, layer in function.layers.items()}
    weights: dict[Any, str] = {}
    for name, layer in function.names.items():
        if function.owners[layer] in owned:
            weights[name] = weights[layer] = owned[function.owners[layer]]
    with _board(log_dir, weights) as watch:
        optimum = gauss_newton(
            problem,
            problem.start,
            problem.spaces,
            options,
            smooth=problem.smooth,
            search=True,
            distributed=distributed,
            max_steps=max_steps,
            watch=watch,
        )
    result = ModelFit(optimum, weights)
    for name, value in optimum.values.items():
        if name in function.layers:
            _calibrate(function.layers[name], name, optimum)
        else:
            function.parameters[name].copy_(value)
    for message in result.warnings:
        warn(message)
    return result


def _calibrate(layer: NonlocalLayer, name: str, optimum: Optimum) -> None:
    """Give a layer its kernel and its part of the norm."""
    space, index = optimum.spaces[name], list(optimum.spaces).index(name)
    roots, amplitudes = optimum.norm.roots[index], optimum.norm.split(optimum.amplitudes)[index]
    # A unit of weight is one deviation of the prior, which suits Adam in any units.
    step = (optimum.variance / optimum.strength) ** 0.5 if optimum.strength else 0.0
    coefficients = optimum.misfit.unknowns.unpacked(name, optimum.x)
    layer.adopt(coefficients, roots, roots.any(1).double(), amplitudes, space.metric, step)


@contextmanager
def _board(folder: Any, weights: Mapping[Any, str]) -> Iterator[Callable[[Optimum], None] | None]:
    """What writes a step to TensorBoard."""
    if folder is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    def write(optimum: Optimum) -> None:
        result, step = ModelFit(optimum, weights), optimum.steps
        scalars = {name: getattr(result, name) for name in ("residual", "noise", "strength")}
        scalars |= {name: value for name, value in optimum.values.items() if value.numel() == 1}
        for name, value in scalars.items():
            writer.add_scalar(name, float(value), step)
        for name in (name for name in weights if isinstance(name, str)):
            writer.add_figure(f"kernel/{name}".rstrip("/"), result.plot(layer=name), step, False)
        writer.flush()

    with SummaryWriter(os.fspath(folder)) as writer:
        yield write
