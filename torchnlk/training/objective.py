"""From a loader's batch to the sums of squares behind the loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import crop
from torchnlk.nn.batches import call
from torchnlk.nn.layer import NonlocalLayer, Where
from torchnlk.nn.operator import NonlocalOperator


@dataclass(frozen=True)
class Batch:
    """Tensors in the model's shape, dtype and device."""

    u: Tensor
    f: Tensor  # 0 where not observed
    observed: Tensor | None  # bool, shaped like f

    def rows(self, index: slice | list[int]) -> "Batch":
        """Some of the samples."""
        observed = None if self.observed is None else self.observed[index]
        return Batch(self.u[index], self.f[index], observed)

    def by_group(self, groups: int) -> list["Batch"]:
        """The channels of each group of a layer."""
        observed = [None] * groups if self.observed is None else self.observed.chunk(groups, 1)
        return list(map(Batch, self.u.chunk(groups, 1), self.f.chunk(groups, 1), observed))


class Objective:
    """The loss E = mean over samples of Σ_x (model(u) − f)² · volume of x, for one model."""

    def __init__(self, model: nn.Module, where: Where, dtype: torch.dtype | None = None) -> None:
        self.model, self.where, self._dtype = model, where, dtype
        self.layers = [m for m in model.modules() if isinstance(m, NonlocalLayer)]

    def field(self, name: str, value: Any) -> Tensor:
        """Convert u or f for the model, and to its dtype unless another was given."""
        weight = next(self.model.parameters())
        value = torch.as_tensor(value, device=weight.device)
        if value.is_complex():
            raise TypeError(f"{name} is complex. Put its two parts in separate channels.")
        ours = isinstance(self.model, NonlocalLayer | NonlocalOperator)
        if ours and value.ndim == self._axes(value) + 1:
            value = value[:, None]
        return value.to(self._dtype or weight.real.dtype)

    def batch(self, batch: Any) -> Batch:
        """Convert (u, f), (u, f, mask) or a dict with those as "x", "y" and "mask"."""
        if isinstance(batch, Mapping) and "x" in batch and "y" in batch:
            batch = batch["x"], batch["y"], batch.get("mask")
        if not isinstance(batch, list | tuple) or len(batch) not in (2, 3):
            raise TypeError(
                f"A batch is a {type(batch).__name__} that is not (u, f), (u, f, mask) or "
                '{"x": u, "y": f}. Load pairs, as from TensorDataset(u, f).'
            )
        u, f = self.field("u", batch[0]), self.field("f", batch[1])
        if len(batch) == 2 or batch[2] is None:
            return Batch(u, f, None)
        if torch.as_tensor(batch[2]).dtype != torch.bool:
            raise TypeError("A batch's third item must be a boolean mask, True where f is known.")
        observed = (self.field("mask", batch[2]) > 0).expand_as(f)
        return Batch(u, torch.where(observed, f, 0), observed)

    def squares(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each sample's Σ_x (model(u) − f)² and Σ_x f², times the cell volume.

        They are float64, in which no choice of units overflows a square.
        """
        prediction = call(self.model, batch.u, self.where)
        f = self._cropped(batch.f, prediction.shape, batch.u.shape)
        residual = prediction.double() - f
        if batch.observed is not None:
            residual = residual * self._cropped(batch.observed, prediction.shape, batch.u.shape)
        return self.squared_norms(residual), self.squared_norms(f)

    def squared_norms(self, field: Tensor) -> Tensor:
        """Σ_x field² · volume of x, for each sample."""
        squares, where = field.double().square(), self.where
        if not isinstance(where, PointCloud):
            return squares.flatten(1).sum(1) * math.prod(_checks.spacing(where, self._axes(field)))
        if field.shape[-1] != len(where):
            raise ValueError(
                f"A field has shape {tuple(field.shape)} on {where}. "
                "Give u and f as (samples, channels, points)."
            )
        return (squares * squares.new_tensor(where.volumes)).flatten(1).sum(1)

    def penalty(self) -> Tensor:
        """The squared RKHS norm of the calibrated layers, in float64."""
        zero = next(self.model.parameters()).new_zeros((), dtype=torch.float64)
        calibrated = (layer for layer in self.layers if layer.calibrated)
        return sum((layer.rkhs_penalty(torch.float64) for layer in calibrated), zero)

    def _axes(self, field: Tensor) -> int:
        """How many of the field's last axes run over space."""
        if isinstance(self.where, PointCloud):
            return 1
        return self.layers[0].ndim if self.layers else max(1, field.ndim - 2)

    def _cropped(self, f: Tensor, output: torch.Size, inputs: torch.Size) -> Tensor:
        """f on the model's output grid, which "valid" layers make smaller than the input's."""
        shrinks, ndim = any(layer.boundary == "valid" for layer in self.layers), self._axes(f)
        if shrinks and f.shape[-ndim:] == inputs[-ndim:]:
            f = crop(f, [(n - m) // 2 for n, m in zip(inputs[-ndim:], output[-ndim:], strict=True)])
        if f.shape != output:
            raise ValueError(
                f"f has shape {tuple(f.shape)}, but the model returns {tuple(output)}. "
                "Give f the model's output channels and grid."
            )
        return f
