"""The files that ASE reads for us: LAMMPS dumps and extended XYZ."""

import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.extras import require
from torchnlk.io.names import plays
from torchnlk.io.options import SPACE
from torchnlk.io.variable import Variable, decoding, in_memory

_XYZ = re.compile(
    r"\s*\d+\s*\n(.*(?i:Properties|Lattice)=| ?Atoms\. Time|.*\n\s*[A-Z][a-z]?(\s+[-+.\deE]+){3})"
)
_NUMBERED = re.compile(r"(?m)^ ?Atoms\. Timestep: .*(?=\n\d+ )")  # LAMMPS's XYZ without elements
_AT_REST = 0.05  # of the other frames' forces: what the reference may have and count as relaxed
_FAR = 0.5  # of the distance between atoms: a typical displacement past which they have swapped
_ACROSS = 0.9  # of the body's size: a step that only wrapping into a cell explains
_OPEN = 1e3  # an axis that is not periodic gets a period of this many times the body's size


def atoms_kind(text: str) -> str | None:
    """Tell a dump or an XYZ file by its first lines."""
    return "lammps" if text.startswith("ITEM: ") else "xyz" if _XYZ.match(text) else None


def count_frames(text: str) -> int:
    """Return the number of frames in a dump or an XYZ file."""
    is_dump = atoms_kind(text) == "lammps"
    return text.count("ITEM: ATOMS") if is_dump else len(re.findall(r"(?m)^\s*\d+\s*$", text))


def atom_variables(texts: Iterable[str]) -> list[Variable]:
    """List the first frame as the points, and every frame's displacement from it as u."""
    ase = require("ase.io", "atoms")
    frames = [_by_id(frame) for text in texts for frame in _frames(ase, text)]
    first = frames[0]
    for number, frame in enumerate(frames, start=1):
        if len(frame) != len(first) or not np.array_equal(_identity(frame), _identity(first)):
            raise ValueError(
                f"frame {number} has other atoms than the first. Dump the same in all."
            )
        if not np.allclose(frame.cell[first.pbc], first.cell[first.pbc], rtol=0, atol=1e-6):
            raise ValueError(f"the cell changes in frame {number}. Run at a constant volume.")
    cell = _cell(first)
    u = _displacements(np.array([frame.positions for frame in frames]), cell)
    # A relaxed structure that is passed first may come without the others' forces and times.
    arrays = [_vectors(frame) for frame in frames]
    start = int(len(frames) > 1 and not arrays[0].keys() >= arrays[-1].keys())
    fields = {
        name: np.array([own[name] for own in arrays[start:]])
        for name in arrays[-1]
        if all(name in own for own in arrays[start:])
    }
    if u.any() or not any(plays("u", name) for name in fields):
        fields["u"] = u[start:]
        _check_reference(first, u, None if start else fields.get("forces"))

    dims = ("frame", "node", "component")
    variables = [
        in_memory(name, values, dims=dims) for name, values in fields.items() if name != "forces"
    ]
    variables += [in_memory("points", first.positions), in_memory("species", _species(frames[-1]))]
    variables += [] if cell is None else [in_memory("cell", cell)]
    if "forces" in fields:  # on atoms these are the internal ones, and each frame is a sample
        return [*variables, in_memory("internal force", fields["forces"], dims=dims)]
    for name, keys in (("time", ("time", "Time")), ("timestep", ("timestep", "step"))):
        stamps = [
            next((f.info[key] for key in keys if key in f.info), None) for f in frames[start:]
        ]
        if None not in stamps:
            variables.append(in_memory(name, np.array(stamps), dims=("frame",)))
    return variables


def _frames(ase: Any, text: str) -> Iterator[Any]:
    if atoms_kind(text) == "xyz":
        text = _NUMBERED.sub(r"Properties=type:I:1:pos:R:3", text)
        with decoding("XYZ"):
            yield from ase.read(io.StringIO(text), ":", "extxyz")
        return
    times = re.findall(r"ITEM: TIME\n\s*(\S+)", text)
    for number, frame in enumerate(text.split("ITEM: TIMESTEP")[1:] or [""]):
        atoms = _dumped(ase, frame)
        atoms.info |= {"time": float(times[number])} if number < len(times) else {}
        yield atoms


