"""Regression of an operator on (u, f) pairs, as a LightningModule."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk.diagnostics.preview import Preview
from torchnlk.fitting import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.nn.batches import geometry_in, takes_dx
from torchnlk.nn.calibration import evaluating, nonlocal_layers
from torchnlk.nn.layer import NonlocalLayer, Where
from torchnlk.training import arguments, checkpoint, loaders
from torchnlk.training.metrics import Metrics
from torchnlk.training.objective import LOSSES, Objective
from torchnlk.training.optimizers import DampedNewton, scheduled_adam
from torchnlk.training.preparation import Preparation
from torchnlk.training.quadratic import Quadratic, choose_strength, is_quadratic
from torchnlk.training.reflection import check_reflection

_FAR = 0.05  # a single layer that ends further than this from its minimum gets a warning
_STALLED = 1e-5  # at this rate, a thousand steps of Adam move no weight by more than 0.01


class OperatorRegression(LightningModule):
    """Minimizes the mean over samples of a loss, plus strength · RKHS penalty.

    Batches are (u, f), (u, f, mask) with a mask that is True where f was observed, or dicts with
    those as "x", "y" and "mask". A dict may add a "material", and its own "dx" or "cloud". Layers
    that are not calibrated yet are when training starts.

    Args:
        model: a `NonlocalLayer`, any module called as `model(u, dx)` or `model(u)`, or a
            `KernelFit` to start from, which also supplies the default strength.
        dx: the grid spacing; one number, or one per axis. A `PointCloud` may stand here too.
        cloud: the points, in place of dx. Both serve the batches that name no geometry.
        strength: λ, as in `fit_kernel`. None chooses it by evidence for a single layer, and means
            0 for any other model.
        lr: Adam's peak learning rate. A single layer takes damped Newton steps instead, and each
            batch leaves e^(−10 max(lr, 0.01)) of its distance to the closed form.
        noise_u: as in `fit_kernel`, for a single layer. Other models take u as exact.
        loss: "squared" is Σ_x (model(u) − f)² · the volume of x, and "relative" is
            ‖model(u) − f‖ / ‖f‖. A function takes a batch's (prediction, f). Only "squared" has
            Newton steps.

    Logs penalty, strength, and for each of train, val and test a loss and an error, as in
    "val_error". An error is ‖model(u) − f‖ / ‖f‖ over all samples.
    """

    def __init__(
        self,
        model: nn.Module | KernelFit,
        *,
        dx: Where | None = None,
        cloud: PointCloud | None = None,
        strength: float | None = None,
        lr: float = 1e-2,
        noise_u: float | None = None,
        loss: str | Callable = "squared",
    ) -> None:
        super().__init__()
        if isinstance(model, KernelFit):
            strength = model.strength if strength is None else strength
            if model.local:
                warn(f"A layer has no local terms, so it leaves out the fit's {model.local}.")
            model = model.layer()
        if not isinstance(model, nn.Module) or not list(model.parameters()):
            raise TypeError(
                f"model is a {type(model).__name__} with nothing to train. "
                "Pass a torch.nn.Module that has parameters, or a KernelFit."
            )
        self.model = model
        self.dx, self.cloud = arguments.spacing_or_cloud(dx, cloud)
        self.loss = arguments.loss(loss)
        self.noise_u = arguments.noise(noise_u, self._is_quadratic)
        self.lr = _checks.positive("lr", lr)
        # Spawned processes share a tensor's memory, so the λ that they choose reaches this one.
        self._strength = torch.empty((), dtype=torch.float64, device="cpu")
        self.strength = None if self._is_quadratic else 0.0
        self._strength_given = strength is not None
        if self._strength_given:
            self.strength = _checks.positive("strength", strength, or_zero=True)
        if self.strength:
            nonlocal_layers(model)  # refuses a model with nothing to penalize
        settings = {
            "dx": self.dx,
            "strength": self.strength,
            "lr": self.lr,
            "noise_u": self.noise_u,
            "loss": checkpoint.loss_name(loss),
        }
        self.save_hyperparameters(settings | (checkpoint.config_of(model) or {}))
        self._metrics = {stage: Metrics(stage) for stage in ("train", "val", "test")}
        self._quadratic: Quadratic | None = None
        self._grid: tuple[int, ...] | None = None  # the first that took `dx` for its spacing
        self._resumed: tuple[list[Tensor], bool] | None = None

    @property
    def strength(self) -> float | None:
        """The λ in use; None while it is still to be chosen."""
        return None if self._strength.isnan() else self._strength.item()

    @strength.setter
    def strength(self, value: float | None) -> None:
        self._strength.fill_(math.nan if value is None else value)

    def forward(self, u: Tensor, dx: Where | None = None, material: Any = None) -> Tensor:
        """Apply the model, on the training grid or cloud unless `dx` gives another."""
        return self._predict({"x": u, "material": material}, dx)

    def configure_optimizers(self) -> Any:
        """Newton steps for a single layer; otherwise Adam, with a warm-up and a cosine decay."""
        if self._is_quadratic:
            return DampedNewton(self.get_parameter("model.weight"), self.lr)
        if self.lr < _STALLED and self.lr != (given := self.hparams_initial["lr"]):
            warn(
                f"lr was changed to {self.lr:.2g}, as lr_find does, and at that rate Adam learns "
                f"nothing. Using lr={given:g}. To choose a rate, pass it to OperatorRegression."
            )
            self.lr = self.hparams["lr"] = given
        return scheduled_adam(self.model, self.lr, self.trainer.estimated_stepping_batches)

    def on_train_start(self) -> None:
        """Measure the data, calibrate and choose λ. A resumed run keeps its calibration and λ."""
        self._prepare()
        self._metrics["train"].clear()  # Lightning skips the epoch's start if it resumes after it
        if self._resumed is not None:
            (states, between_epochs), self._resumed = self._resumed, None
            generators = loaders.generators(self.trainer.train_dataloader)
            if self.trainer.world_size == 1:  # a checkpoint has only the first process's states
                for generator, state in zip(generators, states, strict=False):
                    generator.set_state(state)
            if between_epochs and self.global_step > 0:
                loaders.restart(self.trainer)

    def on_train_epoch_start(self) -> None:
        """Follow the data if the Trainer has reloaded it."""
        self._metrics["train"].clear()
        every = self.trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
        if self._quadratic is not None and every and self.current_epoch >= self._read_at + every:
            self._prepare()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The penalized loss. A squared one is a share of that of a model that returns 0.

        It is this batch's, or for a single layer that of all the data, corrected for noise in u.
        """
        with torch.set_grad_enabled(self._quadratic is None):
            total, *_, samples = self._add("train", batch, batch_idx, self.trainer.train_dataloader)
        if not total.isfinite():
            raise ValueError(
                f"The loss is {total.item()} at step {self.global_step}, so training stops. Lower "
                f"lr, which is {self.lr:g}. If that does not help, look for a division by 0 or an "
                "unstable time step in the model."
            )
        self.log("batch_loss", total / samples.clamp(min=1))
        if self._quadratic is not None:
            return self._quadratic.loss()
        if self.strength:
            total = total + samples * self.strength * self._objective().penalty()
        return total / self._divisor

    def on_validation_start(self) -> None:
        """Within an epoch, finish the Newton step: what is scored now may be saved as the last."""
        self._finish_short_epoch()

    def on_train_epoch_end(self) -> None:
        """Log train_loss, train_error, penalty, strength and, for a single layer, noise_u."""
        if self.trainer.should_stop:
            self._finish_short_epoch()
        self._metrics["train"].log(self)
        penalty = self._objective().penalty().item()
        self.log_dict({"penalty": penalty, "strength": self.strength or 0.0}, sync_dist=True)
        if self._quadratic is not None:
            self.log("noise_u", self._noise_found, sync_dist=True)

    def on_train_end(self) -> None:
        """Warn if a single layer has not come near its minimum."""
        quadratic, self._quadratic, trainer = self._quadratic, None, self.trainer
        trial = trainer.fast_dev_run  # type: ignore[attr-defined]
        if quadratic is None or trial or not trainer.is_global_zero:
            return
        if (distance := quadratic.distance()) > _FAR:
            warn(
                f"Training ended {distance:.0%} short of the closed form, after "
                f"{self.global_step} steps. Train for longer, or raise lr."
            )

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to val_loss and val_error."""
        self._add("val", batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Add a batch to test_loss and test_error."""
        self._add("test", batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        """Log val_loss and val_error."""
        self._metrics["val"].log(self)

    def on_test_epoch_end(self) -> None:
        """Log test_loss and test_error."""
        self._metrics["test"].log(self)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The model's output for a batch of u, of tuples that start with u, or of dicts."""
        return self._predict(batch)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The weights and buffers."""
        state = super().state_dict(*args, **kwargs)
        # An FNO adds its constructor's arguments, which break strict and weights-only loading.
        state.pop("_metadata", None)
        return state

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        """Add the format version and what rebuilds the model."""
        if self.trainer.should_stop:  # Lightning saves before it ends the epoch
            self._finish_short_epoch()
        generators = loaders.generators(self.trainer.train_dataloader)
        settings = self.strength, self.cloud, self._grid, self.loss
        saved[checkpoint.KEY] = checkpoint.describe(self.model, *settings, generators)
        # LightningCLI passes every saved hyperparameter to the constructor.
        shown = {*(checkpoint.config_of(self.model) or ())} - {
            *inspect.signature(type(self)).parameters
        }
        shown |= set() if self.loss in LOSSES else {"loss"}
        saved["hyper_parameters"] = {k: v for k, v in self.hparams.items() if k not in shown}

    def on_load_checkpoint(self, saved: dict[str, Any]) -> None:
        """Check the format version, and take up the random state and, unless one was given, λ."""
        entry = checkpoint.entry_of(saved)
        if not self._strength_given:
            self.strength = self.hparams["strength"] = entry["strength"]
        self._grid = entry["grid"] and tuple(entry["grid"])
        between_epochs = checkpoint.start_next_epoch_afresh(saved)
        if self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING:
            self._resumed = checkpoint.random_states(entry), between_epochs

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        *args: Any,
        model: nn.Module | None = None,
        terms: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Rebuild the module. `model` is needed only if it is not one of this package's.

        `terms` gives back the functions among the model's terms, since a checkpoint holds no code.
        `loss` does the same for a loss function.
        """
        content = checkpoint.fetch(checkpoint_path)
        saved = checkpoint.read(content, checkpoint_path)
        entry, model = checkpoint.entry_of(saved), checkpoint.rebuild(saved, model, terms)
        if "dx" not in kwargs and (cloud := kwargs.get("cloud", checkpoint.cloud_of(entry))):
            kwargs |= {"dx": None, "cloud": cloud}
        module = super().load_from_checkpoint(content, *args, model=model, **kwargs)
        if "loss" not in kwargs and not callable(module.loss):
            module.loss = entry["loss"]  # a function's name, which is refused when it is needed
        return module

    @torch.no_grad()
    def preview(self, batch: Any) -> Preview | None:
        """For `KernelMonitor`: the first sample and its prediction, if they can be drawn."""
        with evaluating(self.model):
            return None if batch is None else self._objective().preview(batch)

    def _objective(self, dx: Where | None = None) -> Objective:
        """The model's loss, on `dx` or the training geometry unless a batch names its own."""
        where = next(given for given in (dx, self.dx, self.cloud) if given is not None)
        return Objective(self.model, where, self.loss)

    @property
    def _is_quadratic(self) -> bool:
        return is_quadratic(self.model, self.loss)

    @property
    def _newton(self) -> DampedNewton | None:
        optimizer = self.trainer.optimizers[0]
        return optimizer if isinstance(optimizer, DampedNewton) else None

    def _prepare(self) -> None:
        data, layer = Preparation(self._objective(), self.trainer), self.model
        self._read_at = self.current_epoch
        with loaders.fixed_randomness(self.trainer.train_dataloader):
            self._divisor = data.divisor()
            if not (isinstance(layer, NonlocalLayer) and self._is_quadratic):
                check_reflection(layer, data.glimpse())
                if isinstance(layer, NonlocalLayer) and not layer.calibrated:
                    data.start_at_closed_form(layer)
                data.calibrate_network(penalized=bool(self.strength), resumed=self.global_step > 0)
                return
            # A chosen λ belongs to the norm of this data, so choosing also calibrates.
            calibrate = self.strength is None or not layer.calibrated
            problems, self._noise_found = data.regressions(layer, self.noise_u, calibrate)
        if self.strength is None:
            self.strength = self.hparams["strength"] = choose_strength(problems)
        quadratic = Quadratic(layer, problems, self.strength)
        if layer.layout.state:
            quadratic.minimize()  # this loss is a tangent, which holds only near its minimum
        self._minimize(quadratic)

    def _minimize(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic
        if self._newton is not None:
            self._newton.solve = quadratic.newton_step
            self._newton.batches = self.trainer.accumulate_grad_batches

    def _finish_short_epoch(self) -> None:
        """A single layer's minimum is known, so a run that may end here loses nothing by it."""
        if self._quadratic is not None and self._newton and not self.trainer.is_last_batch:
            self._newton.finish()

    def _add(self, stage: str, batch: Any, index: int, given: Any, which: int = 0) -> Tensor:
        return self._metrics[stage].add(self._measure(batch), index, given, which)

    def _measure(self, batch: Any) -> Tensor:
        objective = self._objective()
        converted = objective.batch(batch)
        measured = objective.measure(converted)
        self._watch_grid(batch, converted.u.shape[2:])
        return measured

    def _predict(self, batch: Any, dx: Where | None = None) -> Tensor:
        objective = self._objective(dx)
        if dx is None:
            self._watch_grid(batch, objective.inputs(batch)[0].shape[2:])
        return objective.predict(batch)

    def _watch_grid(self, batch: Any, grid: Sequence[int]) -> None:
        """Warn of a grid of another size that takes the same dx: it is likelier to be finer."""
        has_own = isinstance(batch, Mapping) and geometry_in(batch) is not None
        if self.dx is None or has_own or (self._trainer and self.trainer.sanity_checking):
            return
        self._grid = self._grid or tuple(grid)
        if self._grid != tuple(grid) and takes_dx(self.model):
            first, this = (" × ".join(map(str, sizes)) for sizes in (self._grid, grid))
            change = "grown" if math.prod(grid) > math.prod(self._grid) else "shrunk"
            warn(
                f"The grid has changed from {first} to {this} points and no dx was given, so "
                f"dx={self.dx} stays and the domain is taken to have {change}. For another "
                'resolution, load batches {"x": u, "y": f, "dx": dx}, or call module(u, dx).'
            )
