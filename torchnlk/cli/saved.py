"""What the commands share that put a saved fit to use: finding it, and writing its fields."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnlk._checks import choice

Kernel = Annotated[
    Path, Argument(metavar="KERNEL", help="A kernel file, or a folder with a kernel.pt.")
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


def places(coordinates: Sequence[Any], cloud: Any) -> dict[str, Any]:
    """The arrays that tell where a field's values lie, under the names that we read."""
    if cloud is None:
        return dict(zip("xyz", coordinates, strict=False))
    names = ("points", "volumes", "cell", "species", "masses")
    return {name: array for name in names if (array := getattr(cloud, name)) is not None}
