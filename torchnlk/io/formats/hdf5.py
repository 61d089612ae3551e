"""HDF5 files, plain or in the dialects of MATLAB v7.3 and Octave. Arrays stay on disk."""

import math
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchnlk.io.formats.cf_conventions import CONVENTIONS, as_text, decoded, numeric_attributes
from torchnlk.io.formats.pandas_hdf5 import stored_frame_variables
from torchnlk.io.options import Options
from torchnlk.io.variable import TEXT, Index, Variable, decoding, in_memory, unreadable

_MAX_CELLS = 2**20
_ELSEWHERE = "points to another file, which is not followed. Pass that file, or copy the data in."
_SPARSE = "is sparse. Save full(...) of it."
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def is_netcdf(path: Path) -> bool:
    """Tell whether an HDF5 file was written as netCDF-4."""
    with decoding("HDF5"), h5py.File(path, "r") as file:
        own = (file[key] for key in file if _holds(file, key))
        return "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in node.attrs for node in own)


def hdf5_variables(path: Path, options: Options, *, matlab: bool) -> list[Variable]:
    """List the datasets and numeric attributes, with the shapes that their author saw."""
    with decoding("HDF5"), h5py.File(path, "r") as file:
        is_vtk = _holds(file, "VTKHDF")
        found = [] if is_vtk else list(_walk("", file, matlab, ()))
    if is_vtk:
        raise ValueError(
            "this is VTKHDF, which is not read. In ParaView, save an image as a legacy .vtk, and "
            "a mesh as a .vtu."
        )
    variables = [item for item in found if isinstance(item, Variable)]
    for name in (item for item in found if isinstance(item, str)):
        with h5py.File(path, "r") as file:
            for node in file[name].values():
                if isinstance(node, h5py.Dataset) and (fault := _missing_filter(node)):
                    raise ValueError(f"the table {name} {fault}")
            variables += stored_frame_variables(name, file[name], options)
    return variables


def _walk(
    name: str, node: Any, reverse: bool, parents: tuple[Any, ...]
) -> Iterator[Variable | str]:
    """Yield what lies under `node`, and DataFrames by name. MATLAB has its axes in `reverse`."""
    if node in parents or as_text(node.attrs.get("NAME")).startswith(_BARE_DIMENSION):
        return
    parents = (*parents, node)
    if "OCTAVE_NEW_FORMAT" in node.attrs and _holds(node, "value"):
        kind = bytes(node["type"][()]) if _holds(node, "type") else b""
        if b"string" in kind or b"sparse" in kind:
            yield unreadable(name, TEXT if b"string" in kind else _SPARSE)
        else:
            yield from _walk(name, node["value"], True, parents)
    elif "MATLAB_sparse" in node.attrs:
        yield unreadable(name, _SPARSE)
    elif "pandas_type" in node.attrs and node.attrs["pandas_type"] in (b"frame", b"frame_table"):
        yield name
        return
    elif isinstance(node, h5py.Group):
        for key in node:
            child = _join(name, key)
            if not _holds(node, key):
                is_soft = node.id.links.get_info(_bytes(key)).type == h5py.h5l.TYPE_SOFT
                yield unreadable(
                    child, "is a link. Use its target's name." if is_soft else _ELSEWHERE
                )
            elif not _bytes(key).startswith(b"#"):  # MATLAB's store for the contents of cells
                yield from _walk(child, node[key], reverse, parents)
    elif isinstance(node, h5py.Dataset):
        yield from _dataset(name, node, reverse, parents)
    if not reverse:
        numeric = (key for key in node.attrs if node.attrs.get_id(key).dtype.kind in "iuf")
        yield from numeric_attributes(name, {_join("", key): node.attrs[key] for key in numeric})


