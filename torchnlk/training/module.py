"""Regression of an operator on (u, f) pairs, as a LightningModule."""

import math
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk.fitting import KernelFit
from torchnlk.nn.calibration import call, nonlocal_layers
from torchnlk.nn.layer import NonlocalLayer, Spacing
from torchnlk.training import checkpoint
from torchnlk.training.loaders import nth_loader, real_in_batch
from torchnlk.training.newton import EpochNewton
from torchnlk.training.objective import Objective
from torchnlk.training.preparation import Preparation

_WARM_UP, _HOLD = 10, 100  # the steps at which Adam's learning rate peaks, and starts to fall


class OperatorRegression(LightningModule):
    """Minimizes mean over samples of Σ_x (model(u) − f)² · cell volume + strength · RKHS penalty.

    Batches are (u, f), or (u, f, mask) with a mask that is True where f was observed. Layers that
    are not calibrated yet are calibrated when training starts.

    Args:
        model: a `NonlocalLayer`, any module called as `model(u, dx)` or `model(u)`, or a
            `KernelFit` to start from, which also supplies the default strength.
        dx: the grid spacing; one number, or one per axis.
        strength: λ, as in `fit_kernel`. None chooses it by evidence for a single layer, and means
            0 for any other model.
        lr: Adam's peak learning rate. A single layer takes damped Newton steps instead, and each
            batch leaves e^(−10 lr) of its distance to the minimum.

    Logs penalty, strength, and for each of train, val and test a loss and an error, as in
    "val_error". An error is ‖model(u) − f‖ / ‖f‖ over all samples.
    """

    def __init__(
        self,
        model: nn.Module | KernelFit,
        *,
        dx: Spacing,
        strength: float | None = None,
        lr: float = 1e-2,
    ) -> None:
        super().__init__()
        if isinstance(model, KernelFit):
            strength = model.strength if strength is None else strength
            model = model.layer()
        if not isinstance(model, nn.Module) or not list(model.parameters()):
            raise TypeError(
                f"model is a {type(model).__name__} with nothing to train. "
                "Pass a torch.nn.Module that has parameters, or a KernelFit."
            )
        self.model = model
        self.dx = _plain_spacing(dx)
        self.lr = _checks.positive("lr", lr)
        # Spawned processes share a tensor's memory, so the λ that they choose reaches this one.
        self._strength = torch.empty((), dtype=torch.float64, device="cpu")
        self.strength = None if isinstance(model, NonlocalLayer) else 0.0
        self._strength_given = strength is not None
        if self._strength_given:
            self.strength = _checks.positive("strength", strength, or_zero=True)
        if self.strength:
            nonlocal_layers(model)  # refuses a model with nothing to penalize
        settings = {"dx": self.dx, "strength": self.strength, "lr": self.lr}
        self.save_hyperparameters(settings | (checkpoint.config_of(model) or {}))
        self._sums: dict[str, dict[int, Tensor]] = {"train": {}, "val": {}, "test": {}}

    @property
    def strength(self) -> float | None:
        """The λ in use; None while it is still to be chosen."""
        return None if self._strength.isnan() else self._strength.item()

    @strength.setter
    def strength(self, value: float | None) -> None:
        self._strength.fill_(math.nan if value is None else value)

    @property
    def _objective(self) -> Objective:
        return Objective(self.model, self.dx)

    def forward(self, u: Tensor, dx: Spacing | None = None) -> Tensor:
        """Apply the model, at the training resolution unless `dx` is given."""
        return call(self.model, self._objective.field("u", u), self.dx if dx is None else dx)

    def configure_optimizers(self) -> Any:
        """Newton steps for a single layer; otherwise Adam, with a warm-up and a cosine decay."""
        if isinstance(self.model, NonlocalLayer):
            return EpochNewton(self.model, self.lr)
        optimizer = torch.optim.Adam(self.model.parameters(), self.lr)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: _schedule(n, steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        """Measure the data, calibrate and choose λ. A resumed run keeps its calibration and λ."""
        data = Preparation(self._objective, self.trainer.train_dataloader, self.trainer.world_size)
        self._divisor = data.divisor()
        if isinstance(self.model, NonlocalLayer):
            self._prepare_layer(self.model, data)
        else:
            data.calibrate_network(penalized=bool(self.strength), resumed=self.global_step > 0)
        self.on_train_epoch_start()  # Lightning skips it when it resumes in mid-epoch

    def on_train_epoch_start(self) -> None:
        """Start the count of this epoch's batches."""
        self._batches = 0
        self._sums["train"].clear()
        if self._newton is not None:
            self._newton.start_epoch()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The penalized loss of one batch, as a share of the loss of a model that returns 0."""
        total, _, samples = self._add("train", batch, batch_idx, self.trainer.train_dataloader)
        self._batches += 1
        self.log("batch_loss", total / samples.clamp(min=1))
        if self.strength:
            total = total + samples * self.strength * self._objective.penalty()
        return total / self._divisor

    def optimizer_step(self, epoch: int, batch_idx: int, *args: Any, **kwargs: Any) -> None:
        """Step the optimizer; for a single layer, move the weight once the epoch is complete."""
        super().optimizer_step(epoch, batch_idx, *args, **kwargs)
        trainer = self.trainer
        ended = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        whole = ended and self._batches == batch_idx + 1  # not so if resumed in mid-epoch
        cut_short = epoch == 0 and self.global_step + 1 == trainer.max_steps
        if self._newton is not None and (whole or cut_short):
            *_, samples = self._mean_over_processes(self._sums["train"][0])
            factor = self._divisor * trainer.accumulate_grad_batches / samples
            self._newton.descend(factor, self._batches)

    def on_train_epoch_end(self) -> None:
        """Log train_loss, train_error, penalty and strength."""
        self._log_sums("train")
        penalty = self._objective.penalty().item()
        self.log_dict({"penalty": penalty, "strength": self.strength or 0.0}, sync_dist=True)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to val_loss and val_error."""
        self._add("val", batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to test_loss and test_error."""
        self._add("test", batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        """Log val_loss and val_error."""
        self._log_sums("val")

    def on_test_epoch_end(self) -> None:
        """Log test_loss and test_error."""
        self._log_sums("test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The model's output for a batch of u, or of tuples that start with u."""
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The weights and buffers."""
        state = super().state_dict(*args, **kwargs)
        # An FNO adds its constructor's arguments, which break strict and weights-only loading.
        state.pop("_metadata", None)
        return state

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        """Add the format version and what rebuilds the model."""
        saved[checkpoint.KEY] = checkpoint.describe(self.model, self.strength)

    def on_load_checkpoint(self, saved: dict[str, Any]) -> None:
        """Check the format version, and take up the random state and, unless one was given, λ."""
        entry = checkpoint.entry_of(saved)
        if not self._strength_given:
            self.strength = self.hparams["strength"] = entry["strength"]
        checkpoint.start_next_epoch_afresh(saved)
        trainer = self._trainer
        if (
            trainer is not None
            and trainer.state.fn == TrainerFn.FITTING
            and trainer.world_size == 1
        ):
            torch.set_rng_state(entry["random_state"].cpu())

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, *args: Any, model: nn.Module | None = None, **kwargs: Any
    ) -> Self:
        """Rebuild the module. `model` is needed only if it is not one of this package's."""
        entry = checkpoint.entry_of(checkpoint.read(checkpoint_path))
        model = checkpoint.rebuild(entry, model)
        return super().load_from_checkpoint(checkpoint_path, *args, model=model, **kwargs)

    @property
    def _newton(self) -> EpochNewton | None:
        optimizer = self.trainer.optimizers[0]
        return optimizer if isinstance(optimizer, EpochNewton) else None

    def _prepare_layer(self, layer: NonlocalLayer, data: Preparation) -> None:
        # A chosen λ belongs to the norm of this data, so choosing also calibrates.
        normal = data.normal_matrix(layer, rebase=self.strength is None or not layer.calibrated)
        if self.strength is None:
            self.strength = self.hparams["strength"] = data.choose_strength(layer)
        if self._newton is not None:
            self._newton.precondition(normal, self.strength)

    def _add(self, stage: str, batch: Any, index: int, loaders: Any, which: int = 0) -> Tensor:
        """Add to a stage, and return, a batch's sums of errors, of ‖f‖² and of samples."""
        errors, sizes = self._objective.squares(self._objective.batch(batch))
        rows = torch.stack([errors, sizes, torch.ones_like(errors)], 1)
        sums = rows[: real_in_batch(nth_loader(loaders, which), index, len(rows))].sum(0)
        self._sums[stage][which] = self._sums[stage].get(which, 0) + sums.detach()
        return sums

    def _log_sums(self, stage: str) -> None:
        for which, sums in self._sums[stage].items():
            error, size, samples = self._mean_over_processes(sums)
            suffix = f"_{which}" if which else ""
            relative = math.sqrt(error / size) if size else math.nan
            self.log(f"{stage}_loss{suffix}", error / samples, sync_dist=True)
            self.log(f"{stage}_error{suffix}", relative, prog_bar=True, sync_dist=True)
        self._sums[stage].clear()

    def _mean_over_processes(self, sums: Tensor) -> list[float]:
        return self.trainer.strategy.reduce(sums.clone()).tolist()


def _plain_spacing(dx: Any) -> float | list[float]:
    dx = dx.tolist() if hasattr(dx, "tolist") else dx
    if isinstance(dx, list | tuple):
        return list(_checks.spacing(dx, len(dx)))
    return _checks.positive("dx", dx)


def _schedule(step: int, steps: float) -> float:
    """The share of the peak learning rate: a warm-up, a hold, then a cosine down to 0 at the end.

    Annealing gains nothing in a short run, or in one with no set end.
    """
    if step < _HOLD or not _HOLD < steps < math.inf:
        return min(1.0, (step + 1) / _WARM_UP)
    return (1 + math.cos(math.pi * min(1.0, (step - _HOLD) / (steps - _HOLD)))) / 2
