"""The run behind `torchnlk train`: from φ = 0 to a closed-form baseline, resumable at any time."""

import logging
import math
import signal
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm import tqdm

from torchnlk._atomic import atomic_path
from torchnlk._errors import KernelWarning
from torchnlk.assembly.batch import Batch
from torchnlk.fitting import KernelFit
from torchnlk.training import checkpoint
from torchnlk.training.baseline import BaselineRegression
from torchnlk.training.module import OperatorRegression
from torchnlk.training.monitor import KernelMonitor, distance_to
from torchnlk.training.optimizers import decay_per_batch

_FOLDS = 15  # the default run shrinks the distance to the minimum by e^15


def train_to_baseline(
    baseline: KernelFit,
    batches: Iterable[Batch],
    validation: Iterable[Batch] | None,
    *,
    checkpoint_path: Path,
    log_name: str,
    epochs: int | None,
    lr: float,
    resume: bool,
) -> tuple[KernelFit, dict[str, Any]]:
    """Train a layer with the baseline's basis, norm and λ; return its fit and the run's figures.

    The logs go to a folder `log_name` beside the checkpoint.
    Raises KeyboardInterrupt on Ctrl-C or SIGTERM, with the last whole epoch in the checkpoint.
    """
    module = BaselineRegression(baseline, lr)
    if epochs is None:
        per_epoch = sum(1 for _ in batches)
        epochs = math.ceil(_FOLDS / (decay_per_batch(lr) * per_epoch))
    if resume:
        _require_same_run(checkpoint_path, module, epochs)
    with _quiet_lightning(), _plainly_named(checkpoint_path.parent) as folder:
        last = folder / checkpoint_path.name
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
            default_root_dir=folder,
            max_epochs=epochs,
            logger=TensorBoardLogger(folder / log_name, name=""),
            callbacks=[KernelMonitor(baseline), _EpochBar(), _KeepLast(last)],
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        with _interruptible(trainer):
            trainer.fit(module, batches, validation, ckpt_path=last if resume else None)
    figures = {"epochs": epochs, "baseline_distance": distance_to(baseline, module.model)}
    return module.result(batches), figures


def _require_same_run(path: Path, module: OperatorRegression, epochs: int) -> None:
    saved = checkpoint.read(checkpoint.fetch(path), path)
    entry = checkpoint.entry_of(saved)
    same_strength = math.isclose(entry["strength"], module.strength or 0, rel_tol=1e-6)
    if entry["config"] != checkpoint.config_of(module.model) or not same_strength:
        raise ValueError(
            f"{path} comes from other data or options. Repeat the first command with --resume, "
            "or start afresh with --force."
        )
    if saved["epoch"] >= epochs:
        raise ValueError(f"{path} is past epoch {epochs} already. Pass a larger --epochs.")


class _KeepLast(Checkpoint):
    """Saves only between epochs, where resuming is exact, and never leaves half a file."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        with atomic_path(self._path) as scratch, _plainly_named(scratch.parent) as folder:
            trainer.save_checkpoint(folder / scratch.name, weights_only=False)


class _EpochBar(ProgressBar):
    """One bar for the whole run, on stderr: Lightning's own starts anew with each short epoch."""

    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        span: dict[str, Any] = {"initial": trainer.current_epoch, "total": trainer.max_epochs}
        self._bar = tqdm(desc="Training", unit=" epochs", position=0, disable=None, **span)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update()

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    on_exception = teardown


@contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """A path to the folder that Lightning and TensorBoard will not take for a URL."""
    folder = folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if "::" not in str(folder):  # as ever on Windows, where a link would need privileges
        yield folder
        return
    with TemporaryDirectory() as scratch:
        link = Path(scratch, "out")
        link.symlink_to(folder, target_is_directory=True)
        yield link


@contextmanager
def _interruptible(trainer: Trainer) -> Iterator[None]:
    """Undo Lightning's answer to a signal, which is to exit and to ignore Ctrl-C from then on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        if not trainer.interrupted:
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's tips are about Trainer arguments, which the command's user cannot change."""
    logger = logging.getLogger("lightning.pytorch")
    loggers = {logger: logger.level for logger in (logger, logger.getChild("utilities.rank_zero"))}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.simplefilter("always", KernelWarning)  # ours point at Lightning's hooks
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
