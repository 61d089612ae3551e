"""`torchnlk demo plate`: learn the bonds of a peridynamic plate, and send a wave through it."""

from pathlib import Path
from typing import Annotated

from typer import Option

from torchnlk.cli import console, options
from torchnlk.cli.output import Output
from torchnlk.cli.printing import table

FILES = ("kernel.pt", "plate.png")

_SAMPLES, _POINTS, _NOISE = 6, 64, 0.02
_FOLDER = Path("torchnlk-demo/plate")

Out = Annotated[
    Path | None,
    Option("--out", "-o", metavar="DIR", help=f"Default: {_FOLDER}, which each run replaces."),
]
Seed = Annotated[int, Option(metavar="N", min=0, help="The seed of the data and its noise.")]


def plate(
    out: Out = None, seed: Seed = 0, force: options.Force = False, as_json: options.Json = False
) -> None:
    """Learn a 2-D peridynamic kernel from displacements and forces, and draw a wave in it.

    Compares the long-wave speeds with the exact ones, draws plate.png, and saves kernel.pt.

    \b
    Example:
      torchnlk demo plate --out results/demo-plate
    """
    output = Output(out or _FOLDER, FILES, force=force or out is None)

    from torchnlk.datasets.plate import DX, HORIZON, PlateTest, pairs
    from torchnlk.fitting import fit_kernel
    from torchnlk.report import demos
    from torchnlk.report.style import png

    console.note(
        f"Generating {_SAMPLES} displacements of an aluminium plate on {_POINTS} × {_POINTS} "
        f"points, with the continuum's forces and {_NOISE:.0%} noise."
    )
    u, f = pairs(_SAMPLES, _POINTS, _NOISE, seed)
    fit = fit_kernel(
        u,
        f,
        dx=DX,
        ndim=2,
        horizon=HORIZON,
        terms="bond,shear",
        quadrature="interpolated",
        stable=True,
    )
    test = PlateTest.of(fit)
    with output.writing() as scratch:
        fit.save(scratch / "kernel.pt")
        (scratch / "plate.png").write_bytes(png(demos.plate(test)))
    rows = [
        (name, f"{1e3 * learned:.0f}", f"{1e3 * exact:.0f}", f"{learned / exact - 1:+.2%}")
        for name, (exact, learned) in test.speeds.items()
    ]
    text = (
        f"{fit.summary()}\n\n{table([('Long waves, m/s', 'Learned', 'Exact', 'Error'), *rows])}\n\n"
        f"After {test.time:g} µs, a pushed wave is within {test.error:.2%} of the continuum's.\n"
        f"Wrote {', '.join(FILES)} to {output}"
    )
    speeds = {
        name: dict(zip(("exact", "learned"), pair, strict=True))
        for name, pair in test.speeds.items()
    }
    summary = {"wave_speeds": speeds, "wave_error": test.error, "stable": fit.stable}
    console.conclude(text, summary, as_json)
