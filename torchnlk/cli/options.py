"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Out = Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace results that are already there.")]
Json = Annotated[bool, Option("--json", help="Print only a JSON summary on stdout.")]

Data = Annotated[
    list[Path],
    Argument(metavar="DATA", help="Files or a folder: arrays, tables, netCDF, meshes or atoms."),
]
Dx = Annotated[
    str | None,
    Option("--dx", metavar="X[,Y[,Z]]", help="The grid spacing, if the file has no coordinates."),
]
Dt = Annotated[
    float | None, Option("--dt", metavar="T", help="The time step, if a trajectory has no times.")
]
Ndim = Annotated[
    int | None, Option("--ndim", metavar="N", help="The number of grid axes, if it is unclear.")
]
Names = Annotated[
    list[str] | None,
    Option("--name", metavar="ROLE=VARIABLE", help="Name a variable, as in u=disp. Repeatable."),
]
Axes = Annotated[
    str | None,
    Option(
        "--axes",
        metavar="LETTERS",
        help="One per axis of u, as in xs: s sample, c channel, t time, x, y, z, p points.",
    ),
]
Columns = Annotated[
    str | None,
    Option("--columns", metavar="NAMES", help="The header of a table without one, as in x,u,f."),
]
Decimal = Annotated[
    str | None, Option("--decimal", metavar="MARK", help="A table's decimal mark: . or ,")
]
MaskMissing = Annotated[
    bool, Option("--mask-missing", help="Leave out the points where f is NaN or empty.")
]
Mask = Annotated[
    str | None,
    Option(
        "--mask",
        metavar="NAME",
        help="A variable that is true where there is data. For the reverse: --name gaps=NAME.",
    ),
]
Material = Annotated[
    str | None,
    Option("--material", metavar="NAME", help="A variable with each point's relative stiffness."),
]
Average = Annotated[
    float | None,
    Option("--average", metavar="PERIOD", help="Average trajectories over this length, twice."),
]


def reading(*, dx: str | None, names: list[str] | None, **others: Any) -> dict[str, Any]:
    """The reading flags as keywords for `open_data`, `read_state` or `read_loads`."""
    roles = {role: others.pop(role, None) for role in ("mask", "material")}
    pairs = [f"{role}={name}" for role, name in roles.items() if name is not None]
    return {"dx": parse_dx(dx), "names": _parse_names([*(names or ()), *pairs]), **others}


def parse_dx(text: str | None) -> float | tuple[float, ...] | None:
    """One spacing, or one per axis."""
    if text is None:
        return None
    try:
        steps = tuple(float(part) for part in text.split(","))
    except ValueError:
        raise ValueError(
            f"--dx {text!r} is not a spacing. Pass a number, or one per axis as in 0.1,0.2."
        ) from None
    if len(steps) > 1 and 0 in steps:
        raise ValueError(f"--dx {text} has a spacing of 0. Write decimals with a point, as in 0.1.")
    return steps[0] if len(steps) == 1 else steps


def _parse_names(pairs: list[str] | None) -> dict[str, str] | None:
    names: dict[str, str] = {}
    for pair in pairs or ():
        role, equals, variable = pair.partition("=")
        if not equals:
            raise ValueError(f"--name {pair!r} has no role. Write ROLE=VARIABLE, as in u=disp.")
        if names.setdefault(role, variable) != variable:
            raise ValueError(f"--name gives {role} twice. Pass it once; a * matches several names.")
    return names or None
