"""The SIDA-RKHS norm of every nonlocal layer inside a module."""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk._errors import warn
from torchnlk.nn.batches import call, inputs_of
from torchnlk.nn.layer import NonlocalLayer, Where


@torch.no_grad()
def calibrate(
    model: nn.Module,
    batches: Tensor | Iterable[Any],
    dx: Where | None = None,
    *,
    distributed: bool = False,
    size: float | None = None,
) -> None:
    """Calibrate every `NonlocalLayer` in `model` on the inputs that it really receives.

    Args:
        model: runs once per batch, in eval mode, as `model(u, dx)`; as `model(u)` if dx is None
            or its `forward` needs only u.
        batches: one batch (batch, channels, *grid), or an iterable of u, of pairs (u, f) or of
            dictionaries with u under "x".
        dx: the grid spacing, or a `PointCloud`.
        distributed: sum over the processes of torch.distributed. Each passes its own samples.
        size: roughly ∫ |φ| dy, or the largest |L[u]| / |u|, of the kernels that you expect. A step
            of Adam then moves them by its learning rate times this, in any units and any model.
    """
    layers = nonlocal_layers(model)
    owners = _owners(model, layers)
    sums = {owner: owner.new_calibration() for owner in dict.fromkeys(owners.values())}

    # One layer on the data itself is a regression, whose kernel may have any size. Inside a
    # network, a weight has to move at the pace of the others under a shared learning rate.
    in_network = len(layers) > 1

    def observe(layer: Any, args: tuple, kwargs: dict) -> None:
        nonlocal in_network
        in_network |= (args[0] if args else kwargs["u"]).data_ptr() != u.data_ptr()
        layer.observe(sums[owners[layer]], *args, **kwargs)

    hooks = [layer.register_forward_pre_hook(observe, with_kwargs=True) for layer in owners]
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with _uncompiled():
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
    unused = [name for name, layer in layers.items() if sums[owners[layer]].samples == 0]
    if 0 < len(unused) < len(layers):
        warn(f"The layers {unused} received no input and were not calibrated.")
        sums = {owner: total for owner, total in sums.items() if total.samples > 0}
    # All eigenproblems are solved before a layer changes, so an error leaves the model whole.
    for layer, solution in [(layer, sums[layer].solve()) for layer in sums]:
        layer.rebase(*solution, relative=in_network, size=size)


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


def _owners(
    model: nn.Module, layers: dict[str, NonlocalLayer]
) -> dict[NonlocalLayer, NonlocalLayer]:
    """For each layer, the first that has its weight. Tied layers pool their inputs."""
    first: dict[Tensor, NonlocalLayer] = {}
    owners = {layer: first.setdefault(layer.weight, layer) for layer in layers.values()}
    for name, module in model.named_modules():
        if isinstance(module, NonlocalLayer):
            own, other = (m.config() | {"boundary": None} for m in (module, owners[module]))
            clash = own != other
        else:
            clash = any(parameter in first for parameter in module.parameters(recurse=False))
        if clash:
            raise ValueError(
                f"{name!r} shares its weight with a nonlocal layer of other settings, so no one "
                "norm serves both. Untie them, or give both the same config()."
            )
    return owners


def _uncompiled() -> AbstractContextManager:
    """Run compiled models as Python, since a graph skips the hooks that are added after it."""
    # Nothing can have been compiled before the compiler's slow import.
    compiler_loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiler_loaded else nullcontext()
