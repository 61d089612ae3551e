"""A user's module and data, as the functions and observations that the Gauss–Newton loop takes."""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn

from torchnlk._arrays import real_tensor
from torchnlk.nn.calibration import evaluating, nonlocal_layers, owners_of, watching
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.core import Operator
from torchnlk.solver.kernel_space import KernelSpace
from torchnlk.solver.misfit import Observations, gathered
from torchnlk.solver.unknowns import Values

Pair = tuple[tuple[Any, ...], Tensor]  # a call's arguments, and what was observed of its result

_JACOBIAN = 2**23  # entries, past which tensors are cut into batches
_KEPT_FIELDS = 32  # of those that a layer receives, which are plenty to shape a norm


class Model:
    """A module as a function of named values. The module itself stays as it is.

    A layer's value is its kernel's coefficients, under the name of its weight.

    Attributes:
        layers: those that are fitted, by that name. Tied layers have one.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.names = module, nonlocal_layers(module)
        self.owners = owners_of(module, self.names)
        self.parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.layers: dict[str, NonlocalLayer] = {}
        self._plain: dict[str, Tensor] = {}  # buffers with which a weight is the coefficients
        for name, layer in self.names.items():
            if layer.weight.requires_grad:
                layer.new_calibration()  # refuses a weight that is computed
                prefix = f"{name}." * bool(name)
                if self.owners[layer] is layer:
                    self.layers[prefix + "weight"] = layer
                plain = copy.deepcopy(layer.coordinates)
                plain.reset_parameters()
                self._plain |= dict(plain.named_buffers(prefix + "_coordinates"))
        if not self.layers:
            raise ValueError(
                "Every NonlocalLayer in the model is frozen, so there is no kernel to fit. "
                "Call requires_grad_() on at least one."
            )
        if found := [name for name, p in self.parameters.items() if p.is_complex()]:
            raise TypeError(f"The parameter {found[0]!r} is complex. Keep its two parts as reals.")

    def start(self) -> dict[str, Tensor]:
        """The present values."""
        values = self.parameters | {name: own.coefficients() for name, own in self.layers.items()}
        return {name: value.detach().clone() for name, value in values.items()}

    def __call__(self, values: Values, arguments: tuple[Any, ...]) -> Any:
        """The module's result for these values."""
        weights = {name: values[name] * own.coordinates.volume for name, own in self.layers.items()}
        with evaluating(self.module):
            state = self._plain | dict(values) | weights
            return torch.func.functional_call(self.module, state, arguments)

    def inputs(self, values: Values, data: Iterable[Pair]) -> dict[str, tuple[Operator, Tensor]]:
        """For each layer that acts, its first operator, and some of the fields it acts on."""
        names = {layer: name for name, layer in self.layers.items()}
        found: dict[str, tuple[Operator, list[Tensor], list[int]]] = {}

        def keep(layer: NonlocalLayer, operator: Operator, u: Tensor) -> None:
            name = names[self.owners[layer]]
            first, fields, counts = found.setdefault(name, (operator, [], [0]))
            if operator.geometry == first.geometry and all(f.shape == u.shape[1:] for f in fields):
                for field in u.detach()[:: max(len(u) // _KEPT_FIELDS, 1)]:
                    # Reservoir sampling gives each field, early or late, the same chance.
                    counts[0] += 1
                    place = len(fields) if len(fields) < _KEPT_FIELDS else draw.integers(counts[0])
                    if place < _KEPT_FIELDS:
                        fields[place : place + 1] = [field.clone()]

        draw = np.random.default_rng(0)
        with watching([own for own, owner in self.owners.items() if owner in names], keep):
            for arguments, observed in data:
                _require_shape(self(values, arguments), observed)
        return {name: (own[0], torch.stack(own[1])) for name, own in found.items() if own[1]}


@dataclass(frozen=True)
class Data:
    """Batches of (arguments, observed), as often as they are asked for."""

    batches: Iterable[Any]
    like: Tensor

    @classmethod
    def of(cls, model: Model, inputs: Any, observed: Any) -> "Data":
        """From the arguments of `fit_model`."""
        like = next(iter(model.layers.values())).weight
        if observed is not None:
            arguments = inputs if isinstance(inputs, tuple | list) else (inputs,)
            return cls(_cut(model, *next(iter(cls([(*arguments, observed)], like)))), like)
        if isinstance(inputs, Tensor | np.ndarray | Iterator) or not isinstance(inputs, Iterable):
            raise TypeError(
                f"observed is missing, and inputs is a {type(inputs).__name__}. Pass observed, or "
                "batches (*inputs, observed) that can be read many times, as from a DataLoader."
            )
        return cls(inputs, like)

    def __iter__(self) -> Iterator[Pair]:
        for batch in self.batches:
            if not isinstance(batch, tuple | list) or not batch:
                raise TypeError(
                    f"A batch is a {type(batch).__name__}. Pass observed, or make each batch a "
                    "tuple of the model's arguments and then the observed values."
                )
            *arguments, observed = batch
            if np.ma.isMaskedArray(observed):
                observed = np.ma.filled(observed.astype(float), np.nan)
            yield tuple(map(self._placed, arguments)), real_tensor("observed", observed)

    def _placed(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = torch.tensor(value)
            value = value.to(self.like.dtype) if value.is_floating_point() else value
        return value.to(self.like.device) if isinstance(value, Tensor) else value


class Problem:
    """The loss of `OperatorRegression`: the mean over samples of Σ (error)² · volume."""

    def __init__(self, model: Model, data: Data, shared: bool) -> None:
        if shared and not distributed.is_initialized():
            raise ValueError(
                "distributed=True needs a process group. Call torch.distributed.init_process_group."
            )
        self.model, self._data, self._shared = model, data, shared
        self.start = self._everyones(model.start())[0]
        self._samples = sum(self._everyones(sum(len(torch.atleast_1d(own)) for _, own in data)))
        first = model.inputs(self.start, data)
        idle = [name for name in model.layers if name not in first]
        if idle := sum(self._everyones(idle), []):
            raise ValueError(
                f"The model never applies the layer of {idle[0]!r}, or there are no batches. Call "
                "the layer, or its bind or solve, within forward. Freeze a layer that is not used."
            )
        operator, u = next(iter(first.values()))
        self._volumes = torch.tensor(operator.geometry.weights(u.shape[2:])).flatten()
        grids = [u.shape[2:] for own, u in first.values() if own.geometry.shape is None]
        self.smooth = {
            name: len(grid)
            for name, value in self.start.items()
            for grid in grids
            if value.shape[-len(grid) :] == grid
        }

    def __iter__(self) -> Iterator[Observations]:
        for arguments, observed in self._data:
            on_points = observed.shape[-1:] == self._volumes.shape
            weights = (self._volumes if on_points else self._volumes.mean()) / self._samples
            yield Observations(partial(self.model, arguments=arguments), observed, weights)

    def spaces(self, values: Values) -> dict[str, KernelSpace]:
        """Each layer's, under the inputs that it receives at these values."""
        inputs = self.model.inputs(values, self._data)
        spaces = {name: KernelSpace.explored(*inputs[name]) for name in self.model.layers}
        for name, space in spaces.items():
            everyone = self._everyones((space.metric, space.nodes.step))
            metrics, steps = zip(*everyone, strict=True)
            nodes = replace(space.nodes, step=min(steps))
            spaces[name] = replace(space, metric=torch.stack(metrics).mean(0), nodes=nodes)
        return spaces

    def _everyones(self, own: Any) -> list[Any]:
        return gathered(own) if self._shared else [own]


def _require_shape(prediction: Any, observed: Tensor) -> None:
    if not isinstance(prediction, Tensor) or not prediction.is_floating_point():
        kind = prediction.dtype if isinstance(prediction, Tensor) else type(prediction).__name__
        raise TypeError(
            f"The model returns a {kind}. Return one real tensor, shaped like observed."
        )
    if prediction.shape != observed.shape:
        raise ValueError(
            f"The model's prediction has shape {tuple(prediction.shape)}, and observed has shape "
            f"{tuple(observed.shape)}. Give both one shape, with NaN in observed where nothing was "
            "measured."
        )


def _cut(model: Model, arguments: tuple[Any, ...], observed: Tensor) -> list[tuple[Any, ...]]:
    """Batches along the first axis, if there is much data and the model predicts each apart."""
    whole, values = [(*arguments, observed)], model.start()
    entries = observed.numel() * sum(values[name].numel() for name in model.layers)
    if entries <= _JACOBIAN:
        return whole
    samples, step = len(observed), math.ceil(len(observed) * _JACOBIAN / entries)
    cut = [isinstance(a, Tensor) and a.shape[:1] == (samples,) for a in whole[0]]
    parts = [
        tuple(a[first : first + step] if own else a for a, own in zip(whole[0], cut, strict=True))
        for first in range(0, samples, step)
    ]
    try:  # two parts must give the same together as apart
        both = [
            torch.cat([a, b]) if own else a
            for a, b, own in zip(parts[0], parts[-1], cut, strict=True)
        ]
        first, last, together = (
            model(values, tuple(own[:-1])) for own in (parts[0], parts[-1], both)
        )
        apart = torch.cat([first, last])
        same = apart.shape == both[-1].shape and (apart - together).norm() <= 1e-5 * apart.norm()
    except (RuntimeError, ValueError, TypeError, IndexError):
        return whole
    return parts if same else whole
