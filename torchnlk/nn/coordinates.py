"""The map from a layer's trainable weight to its kernel's coefficients."""

import gc
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk.assembly.eigenpairs import Eigenpairs

_LARGEST_WEIGHT = 0.5


class Coordinates(nn.Module):
    """c = offset + V (scale · weight), with V the identity until calibration.

    After it, V holds the eigenvectors, and both the loss's Hessian and the norm are diagonal in the
    weight. With K = slots · num_basis, and a row for each column of each group, the buffers keep
    these shapes from construction on:

    Attributes:
        directions: V, (groups, K, K); zero columns stand for unidentifiable directions.
        scale, offset: (rows, K), in units of 1 / `volume`, which keeps them near 1 at any horizon.
        norm: (rows, K). The squared RKHS norm is Σ (norm · weight)².
        metric: B, (groups · measures, num_basis, num_basis).
    """

    directions: Tensor
    scale: Tensor
    offset: Tensor
    norm: Tensor
    metric: Tensor
    ready: Tensor

    # Defaults for whole modules that the first release pickled.
    measure_of: Sequence[int] = (0,)
    _seen_ready = False

    def __init__(
        self,
        shape: Sequence[int],
        groups: int,
        volume: float,
        measure_of: Sequence[int],
        **factory: Any,
    ) -> None:
        super().__init__()
        out, channels, size = shape
        self.volume, self.measure_of = volume, measure_of
        measures = groups * (max(measure_of) + 1)
        unknowns = channels * size
        self.register_buffer("directions", torch.empty(groups, unknowns, unknowns, **factory))
        for name in ("scale", "offset", "norm"):
            self.register_buffer(name, torch.empty(out, unknowns, **factory))
        self.register_buffer("metric", torch.empty(measures, size, size, **factory))
        self.register_buffer("ready", torch.empty((), **factory))  # a bool could not be averaged
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget the calibration."""
        for buffer in self.buffers():
            buffer.zero_()
        self.directions.diagonal(dim1=1, dim2=2).fill_(1)
        self.scale.fill_(1)
        self._seen_ready = False

    @property
    def calibrated(self) -> bool:
        """`ready`, remembered so that tracing can branch on it and no step waits for a device."""
        # Weight averaging fills the buffers of a copy without telling it.
        if not (self._seen_ready or self.ready.is_meta or torch.compiler.is_compiling()):
            self._seen_ready = bool(self.ready)
        return self._seen_ready

    def weigh(self, rows: Tensor, metric: Tensor | None = None) -> Tensor:
        """Multiply rows (groups, any, K) by B, or by this metric: each slot by its measure's."""
        size = self.metric.shape[-1]
        metric = (self.metric if metric is None else metric).reshape(len(rows), -1, size, size)
        if metric.shape[1] > 1:
            metric = metric[:, list(self.measure_of)]
        by_slot = rows.unflatten(2, (-1, size)).transpose(1, 2)
        return (by_slot @ metric.to(rows)).transpose(1, 2).flatten(2)

    def forward(self, weight: Tensor) -> Tensor:
        """Coefficients shaped like the weight, (rows, slots, num_basis), in its dtype."""
        dtype = weight.dtype
        scaled = self._by_group(weight.flatten(1) * self.scale.to(dtype))
        coefficients = (scaled @ self.directions.to(dtype).mT).flatten(0, 1) + self.offset.to(dtype)
        return coefficients.view_as(weight) / self.volume

    def weight_for(self, coefficients: Tensor) -> Tensor:
        """The weight whose kernel is nearest to float64 `coefficients`: in L²(ρ), if calibrated."""
        scale = self.scale.to(coefficients)
        target = coefficients.flatten(1) * self.volume - self.offset.to(coefficients)
        if self.calibrated:
            directions = self.directions.to(target)
            overlap = self.weigh(directions.mT) @ directions
            inner = self.weigh(self._by_group(target)) @ directions
            target = (inner @ torch.linalg.pinv(overlap, hermitian=True)).flatten(0, 1)
        return torch.where(scale > 0, target / scale, 0).view_as(coefficients)

    def rebase(
        self,
        coefficients: Tensor,
        spectra: Sequence[Eigenpairs],
        metric: Tensor,
        relative: bool,
        size: float | None,
    ) -> Tensor:
        """Change to each group's eigenvectors; return the weight of the identifiable kernel.

        The weight becomes the z of c = V Λ^½ z. With `relative`, Λ is first divided by its largest
        value, so that steps stay at the scale of a fresh layer whatever the units of the data.
        With a `size`, a unit of any weight adds a kernel whose integral is about that large.
        """
        unknowns = coefficients[0].numel()
        directions = torch.stack([_widen(spectrum.vectors, unknowns) for spectrum in spectra])
        deviation = torch.stack([_widen(spectrum.values, unknowns) for spectrum in spectra]).sqrt()
        directions, deviation = directions.to(coefficients), deviation.to(coefficients)
        amplitudes = self.weigh(self._by_group(coefficients.flatten(1)), metric) @ directions
        step = deviation
        if size is not None:
            step = deviation.sign() * (size / self.volume)
        elif relative:
            step = (deviation / deviation[:, :1]).nan_to_num() / self.volume
        weight = self.assign(directions, deviation, amplitudes, metric, step)
        return weight.view_as(coefficients)

    def assign(
        self,
        directions: Tensor,
        deviation: Tensor,
        amplitudes: Tensor,
        metric: Tensor,
        step: Tensor,
    ) -> Tensor:
        """Take the norm Σ (amplitude / deviation)², and return the weight of these amplitudes.

        Args:
            directions: (groups, K, rank).
            deviation, step: (groups, rank). A unit of weight moves an amplitude by its step.
            amplitudes: (groups, columns, rank).
            metric: (groups, measures, num_basis, num_basis).
        """
        unknowns = directions.shape[1]
        step = step.clamp(max=torch.finfo(self.scale.dtype).max ** 0.5 / self.volume)
        # A rough kernel has a huge z, and an optimizer would spend its steps walking back from it.
        scale = torch.maximum(step[:, None], amplitudes.abs() / _LARGEST_WEIGHT)
        norm = torch.where(deviation[:, None] > 0, scale / deviation[:, None], 0)
        self.directions.copy_(_widen(directions, unknowns))
        self.scale.copy_(_widen(scale * self.volume, unknowns).flatten(0, 1))
        self.norm.copy_(_widen(norm, unknowns).flatten(0, 1))
        self.metric.copy_(metric.reshape(self.metric.shape))
        self.offset.zero_()
        self.ready.fill_(True)
        self._seen_ready = True
        return _widen(torch.where(scale > 0, amplitudes / scale, 0), unknowns).flatten(0, 1)

    def _by_group(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (len(self.directions), -1))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.ready = self.ready.to(self.scale.dtype)  # older states hold a bool
        self._seen_ready = not self.ready.is_meta and bool(self.ready)


def _widen(tensor: Tensor, width: int) -> Tensor:
    return nn.functional.pad(tensor, (0, width - tensor.shape[-1]))


def forget_history(weight: Tensor) -> None:
    """Drop the gradient of `weight` and what any optimizer remembers of it.

    Moments gathered in the old coordinates would steer the new ones wrongly. A weight does not
    know its optimizers, so they are looked for among the live objects.
    """
    weight.grad = None
    # `isinstance` would wake lazy proxies, and fail on dead ones.
    for optimizer in [o for o in gc.get_objects() if issubclass(type(o), torch.optim.Optimizer)]:
        groups = vars(optimizer).get("param_groups", ())  # a wrapper has none of its own
        if any(p is weight for group in groups for p in group["params"]):
            optimizer.state.pop(weight, None)
            if isinstance(optimizer, torch.optim.LBFGS):  # one history for all its parameters
                optimizer.state.clear()
