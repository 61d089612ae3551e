"""pandas DataFrames, and the files that pandas reads for us: Parquet and xlsx."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchnlk.io.formats.headings import heading, table_variables
from torchnlk.io.formats.table import text_variables
from torchnlk.io.formats.text import refuse_long
from torchnlk.io.options import Options
from torchnlk.io.variable import Variable, decoding, refuse_large, require


def dataframe_variables(frame: Any, stem: str, options: Options) -> list[Variable]:
    """List the columns, among them the levels of the index that have a name."""
    named = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(named) if named else frame
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "iufb" and not isinstance(column.dtype, np.dtype):
            column = column.astype(float)  # pandas' own missing value becomes NaN
        elif getattr(column.dtype, "tz", None):
            column = column.dt.tz_convert(None)
        elif column.to_numpy().dtype.kind == "O":
            column = column.astype(str).where(column.notna(), "")
        columns.append(column.to_numpy())
    labels = (own if isinstance(own, tuple) else (own,) for own in frame.columns)
    headings = [heading(own, frame.columns.names) for own in labels]
    return column_variables(stem, headings, columns, options)


def column_variables(
    stem: str, headings: list[str], columns: list[np.ndarray], options: Options
) -> list[Variable]:
    """List the columns of a table whose values have their types already."""
    text = (number for number, column in enumerate(columns) if column.dtype.kind in "OSU")
    faults = dict.fromkeys(text, "holds no plain numbers. Convert it with pandas.to_numeric.")
    if not columns:
        raise ValueError("the table has no columns. Pass one with columns x, u and f.")
    return table_variables(stem, headings, columns, faults, "row {}".format, options)


def parquet_variables(path: Path, options: Options) -> list[Variable]:
    """Read a Parquet table, with the index that pandas gave it."""
    from pyarrow import parquet

    pandas = require("pandas", "tables")
    with decoding("Parquet"):
        sizes = parquet.read_metadata(path)
    refuse_large("the table", sizes.num_rows * sizes.num_columns)
    with decoding("Parquet"), path.open("rb") as file:
        frame = pandas.read_parquet(file)
    return dataframe_variables(frame, path.stem, options)


def workbook_variables(path: Path, unpacked: int, options: Options) -> list[Variable]:
    """Read each sheet as a text table would be, with its titles and units."""
    refuse_long(unpacked)
    pandas = require("pandas", "tables")
    require("openpyxl", "tables")
    with decoding("xlsx"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles
        sheets = pandas.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    tables, errors = {}, []
    for name, sheet in sheets.items():
        text = sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
        try:
            tables[name] = text_variables([text], name if len(sheets) > 1 else path.stem, options)
        except ValueError as error:
            errors.append(ValueError(f"in the sheet {name}, {error}"))
    serious = [error for error in errors if "no rows of numbers" not in str(error)]
    if not tables:
        raise (serious or errors)[0]
    note = "; ".join(f"skipped, since {error}" for error in serious)
    return [
        replace(v, name=f"{name}/{v.name}" if len(tables) > 1 < len(own) else v.name, note=note)
        for name, own in tables.items()
        for v in own
    ]
