"""`torchnlk simulate`: run a saved fit in time."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchnlk._checks import integer
from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk._text import strict_json
from torchnlk.cli import console, options
from torchnlk.cli.output import Output
from torchnlk.cli.saved import Export, Kernel, Material, exports_of, kernel_file, places, read_body

if TYPE_CHECKING:
    import numpy as np

    from torchnlk.fitting import KernelFit
    from torchnlk.operator.core import Operator

FILES = ("wave.npz", "wave.png", "wave.json")
_EXPORTS = {"paraview": ("wave.pvd", "wave_frames"), "netcdf": ("wave.nc",)}

# The times, the fields by name as (frames, samples, channels, *points), and the summary's entries.
Run = tuple["np.ndarray", dict[str, "np.ndarray"], dict[str, Any]]

State = Annotated[
    Path | None,
    Argument(
        metavar="STATE", help="A file with u0, maybe v0 and material. Default: a bump at rest."
    ),
]
Time = Annotated[
    float | None,
    Option("--time", metavar="T", help="The duration. Default: waves cross 40% of the domain."),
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
Order = Annotated[
    int | None,
    Option("--order", metavar="N", help="The order in time, 1 or 2, for a fit of pairs."),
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
    order: Order = None,
    export: Export = None,
    material: Material = None,
) -> None:
    """Run a saved fit in time, at its own order and with its local terms.

    Writes the frames to wave.npz, a picture to wave.png and a summary to wave.json.

    \b
    Example:
      torchnlk simulate results/mine/kernel.pt --out results/bump
      torchnlk simulate results/mine/kernel.pt start.npz --time 50 --out results/run
      torchnlk simulate results/plate --export paraview --out results/movie
    """
    exports = exports_of(export)
    files = [*FILES, *(file for name in exports for file in _EXPORTS[name])]
    output = Output(out, files, force=force)
    frames = integer("--frames", frames, 2)

    import numpy as np

    from torchnlk import load
    from torchnlk.fitting.forecast import operator_of, order_of
    from torchnlk.geometry.cloud import PointCloud
    from torchnlk.io import read_state
    from torchnlk.io.export import require_writer, write_netcdf, write_paraview
    from torchnlk.operator.properties import natural_order
    from torchnlk.report.fields import run_figure
    from torchnlk.report.style import png
    from torchnlk.wave.scenario import bump

    for name in exports:
        require_writer(name)
    fit = load(kernel_file(kernel))
    order, v0, factors = order_of(fit, order), None, None
    if state is None:
        operator = operator_of(fit, options.parse_dx(dx), boundary=boundary)
        u0, coordinates = bump(operator)
    else:
        flags = {"dx": dx, "names": names, "axes": axes, "columns": columns, "decimal": decimal}
        start = read_body(read_state, state, fit, material, **flags)
        operator = operator_of(fit, start.dx, start.cloud, boundary)
        u0, coordinates, factors = start.u0, start.coordinates, start.material
        if order == 2:
            v0 = start.v0
        elif start.v0.any():
            console.note("The equation is of first order in time, so the file's v0 is not used.")

    geometry, on_grid = operator.geometry, not isinstance(operator.geometry, PointCloud)
    if state is not None or not on_grid:  # the bump's grid is a uniform body of its own
        shape = u0.shape[-geometry.axes :]
        runs = u0.size // (operator.channels * math.prod(shape))
        operator = replace(operator, material=fit.material_for(factors, shape, runs))
    elif fit.material is not None:
        console.note("The bump runs in a uniform body. To use the material, pass a state.")
    length = float(np.ptp(coordinates[0]))
    timing = {"length": length, "frames": frames, "dt": dt, "steps": steps, "duration": time}
    layout, edges = operator.layout, geometry.boundary if on_grid else None
    if order == natural_order(layout) == 2 and layout.linear and not fit.local:
        t, fields, facts = _leapfrog(fit, operator, u0, v0, timing, allow_unstable)
    else:
        t, fields, facts = _adaptive(fit, operator, order, u0, v0, timing)
    spacing = None if not on_grid else geometry.dx if fit.ndim > 1 else geometry.step
    summary: dict[str, Any] = {"order": order, "boundary": edges, "dx": spacing}
    summary |= {"time": float(t[-1]), "shape": list(fields["u"].shape), **facts}

    arrays: dict[str, Any] = {**places(coordinates, None if on_grid else geometry), **fields}
    named = {"velocity" if name == "v" else name: field for name, field in fields.items()}
    with output.writing() as scratch:
        np.savez(scratch / "wave.npz", t=t, **arrays)
        figure = run_figure(t, coordinates, fields["u"][:, 0, 0], scattered=not on_grid)
        (scratch / "wave.png").write_bytes(png(figure))
        (scratch / "wave.json").write_text(strict_json(summary), encoding="utf-8")
        for name in exports:
            write = write_paraview if name == "paraview" else write_netcdf
            write(scratch / _EXPORTS[name][0], t, named, coordinates if on_grid else geometry)
    text = f"{_describe(summary)}\nWrote {', '.join(files)} to {output}"
    console.conclude(text, summary, as_json)


def _leapfrog(
    fit: "KernelFit",
    operator: "Operator",
    u0: "np.ndarray",
    v0: Any,
    timing: dict[str, Any],
    allow_unstable: bool,
) -> Run:
    from torchnlk import wave
    from torchnlk.wave import inputs, scenario

    layer = fit.layer(operator.geometry.boundary).requires_grad_(False)
    body: dict[str, Any] = {"dx": operator.geometry.dx, "material": operator.material}
    inputs.field_of(operator, "u0", u0, layer.weight)  # refused before the modes are sought
    dt, steps, every = scenario.timing(operator, **timing)
    _refuse_large(math.ceil(steps / every) + 1, u0)
    stepping: dict[str, Any] = {"dt": dt, "steps": steps, "save_every": every}
    run = wave.simulate(layer, u0, v0, allow_unstable=allow_unstable, **body, **stepping)
    first, last = (
        float(wave.energy(layer, u, v, **body).sum())
        if u.isfinite().all() and v.isfinite().all()
        else math.inf
        for u, v in zip(run.u[[0, -1]], run.v[[0, -1]], strict=True)
    )
    facts = {"dt": dt, "steps": steps, "energy_first": first, "energy_last": last}
    return run.t.numpy(), {"u": run.u.numpy(), "v": run.v.numpy()}, facts


def _adaptive(
    fit: "KernelFit",
    operator: "Operator",
    order: int,
    u0: "np.ndarray",
    v0: Any,
    timing: dict[str, Any],
) -> Run:
    from torchnlk.fitting.forecast import equation_of, evolve
    from torchnlk.wave import scenario

    _refuse_large(min(timing["frames"], (timing["steps"] or math.inf) + 1), u0)
    t = scenario.frame_times(*equation_of(fit, operator, u0, order), **timing)
    frames = evolve(fit, operator, u0, t, v0=v0, order=order)
    facts = dict.fromkeys(("dt", "steps", "energy_first", "energy_last"))
    return t, dict(zip("uv", frames.numpy(), strict=False)), facts


def _refuse_large(frames: float, u0: "np.ndarray") -> None:
    values = frames * u0.size
    refuse_above(MAX_ARRAY, values, "saved values", 32 * values, "Lower --frames.")


def _describe(summary: dict[str, Any]) -> str:
    where = f"with boundary {summary['boundary']}" if summary["boundary"] else "on a cloud"
    end = f"to t = {summary['time']:.4g}, {where}."
    if summary["steps"] is None:
        order = "first" if summary["order"] == 1 else "second"
        return f"Ran the equation of {order} order in adaptive steps {end}"
    return (
        f"Ran {summary['steps']} steps of {summary['dt']:.4g} {end}\n"
        f"The energy went from {summary['energy_first']:.6g} to {summary['energy_last']:.6g}."
    )
