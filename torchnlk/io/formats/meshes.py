"""The files that meshio reads for us: VTK, VTU and XDMF, and series of them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchnlk.io.extras import require
from torchnlk.io.formats.cell_volumes import cell_sizes, dimension, node_shares
from torchnlk.io.formats.series import join_frames
from torchnlk.io.names import plays
from torchnlk.io.options import SPACE
from torchnlk.io.variable import Variable, decoding, flatten, in_memory

_NEW_STRUCTURED = re.compile(rb"# vtk DataFile Version 5.*DATASET (STRUCT|RECTI)", re.S)
_UNSUPPORTED = re.compile(rb'DATASET\s+(POLYDATA)|<VTKFile[^>]*\stype="(?!UnstructuredGrid)(\w+)"')


def mesh_kind(head: bytes) -> str | None:
    """Tell a mesh or the index of a series by the start of its file."""
    signs = {
        "vtk": rb"\A\s*# vtk DataFile",
        "pvd": rb"<VTKFile[^>]*Collection",
        "vtu": rb"<VTKFile",
        "xdmf": rb"<Xdmf",
        "series": rb'"file-series-version"',
    }
    return next((kind for kind, sign in signs.items() if re.search(sign, head)), None)


def mesh_variables(path: Path, kind: str) -> list[Variable]:
    """List the nodes and their data. In a series, what changes gets a first axis for the frames."""
    meshio = require("meshio", "mesh")
    if kind == "xdmf":
        return _xdmf(meshio, path)
    if kind in ("vtk", "vtu"):
        return _frame(meshio, path)
    with decoding(f"VTK {kind}"):
        if kind == "pvd":
            listed = ElementTree.parse(path).iter("DataSet")
            entries = [(entry.attrib["file"], float(entry.attrib["timestep"])) for entry in listed]
        else:
            listed = json.loads(path.read_bytes())["files"]
            entries = [(entry["name"], float(entry["time"])) for entry in listed]  # type: ignore[index]
    frames = [_frame(meshio, _beside(path, name)) for name, _ in entries]
    return _series(frames, [time for _, time in entries])


def _frame(meshio: Any, path: Path) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(4096)
    if match := _UNSUPPORTED.search(head):
        raise ValueError(
            f"meshio reads no VTK {(match[1] or match[2]).decode()}. In ParaView, apply Append "
            "Datasets and save a .vtu, or save the data as .csv."
        )
    with decoding("VTK", "meshio"), TemporaryDirectory() as folder:
        if _NEW_STRUCTURED.match(head):  # meshio reads these only as version 4, which is the same
            content, path = path.read_bytes(), Path(folder, "older.vtk")
            path.write_bytes(b"# vtk DataFile Version 4.2\n" + content.partition(b"\n")[2])
        mesh = (meshio.vtk if mesh_kind(head) == "vtk" else meshio.vtu).read(str(path))
    numbers = {name: np.squeeze(values) for name, values in (mesh.field_data or {}).items()}
    return [*_mesh(mesh.points, mesh.cells, mesh.point_data, mesh.cell_data), *flatten("", numbers)]


def _xdmf(meshio: Any, path: Path) -> list[Variable]:
    with decoding("XDMF"):
        tree = ElementTree.parse(path)
    for item in tree.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            _beside(path, (item.text or "").strip().rsplit(":/", 1)[0])
    with decoding("XDMF", "meshio"):
        if not any(grid.get("CollectionType") == "Temporal" for grid in tree.iter("Grid")):
            mesh = meshio.xdmf.read(str(path))
            return _mesh(mesh.points, mesh.cells, mesh.point_data, mesh.cell_data)
        with meshio.xdmf.TimeSeriesReader(path) as reader:
            points, cells = reader.read_points_cells()
            steps = [reader.read_data(step) for step in range(reader.num_steps)]
    return _series([_mesh(points, cells, *data) for _, *data in steps], [step[0] for step in steps])


def _beside(index: Path, name: str) -> Path:
    """Return a file that an index names. One outside the index's folder is not followed."""
    path = index.parent / name
    inside = not Path(name).is_absolute() or path.resolve().is_relative_to(index.parent.resolve())
    if not inside or ".." in Path(name).parts:
        raise ValueError(f"it names {name}, outside its own folder. Move that file beside it.")
    if not path.is_file():
        raise ValueError(f"it names {name}, which is missing. Copy that file beside it.")
    return path


def _series(frames: Sequence[Sequence[Variable]], times: Sequence[float]) -> list[Variable]:
    if not frames:
        raise ValueError("the series has no frames. Save it again once it holds the data.")
    joined = join_frames(frames, [""] * len(frames), np.arange(len(frames)))
    own = [v for v in joined if not (plays("t", v.name) or plays("frame", v.name))]
    return [*own, in_memory("time", np.array(times), dims=("frame",))]


def _mesh(
    points: np.ndarray,
    blocks: Sequence[Any],
    on_points: Mapping[str, Any],
    on_cells: Mapping[str, Any],
) -> list[Variable]:
    """List the data on the nodes, or that on the cells' centres if u lives there."""
    cells = [(block.type, block.data) for block in blocks]
    has_u = [any(plays("u", name) for name in data) for data in (on_points, on_cells)]
    if has_u[0] or not (has_u[1] or (on_cells and not on_points)):
        data, shares = on_points, list(node_shares(points, cells))
    else:
        dimensions = [dimension(*block) for block in cells]
        kept = [number for number, own in enumerate(dimensions) if own == max(dimensions)]
        data = {name: np.concatenate([parts[i] for i in kept]) for name, parts in on_cells.items()}
        sizes = np.concatenate([cell_sizes(points, *cells[i]) for i in kept])
        shares = [in_memory("node shares", sizes, dims=("node",))] * bool(max(dimensions))
        points = np.concatenate([points[cells[i][1]].mean(axis=1) for i in kept])
    variables = []
    for name, values in [*data.items(), *zip(SPACE, points.T, strict=False)]:
        values = values.reshape(len(values), -1).squeeze()
        variables.append(in_memory(name, values, dims=("node", "component")[: values.ndim]))
    return [*variables, *shares]