def _dataset(
    name: str, node: Any, reverse: bool, parents: tuple[Any, ...]
) -> Iterator[Variable | str]:
    fields = node.dtype.names or ()
    if node.is_virtual or node.external:
        yield unreadable(name, _ELSEWHERE)
    elif not node.size or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs):
        yield in_memory(name, np.empty(0))
    elif fault := _unwritten(node) or _missing_filter(node):
        yield unreadable(name, fault)
    elif node.attrs.get("MATLAB_class") in (b"char", b"string"):
        yield unreadable(name, TEXT)
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= _MAX_CELLS:
        for number, reference in enumerate(node[...].flat):
            yield from _walk(f"{name}/{number}", node.file[reference], reverse, parents)
    elif fields[:3] == ("base", "limit", "increment"):
        yield _octave_range(name, node)
    elif fields and fields != ("real", "imag"):
        yield from (_lazy(f"{name}/{field}", node, reverse, field) for field in fields)
    else:
        yield _lazy(name, node, reverse)


def _unwritten(node: Any) -> str:
    """Say so if parts of a dataset have no storage, which HDF5 would read as zeros."""
    if node.id.get_storage_size() == 0:
        size = f"{node.size:,} values, about {node.nbytes / 1e9:,.1f} GB"
        return f"is declared ({size}) but was never written. Save it again."
    if node.chunks and node.dtype.kind in "iuf" and node.fillvalue == 0:
        chunks = math.prod(-(-n // chunk) for n, chunk in zip(node.shape, node.chunks, strict=True))
        if (written := node.id.get_num_chunks()) < chunks:
            return f"was only partly written ({written:,} of {chunks:,} chunks). Save it again."
    return ""


def _missing_filter(node: Any) -> str:
    properties = node.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code) and find_spec("hdf5plugin"):
            import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            return f"is compressed with {name.decode()}. Install hdf5plugin, or save it with zlib."
    return ""


def _lazy(name: str, node: Any, reverse: bool, field: str | None = None) -> Variable:
    filename, address = node.file.filename, node.ref

    def load(index: Index) -> np.ndarray:
        # Opening the file for each block leaves no handle to lock it or to close.
        with decoding("HDF5"), h5py.File(filename, "r") as file:
            dataset = file[address].fields(field) if field else file[address]
            return np.transpose(dataset[index[::-1]]) if reverse else np.asarray(dataset[index])

    attributes = {key: node.attrs[key] for key in CONVENTIONS if key in node.attrs}
    if node.dtype.kind in "iuf" and node.fillvalue != 0:
        attributes.setdefault("_FillValue", node.fillvalue)
    order = slice(None, None, -1 if reverse else 1)
    fault = TEXT * (node.dtype.kind in "OS")
    chunks, dims = (node.chunks or ())[order], _dims(node)[order]
    variable = Variable(name, node.shape[order], load, fault, dims=dims, chunks=chunks)
    return decoded(variable, attributes)


def _dims(node: Any) -> tuple[str, ...]:
    """Name the axes by their labels, or by the scales that are attached to them."""
    if node.is_scale and node.ndim == 1:
        return (node.name.rpartition("/")[2],)
    if not {"DIMENSION_LABELS", "DIMENSION_LIST"} & set(node.attrs):
        return ()
    return tuple(
        dim.label or (dim[0].name.rpartition("/")[2] if len(dim) else "") for dim in node.dims
    )


def _octave_range(name: str, node: Any) -> Variable:
    """Octave saves a:h:b as its three numbers, with its length beside them."""
    base, limit, step = node[()].item()[:3]
    # Without the length, the limit may fall short of the last point by its own round-off.
    slack = 3 * np.spacing(max(abs(base), abs(limit))) / abs(step or 1)
    count = max(0, math.floor((limit - base) / step + slack) + 1) if step else 0
    count = int(node.attrs.get("OCTAVE_RANGE_NELEM", count))
    return Variable(name, (count,), lambda index: base + step * np.array(range(count)[index[0]]))


def _holds(node: Any, key: str | bytes) -> bool:
    """Tell whether a group has this member itself, and not a link to it."""
    if not isinstance(node, h5py.Group) or not node.id.links.exists(_bytes(key)):
        return False
    return node.id.links.get_info(_bytes(key)).type == h5py.h5l.TYPE_HARD


def _bytes(key: str | bytes) -> bytes:
    return key if isinstance(key, bytes) else key.encode("utf-8", "surrogateescape")


def _join(name: str, key: str | bytes) -> str:
    """Extend a path. h5py gives a name as bytes if it is not UTF-8."""
    return f"{name}/{key.decode('latin-1') if isinstance(key, bytes) else key}".lstrip("/")
