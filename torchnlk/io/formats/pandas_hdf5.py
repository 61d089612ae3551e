"""DataFrames that pandas stored in HDF5. h5py reads them, since pandas would unpickle."""

import pickletools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchnlk.io.formats.cf_conventions import as_text
from torchnlk.io.formats.dataframes import column_variables
from torchnlk.io.formats.headings import heading
from torchnlk.io.options import Options
from torchnlk.io.variable import Variable, decoding, refuse_large, unreadable

_OBJECTS = 'is pickled, and is never loaded. Save the table with format="table", or as Parquet.'


def stored_frame_variables(name: str, group: Any, options: Options) -> list[Variable]:
    """List the columns of a frame in the "fixed" or the "table" format."""
    refuse_large(name, sum(getattr(node, "nbytes", 0) for node in group.values()) // 8)
    with decoding("pandas HDF5", "Save the table as Parquet."):
        columns = _table_columns(group["table"]) if "table" in group else _fixed_columns(group)
    plain = {heading: values for heading, values in columns.items() if values is not None}
    variables = column_variables(name, list(plain), list(plain.values()), options)
    variables += [unreadable(heading, _OBJECTS) for heading in columns if heading not in plain]
    return [replace(variable, name=f"{name}/{variable.name}") for variable in variables]


def _fixed_columns(group: Any) -> dict[str, np.ndarray | None]:
    columns: dict[str, np.ndarray | None] = {n: v for n, v in _levels(group, "axis1") if n}
    for number in range(group.attrs["nblocks"]):
        block = group[f"block{number}_values"]
        levels, labels = zip(*_levels(group, f"block{number}_items"), strict=True)
        names = [heading(own, levels) for own in zip(*labels, strict=True)]
        if block.dtype.kind == "O":
            columns |= dict.fromkeys(names)
        else:
            values = _typed(block[...], block.attrs.get("value_type", b""))
            columns |= zip(names, values.reshape(len(values), -1).T, strict=True)
    return columns


def _levels(group: Any, key: str) -> Iterator[tuple[str | None, np.ndarray]]:
    """Yield the name and the values of each level of an index."""
    for own in (own for own in group if own == key or own.startswith(f"{key}_level")):
        name = as_text(group[own].attrs.get("name", b"N."))  # a pickled None
        values = _typed(group[own][...], group[own].attrs.get("kind", b""))
        codes = group[own.replace("level", "label")][...] if own != key else slice(None)
        yield None if name == "N." else name, values[codes]


def _table_columns(table: Any) -> dict[str, np.ndarray | None]:
    # The index has a field of its own, and its name lies among the pickled notes on the frame.
    notes = _literals(table.parent.attrs.get("info", b"N."))
    if "MultiIndex" in notes:
        raise ValueError('format="table" pickles the headings of MultiIndex columns')
    rows = table[...]
    names = {field: _literals(table.attrs[f"{field}_kind"]) for field in rows.dtype.names[1:]}
    if "index_name" in notes[:-1]:
        names = {"index": [notes[notes.index("index_name") + 1]], **names}
    columns: dict[str, np.ndarray | None] = {}
    for field, own in names.items():
        values = _typed(
            rows[field], table.attrs.get(f"{field}_dtype", table.attrs[f"{field}_kind"])
        )
        if f"meta/{field}/meta/table" in table.parent:  # these are codes of categories, or -1
            [labels] = _table_columns(table.parent[f"meta/{field}/meta/table"]).values()
            assert labels is not None
            blank = "" if labels.dtype.kind == "U" else np.nan
            values = (
                np.where(values < 0, blank, labels[values])
                if (values < 0).any()
                else labels[values]
            )
        columns |= zip(own, values.reshape(len(rows), -1).T, strict=True)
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
