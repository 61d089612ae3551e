"""The passes over the training data that come before the first step."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torchnlk._errors import warn
from torchnlk.fitting import KernelAccumulator
from torchnlk.geometry.grid import crop
from torchnlk.nn.calibration import calibrate
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select
from torchnlk.training.loaders import each_sample_once
from torchnlk.training.objective import Batch, Objective

_GLIMPSE = 64  # samples to calibrate on when the norm is only watched, not penalized
_UNIT_SIZE = (1e-2, 1e2)  # root mean squares that a freshly initialized network can work with


class Preparation:
    """Reads the training data, each sample once over all processes."""

    def __init__(self, objective: Objective, loader: Any, processes: int) -> None:
        self.objective, self.processes = objective, processes
        self._loader = each_sample_once(loader)

    def batches(self) -> Iterator[Batch]:
        """This process's share of the data."""
        return map(self.objective.batch, self._loader)

    def divisor(self) -> float:
        """The loss of a model that returns 0, summed over a full batch. Refuses unusable data.

        Dividing every batch by it removes units, and weighs a short last batch's samples rightly.
        """
        device = next(self.objective.model.parameters()).device
        sums = torch.zeros(4, dtype=torch.float64, device=device)
        largest = sums.new_zeros(())
        for batch in self.batches():
            u, f = (
                field.double().square().flatten(1).mean(1).sum() for field in (batch.u, batch.f)
            )
            energy = self.objective.squared_norms(batch.f).sum()
            sums += torch.stack([u, f, energy, sums.new_tensor(len(batch.u))])
            largest.clamp_(min=len(batch.u))
        if self.processes > 1:
            distributed.all_reduce(sums)
            distributed.all_reduce(largest)
        u_squared, f_squared, energy = (sums[:3] / sums[3]).tolist()
        for name, size in (("u", math.sqrt(u_squared)), ("f", math.sqrt(f_squared))):
            self._check_size(name, size)
        return energy * float(largest) / self.processes

    def calibrate_network(self, penalized: bool, resumed: bool) -> None:
        """Calibrate the layers inside a model, unless they are or a resumed run has no need to."""
        done = [layer.calibrated for layer in self.objective.layers]
        if all(done) or (resumed and (any(done) or not penalized)):
            return
        model, dx = self.objective.model, self.objective.dx
        inputs = (batch.u for batch in self.batches())
        if penalized:
            calibrate(model, inputs, dx, distributed=self.processes > 1)
            self._require_finite_norm()
        else:
            # Without a penalty, a layer whose first inputs are constant can train all the same.
            with suppress(ValueError):
                glimpse = _first(inputs, _GLIMPSE / self.processes)
                calibrate(model, glimpse, dx, distributed=self.processes > 1)
        self._share_calibration()

    def normal_matrix(self, layer: NonlocalLayer, rebase: bool) -> Tensor:
        """A single layer's A, (groups, K, K). With `rebase`, also calibrate it."""
        sums = layer._new_calibration()
        for batch in self.batches():
            layer._observe(sums, batch.u, self.objective.dx, self._observed(layer, batch))
        if self.processes > 1:
            sums.all_reduce()
        if rebase:
            if not layer.calibrated:
                # The minimum is unique, and unlike a random kernel, 0 is near it in any units.
                torch.nn.init.zeros_(layer.weight)
            layer._rebase(*sums.solve(), relative=True)
            self._require_finite_norm()
            self._share_calibration()
        return sums.normal / sums.samples

    def choose_strength(self, layer: NonlocalLayer) -> float:
        """The λ that the closed form would choose for this layer."""
        names = ("horizon", "ndim", "boundary", "quadrature")
        options = {name: getattr(layer, name) for name in names}
        groups = [KernelAccumulator(dx=self.objective.dx, **options) for _ in range(layer.groups)]
        for batch in self.batches():
            inputs, outputs = batch.u.chunk(layer.groups, 1), batch.f.chunk(layer.groups, 1)
            for group, u, f in zip(groups, inputs, outputs, strict=True):
                group.update(u, f, None if batch.observed is None else batch.observed.all(1, True))
        ridges = []
        for group in groups:
            data = (group.all_reduce() if self.processes > 1 else group)._gathered()
            ridges.append(Regression.of(data.sums, data.rule, layer._basis).ridge("rkhs"))
        return select(_side_by_side(ridges), "evidence").strength

    def _share_calibration(self) -> None:
        """Take the first process's eigenvectors: another machine may find other signs."""
        if self.processes > 1:
            for layer in self.objective.layers:
                for tensor in layer.state_dict().values():
                    distributed.broadcast(tensor, 0)

    def _require_finite_norm(self) -> None:
        """Refuse units so extreme that the calibration overflowed the model's dtype."""
        if not self.objective.penalty().isfinite():
            raise ValueError(
                "In these units the RKHS norm overflows the model's dtype. "
                "Use model.double(), or rescale u and the lengths towards 1."
            )

    def _observed(self, layer: NonlocalLayer, batch: Batch) -> Tensor | None:
        """The layer's output points at which any channel of f is known."""
        if batch.observed is None:
            return None
        observed = batch.observed.any(1, keepdim=True)
        full_size = layer.boundary == "valid" and observed.shape[2:] == batch.u.shape[2:]
        return crop(observed, layer.reach(self.objective.dx)) if full_size else observed

    def _check_size(self, name: str, size: float) -> None:
        if not math.isfinite(size):
            raise ValueError(
                f"{name} has NaN or infinite values in the model's dtype. Remove those samples, "
                "or mark missing values of f through batches of (u, f, mask)."
            )
        if size == 0:
            raise ValueError(
                f"{name} is 0 everywhere, so there is nothing to learn. Check the data."
            )
        if isinstance(self.objective.model, NonlocalOperator) and not (
            _UNIT_SIZE[0] <= size <= _UNIT_SIZE[1]
        ):
            warn(
                f"{name} has a root mean square of {size:.3g}, and a NonlocalOperator learns "
                f"poorly far from 1. Divide {name} by that size."
            )


def _side_by_side(ridges: list[Ridge]) -> Ridge:
    """Independent problems that share one λ, as one problem."""
    return Ridge(
        directions=torch.block_diag(*(ridge.directions for ridge in ridges)),
        gains=np.concatenate([ridge.gains for ridge in ridges]),
        right=np.concatenate([ridge.right for ridge in ridges]),
        total=sum(ridge.total for ridge in ridges),
        count=sum(ridge.count for ridge in ridges),
    )


def _first(inputs: Iterable[Tensor], samples: float) -> Iterator[Tensor]:
    """Whole batches, until they hold this many samples."""
    for u in inputs:
        yield u
        samples -= len(u)
        if samples <= 0:
            return
