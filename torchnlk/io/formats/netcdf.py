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

from torchnlk.io.formats.cell_volumes import node_shares
from torchnlk.io.formats.cf_conventions import decoded, numeric_attributes
from torchnlk.io.options import SPACE, Options
from torchnlk.io.variable import TEXT, Index, Variable, decoding, in_memory, require

_Opener = Callable[[], Any] | None
# xarray knows no default fills and few units of time, so `decoded` applies the attributes.
_RAW = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)
_INTEGER_FILLS = {"int16": -32767, "int32": -2147483647, "uint16": 65535, "uint32": 4294967295}
_ELEMENTS = {
    r"BAR|BEAM|TRUSS|EDGE|SHELL\d* 2": "line",  # with the number of nodes after a blank
    r"TRI|SHELL\d* [367]": "triangle",
    r"QUAD|SHELL\d* [489]": "quad",
    "TET": "tetra",
    "HEX": "hexahedron",
    "WEDGE": "wedge",
    "PYR": "pyramid",
}


def netcdf_variables(path: Path, options: Options, *, classic: bool) -> list[Variable]:
    """List the variables of every group. They stay on disk."""
    xarray = require("xarray", "netcdf")
    if not classic:
        with warnings.catch_warnings():  # NumPy silences this, but a caller may have undone that
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            require("netCDF4", "netcdf")
    # SciPy notices a truncated classic file, which the C library pads with zeros.
    path, how = path.resolve(), {**_RAW, "engine": "scipy" if classic else "netcdf4"}
    reopen = partial(xarray.open_dataset, path, **how)
    with decoding("netCDF"):
        groups = {None: reopen()} if classic else xarray.open_groups(path, **how)
    variables = []
    for group, dataset in groups.items():
        with dataset:
            own = dataset_variables(dataset, options, partial(reopen, group=group))
        variables += [replace(v, name=f"{group or ''}/{v.name}".lstrip("/")) for v in own]
    return variables


def dataset_variables(dataset: Any, options: Options, reopen: _Opener = None) -> list[Variable]:
    """List the variables and numeric attributes of a Dataset. For a file, `reopen` opens it."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name=dataset.name or "u", promote_attrs=True)
    variables = {name: _variable(dataset, name, reopen) for name in dataset.variables}
    by_number = "vals_nod_var" in str(options.names)  # the caller names what Exodus stores
    if "num_nodes" in dataset.dims and "name_nod_var" in dataset and not by_number:
        return list(_exodus(dataset, variables))
    owners = {"": dataset, **dataset.variables}.items()
    return [
        *variables.values(),
        *(v for n, own in owners for v in numeric_attributes(n, own.attrs)),
    ]


def _variable(dataset: Any, name: Any, reopen: _Opener) -> Variable:
    array = dataset.variables[name]
    attributes = dict(array.attrs)
    if reopen and array.dtype.name in _INTEGER_FILLS:
        attributes.setdefault("_FillValue", _INTEGER_FILLS[array.dtype.name])
    if array.dtype.kind in "mM":
        attributes.setdefault("axis", "T")
    if {
        "scale_factor",
        "add_offset",
        "_Unsigned",
    } & array.encoding.keys():  # the range is of packed values
        attributes = {k: value for k, value in attributes.items() if not k.startswith("valid")}

    def load(index: Index) -> np.ndarray:
        # Opening the file for each block leaves no handle to lock it or to close.
        with decoding("netCDF"), reopen() if reopen else nullcontext(dataset) as own:
            return np.array(own.variables[name][index].to_numpy())

    stored = tuple(array.encoding.get("chunksizes") or ())
    chunks = (stored if len(stored) == array.ndim else ()) if reopen else None
    fault, dims = TEXT * (array.dtype.kind in "OSU"), tuple(map(str, array.dims))
    return decoded(
        Variable(str(name), array.shape, load, fault, dims=dims, chunks=chunks), attributes
    )


def _exodus(dataset: Any, variables: dict[str, Variable]) -> Iterator[Variable]:
    """Yield the nodes, the times and the nodal variables of an Exodus II file by their names."""
    if "coord" in variables:
        points = list(variables["coord"].read())
    else:
        points = [variables[f"coord{a}"].read() for a in SPACE if f"coord{a}" in variables]
    for letter, values in zip(SPACE, points, strict=False):
        yield in_memory(letter, values, dims=("node",))
    if "time_whole" in variables:
        yield replace(variables["time_whole"], name="time", dims=("time",))
    for number, name in enumerate(_names(dataset, "name_nod_var")):
        key = f"vals_nod_var{number + 1}"
        own = variables.get(key) or _plane(variables["vals_nod_var"], number)
        yield replace(own, name=name, dims=("time", "node"))

    # Peridigm gives each node a sphere, and keeps the node's volume as a value of that element.
    of_elements = [name.casefold() for name in _names(dataset, "name_elem_var")]
    number = of_elements.index("volume") + 1 if "volume" in of_elements else 0
    cells, volumes = [], np.zeros(dataset.sizes["num_nodes"])
    for name in (name for name in variables if re.fullmatch(r"connect\d+", name)):
        nodes = variables[name].stored().astype(np.intp) - 1
        element = f"{dataset[name].attrs.get('elem_type', '').strip().upper()} {nodes.shape[1]}"
        cells += [(kind, nodes) for start, kind in _ELEMENTS.items() if re.match(start, element)]
        sizes = variables.get(f"vals_elem_var{number}eb{name.removeprefix('connect')}")
        if sizes and nodes.shape[1] == 1:
            volumes[nodes[:, 0]] = sizes.read()[-1]
    yield from node_shares(cells)
    if volumes.any() and not cells:
        yield in_memory("volumes", volumes, dims=("node",))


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
