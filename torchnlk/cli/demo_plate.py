"""`torchnlk demo plate`: fit a peridynamic plate, read its moduli, and solve a new load."""

from pathlib import Path
from typing import Annotated, Any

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
    """Fit a peridynamic plate to displacements and forces, and solve a new load.

    Compares the moduli, the wave speeds, a wave and the response to a load with the exact ones.
    Draws plate.png, and saves kernel.pt.

    \b
    Example:
      torchnlk demo plate --out results/demo-plate
    """
    output = Output(out or _FOLDER, FILES, force=force or out is None)

    from torchnlk.datasets.plate import DENSITY, DX, HORIZON, MODULUS, POISSON, PlateTest, pairs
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
    assert fit.limit is not None
    constants = fit.limit.constants
    moduli = {"E": (MODULUS, DENSITY * constants["E"][0]), "nu": (POISSON, constants["nu"][0])}
    compared = {"Young's modulus, GPa": moduli["E"], "Poisson's ratio": moduli["nu"]}
    compared |= {f"{name.capitalize()} speed, km/s": pair for name, pair in test.speeds.items()}
    rows = [
        (name, f"{learned:#.4g}", f"{exact:#.4g}", f"{learned / exact - 1:+.2%}")
        for name, (exact, learned) in compared.items()
    ]
    text = (
        f"{fit.summary()}\n\n{table([('', 'Learned', 'Exact', 'Error'), *rows])}\n\n"
        f"The fit's E is per unit density. The table multiplies it by {DENSITY:g} g/cm³.\n"
        f"Under a new load, the plate's displacement is within {test.stretch_error:.2%} of the "
        f"continuum's.\nAfter {test.time:g} µs, a pushed wave is within {test.error:.2%}.\n"
        f"Wrote {', '.join(FILES)} to {output}"
    )
    summary: dict[str, Any] = {
        key: {name: {"exact": exact, "learned": learned} for name, (exact, learned) in own.items()}
        for key, own in (("moduli", moduli), ("wave_speeds", test.speeds))
    }
    summary |= {"load_error": test.stretch_error, "wave_error": test.error, "stable": fit.stable}
    console.conclude(text, summary, as_json)
