"""`torchnlk demo wave`: homogenize the layered bar, and predict far beyond the training data."""

from pathlib import Path
from typing import Annotated

from typer import Option

from torchnlk.cli import console, options
from torchnlk.cli.output import Output

FILES = ("kernel.pt", "wave.png")

_TEST_TIME = 100
_FOLDER = Path("torchnlk-demo/wave")

Out = Annotated[
    Path | None,
    Option("--out", "-o", metavar="DIR", help=f"Default: {_FOLDER}, which each run replaces."),
]


def wave(out: Out = None, force: options.Force = False, as_json: options.Json = False) -> None:
    """Learn a stable kernel from waves in a layered bar, and test it on other, longer runs.

    Draws the nonlocal wave over the exact one in wave.png, and saves kernel.pt.

    \b
    Example:
      torchnlk demo wave --out results/demo-wave
    """
    output = Output(out or _FOLDER, FILES, force=force or out is None)

    from torchnlk.datasets.bar_packets import TRAINING_TIME, PacketTest, homogenize, training_runs
    from torchnlk.report.demos import packets
    from torchnlk.report.style import png

    console.note(f"Solving the layered bar under 11 periodic loads, to t = {TRAINING_TIME}.")
    runs = training_runs()
    fit = homogenize(runs)

    console.note(f"Sending 3 wave packets through the bar and the model, to t = {_TEST_TIME}.")
    prediction = PacketTest(runs.dx, _TEST_TIME, length=80).predict(fit.layer(), averaged=True)
    with output.writing() as scratch:
        fit.save(scratch / "kernel.pt")
        title = f"Wave packets at t = {_TEST_TIME}, averaged over the layers"
        (scratch / "wave.png").write_bytes(png(packets(prediction, title)))
    errors = ", ".join(f"{error:.3f}" for error in prediction.errors)
    text = (
        f"{fit.summary()}\n"
        f"Relative error at t = {_TEST_TIME}, for packets of frequency 1, 2, 3: {errors}\n"
        "Both the reference and the model's left collar are the bar's averaged displacement.\n"
        f"Wrote {', '.join(FILES)} to {output}"
    )
    console.conclude(text, {"errors": prediction.errors, "stable": fit.stable}, as_json)
