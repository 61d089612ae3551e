"""The SIDA-RKHS norm of every nonlocal layer inside a module."""

import inspect
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk._errors import warn
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.rkhs.calibration import inputs_of


@torch.no_grad()
def calibrate(
    model: nn.Module,
    batches: Tensor | Iterable[Any],
    dx: Spacing | None = None,
    *,
    distributed: bool = False,
) -> None:
    """Calibrate every `NonlocalLayer` in `model` on the inputs that it really receives.

    Args:
        model: runs once per batch, in eval mode, as `model(u, dx)`; as `model(u)` if dx is None
            or its `forward` needs only u.
        batches: one batch (batch, channels, *grid), or an iterable of u or of pairs (u, f).
        distributed: sum over the processes of torch.distributed. Each passes its own samples.
    """
    layers = nonlocal_layers(model)
    sums = {layer: layer._new_calibration() for layer in layers.values()}

    # One layer on the data itself is a regression, whose kernel may have any size. Inside a
    # network, a weight has to move at the pace of the others under a shared learning rate.
    in_network = len(layers) > 1

    def observe(layer: Any, args: tuple, kwargs: dict) -> None:
        nonlocal in_network
        in_network |= (args[0] if args else kwargs["u"]).data_ptr() != u.data_ptr()
        layer._observe(sums[layer], *args, **kwargs)

    hooks = [layer.register_forward_pre_hook(observe, with_kwargs=True) for layer in sums]
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        for u in inputs_of(batches, next(iter(sums)).weight):
            call(model, u, dx)
    finally:
        for hook in hooks:
            hook.remove()
        for module, training in modes.items():
            module.training = training

    if distributed:
        for calibration in sums.values():
            calibration.all_reduce()
    unused = [name for name, layer in layers.items() if sums[layer].samples == 0]
    if 0 < len(unused) < len(layers):
        warn(f"The layers {unused} received no input and were not calibrated.")
        sums = {layer: sums[layer] for name, layer in layers.items() if name not in unused}
    # All eigenproblems are solved before a layer changes, so an error leaves the model whole.
    for layer, solution in [(layer, sums[layer].solve()) for layer in sums]:
        layer._rebase(*solution, relative=in_network)


def rkhs_penalty(model: nn.Module) -> Tensor:
    """The sum of `rkhs_penalty()` over every `NonlocalLayer` in `model`: a scalar."""
    first, *rest = (layer.rkhs_penalty() for layer in nonlocal_layers(model).values())
    return sum((penalty.to(first.device) for penalty in rest), first)


def nonlocal_layers(model: nn.Module) -> dict[str, NonlocalLayer]:
    """The nonlocal layers in `model` by name; there must be one."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"A {type(model).__name__} is not a module. For a fit, use fit.layer().")
    layers = {name: m for name, m in model.named_modules() if isinstance(m, NonlocalLayer)}
    if not layers:
        raise ValueError(
            f"This {type(model).__name__} holds no NonlocalLayer, so it has no RKHS norm. "
            "Pass a module that has one among its submodules."
        )
    return layers


def call(model: nn.Module, u: Tensor, dx: Spacing | None) -> Tensor:
    """Run `model(u, dx)`, or `model(u)` for a model such as an FNO, whose forward needs no dx."""
    parameters = inspect.signature(model.forward).parameters
    if dx is None:
        if "dx" in parameters and parameters["dx"].default is inspect.Parameter.empty:
            raise TypeError(f"This {type(model).__name__} needs the grid spacing. Pass dx.")
        return model(u)
    if "dx" in parameters:
        return model(u, dx=dx)
    first_two = list(parameters.values())[:2]
    required = [p for p in first_two if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    wanted = len(required) == 2 or any(p.kind is p.VAR_POSITIONAL for p in required)
    return model(u, dx) if wanted else model(u)
