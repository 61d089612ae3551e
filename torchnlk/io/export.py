"""Frames of a simulation, and solutions, written for other programs."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchnlk._atomic import atomic_path
from torchnlk.io.options import SPACE
from torchnlk.io.variable import require

_NEEDS = {"paraview": ("mesh", ["meshio"]), "netcdf": ("netcdf", ["xarray", "netCDF4"])}
# VTK's cell for each dimension, with its corners as positions in product((0, 1), repeat=ndim).
_CELLS = {
    1: ("line", [0, 1]),
    2: ("quad", [0, 2, 3, 1]),
    3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}


def require_writer(kind: str) -> Any:
    """Return the library that writes "paraview" or "netcdf", or say how to install it."""
    extra, modules = _NEEDS[kind]
    return [require(module, extra) for module in modules][0]


def write_paraview(path: Path, t: np.ndarray, fields: Mapping[str, np.ndarray], where: Any) -> None:
    """Write a .pvd index to `path`, and a .vtu per frame into the folder NAME_frames beside it.

    `fields` are (times, runs, channels, *grid or points). `where` is a `PointCloud`, or one vector
    of coordinates per axis of the grid.
    """
    index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(index, "Collection")
    for frame, time in enumerate(t):
        file = f"{path.stem}_frames/{path.stem}_{frame:0{len(str(len(t)))}}.vtu"
        write_vtu(path.parent / file, {name: field[frame] for name, field in fields.items()}, where)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=file)
    ElementTree.indent(index)
    with atomic_path(path) as scratch:
        ElementTree.ElementTree(index).write(scratch, encoding="utf-8", xml_declaration=True)


def write_vtu(path: Path, fields: Mapping[str, np.ndarray], where: Any) -> None:
    """Write fields (runs, channels, *grid or points) as one file for ParaView."""
    meshio = require_writer("paraview")
    points, cells, data = _mesh(where)
    for name, values in fields.items():
        for run, field in enumerate(values, start=1):
            columns = field.reshape(len(field), -1).T
            is_vector = 1 < len(field) == points.shape[1]
            key = name if len(values) == 1 else f"run{run}_{name}"
            data[key] = _in_space(columns) if is_vector else columns.squeeze()
    with atomic_path(path) as scratch:
        meshio.vtu.write(scratch, meshio.Mesh(_in_space(points), cells, point_data=data))


def write_netcdf(
    path: Path, t: np.ndarray | None, fields: Mapping[str, np.ndarray], where: Any
) -> None:
    """Write a netCDF-4 file. It takes what `write_paraview` does, or without t `write_vtu`."""
    xarray = require_writer("netcdf")
    coordinates: dict[str, Any] = {} if t is None else {"time": ("time", t, {"axis": "T"})}
    if hasattr(where, "points"):
        space: tuple[str, ...] = ("point",)
        coordinates |= {
            "points": (("point", "axis"), where.points),
            "volumes": (space, where.volumes),
        }
        coordinates |= {} if where.cell is None else {"cell": (("vector", "axis"), where.cell)}
        coordinates |= {} if where.species is None else {"species": (space, where.species)}
    else:
        space = tuple(SPACE[: len(where)])
        coordinates |= {a: (a, x, {"axis": a.upper()}) for a, x in zip(space, where, strict=True)}
    dims = (*["time"] * (t is not None), "run", "component", *space)
    variables = {name: (dims, values) for name, values in fields.items()}
    with atomic_path(path) as scratch:
        xarray.Dataset(variables, coordinates).to_netcdf(scratch, engine="netcdf4")


def _mesh(where: Any) -> tuple[np.ndarray, list[tuple[str, np.ndarray]], dict[str, np.ndarray]]:
    """Return the points, their cells, and the data that does not change."""
    if hasattr(where, "points"):
        fixed = {"volumes": where.volumes}
        if (species := where.species) is not None:  # VTK's arrays hold numbers
            is_text = species.dtype.kind in "OSU"
            fixed["species"] = np.unique(species, return_inverse=True)[1] if is_text else species
        return where.points, [("vertex", np.arange(len(where))[:, None])], fixed
    shape = tuple(map(len, where))
    points = np.stack(np.meshgrid(*where, indexing="ij"), axis=-1).reshape(-1, len(shape))
    numbers = np.arange(math.prod(shape)).reshape(shape)
    corners = [
        numbers[cut].ravel() for cut in product((slice(-1), slice(1, None)), repeat=len(shape))
    ]
    kind, order = _CELLS[len(shape)]
    return points, [(kind, np.column_stack(corners)[:, order])], {}


def _in_space(vectors: np.ndarray) -> np.ndarray:
    """Give vectors the three components that ParaView needs to warp or draw them."""
    return np.pad(vectors, ((0, 0), (0, len(SPACE) - vectors.shape[1])))
