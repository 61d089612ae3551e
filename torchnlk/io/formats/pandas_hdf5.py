"""DataFrames that pandas stored in HDF5. h5py reads them, since pandas would unpickle."""

import pickletools
from dataclasses import replace
from typing import Any

import numpy as np

from torchnlk.io.formats.cf_conventions import as_text
from torchnlk.io.formats.dataframes import column_variables
from torchnlk.io.options import Options
from torchnlk.io.variable import Variable, refuse_large, unreadable

_OBJECTS = 'is pickled, and is never loaded. Save the table with format="table", or as Parquet.'


def stored_frame_variables(name: str, group: Any, options: Options) -> list[Variable]:
    """List the columns of a frame in the "fixed" or the "table" format."""
    refuse_large(name, sum(getattr(node, "nbytes", 0) for node in group.values()) // 8)
    columns = _table_columns(group["table"]) if "table" in group else _fixed_columns(group)
    plain = {heading: values for heading, values in columns.items() if values is not None}
    variables = column_variables(name, list(plain), list(plain.values()), options)
    variables += [unreadable(heading, _OBJECTS) for heading in columns if heading not in plain]
    return [replace(variable, name=f"{name}/{variable.name}") for variable in variables]


def _fixed_columns(group: Any) -> dict[str, np.ndarray | None]:
    columns: dict[str, np.ndarray | None] = {}
    for key in (key for key in group if key == "axis1" or key.startswith("axis1_level")):
        index = group[key]
        levels = _typed(index[...], index.attrs.get("kind", b""))
        label = key.replace("level", "label")
        if (heading := as_text(index.attrs.get("name", b"N."))) != "N.":  # a pickled None
            columns[heading] = levels if key == "axis1" else levels[group[label][...]]
    for number in range(group.attrs["nblocks"]):
        block, items = (group[f"block{number}_{part}"] for part in ("values", "items"))
        names = [as_text(item) for item in items[...]]
        if block.dtype.kind == "O":
            columns |= dict.fromkeys(names)
        else:
            values = _typed(block[...], block.attrs.get("value_type", b""))
            columns |= zip(names, values.reshape(len(values), -1).T, strict=True)
    return columns


def _table_columns(table: Any) -> dict[str, np.ndarray | None]:
    rows = table[...]
    columns: dict[str, np.ndarray | None] = {}
    for field in rows.dtype.names[1:]:
        values = _typed(rows[field], table.attrs.get(f"{field}_dtype", b"")).reshape(len(rows), -1)
        columns |= zip(_literals(table.attrs[f"{field}_kind"]), values.T, strict=True)
    # The index has a field of its own, and its name lies among the pickled notes on the frame.
    notes = _literals(table.parent.attrs.get("info", b"N."))
    if "index_name" in notes[:-1]:
        index = _typed(rows["index"], table.attrs.get("index_kind", b""))
        columns = {notes[notes.index("index_name") + 1]: index, **columns}
    return columns


def _literals(pickled: bytes) -> list[str]:
    """Return the strings and numbers that a pickle spells out, without running it."""
    kinds = ("UNICODE", "STRING", "INT", "FLOAT")
    found = pickletools.genops(bytes(pickled))
    return [str(value) for code, value, _ in found if any(kind in code.name for kind in kinds)]


def _typed(values: np.ndarray, kind: Any) -> np.ndarray:
    """Restore text, and the times that are stored as integers."""
    if (kind := as_text(kind)).startswith(("datetime64", "timedelta64")):
        return values.view(kind.split(",")[0].rstrip("]") + "]" if "[" in kind else f"{kind}[ns]")
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
