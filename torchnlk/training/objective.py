"""From a loader's batch to each sample's loss."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk.assembly import batch as assembly
from torchnlk.diagnostics.preview import Preview, preview
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid, crop
from torchnlk.nn import batches
from torchnlk.nn.layer import NonlocalLayer, Where
from torchnlk.nn.operator import NonlocalOperator

LOSSES = ("squared", "relative")
Loss = str | Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Batch:
    """Tensors in the model's shape, dtype and device."""

    u: Tensor
    f: Tensor  # 0 where not observed
    observed: Tensor | None  # bool, shaped like f
    material: Tensor | None  # (samples, 1, *points)
    where: list[Any]  # each sample's dx or cloud

    def rows(self, index: slice | list[int]) -> "Batch":
        """Some of the samples."""
        tensors = (self.u, self.f, self.observed, self.material)
        u, f, observed, material = (None if t is None else t[index] for t in tensors)
        where = self.where[index] if isinstance(index, slice) else [self.where[i] for i in index]
        return Batch(u, f, observed, material, where)  # type: ignore[arg-type]

    def by_geometry(self) -> list["Batch"]:
        """The stretches of samples that share a dx or a cloud."""
        return [self.rows(rows) for rows, _ in batches.runs(self.where)]

    def by_group(self, groups: int) -> list["Batch"]:
        """The channels of each group of a layer."""
        observed = [None] * groups if self.observed is None else self.observed.chunk(groups, 1)
        parts = zip(self.u.chunk(groups, 1), self.f.chunk(groups, 1), observed, strict=True)
        return [replace(self, u=u, f=f, observed=seen) for u, f, seen in parts]


