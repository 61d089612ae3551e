"""The files that meshio reads for us: VTK, VTU and XDMF, and series of them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from operator import getitem
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from torchnlk.io.formats.cell_volumes import Cells, cell_sizes, dimension, node_shares
from torchnlk.io.formats.series import join_frames
from torchnlk.io.formats.vtu import plain_vtu
from torchnlk.io.names import plays
from torchnlk.io.options import SPACE
from torchnlk.io.variable import Variable, decoding, flatten, in_memory, require

_NEW_STRUCTURED = re.compile(rb"# vtk DataFile Version 5.*DATASET (STRUCT|RECTI)", re.S)
_KIND = re.compile(rb'DATASET\s+(POLYDATA)|<VTKFile[^>]*\stype="(?!UnstructuredGrid)(\w+)"')
_GHOSTS, _NO_CELL = "vtkGhostType", 1 | 8 | 32  # its bits for duplicate, refined and hidden cells
_AS_LEGACY = "In ParaView, save it as a legacy .vtk file."
_AS_VTU = "In ParaView, apply Merge Blocks and then Clean to Grid, and save a .vtu."
_AS_TABLE = (
    "If it is cut short, copy it again. Else, in ParaView, apply Append Datasets, or Cell Centers "
    "if the data is on cells, and save a .csv with all its digits."
)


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
            listed = [entry.attrib for entry in ElementTree.parse(path).iter("DataSet")]
            entries = [(entry["file"], float(entry.get("timestep", 0))) for entry in listed]
        else:
            listed = json.loads(path.read_bytes())["files"]
            entries = [(entry["name"], float(entry["time"])) for entry in listed]
    if len({entry.get("part") for entry in listed}) > 1:
        raise ValueError(f"each frame has several parts. {_AS_VTU}")
    frames = [_frame(meshio, _beside(path, name)) for name, _ in entries]
    return _series(frames, [time for _, time in entries])


def _frame(meshio: Any, path: Path) -> list[Variable]:
    content = path.read_bytes()
    head = content[:4096]
    if match := _KIND.search(head):
        kind = (match[1] or match[2]).decode()
        pieces = set(re.findall(rb'<Piece\s[^>]*Source="([^"]*)"', content))
        if kind != "PUnstructuredGrid" or len(pieces) != 1:
            is_grid = re.search("Image|Rectilinear|Structured", kind)
            raise ValueError(f"meshio reads no VTK {kind}. {_AS_LEGACY if is_grid else _AS_VTU}")
        content = _beside(path, pieces.pop().decode()).read_bytes()
        head = content[:4096]
    if b"vtkLZ4DataCompressor" in head:
        raise ValueError("meshio lacks LZ4. In ParaView, save it again with the compressor ZLib.")
    is_legacy = mesh_kind(head) == "vtk"
    if not is_legacy and content.partition(b"<AppendedData")[0].count(b"<Piece ") > 1:
        raise ValueError(f"it has several pieces, and meshio keeps one's cells. {_AS_VTU}")
    with decoding("VTK", _AS_TABLE), TemporaryDirectory() as folder:
        if _NEW_STRUCTURED.match(head):  # meshio reads these only as version 4, which is the same
            content = b"# vtk DataFile Version 4.2\n" + content.partition(b"\n")[2]
        content, polyhedra = (content, False) if is_legacy else plain_vtu(content)
        (copy := Path(folder, "mesh")).write_bytes(content)
        mesh = (meshio.vtk if is_legacy else meshio.vtu).read(str(copy))
        for block in mesh.cells if polyhedra else ():
            block.type = "polyhedron"
        if not (mesh.cells or mesh.point_data):
            raise ValueError("it does not know these cells")
    numbers = {name: np.squeeze(values) for name, values in (mesh.field_data or {}).items()}
    return [*_mesh(mesh), *flatten("", numbers)]


def _xdmf(meshio: Any, path: Path) -> list[Variable]:
    with decoding("XDMF"):
        tree = ElementTree.parse(path)
    for item in tree.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            heavy = _beside(path, (item.text or "").strip().rsplit(":", 1)[0])
        if item.get("Format") == "Binary":  # meshio would look in the working directory
            item.text = str(heavy)
            if item.get("Endian") == "Big" or item.get("Seek", "0") != "0":
                raise ValueError(f"meshio ignores the Endian and Seek of binary XDMF. {_AS_VTU}")
    with decoding("XDMF", _AS_TABLE):
        steps, reader = _xdmf_steps(root := tree.getroot()), meshio.xdmf.main.XdmfReader(str(path))
        whole = reader.read_xdmf2 if root.get("Version", "3").startswith("2") else reader.read_xdmf3
        meshes = [reader.read_xdmf3(step) for _, step in steps] or [whole(root)]
    frames = [_mesh(mesh) for mesh in meshes]
    return _series(frames, [time for time, _ in steps]) if steps else frames[0]


def _xdmf_steps(root: Element) -> list[tuple[float, Element]]:
    """Return each time with a document of its own. meshio would read only the last collection."""
    steps: dict[tuple[float, int], list[Element]] = {}
    for collection in root.iterfind(".//Grid[@CollectionType='Temporal']"):
        seen = Counter[float]()
        for grid in collection.iterfind("Grid"):
            time = float(grid.findall("Time")[0].attrib["Value"])
            seen[time] += 1
            steps.setdefault((time, seen[time]), []).extend(grid)
    documents = []
    for (time, _), own in steps.items():
        document = Element("Xdmf")
        grid = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
        for tag in ("Topology", "Geometry"):  # a step without its own includes the first
            grid.append(next(chain((part for part in own if part.tag == tag), root.iter(tag))))
        grid.extend([part for part in own if part.tag in ("Attribute", "Grid")])
        if not {"Type", "GeometryType"} & grid[1].attrib.keys():
            grid[1].set("Type", "XYZ")
        documents.append((time, document))
    return documents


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


def _mesh(mesh: Any) -> list[Variable]:
    """List the data on the nodes, or that on the cells' centres if u lives there."""
    points, data, cells, on_cells = _without_ghosts(mesh)
    has_u = [any(plays("u", name) for name in own) for own in (data, on_cells)]
    shares = node_shares(cells)
    if not has_u[0] and (has_u[1] or (on_cells and not data)):
        dimensions = [dimension(*block) for block in cells]
        kept = [number for number, own in enumerate(dimensions) if own == max(dimensions)]
        data = {name: np.concatenate([parts[i] for i in kept]) for name, parts in on_cells.items()}
        sizes = np.concatenate([cell_sizes(points, *cells[i]) for i in kept])
        shares = [replace(own, volumes=lambda _: sizes) for own in shares]
        points = np.concatenate([points[cells[i][1]].mean(axis=1) for i in kept])
    variables = []
    for name, values in [*data.items(), *zip(SPACE, points.T, strict=False)]:
        values = values.reshape(len(values), -1).squeeze()
        variables.append(in_memory(name, values, dims=("node", "component")[: values.ndim]))
    return [*variables, *shares]