def _dumped(ase: Any, frame: str) -> Any:
    """Read one frame of a dump. ASE gets only the box, the positions and the forces."""
    start, _, rest = frame.partition("ITEM: ATOMS")
    header, *rows = rest.partition("ITEM:")[0].strip().split("\n")
    with decoding("LAMMPS dump"):
        if len(rows) != int(re.findall(r"NUMBER OF ATOMS\s+(\d+)", start)[0]):
            raise EOFError("a frame lacks some of its atoms")
        columns = dict(zip(header.split(), zip(*map(str.split, rows), strict=True), strict=True))
    scaled = "s" * columns.keys().isdisjoint(("x", "xu"))
    kept = {f"{a}{scaled}": columns.get(a + scaled) or columns.get(f"{a}{scaled}u") for a in SPACE}
    forces = {f"f{a}": columns.get(f"f{a}") for a in SPACE}
    axes, has_forces = [bool(column) for column in kept.values()], any(forces.values())
    along = zip(kept.values(), forces.values(), strict=True)
    lacks_a_force = any(len(set(places or ())) > 1 and not force for places, force in along)
    if not axes[0] or (has_forces and lacks_a_force):
        raise ValueError(
            f"the dump has the columns {header}. Dump id x y z, and for pairs also fx fy fz."
        )
    kept |= forces if has_forces else {}
    table = [("1",) * len(rows), *(column or ("0",) * len(rows) for column in kept.values())]
    body = "\n".join(map(" ".join, zip(*table, strict=True)))
    text = f"ITEM: TIMESTEP{start}ITEM: ATOMS type {' '.join(kept)}\n{body}\n"
    with decoding("LAMMPS dump"):
        # Its units are kept, since those that ASE calls "metal" need no conversion.
        atoms = ase.read(io.StringIO(text), 0, "lammps-dump-text", units="metal")
        if "id" in columns:
            atoms.arrays["id"] = np.array(columns["id"], dtype=int)
    if scaled:  # ASE measures these from the box's corner, which moves if the box shrinks to fit
        atoms.positions += atoms.get_celldisp().ravel() * axes
    if labels := columns.get("type") or columns.get("element"):
        numbers = require("ase.data", "atoms").atomic_numbers
        known = {own: int(own) if own.isdigit() else numbers.get(own) for own in set(labels)}
        numbered = None not in known.values()
        atoms.arrays["type"] = np.array([known[own] for own in labels] if numbered else labels)
    return atoms


def _identity(frame: Any) -> np.ndarray:
    return frame.arrays.get("id", _species(frame))


def _species(frame: Any) -> np.ndarray:
    return frame.arrays.get("type", frame.numbers)


def _by_id(frame: Any) -> Any:
    """Return the frame with its atoms in the order of their ids, and its forces as an array."""
    if frame.calc is not None and "forces" in frame.calc.results:
        frame.arrays["forces"] = frame.calc.results["forces"]
    order = np.argsort(frame.arrays["id"]) if "id" in frame.arrays else slice(None)
    frame.arrays = {name: values[order] for name, values in frame.arrays.items()}
    return frame


def _vectors(frame: Any) -> dict[str, np.ndarray]:
    """Return the vectors that the atoms carry. A lone kind of force is called "forces"."""
    own = {name: v for name, v in frame.arrays.items() if v.shape[1:] == (3,)}
    own = {name: v for name, v in own.items() if name not in ("positions", "momenta")}
    forces = [name for name in own if "force" in name.casefold()]
    return own | {"forces": own.pop(forces[0])} if len(forces) == 1 else own


def _cell(frame: Any) -> np.ndarray | None:
    if not frame.pbc.any():
        return None
    cell = frame.cell.complete().array
    lengths = np.linalg.norm(cell, axis=1, keepdims=True)
    far = _OPEN * max(np.ptp(frame.positions, axis=0).max(), lengths.max())
    return np.where(frame.pbc[:, None], cell, far * cell / lengths)


def _displacements(positions: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Subtract the first frame, and undo each jump across the cell."""
    u = positions - positions[0]
    if cell is not None:
        jumps = np.round(np.diff(positions, axis=0) @ np.linalg.inv(cell))
        u[1:] -= np.cumsum(jumps, axis=0) @ cell
    return u


def _check_reference(first: Any, u: np.ndarray, forces: np.ndarray | None) -> None:
    from scipy.spatial import cKDTree

    remedy = "Pass a file of the same format with the relaxed structure before this one."
    if len(u) == 1:
        raise ValueError(f"it has one frame, and u is the displacement from the first. {remedy}")
    if forces is not None and forces[0].std() > _AT_REST * forces[1:].std():
        warn(f"The first frame is the reference for u, but its forces are not zero. {remedy}")
    distance = np.median(cKDTree(first.positions).query(first.positions, k=2)[0][:, 1])
    steps, size = abs(np.diff(u, axis=0)), np.ptp(first.positions, axis=0)
    across = (steps > _ACROSS * np.maximum(size, distance)).any()
    if across and not first.pbc.any() and np.median(steps) < _FAR * distance:
        warn(
            "Some atoms jump across the whole body, but the file has no periodic cell. Save it "
            "with its cell: in LAMMPS, use dump custom or dump atom."
        )
    elif u.std(axis=1).max() > _FAR * distance:
        warn(
            "The atoms move as far as they are apart, so they are no solid or change their order. "
            "Dump their ids too, and leave out frames that have melted."
        )
