"""xarray Datasets, and the files that xarray reads for us: netCDF 3 and 4, and Exodus."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchnlk.io.extras import require
from torchnlk.io.formats.cell_volumes import node_shares
from torchnlk.io.formats.on_disk import decoded, following_chunks
from torchnlk.io.names import plays
from torchnlk.io.options import SCALARS, SPACE
from torchnlk.io.variable import TEXT, Index, Variable, decoding, flatten

_INTEGER_FILLS = {"int16": -32767, "int32": -2147483647, "uint16": 65535, "uint32": 4294967295}
_ELEMENTS = {
    "BAR|BEAM|TRUSS|EDGE": "line",
    "TRI": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "HEX": "hexahedron",
    "WEDGE": "wedge",
    "PYR": "pyramid",
}


def netcdf_variables(path: Path, *, classic: bool) -> list[Variable]:
    """List the variables of every group. They stay on disk."""
    xarray = require("xarray", "netcdf")
    if not classic:
        with (
            warnings.catch_warnings()
        ):  # NumPy silences this one, but a caller may have undone that
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            require("netCDF4", "netcdf")
    # xarray knows no default fills and few units of time, so `decoded` applies the attributes.
    raw: dict[str, Any] = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta"), False
    )
    # SciPy notices a truncated classic file, which the C library pads with zeros.
    raw["engine"] = "scipy" if classic else "netcdf4"
    reopen = partial(xarray.open_dataset, path.resolve(), **raw)
    with decoding("netCDF"):
        groups = {"/": reopen()} if classic else xarray.open_groups(path.resolve(), **raw)
    try:
        return [
            replace(variable, name=f"{group}/{variable.name}".lstrip("/"))
            for group, dataset in groups.items()
            for variable in dataset_variables(
                dataset, reopen if group == "/" else partial(reopen, group=group)
            )
        ]
    finally:
        for dataset in groups.values():
            dataset.close()


def dataset_variables(dataset: Any, reopen: Callable[[], Any] | None = None) -> list[Variable]:
    """List the variables and numeric attributes of a Dataset. For a file, `reopen` opens it."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u", promote_attrs=True)
    variables = [_variable(dataset, name, reopen) for name in dataset.variables]
    if "num_nodes" in dataset.dims and "name_nod_var" in dataset:
        return list(_exodus(dataset, {variable.name: variable for variable in variables}))
    numbers = {key: v for key, v in dataset.attrs.items() if np.asarray(v).dtype.kind in "iuf"}
    for name, array in dataset.variables.items():
        own = (
            key for key in array.attrs if key in SCALARS and not isinstance(array.attrs[key], str)
        )
        numbers |= {f"{name}/{key}": array.attrs[key] for key in own}
    return [*variables, *flatten("", numbers)]


def _variable(dataset: Any, name: Any, reopen: Callable[[], Any] | None) -> Variable:
    array, on_disk = dataset.variables[name], reopen is not None
    attributes = dict(array.attrs)
    if on_disk and array.dtype.name in _INTEGER_FILLS:
        attributes.setdefault("_FillValue", _INTEGER_FILLS[array.dtype.name])
    if {"scale_factor", "add_offset"} & array.encoding.keys():  # the range is of packed values
        attributes = {
            key: value for key, value in attributes.items() if not key.startswith("valid")
        }

    def load(index: Index) -> np.ndarray:
        # Opening the file for each block leaves no handle to lock it or to close.
        with decoding("netCDF"), reopen() if reopen else nullcontext(dataset) as own:
            return np.array(own.variables[name][index].to_numpy())

    stored_as = f"{array.dtype} {attributes.get('dtype')} {attributes.get('units')}"
    is_time = re.search("datetime|timedelta| since ", stored_as) is not None
    axis = str(attributes.get("axis", "t" * is_time)).lower()
    unknown = axis in (*SPACE, "t") and array.ndim == 1 and not plays(axis, str(name))
    variable = Variable(
        f"{axis} ({name})" if unknown else str(name),
        array.shape,
        load,
        TEXT * (array.dtype.kind in "OSU"),
        dims=tuple(map(str, array.dims)),
        chunks=tuple(array.encoding.get("chunksizes") or ()) if on_disk else None,
    )
    if len(variable.chunks or ()) != array.ndim:
        variable = replace(variable, chunks=() if on_disk else None)
    return decoded(following_chunks(variable), attributes)


def _exodus(dataset: Any, variables: dict[str, Variable]) -> Iterator[Variable]:
    """Yield the nodes, the times and the nodal variables of an Exodus II file by their names."""
    nodes = dataset.sizes["num_nodes"]
    if "coord" in variables:
        points = list(variables["coord"].read())
    else:
        points = [variables[f"coord{a}"].read() for a in SPACE if f"coord{a}" in variables]
    for letter, values in zip(SPACE, points, strict=False):
        yield Variable(letter, (nodes,), values.__getitem__, dims=("node",))
    if "time_whole" in variables:
        yield replace(variables["time_whole"], name="time", dims=("time",))
    for number, name in enumerate(_names(dataset, "name_nod_var")):
        own = variables.get(f"vals_nod_var{number + 1}") or _plane(
            variables["vals_nod_var"], number
        )
        yield replace(own, name=name, dims=("time", "node"))

    cells = []
    for name, array in dataset.variables.items():
        element = str(array.attrs.get("elem_type", "")).upper()
        kind = next((kind for start, kind in _ELEMENTS.items() if re.match(start, element)), None)
        if kind and re.fullmatch(r"connect\d+", name):
            cells.append((kind, variables[name].stored().astype(np.intp) - 1))
    yield from node_shares(np.column_stack(points), cells)
    # Peridigm gives each node a sphere, and keeps the node's volume as a value of that element.
    for number, name in enumerate(_names(dataset, "name_elem_var"), start=1):
        if name.casefold() == "volume" and not cells:
            volumes = np.zeros(nodes)
            for block in range(1, dataset.sizes.get("num_el_blk", 0) + 1):
                own_nodes = variables[f"connect{block}"].stored().ravel().astype(np.intp) - 1
                volumes[own_nodes] = variables[f"vals_elem_var{number}eb{block}"].read()[0]
            yield Variable("volumes", (nodes,), volumes.__getitem__, dims=("node",))


def _names(dataset: Any, key: str) -> list[str]:
    rows = dataset[key].to_numpy() if key in dataset else ()
    return [
        row.tobytes().partition(b"\0")[0].decode("latin-1").strip() for row in map(np.array, rows)
    ]


def _plane(stacked: Variable, number: int) -> Variable:
    """Return one variable of (times, variables, nodes), as older files keep them."""

    def load(index: Index) -> np.ndarray:
        return stacked.load((index[0], slice(number, number + 1), index[1]))[:, 0]

    return Variable("", stacked.shape[::2], load, chunks=())