class Objective:
    """A model's loss, on `where` unless a batch names its own geometry."""

    def __init__(
        self, model: nn.Module, where: Where, loss: Loss = "squared", dtype: Any = None
    ) -> None:
        self.model, self.where, self.loss, self._dtype = model, where, loss, dtype
        self.layers = [m for m in model.modules() if isinstance(m, NonlocalLayer)]

    def inputs(self, batch: Any) -> tuple[Tensor, Tensor | None, list[Any]]:
        """u, the material and each sample's geometry, from u, a tuple that starts so, or a dict."""
        keys = batch if isinstance(batch, Mapping) else {}
        u = keys["x"] if keys else batch[0] if isinstance(batch, list | tuple) else batch
        own = batches.geometry_in(keys)
        u = self._field("u", u, self.where if own is None else own)
        where = [self.where] * len(u) if own is None else batches.per_sample(own, u)
        return u, batches.material_in(keys, u), where

    def batch(self, batch: Any) -> Batch:
        """Convert (u, f), (u, f, mask) or a dict with those as "x", "y" and "mask"."""
        if isinstance(batch, Mapping) and "x" in batch and "y" in batch:
            f, mask = batch["y"], batch.get("mask")
        elif isinstance(batch, list | tuple) and len(batch) in (2, 3):
            f, mask = batch[1], batch[2] if len(batch) == 3 else None
        else:
            raise TypeError(
                f"A batch is a {type(batch).__name__} that is not (u, f), (u, f, mask) or "
                '{"x": u, "y": f}. Load pairs, as from TensorDataset(u, f).'
            )
        u, material, where = self.inputs(batch)
        f = self._field("f", f, where)
        if mask is None:
            return Batch(u, f, None, material, where)
        if torch.as_tensor(mask).dtype != torch.bool:
            raise TypeError(
                "A batch's third item must be a boolean mask, True where f is known. Put anything "
                'else in a dict, as in {"x": u, "y": f, "dx": dx}.'
            )
        observed = (self._field("mask", mask, where) > 0).expand_as(f)
        return Batch(u, torch.where(observed, f, 0), observed, material, where)

    def predict(self, batch: Any) -> Tensor:
        """The model's output for what `inputs` takes."""
        u, material, where = self.inputs(batch)
        parts = [
            batches.call(self.model, u[rows], dx, None if material is None else material[rows])
            for rows, dx in list(batches.runs(where)) or [(slice(None), self.where)]
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def compared(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The prediction and f, on the same points and 0 where f was not observed.

        The samples must share a geometry.
        """
        prediction = batches.call(self.model, batch.u, batch.where[0], batch.material)
        f = self._cropped(batch.f, prediction.shape, batch)
        if batch.observed is not None:
            prediction = prediction * self._cropped(batch.observed, prediction.shape, batch)
        return prediction, f

    def measure(self, batch: Batch) -> Tensor:
        """(samples, 3): the loss, and the integrals of (model(u) − f)² and of f².

        They are float64, in which no choice of units overflows a square.
        """
        rows = []
        for part in batch.by_geometry():
            prediction, f = self.compared(part)
            errors, sizes = (self.integral(a, part.where[0]) for a in (prediction.double() - f, f))
            rows.append(torch.stack([self._losses(prediction, f, errors, sizes), errors, sizes], 1))
        return torch.cat(rows)

    def preview(self, raw: Any) -> Preview | None:
        """The first sample beside its prediction; None unless both lie on u's points."""
        batch = self.batch(raw).rows(slice(1))
        prediction, f = self.compared(batch)
        cropped = any(layer.boundary == "valid" for layer in self.layers)
        if not 3 <= f.ndim <= 5 or (f.shape[2:] != batch.u.shape[2:] and not cropped):
            return None
        seen = batch.observed
        seen = None if seen is None else self._cropped(seen, f.shape, batch).cpu()
        u, f, prediction = (field.cpu().double() for field in (batch.u, f, prediction))
        return preview(assembly.Batch(u, f, self.geometry(f, batch.where[0]), seen), prediction)

    def integral(self, field: Tensor, where: Where) -> Tensor:
        """Σ_x field² · volume of x, for each sample."""
        squares, geometry = field.double().square(), self.geometry(field, where)
        volumes = geometry.weights(field.shape[-geometry.axes :])
        if volumes.shape != field.shape[-geometry.axes :]:
            raise ValueError(
                f"A field has shape {tuple(field.shape)} on {where}. "
                "Give u and f as (samples, channels, points)."
            )
        return (squares * squares.new_tensor(volumes)).flatten(1).sum(1)

    def geometry(self, field: Tensor, where: Where) -> Geometry:
        """What `where` stands for under this field. Only its points and volumes matter here."""
        if isinstance(where, PointCloud):
            return where
        return Grid(_checks.spacing(where, self._axes(field, where)), "free")

    def penalty(self) -> Tensor:
        """The squared RKHS norm of the calibrated layers, in float64."""
        zero = next(self.model.parameters()).new_zeros((), dtype=torch.float64)
        calibrated = (layer for layer in self.layers if layer.calibrated)
        return sum((layer.rkhs_penalty(torch.float64) for layer in calibrated), zero)

    def _losses(self, prediction: Tensor, f: Tensor, errors: Tensor, sizes: Tensor) -> Tensor:
        if self.loss == "squared":
            return errors
        if self.loss == "relative":
            if not sizes.all():
                raise ValueError(
                    'A sample has f = 0 everywhere, so loss="relative" would divide by 0. Remove '
                    'such samples, or use loss="squared".'
                )
            return (errors / sizes).clamp(min=math.ulp(1.0) ** 2).sqrt()  # √ has no slope at 0
        if isinstance(self.loss, str):
            raise ValueError(
                f"The loss was {self.loss!r}, and a checkpoint holds no code. Pass it again: "
                "load_from_checkpoint(path, loss=...)."
            )
        value = self.loss(prediction, f)
        if not isinstance(value, Tensor) or value.numel() not in (1, len(f)):
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"The loss function returned {got}. Return a tensor with one number for the batch, "
                "or one for each sample."
            )
        return value.double().flatten().expand(len(f))

    def _field(self, name: str, value: Any, where: Any) -> Tensor:
        """Convert u or f for the model, and to its dtype unless another was given."""
        weight = next(self.model.parameters())
        value = torch.as_tensor(value, device=weight.device)
        if value.is_complex():
            raise TypeError(f"{name} is complex. Put its two parts in separate channels.")
        ours = isinstance(self.model, NonlocalLayer | NonlocalOperator)
        if ours and value.ndim == self._axes(value, where) + 1:
            value = value[:, None]
        return value.to(self._dtype or weight.real.dtype)

    def _axes(self, field: Tensor, where: Any) -> int:
        """How many of the field's last axes run over space."""
        if batches.is_cloud(where):
            return 1
        return self.layers[0].ndim if self.layers else max(1, field.ndim - 2)

    def _cropped(self, f: Tensor, output: torch.Size, batch: Batch) -> Tensor:
        """f on the model's output grid, which "valid" layers make smaller than the input's."""
        ndim = self._axes(f, batch.where)
        inputs = batch.u.shape[-ndim:]
        if any(layer.boundary == "valid" for layer in self.layers) and f.shape[-ndim:] == inputs:
            f = crop(f, [(n - m) // 2 for n, m in zip(inputs, output[-ndim:], strict=True)])
        if f.shape != output:
            raise ValueError(
                f"f has shape {tuple(f.shape)}, but the model returns {tuple(output)}. "
                "Give f the model's output channels and grid."
            )
        return f
