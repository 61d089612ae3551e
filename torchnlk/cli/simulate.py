"""`torchnlk simulate`: run waves with a saved kernel."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnlk._checks import integer
from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk._text import strict_json
from torchnlk.cli import console, options
from torchnlk.cli.output import Output

FILES = ("wave.npz", "wave.png", "wave.json")

Kernel = Annotated[
    Path, Argument(metavar="KERNEL", help="A kernel file, or a folder with a kernel.pt.")
]
State = Annotated[
    Path | None,
    Argument(metavar="STATE", help="A file with u0 and maybe v0. Default: a bump at rest."),
]
Time = Annotated[
    float | None,
    Option("--time", metavar="T", help="The duration. Default: waves cross 40% of the grid."),
]
Steps = Annotated[int | None, Option("--steps", metavar="N", help="The number of time steps.")]
Step = Annotated[
    float | None,
    Option("--dt", metavar="T", help="The time step. Default: a tenth of the stability limit."),
]
Boundary = Annotated[
    str | None,
    Option(
        "--boundary",
        metavar="NAME",
        help="zeros, free, periodic, or valid (the outer cells stay). Default: the fit's.",
    ),
]
Frames = Annotated[int, Option("--frames", metavar="N", help="Save at most this many frames.")]
Unstable = Annotated[
    bool, Option("--allow-unstable", help="Run an unstable kernel or time step, to study it.")
]


def simulate(
    kernel: Kernel,
    out: options.Out,
    state: State = None,
    time: Time = None,
    steps: Steps = None,
    dt: Step = None,
    boundary: Boundary = None,
    frames: Frames = 201,
    allow_unstable: Unstable = False,
    dx: options.Dx = None,
    names: options.Names = None,
    axes: options.Axes = None,
    columns: options.Columns = None,
    decimal: options.Decimal = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Solve u_tt = L[u] with a saved kernel.

    Writes the frames to wave.npz, a space-time picture to wave.png and a summary to wave.json.

    \b
    Example:
      torchnlk simulate results/mine/kernel.pt --out results/bump
      torchnlk simulate results/mine/kernel.pt start.npz --time 50 --out results/run
    """
    output = Output(out, FILES, force=force)
    frames = integer("--frames", frames, 2)

    import numpy as np

    from torchnlk import load, wave
    from torchnlk.io import read_state
    from torchnlk.report.style import png
    from torchnlk.report.waves import space_time
    from torchnlk.wave import scenario

    fit = load(kernel / "kernel.pt" if kernel.is_dir() else kernel)
    layer = fit.layer(boundary).requires_grad_(False)
    if state is None:
        spacing = options.parse_dx(dx)
        spacing = fit.dx if spacing is None else spacing
        u0, coordinates = scenario.bump(layer, spacing)
        v0 = np.zeros_like(u0)
    else:
        reading = options.reading(dx=dx, names=names, axes=axes, columns=columns, decimal=decimal)
        start = read_state(state, ndim=fit.ndim, **reading)
        console.note(start.description)
        u0, v0, spacing, coordinates = start.u0, start.v0, start.dx, start.coordinates

    length = float(np.ptp(coordinates[0]))
    dt, steps, every = scenario.timing(
        layer, spacing, length, frames, dt=dt, steps=steps, duration=time
    )
    values = (math.ceil(steps / every) + 1) * u0.size
    refuse_above(MAX_ARRAY, values, "saved values", 32 * values, "Lower --frames.")
    run = wave.simulate(
        layer,
        u0,
        v0,
        dx=spacing,
        dt=dt,
        steps=steps,
        save_every=every,
        allow_unstable=allow_unstable,
    )

    finite = bool(run.u[-1].isfinite().all())
    first, last = (
        float(wave.energy(layer, run.u[i], run.v[i], spacing).sum())
        if finite or not i
        else math.inf
        for i in (0, -1)
    )
    summary = {
        "boundary": layer.boundary,
        "dx": spacing,
        "dt": dt,
        "steps": steps,
        "time": dt * steps,
        "shape": list(run.u.shape),
        "energy_first": first,
        "energy_last": last,
    }
    t, u, v = run.t.numpy(), run.u.numpy(), run.v.numpy()
    grid: dict[str, Any] = dict(zip("xyz", coordinates, strict=False))
    with output.writing() as scratch:
        np.savez(scratch / "wave.npz", t=t, u=u, v=v, **grid)
        (scratch / "wave.png").write_bytes(png(space_time(t, coordinates, u[:, 0, 0])))
        (scratch / "wave.json").write_text(strict_json(summary), encoding="utf-8")
    text = (
        f"Ran {steps} steps of {dt:.4g} to t = {dt * steps:.4g}, with boundary {layer.boundary}.\n"
        f"The energy went from {first:.6g} to {last:.6g}.\n"
        f"Wrote {', '.join(FILES)} to {output.folder}"
    )
    console.conclude(text, summary, as_json)
