"""The SIDA-RKHS norm of every nonlocal layer inside a module."""

import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk._errors import warn
from torchnlk.nn.batches import call, inputs_of
from torchnlk.nn.layer import NonlocalLayer, Where
from torchnlk.operator.core import Operator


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
            or its `forward` needs only u; and as `model(0, u)` if that is `forward(t, u)`. Its
            layers may act through `bind`, `solve`, `wave.simulate` or an ODE solver.
        batches: one batch (batch, channels, *grid), or an iterable of u, of pairs (u, f) or of
            dictionaries with u under "x", and optionally their own "dx", "cloud" or "material".
        dx: the grid spacing, or a `PointCloud`.
        distributed: sum over the processes of torch.distributed. Each passes its own samples.
        size: roughly ∫ |φ| dy, or the largest |L[u]| / |u|, of the kernels that you expect. A step
            of Adam then moves them by its learning rate times this, in any units and any model.
    """
    layers = nonlocal_layers(model)
    owners = owners_of(model, layers)
    sums = {owner: owner.new_calibration() for owner in dict.fromkeys(owners.values())}

    # One layer on the data itself is a regression, whose kernel may have any size. Inside a
    # network, a weight has to move at the pace of the others under a shared learning rate.
    in_network = len(layers) > 1

    def observe(layer: NonlocalLayer, operator: Operator, field: Tensor) -> None:
        nonlocal in_network
        in_network |= field.data_ptr() != u.data_ptr()
        sums[owners[layer]].update(field, operator.geometry, material=operator.material)

    with evaluating(model), watching(owners, observe):
        for u, where, material in inputs_of(batches, next(iter(sums)).weight, dx):
            _run(model, u, where, material)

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


def owners_of(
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


@contextmanager
def watching(
    layers: Collection[NonlocalLayer], watcher: Callable[[NonlocalLayer, Operator, Tensor], None]
) -> Iterator[None]:
    """Show the watcher each field that a layer acts on: called, bound, solved or simulated."""
    try:
        for layer in layers:
            layer.watcher = partial(watcher, layer)
        yield
    finally:
        for layer in layers:
            vars(layer).pop("watcher", None)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Run a model in eval mode, and `uncompiled`."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with uncompiled():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def uncompiled() -> AbstractContextManager:
    """Run compiled models as Python, since a graph would skip a watcher."""
    # Nothing can have been compiled before the compiler's slow import.
    compiler_loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiler_loaded else nullcontext()


def _run(model: nn.Module, u: Tensor, dx: Where | None, material: Tensor | None) -> None:
    """Call a model on u. The right-hand side of an ODE, `forward(t, u)`, is called at t = 0."""
    names = list(inspect.signature(model.forward).parameters)
    if len(names) > 1 and names[0] in ("t", "time"):
        model(u.new_zeros(()), u, **({"dx": dx} if "dx" in names and dx is not None else {}))
    else:
        call(model, u, dx, material)
