"""The passes over the training data that come before the first step."""

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import islice

import torch
from lightning.pytorch import Trainer
from torch import distributed

from torchnlk._errors import warn
from torchnlk.nn.calibration import calibrate
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.nn.operator import NonlocalOperator
from torchnlk.solver.ridge import Regression
from torchnlk.training import loaders, quadratic
from torchnlk.training.objective import Batch, Objective

_GLIMPSE = 64  # samples to calibrate on when the norm is only watched, not penalized
_UNIT_SIZE = (1e-2, 1e2)  # root mean squares that a freshly initialized network can work with


class Preparation:
    """Reads the training data, each sample once over all processes."""

    def __init__(self, objective: Objective, trainer: Trainer) -> None:
        self.objective, self.trainer, self.processes = objective, trainer, trainer.world_size
        self._largest = 0  # batch so far

    def batches(self) -> Iterator[Batch]:
        """This process's share of an epoch, by geometry. Read it under `fixed_randomness`."""
        for index, (raw, repeat) in enumerate(loaders.one_epoch(self.trainer)):
            if raw is not None:  # Lightning skips such a batch too
                batch = self.objective.batch(raw)
                batch = batch.rows(loaders.rows_that_count(repeat, index, len(batch.u)))
                self._largest = max(self._largest, len(batch.u))
                yield from batch.by_geometry()

    def glimpse(self) -> Iterator[Batch]:
        """The first few of `batches`."""
        samples = _GLIMPSE / self.processes
        for batch in self.batches():
            yield batch
            if (samples := samples - len(batch.u)) <= 0:
                return

    def divisor(self) -> float:
        """The size of a full batch, times the squared loss of a model that returns 0 if that is
        the loss. Refuses unusable data.

        Dividing every batch by it removes units, and weighs a short last batch's samples rightly.
        """
        device = next(self.objective.model.parameters()).device
        sums = torch.zeros(4, dtype=torch.float64, device=device)
        for batch in self.batches():
            u, f = (
                field.double().square().flatten(1).mean(1).sum() for field in (batch.u, batch.f)
            )
            energy = self.objective.integral(batch.f, batch.where[0]).sum()
            sums += torch.stack([u, f, energy, sums.new_tensor(len(batch.u))])
        largest = sums.new_tensor(self._largest)
        if self.processes > 1:
            distributed.all_reduce(sums)
            distributed.all_reduce(largest)
        u_squared, f_squared, energy = (sums[:3] / sums[3]).tolist()
        for name, size in (("u", math.sqrt(u_squared)), ("f", math.sqrt(f_squared))):
            self._check_size(name, size)
        return (energy if self.objective.loss == "squared" else 1) * float(largest) / self.processes

    def calibrate_network(self, penalized: bool, resumed: bool) -> None:
        """Calibrate the layers inside a model, unless they are or a resumed run has no need to."""
        model, done = self.objective.model, [layer.calibrated for layer in self.objective.layers]
        if all(done) or (resumed and (any(done) or not penalized)):
            return
        # The product block's own scales suit training better than those of a norm.
        product = isinstance(model, NonlocalOperator) and model.block == "product"
        if product and not penalized:
            return
        batches = self.batches() if penalized else self.glimpse()
        inputs = ({"x": b.u, "dx": b.where[0], "material": b.material} for b in batches)
        # Without a penalty, a layer whose first inputs are constant can train all the same.
        with nullcontext() if penalized else suppress(ValueError):
            size = 1.0 if product else None
            calibrate(model, inputs, distributed=self.processes > 1, size=size)
        if penalized:
            self._require_finite_norm()
        self._share_calibration()

    def regressions(
        self, layer: NonlocalLayer, noise_u: float | None, calibrate: bool
    ) -> tuple[list[Regression], float]:
        """See `quadratic.regressions`. With `calibrate`, also give the layer their norm."""
        with torch.no_grad():  # names a wrong shape in the layer's words
            for batch in islice(self.batches(), 1):
                self.objective.measure(batch)
        # A cast to the layer's float32 would add noise to u.
        precise = Objective(layer, self.objective.where, dtype=torch.float64)
        epoch = Preparation(precise, self.trainer).batches
        problems, found = quadratic.regressions(layer, epoch, noise_u, self.processes > 1)
        if calibrate:
            if not layer.calibrated:
                # The minimum is unique, and unlike a random kernel, 0 is near it in any units.
                torch.nn.init.zeros_(layer.weight)
            quadratic.calibrate_on(layer, problems)
            self._require_finite_norm()
            self._share_calibration()
        return problems, found

    def start_at_closed_form(self, layer: NonlocalLayer) -> None:
        """Give Adam a start, and steps, of the kernel's own size. Terms keep their parameters."""
        problems, _ = self.regressions(layer, 0.0, calibrate=True)
        quadratic.Quadratic(layer, problems, quadratic.choose_strength(problems)).minimize()
        size = float(layer.L2_penalty().detach().sqrt()) * layer.coordinates.volume
        quadratic.calibrate_on(layer, problems, size or None)
        self._share_calibration()

    def _share_calibration(self) -> None:
        """Take the first process's eigenvectors: another machine may find other signs."""
        if self.processes > 1:
            for layer in self.objective.layers:
                for tensor in (layer.weight.detach(), *layer.buffers()):
                    distributed.broadcast(tensor, 0)

    def _require_finite_norm(self) -> None:
        """Refuse units so extreme that the calibration overflowed the model's dtype."""
        if not self.objective.penalty().isfinite():
            raise ValueError(
                "In these units the RKHS norm overflows the model's dtype. "
                "Use model.double(), or rescale u and the lengths towards 1."
            )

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
