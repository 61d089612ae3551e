"""`torchnlk train`: a layer trained under Lightning, beside the closed form."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from torchnlk import _checks
from torchnlk._text import printable
from torchnlk.cli import console, fit, options
from torchnlk.cli.output import FILES, Output
from torchnlk.cli.printing import describe

_CHECKPOINT, _LOGS, _BASELINE = "last.ckpt", "tensorboard", "baseline.pt"
_SIGNALLED = 128  # a shell reports a process that a signal ended as this plus its number

Epochs = Annotated[
    int | None, Option(metavar="N", help="Passes over the data. Default: enough to converge.")
]
Rate = Annotated[float, Option("--lr", metavar="X", help="The learning rate.")]
Resume = Annotated[bool, Option("--resume", help=f"Continue from DIR/{_CHECKPOINT}.")]


def train(
    data: options.Data,
    out: options.Out,
    horizon: fit.Horizon = None,
    terms: fit.Terms = "difference",
    local: fit.Local = None,
    noise_u: fit.NoiseU = None,
    order: fit.Order = None,
    dx: options.Dx = None,
    boundary: fit.Boundary = None,
    quadrature: fit.Quadrature = None,
    num_basis: fit.NumBasis = None,
    strength: fit.Strength = None,
    epochs: Epochs = None,
    lr: Rate = 1e-2,
    validation: fit.Validation = None,
    resume: Resume = False,
    average: options.Average = None,
    dt: options.Dt = None,
    ndim: options.Ndim = None,
    names: options.Names = None,
    axes: options.Axes = None,
    columns: options.Columns = None,
    decimal: options.Decimal = None,
    mask_missing: options.MaskMissing = False,
    force: options.Force = False,
    as_json: options.Json = False,
    harmonics: fit.Harmonics = 0,
    material: options.Material = None,
    mask: options.Mask = None,
) -> None:
    """Train a layer under Lightning, with TensorBoard logs.

    The closed form supplies the loss, the basis, the norm and λ, and training starts from φ = 0.
    DIR gets the files of `torchnlk fit` for the trained kernel, baseline.pt, last.ckpt and
    tensorboard/. After Ctrl-C or SIGTERM, repeat the command with --resume.

    \b
    Example:
      torchnlk train data.mat --horizon 3.2 --out results/trained
      tensorboard --logdir results/trained/tensorboard
    """
    output = Output(out, [*FILES, _BASELINE, _CHECKPOINT, _LOGS], force=force or resume)
    checkpoint = output.folder / _CHECKPOINT
    if resume and not checkpoint.is_file():
        raise ValueError(f"--resume needs {checkpoint}, which is absent. Leave --resume out.")
    _checks.positive("--lr", lr)
    _checks.integer("--epochs", 1 if epochs is None else epochs, 1)
    reading = options.reading(
        dx=dx,
        dt=dt,
        ndim=ndim,
        names=names,
        axes=axes,
        columns=columns,
        decimal=decimal,
        mask_missing=mask_missing,
        boundary=boundary,
        material=material,
        mask=mask,
    )
    with _stoppable(checkpoint), console.plain_warnings() as doubts:
        from torchnlk.cli.data import closed_form, equations, score
        from torchnlk.io import open_data

        stream = open_data(data, **reading)
        others = open_data(validation, borrowed=True, **reading) if validation else None
        if not as_json:
            console.say(f"Read {stream.description}\n")

        baseline = closed_form(
            stream,
            horizon,
            quadrature,
            boundary=boundary,
            terms=terms,
            harmonics=harmonics,
            local=local,
            noise_u=noise_u,
            order=order,
            average=average,
            num_basis=num_basis,
            strength=strength,
        )

        from torchnlk.training.run import train_to_baseline

        trained, run = train_to_baseline(
            baseline,
            equations(baseline, stream),
            None if others is None else equations(baseline, others),
            checkpoint_path=checkpoint,
            log_name=_LOGS,
            epochs=epochs,
            lr=lr,
            resume=resume,
        )
        if others is not None:
            run["validation"] = run["val_error"] = score(trained, others)
    trained = replace(trained, source=stream.description, warnings=tuple(doubts))
    baseline = replace(baseline, source=stream.description)

    from torchnlk.report.files import write_results

    with output.writing() as scratch:
        baseline.save(scratch / _BASELINE)
        beside = {"closed form": baseline}
        summary = write_results(scratch, trained, label="trained", others=beside, extra=run)
    outcome = (
        f"After {run['epochs']} epochs the kernel is within {run['baseline_distance']:.2g} "
        f"of the closed form.\nWrote {', '.join([*FILES, _BASELINE, _CHECKPOINT])} and {_LOGS}/ "
        f"to {output}"
    )
    console.conclude(f"{describe(trained)}\n\n{outcome}", summary, as_json)


@contextmanager
def _stoppable(checkpoint: Path) -> Iterator[None]:
    """On Ctrl-C or a scheduler's SIGTERM, say how to go on, and exit with that signal's status."""
    received = signal.SIGINT

    def terminate(*_: object) -> None:
        nonlocal received
        received = signal.SIGTERM
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()  # only it gets signals
    previous = signal.signal(signal.SIGTERM, terminate) if in_main else None
    try:
        yield
    except KeyboardInterrupt:
        cause = "Interrupted" if received == signal.SIGINT else "Stopped by SIGTERM"
        if checkpoint.exists():
            console.note(
                f"{cause}. Repeat the command with --resume to continue from the checkpoint "
                f"{printable(checkpoint)}."
            )
        else:
            console.note(f"{cause} before training began, so there is no checkpoint.")
        raise typer.Exit(_SIGNALLED + received) from None
    finally:
        if in_main:
            signal.signal(signal.SIGTERM, previous)