def _without_ghosts(mesh: Any) -> tuple[np.ndarray, dict[str, Any], Cells, dict[str, Any]]:
    """Return the points, their data, the cells and theirs, without a parallel run's copies."""
    data, on_cells = dict(mesh.point_data), dict(mesh.cell_data)
    cells = [(block.type, block.data) for block in mesh.cells]
    if _GHOSTS not in on_cells:
        return mesh.points, data, cells, on_cells
    real = [marks.ravel().astype(int) & _NO_CELL == 0 for marks in on_cells.pop(_GHOSTS)]
    on_cells = {name: list(map(getitem, parts, real)) for name, parts in on_cells.items()}
    cells = [(kind, nodes[own]) for (kind, nodes), own in zip(cells, real, strict=True)]
    used = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
    if _GHOSTS in data:  # of the copies of a point, the owner's comes first and is kept
        used = used[np.argsort(data[_GHOSTS].ravel()[used], kind="stable")]
    _, first, place = np.unique(mesh.points[used], axis=0, return_index=True, return_inverse=True)
    number = np.zeros(len(mesh.points), int)
    number[used] = np.argsort(np.argsort(used[first]))[place.ravel()]
    kept = np.sort(used[first])
    cells = [(kind, number[nodes]) for kind, nodes in cells]
    return mesh.points[kept], {name: own[kept] for name, own in data.items()}, cells, on_cells
