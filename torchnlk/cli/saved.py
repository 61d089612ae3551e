"""What the commands share that put a saved fit to use: reading a body, and writing its fields."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnlk._checks import choice
from torchnlk.cli import console, options

Kernel = Annotated[
    Path, Argument(metavar="KERNEL", help="A kernel file, or a folder with a kernel.pt.")
]
UNIFORM = "1"  # as --material
Material = Annotated[
    str | None,
    Option(
        "--material",
        metavar="NAME",
        help=f"A variable with each point's relative stiffness, or {UNIFORM} for a uniform body. "
        "Default: the file's material, or else the fit's.",
    ),
]
Export = Annotated[
    list[str] | None,
    Option("--export", metavar="NAME", help="Also write paraview or netcdf. Repeatable."),
]


def kernel_file(path: Path) -> Path:
    """The kernel file that a path stands for."""
    return path / "kernel.pt" if path.is_dir() else path


def exports_of(flags: Iterable[str] | None) -> list[str]:
    """The formats that --export names, once each."""
    wanted = [name.strip().lower() for names in flags or () for name in names.split(",")]
    return list(dict.fromkeys(choice("--export", name, ("paraview", "netcdf")) for name in wanted))


def read_body(
    read: Callable[..., Any], path: Path, fit: Any, material: str | None, **flags: Any
) -> Any:
    """Read a state or loads for this fit, whose cloud serves a file without points."""
    reading = options.reading(material=None if material == UNIFORM else material, **flags)
    cloud = fit.cloud if flags["dx"] is None else None
    body = read(path, ndim=fit.ndim, cloud=cloud, channels=fit.solution.layout.inputs, **reading)
    console.note(body.description)
    return replace(body, material=1.0) if material == UNIFORM else body


def places(coordinates: Sequence[Any], cloud: Any) -> dict[str, Any]:
    """The arrays that tell where a field's values lie, under the names that we read."""
    if cloud is None:
        return dict(zip("xyz", coordinates, strict=False))
    names = ("points", "volumes", "cell", "species", "masses")
    return {name: array for name in names if (array := getattr(cloud, name)) is not None}
