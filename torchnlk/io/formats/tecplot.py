"""Tecplot's text format, which PIV programs write too."""

import math
import re

import numpy as np

from torchnlk.io.formats.headings import table_variables
from torchnlk.io.options import Options
from torchnlk.io.variable import Variable, decoding

SIGN = re.compile(r"\A(\s*#.*\n)*\s*((TITLE|FILETYPE)\s*=.*?\s*)*\bVARIABLES\s*=", re.I)
_QUOTED = r'"[^"]*"'
_DATA = re.compile(r"^[ \t]*[-+.\d]", re.M)


def tecplot_variables(text: str, options: Options) -> list[Variable]:
    """Read the zones, in point or block order, as one table. Their times become a column."""
    text = re.sub(r"(?m)^\s*#.*", "", text)
    listed = re.split(r"(?i)\bVARIABLES\s*=", text, maxsplit=1)[1]
    listed = re.split(r'(?im)(?<![\w"])(?:ZONE|DATASETAUXDATA)\b|^\s*[-+.\d]', listed, maxsplit=1)[
        0
    ]
    names = [name.strip('"') for name in re.findall(rf'{_QUOTED}|[^\s,"]+', listed)]
    head, *zones = re.split(r"(?i)\bZONE\b", re.sub(_QUOTED, "", text))
    tables, times = [], []
    for zone in zones or [head]:
        start = match.start() if (match := _DATA.search(zone)) else len(zone)
        keys = dict(re.findall(r"(\w+)\s*=\s*([^\s,]*)", zone[:start].upper()))
        with decoding("Tecplot", "Unless it is truncated, save it with all data on the nodes."):
            if "CELLCENTERED" in zone[:start].upper() or keys.keys() & {"VARSHARELIST", "D"}:
                raise ValueError("some variables lie on cells, or are shared between zones")
            words = zone[start:].replace(",", " ").lower().replace("d", "e").split()
            sizes = [keys[key] for key in ("I", "J", "K", "N", "NODES") if key in keys]
            count = len(names) * math.prod(map(int, sizes)) if sizes else len(words)
            values = np.array(words[:count], float).reshape(count)  # any cells come after them
            # Tecplot's default is blocks, but many writers leave the word out of rows of points.
            row = zone[start:].partition("\n")[0].replace(",", " ").split()
            packing = keys.get("DATAPACKING") or keys.get("F") or "POINT" * (len(row) == len(names))
            tables.append(values.reshape(len(names), -1, order="F" if "POINT" in packing else "C"))
            times.append(np.full(count // len(names), float(keys.get("SOLUTIONTIME", "nan"))))
    columns, time = list(np.hstack(tables)), np.concatenate(times)
    if np.isfinite(time).all():
        names, columns = [*names, "solution time"], [*columns, time]
    return table_variables("", names, columns, {}, lambda row: f"point {row + 1}", options)
