"""Watching the kernels in TensorBoard."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from itertools import islice, product
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchnlk import _checks
from torchnlk.diagnostics.layer_profiles import Exploration
from torchnlk.diagnostics.profiles import Profile, distance, true_profiles
from torchnlk.fitting import KernelFit
from torchnlk.kernel.layout import Layout
from torchnlk.nn.calibration import nonlocal_layers, uncompiled, watching
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.core import Operator
from torchnlk.training.module import OperatorRegression

_MOST_LAYERS = 4  # that are drawn


class KernelMonitor(Callback):
    """Adds to what `OperatorRegression` logs: distances to known kernels, and figures.

    "baseline_distance" and "truth_error" go to every logger after each epoch. Each
    `TensorBoardLogger` gets the figures "kernel" and "spectrum" of the first four nonlocal layers,
    and "fields": a prediction beside the data, for the first validation or training sample.

    Args:
        baseline: a closed-form fit, compared with the first layer that has its channels and terms.
        truth: the true kernel of that layer, as a function of a NumPy array of radii; or a
            dict of those by term.
        every_n_epochs: how often to draw. None draws after epochs 1, 4, 16, ... and the last.
    """

    def __init__(
        self,
        baseline: KernelFit | None = None,
        truth: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None,
        *,
        every_n_epochs: int | None = None,
    ) -> None:
        if not isinstance(baseline, KernelFit | None):
            raise TypeError(f"baseline is a {type(baseline).__name__}. Pass a fit of fit_kernel.")
        if not (callable(truth) or isinstance(truth, Mapping | None)):
            raise TypeError(f"truth is a {type(truth).__name__}. Pass a function of r.")
        if every_n_epochs is not None:
            every_n_epochs = _checks.integer("every_n_epochs", every_n_epochs, 1)
        self._baseline, self._truth, self._every = baseline, truth, every_n_epochs
        self._watch = ExitStack()
        self._example: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Find the layers."""
        self._layers = nonlocal_layers(getattr(module, "model", module))
        self._compared = next(filter(self._fits_baseline, self._layers.values()), None)
        self._drawn_at = -1
        self._explored: dict[NonlocalLayer, Exploration] = {}
        self._explored_in: int | None = None
        self._example = None
        if self._compared is None:
            raise ValueError(
                "No layer of the model has the baseline's channels, dimension, terms, species and "
                "harmonics. Pass a fit to this model's u and f, or no baseline."
            )

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        """Measure ρ in the first batch, and again before each drawing: hidden inputs change."""
        again = self._is_due(trainer) and self._explored_in != trainer.current_epoch
        wanted = [*self._drawn().values()] if _boards(trainer) else []
        wanted += [self._compared] if self._truth is not None and self._compared else []
        if wanted and (self._explored_in is None or again):
            self._explored_in, seen = trainer.current_epoch, set()

            def measure(layer: NonlocalLayer, operator: Operator, u: Tensor) -> None:
                if layer not in seen:
                    seen.add(layer)
                    with torch.no_grad():
                        self._explored[layer] = Exploration.of(operator, u)

            self._watch.enter_context(uncompiled())
            self._watch.enter_context(watching(wanted, measure))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, *_: Any
    ) -> None:
        """Keep a batch to draw."""
        self._watch.close()
        self._example = batch if self._example is None else self._example

    def on_exception(self, *_: Any) -> None:
        """Leave the layers as they were."""
        self._watch.close()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Draw a batch that the model is not trained on, if there is one."""
        if batch_idx == dataloader_idx == 0:
            self._example = batch

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Log the distances, and draw if it is time to."""
        assert self._compared is not None
        if self._baseline is not None:
            gap = distance_to(self._baseline, self._compared)
            module.log("baseline_distance", gap, prog_bar=True, sync_dist=True)
        if self._truth is not None and (own := self._profiles(self._compared)):
            error = distance(own, true_profiles(self._truth, own))
            module.log("truth_error", math.nan if error is None else error, sync_dist=True)
        if self._is_due(trainer):
            self._draw(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Draw the result, and log the final hyperparameters: λ may have been chosen meanwhile."""
        self._draw(trainer, module)
        metrics = trainer.callback_metrics
        error = metrics.get("val_error", metrics.get("train_error"))
        if error is not None:
            for board in _boards(trainer):
                board.log_hyperparams(dict(module.hparams), {"hp_metric": error})

    def _fits_baseline(self, layer: NonlocalLayer) -> bool:
        if self._baseline is None:
            return True
        return layer.groups == 1 and _kernels(layer.layout) == _kernels(
            self._baseline.solution.layout
        )

    def _is_due(self, trainer: Trainer) -> bool:
        epochs = trainer.current_epoch + 1
        power_of_four = epochs.bit_count() == 1 and epochs.bit_length() % 2 == 1
        return power_of_four if self._every is None else epochs % self._every == 0

    def _drawn(self) -> dict[str, NonlocalLayer]:
        return dict(islice(self._layers.items(), _MOST_LAYERS))

    def _profiles(self, layer: NonlocalLayer) -> list[Profile]:
        """The layer's kernels with ρ: the baseline's, or that of the inputs if any were seen."""
        if layer is self._compared and (fit := self._baseline) is not None:
            return Exploration(fit.solution.exploration.numpy(), fit.radii.numpy()).profiles(layer)
        return self._explored[layer].profiles(layer) if layer in self._explored else []

    def _draw(self, trainer: Trainer, module: LightningModule) -> None:
        boards = _boards(trainer)
        if not boards or self._drawn_at == trainer.global_step:
            return
        from torchnlk.report import layers  # matplotlib loads only when it is needed

        self._drawn_at, figures = trainer.global_step, {}
        for name, layer in self._drawn().items():
            known = (self._baseline, self._truth) if layer is self._compared else ()
            for kind, figure in layers.layer_figures(layer, self._profiles(layer), *known).items():
                figures[f"{kind}/{name}" if len(self._layers) > 1 else kind] = figure
        if isinstance(module, OperatorRegression) and (shown := module.preview(self._example)):
            figures["fields"] = layers.fields_figure(shown)
        for board, (tag, figure) in product(boards, figures.items()):
            board.experiment.add_figure(tag, figure, trainer.global_step, close=False)


@torch.no_grad()
def distance_to(fit: KernelFit, layer: NonlocalLayer) -> float:
    """‖the layer's kernels − the fit's‖ / ‖the fit's‖, each kernel in the fit's L²(ρ) for it."""
    solution, layout = fit.solution, fit.solution.layout
    target = solution.basis.evaluate(solution.coefficients, fit.radii)
    trained = layer.basis.evaluate(layer.coefficients(torch.float64).cpu(), fit.radii)
    rho = solution.exploration[layout.measure_of]
    gap = trained.view_as(target) - target
    return float(((rho * gap**2).sum() / (rho * target**2).sum()).sqrt())


def _kernels(layout: Layout) -> tuple[Any, ...]:
    channels = layout.inputs, layout.outputs
    return layout.keys, layout.ndim, channels, layout.species, layout.harmonics


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
