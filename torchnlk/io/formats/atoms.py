"""Frames of atoms: LAMMPS dumps, XYZ, and whatever else ASE recognizes."""

import io
import re
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchnlk.io.options import SPACE
from torchnlk.io.variable import decoding, require

_SIGNS = {
    "dump": r"ITEM: ",
    "extxyz": r"\s*\d+\s*\n(.*(?i:Properties=|Lattice=|step:)|.*\n\s*[A-Z]\w*(\s+[-.\d]\S*){3})",
    "lammps-data": r"(?s).{,2000}\d\s+xlo xhi",
}
_USUAL = re.compile(r"(POS|CONT|OUT|XDAT)CAR|vasprun|\.(traj|vasp|cif)$")  # worth the advice on ASE


class Frame(NamedTuple):
    """One configuration."""

    arrays: dict[str, np.ndarray]  # "positions", and any of "id", "species", "masses", "forces" ...
    cell: np.ndarray | None  # with a row of zeros for each axis that is not periodic
    stamps: dict[str, float]  # any of "time" and "timestep"

    def take(self, order: Any) -> "Frame":
        """Return the frame with its atoms in another order."""
        return self._replace(arrays={name: values[order] for name, values in self.arrays.items()})


def atoms_format(path: Path, start: str) -> str | None:
    """Return the format of a file of atoms that begins with the text `start`, or None."""
    if own := next((kind for kind, sign in _SIGNS.items() if re.match(sign, start)), None):
        return own
    is_table = {".csv", ".tsv", ".txt", ".dat"} & set(map(str.lower, path.suffixes))
    if is_table or not (find_spec("ase") or _USUAL.search(path.name)):
        return None
    formats = require("ase.io.formats", "atoms")
    try:
        known = formats.ioformats[formats.filetype(str(path.resolve()))]
    except (formats.UnknownFileTypeError, KeyError):
        return None
    # ASE also guesses from suffixes that any program uses, and from a first line that is a number.
    guessed = path.suffix.lower() in (".out", ".log", ".json", ".data", ".res", ".ascii")
    sure = not guessed or known.match_magic(start.encode())
    return known.name if known.can_read and sure and "xyz" not in known.name else None


def read_frames(path: Path, kind: str, blocks: Iterable[str]) -> list[Frame]:
    """Read a file, whose text is `blocks`. Atoms that have ids come in their order."""
    ase = require("ase.io", "atoms")
    if kind == "dump":
        text = "".join(blocks)
        times = re.findall(r"ITEM: TIME\n\s*(\S+)", text)
        frames = [_dumped(ase, frame) for frame in text.split("ITEM: TIMESTEP")[1:] or [""]]
        for frame, time in zip(frames, times, strict=False):
            frame.stamps["time"] = float(time)
    else:
        source = io.StringIO("".join(blocks)) if kind == "extxyz" else path
        how = {"properties_parser": _comment} if kind == "extxyz" else {}
        with decoding(kind, "If it is truncated, copy it again. Else save it as extended XYZ."):
            first, *others = ase.read(source, ":", kind, do_not_split_by_at_sign=True, **how)
        frames = [_converted(atoms) for atoms in (first, *others)]
    return [f.take(np.argsort(f.arrays["id"])) if "id" in f.arrays else f for f in frames]


def _comment(line: str) -> dict[str, Any]:
    """Parse the second line of an XYZ frame. ASE must not see species, which may be no elements."""
    info = require("ase.io.extxyz", "atoms").key_val_str_to_dict(line.replace("step: ", "step="))
    columns = info.get("Properties", "species:S:1:pos:R:3")
    return info | {"Properties": re.sub(r"\bspecies:S", "element:S", columns)}


def _converted(atoms: Any) -> Frame:
    own = {name.casefold(): values for name, values in atoms.arrays.items()}
    if atoms.calc is not None and "forces" in atoms.calc.results:
        own["forces"] = atoms.calc.results["forces"]  # before any constraint
    arrays = {n: v for n, v in own.items() if v.shape[1:] == (3,) and n != "momenta"}
    if len(forces := [name for name in arrays if "force" in name]) == 1:
        arrays["forces"] = arrays.pop(forces[0])
    if atoms.numbers.all():
        own.setdefault("element", np.array(atoms.symbols))
    info = {key.casefold(): value for key, value in atoms.info.items()}
    stamps: dict[str, Any] = {
        "time": info.get("time"),
        "timestep": info.get("timestep", info.get("step")),
    }
    stamps = {key: value for key, value in stamps.items() if np.asarray(value).dtype.kind in "iuf"}
    cell = atoms.cell.array * atoms.pbc[:, None] if atoms.cell.any() else None
    return Frame(arrays | _labels(own), cell, stamps)


def _dumped(ase: Any, frame: str) -> Frame:
    """Read one frame of a dump. ASE reads only the box, since it needs elements and three axes."""
    start, _, rest = frame.partition("ITEM: ATOMS")
    header, *rows = rest.partition("ITEM:")[0].strip().split("\n")
    with decoding("LAMMPS dump"):
        if len(rows) != int(re.findall(r"NUMBER OF ATOMS\s+(\d+)", start)[0]):
            raise EOFError("a frame lacks some of its atoms")
        columns = dict(zip(header.split(), zip(*map(str.split, rows), strict=True), strict=True))
        text = re.sub(r"(?<=OF ATOMS)\s+\d+", "\n1", start) + "ITEM: ATOMS type x y z\n1 0 0 0\n"
        box = ase.read(io.StringIO(f"ITEM: TIMESTEP{text}"), 0, "lammps-dump-text", units="metal")
        scaled = "s" * columns.keys().isdisjoint(("x", "xu"))
        places = [columns.get(a + scaled) or columns.get(f"{a}{scaled}u") for a in SPACE]
        pulls = [columns.get(f"f{a}") for a in SPACE]
        positions, forces = (
            np.array([own or [0] * len(rows) for own in axes], float).T for axes in (places, pulls)
        )
        arrays, stamps = _labels(columns), {"timestep": float(start.split()[0])}
    lacking = [pull is None for pull in pulls] & (np.ptp(positions, axis=0) > 0)
    if not places[0] or (any(pulls) and lacking.any()):
        raise ValueError(
            f"the dump has the columns {header}. Dump id x y z, and for pairs also fx fy fz."
        )
    if scaled:  # these start at the box's corner, which moves if the box shrinks to fit
        positions = positions @ box.cell + box.get_celldisp().ravel() * list(map(bool, places))
    arrays |= {"positions": positions, "forces": forces} if any(pulls) else {"positions": positions}
    return Frame(arrays, box.cell.array * box.pbc[:, None], stamps)


def _labels(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return what there is of ids, masses, species, and the atomic numbers of true elements."""
    numbers = require("ase.data", "atoms").atomic_numbers
    names = {"id": "id", "mass": "masses", "masses": "masses"}
    arrays = {names[name]: np.array(columns[name], float) for name in names if name in columns}
    for name in (name for name in ("element", "type") if name in columns):
        labels, index = np.unique(np.array(columns[name], str), return_inverse=True)
        known = [int(own) if own.isdigit() else numbers.get(own.capitalize()) for own in labels]
        arrays["species"] = (labels if None in known else np.array(known))[index]
        if all(known) and not labels[0].isdigit():
            arrays["numbers"] = arrays["species"]
    return arrays
