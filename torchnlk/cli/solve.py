"""`torchnlk solve`: the state of rest of a saved fit under new loads."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnlk._text import strict_json
from torchnlk.cli import console, options
from torchnlk.cli.output import Output
from torchnlk.cli.saved import Export, Kernel, Material, exports_of, kernel_file, places, read_body
from torchnlk.cli.startup import loading

FILES = ("solution.npz", "solution.png", "solution.json")
_EXPORTS = {"paraview": "solution.vtu", "netcdf": "solution.nc"}

Loads = Annotated[
    Path, Argument(metavar="LOADS", help="A file with f, and maybe held, values, material and u.")
]
Boundary = Annotated[
    str | None,
    Option(
        "--boundary",
        metavar="NAME",
        help="zeros, free, periodic, or valid (the outer cells are held). Default: the fit's.",
    ),
]


def solve(
    kernel: Kernel,
    loads: Loads,
    out: options.Out,
    boundary: Boundary = None,
    export: Export = None,
    dx: options.Dx = None,
    names: options.Names = None,
    axes: options.Axes = None,
    columns: options.Columns = None,
    decimal: options.Decimal = None,
    force: options.Force = False,
    as_json: options.Json = False,
    material: Material = None,
) -> None:
    """Find the u with L[u] = f, for a saved fit. A body at rest under a load b has f = −b.

    Where `held` is true, u equals `values`: by default the file's u, or else 0. Writes u to
    solution.npz, a picture to solution.png, a summary to solution.json and, if meshio is
    installed, solution.vtu for ParaView.

    \b
    Examples:
      torchnlk solve results/plate loads.npz --out results/loaded
      torchnlk solve results/plate beam.npz --boundary free --out results/beam
    """
    exports = exports_of([*["paraview"] * bool(find_spec("meshio")), *(export or ())])
    files = [*FILES, *(_EXPORTS[name] for name in exports)]
    output = Output(out, files, force=force)

    with loading():
        import numpy as np

        from torchnlk.fitting import load
        from torchnlk.io import read_loads
        from torchnlk.io.export import require_writer, write_netcdf, write_vtu
        from torchnlk.operator.properties import is_vector
        from torchnlk.operator.solving.solve import held_entries
        from torchnlk.report.fields import solution_figure
        from torchnlk.report.style import png

    for name in exports:
        require_writer(name)
    fit = load(kernel_file(kernel))
    flags = {"dx": dx, "names": names, "axes": axes, "columns": columns, "decimal": decimal}
    given = read_body(read_loads, loads, fit, material, **flags)
    values = next(each for each in (given.values, given.u, 0.0) if each is not None)
    body = {"cloud": given.cloud, "boundary": boundary, "material": given.material}
    with console.plain_warnings() as doubts:
        u = fit.solve(given.f, given.dx, held=given.held, values=values, **body).numpy()

    operator = fit.operator(given.dx, given.cloud, boundary)
    held = held_entries(operator, u.shape[1:], given.held).numpy()
    summary: dict[str, Any] = {"boundary": operator.geometry.boundary, "shape": u.shape}
    summary |= {"unknowns": int((~held).sum()), "largest": np.linalg.norm(u, axis=1).max()}
    summary |= {"error": _error(u, given.u, held), "warnings": doubts}
    fields: dict[str, Any] = {"u": u, "f": np.where(held, np.nan, given.f)}
    with output.writing() as scratch:
        np.savez(scratch / FILES[0], **fields, held=held, **places(given.coordinates, given.cloud))
        first = fields["f"][0], u[0]
        kind: dict[str, Any] = {
            "scattered": given.cloud is not None,
            "vector": is_vector(operator.layout),
        }
        figure = solution_figure(given.coordinates, *first, **kind)
        (scratch / FILES[1]).write_bytes(png(figure))
        (scratch / FILES[2]).write_text(strict_json(summary), encoding="utf-8")
        where = given.cloud or given.coordinates
        if "paraview" in exports:
            write_vtu(scratch / _EXPORTS["paraview"], fields, where)
        if "netcdf" in exports:
            write_netcdf(scratch / _EXPORTS["netcdf"], None, fields, where)
    console.conclude(
        f"{_describe(summary)}\nWrote {', '.join(files)} to {output}", summary, as_json
    )


def _error(u: Any, known: Any, held: Any) -> float | None:
    """The relative distance from the file's own u, where it has one that the solve did not take."""
    import numpy as np

    if known is None:
        return None
    counted = np.isfinite(known) & ~held
    size = np.linalg.norm(known[counted])
    return float(np.linalg.norm((u - known)[counted]) / size) if size else None


def _describe(summary: dict[str, Any]) -> str:
    count, error = summary["shape"][0], summary["error"]
    text = (
        f"Solved L[u] = f for {count} load{'s' * (count > 1)}, with {summary['unknowns']:,} "
        f"unknowns and boundary {summary['boundary']}. The largest |u| is {summary['largest']:.4g}."
    )
    if error is None:
        return text
    loose = summary["boundary"] != "zeros" and summary["unknowns"] == math.prod(
        summary["shape"][1:]
    )
    rigid = ", counting any rigid motion that the file's has" * loose
    return f"{text}\nIt differs from the file's u by {100 * error:.2g}%{rigid}."
