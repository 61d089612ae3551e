"""Watching the kernels in TensorBoard."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from torchnlk import _checks
from torchnlk.fitting import KernelFit
from torchnlk.kernel.layout import Layout
from torchnlk.nn.calibration import nonlocal_layers
from torchnlk.nn.layer import NonlocalLayer

_MOST_LAYERS = 4  # that are drawn


class KernelMonitor(Callback):
    """Adds to what `OperatorRegression` logs: the distance to a baseline, and figures.

    "baseline_distance" goes to every logger after each epoch. The figures "kernel" and "spectrum"
    go to each `TensorBoardLogger`, for the first four nonlocal layers.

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

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Find the layers."""
        self._layers = nonlocal_layers(getattr(module, "model", module))
        self._compared = next(filter(self._fits_baseline, self._layers.values()), None)
        self._drawn_at = -1
        if self._compared is None:
            raise ValueError(
                "No layer of the model has the baseline's channels, dimension, terms and species. "
                "Pass a fit to this model's u and f, or no baseline."
            )

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Log the distance, and draw if it is time to."""
        if self._baseline is not None and self._compared is not None:
            distance = distance_to(self._baseline, self._compared)
            module.log("baseline_distance", distance, prog_bar=True, sync_dist=True)
        epochs = trainer.current_epoch + 1
        power_of_four = epochs.bit_count() == 1 and epochs.bit_length() % 2 == 1
        if power_of_four if self._every is None else epochs % self._every == 0:
            self._draw(trainer)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Draw the result, and log the final hyperparameters: λ may have been chosen meanwhile."""
        self._draw(trainer)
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

    def _draw(self, trainer: Trainer) -> None:
        boards = _boards(trainer)
        if not boards or self._drawn_at == trainer.global_step:
            return
        from torchnlk.report.layers import layer_figures  # matplotlib loads only when it is needed

        self._drawn_at = trainer.global_step
        for name, layer in list(self._layers.items())[:_MOST_LAYERS]:
            references = (self._baseline, self._truth) if layer is self._compared else ()
            for kind, figure in layer_figures(layer, *references).items():
                tag = f"{kind}/{name}" if len(self._layers) > 1 else kind
                for board in boards:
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
    return layout.keys, layout.ndim, layout.inputs, layout.outputs, layout.species


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
