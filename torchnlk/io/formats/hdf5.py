"""HDF5 files, plain or in the dialects of MATLAB v7.3 and Octave. Arrays stay on disk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchnlk.io.variable import Index, Variable, decoding, flatten, in_memory, unreadable

_MAX_CELLS = 2**20
_ELSEWHERE = "points to another file, which is not followed. Pass that file, or copy the data in."


def hdf5_variables(path: Path, *, matlab: bool) -> list[Variable]:
    """List the datasets and numeric attributes, with the shapes that their author saw."""
    with decoding("HDF5"), h5py.File(path, "r") as file:
        return list(_walk("", file, matlab, ()))


def _walk(name: str, node: Any, reverse: bool, parents: tuple[Any, ...]) -> Iterator[Variable]:
    """Yield what lies under `node`. MATLAB and Octave store axes in `reverse`."""
    if node in parents:
        return
    parents = (*parents, node)
    if "OCTAVE_NEW_FORMAT" in node.attrs and _holds(node, "value"):
        yield from _walk(name, node["value"], True, parents)
    elif "MATLAB_sparse" in node.attrs:
        yield unreadable(name, "is sparse. Save full(...) of it.")
    elif isinstance(node, h5py.Group):
        for key in node:
            link, child = node.get(key, getlink=True), f"{name}/{key}".lstrip("/")
            if isinstance(link, h5py.ExternalLink):
                yield unreadable(child, _ELSEWHERE)
            elif isinstance(link, h5py.SoftLink):
                yield unreadable(child, f"is a link to {link.path}. Use that name.")
            elif not key.startswith("#"):  # MATLAB's store for the contents of cells
                yield from _walk(child, node[key], reverse, parents)
    elif isinstance(node, h5py.Dataset):
        yield from _dataset(name, node, reverse, parents)
    if not reverse:
        for key in node.attrs:
            if node.attrs.get_id(key).dtype.kind in "iuf" and not key.startswith(("OCTAVE", "_")):
                yield from flatten(f"{name}/{key}".lstrip("/"), node.attrs[key])


def _dataset(name: str, node: Any, reverse: bool, parents: tuple[Any, ...]) -> Iterator[Variable]:
    fields = node.dtype.names or ()
    if node.is_virtual or node.external:
        yield unreadable(name, _ELSEWHERE)
    elif not node.size or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs):
        yield in_memory(name, np.empty(0))
    elif node.id.get_storage_size() == 0:
        size = f"{node.size:,} values, about {node.nbytes / 1e9:,.1f} GB"
        yield unreadable(name, f"is declared ({size}) but was never written. Save it again.")
    elif node.attrs.get("MATLAB_class") == b"char":
        yield unreadable(name, "is text. Save it as a numeric array.")
    elif {"scale_factor", "add_offset"} & set(node.attrs):
        yield unreadable(name, "is packed with a scale and an offset. Save the plain values.")
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= _MAX_CELLS:
        for number, reference in enumerate(node[...].flat):
            yield from _walk(f"{name}/{number}", node.file[reference], reverse, parents)
    elif fields == ("base", "limit", "increment"):
        yield _octave_range(name, *node[()].item())
    elif fields and fields != ("real", "imag"):
        yield from (_lazy(f"{name}/{field}", node, reverse, field) for field in fields)
    else:
        yield _lazy(name, node, reverse)


def _lazy(name: str, node: Any, reverse: bool, field: str | None = None) -> Variable:
    filename, address, fill = node.file.filename, node.ref, node.attrs.get("_FillValue")

    def load(index: Index) -> np.ndarray:
        # Opening the file for each block leaves no handle to lock it or to close.
        with decoding("HDF5"), h5py.File(filename, "r") as file:
            dataset = file[address].fields(field) if field else file[address]
            values = np.transpose(dataset[index[::-1]]) if reverse else dataset[index]
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        # netCDF marks missing values with a number of the author's choice.
        return values if fill is None else np.where(values == fill, np.nan, values)

    return Variable(name, node.shape[::-1] if reverse else node.shape, load)


def _octave_range(name: str, base: float, limit: float, step: float) -> Variable:
    """Octave saves a:h:b as its three numbers."""
    count = max(0, int((limit - base) / step * (1 + 1e-14)) + 1) if step else 0
    return Variable(name, (count,), lambda index: base + step * np.arange(count)[index])


def _holds(node: Any, key: str) -> bool:
    return isinstance(node, h5py.Group) and isinstance(node.get(key, getlink=True), h5py.HardLink)
