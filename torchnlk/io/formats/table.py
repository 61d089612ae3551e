"""A text table as one variable per column."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchnlk._limits import MAX_TEXT, refuse_above
from torchnlk.io.formats.text import Fault, decode, find_delimiter, is_number, parse_columns, split
from torchnlk.io.names import has_role, plays
from torchnlk.io.options import Options, hint
from torchnlk.io.variable import Variable, in_memory

# A spreadsheet's #N/A or #DIV/0! is a bad cell, whose row must not vanish as a comment.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#|%|!|//)+")
_NO_ROWS = "the file has no rows of numbers. Pass a table with columns x, u and f."


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def filled(self) -> int:
        """The number of cells without the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count


def table_variables(path: Path, options: Options) -> list[Variable]:
    """Read a delimited table. A headerless file with a name like u.csv is one matrix."""
    size = path.stat().st_size
    refuse_above(MAX_TEXT, size, "bytes of text", 15.0 * size, "Save the data as .npz or HDF5.")
    lines = decode(path.read_bytes())
    delimiter, rows = _rows(lines)
    typical = _first_typical(rows)
    header = _find_header(lines[: typical.line - 1], delimiter, typical, options)
    is_named = options.columns or (header and any(has_role(c, options) for c in header.cells[1:]))
    if not is_named and _start_with_names(rows, options):
        return _transposed([row for row in rows if row.numbers], options)
    rows = _body(rows, header)
    headings = options.columns or (header.cells[: header.filled] if header else ())
    columns = _columns(rows, len(headings))
    names = _names(headings, columns) if headings else []
    if not names and not re.fullmatch("[ufgvxyzt]0?", path.stem, re.I):
        raise ValueError(
            f"the table has no header that names its {len(columns)} columns. "
            f"Add one, or pass the names in order, as in {hint('columns', 'x,u,f')}."
        )
    labels = names or [f"column {number + 1}" for number in range(len(columns))]
    variables = _variables(labels, columns, lambda row: f"line {rows[row].line}", options)
    if not names:
        return [in_memory(path.stem, np.column_stack([column.read() for column in variables]))]
    if len(rows) < 2:
        raise ValueError("the table has a single row of data. Give each grid point a row.")
    return variables


def _rows(lines: Sequence[str]) -> tuple[str, list[_Row]]:
    """Return the delimiter and the rows, without comments and footer."""
    uncommented = ["" if _COMMENT.match(line) else line for line in lines]
    delimiter = find_delimiter([line for line in uncommented if line.strip()])
    # Only a quote that never closes can reach the added line.
    rows = [_Row(*row) for row in split([*uncommented, ""], delimiter)]
    if rows and rows[-1].line > len(lines):
        start = rows[-2].line + 1 if len(rows) > 1 else 1
        raise ValueError(f"a quote in or after line {start} is never closed. Close or delete it.")
    while rows and not rows[-1].numbers:
        rows.pop()
    if not rows:
        raise ValueError(_NO_ROWS)
    return delimiter, rows


def _first_typical(rows: Sequence[_Row]) -> _Row:
    """Return the first row that is as wide and as numeric as most. The header lies above it."""
    probe = (row for row in rows[:: len(rows) // 200 + 1] if row.numbers)
    kinds = Counter((len(row.cells), row.numbers) for row in (rows[-1], *probe))
    width, numbers = max(kinds, key=lambda kind: (kinds[kind], kind))
    return next(row for row in rows if len(row.cells) == width and row.numbers >= numbers)


def _find_header(lines: Sequence[str], delimiter: str, row: _Row, options: Options) -> _Row | None:
    """Among titles, comments and units, return the line that best names the cells of `row`."""
    ranked = []
    for number, line in enumerate(lines[:1000], start=1):
        comment = _COMMENT.match(line)
        text = re.sub(r"^\s*\w+\s*[:=]\s", "", line[comment.end() :]) if comment else line
        # A header given to numpy.savetxt often has another delimiter than the rows.
        for mark in (delimiter, ",", " "):
            for _, cells in split([text], mark):
                header = _Row(number, _join_units(cells) if mark == " " else cells)
                known = sum(has_role(cell, options) for cell in header.cells)
                fits = row.filled <= len(header.cells) and header.filled <= len(row.cells)
                if known > 1 or (fits and not header.numbers and (known or not comment)):
                    ranked.append(((fits and known > 1, known, mark == delimiter, number), header))
    return max(ranked)[1] if ranked else None


def _join_units(words: Sequence[str]) -> list[str]:
    """Undo the split of "x (m)" at its blank."""
    cells: list[str] = []
    for word in words:
        if cells and (word.startswith(("(", "[")) or re.search(r"[(\[][^)\]]*$", cells[-1])):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _body(rows: Sequence[_Row], header: _Row | None) -> list[_Row]:
    """Drop what precedes the data, and the copies of the header in joined files."""
    if header:
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    body = list(dropwhile(lambda row: not row.numbers, rows))
    if not body:
        raise ValueError(_NO_ROWS)
    return body


def _columns(rows: Sequence[_Row], named: int = 0) -> list[list[str]]:
    """Return the cells by column, without the empty columns at the end that are not `named`."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    width = max(min(named, usual), *(row.filled for row in rows if len(row.cells) == usual))
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {row.filled} values where other lines have {width}. "
                "If the file is truncated, copy it again; else mend or delete that line."
            )
    return [[row.cells[column] for row in rows] for column in range(width)]


def _names(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    names = [heading.strip() for heading in headings]
    if len(names) == len(columns) - 1 and _counts_rows(columns[0]):
        names.insert(0, "")  # R gives its row numbers no heading
    if len(names) != len(columns):
        raise ValueError(
            f"the header has {len(names)} names for {len(columns)} columns. Check that no number "
            f"contains the delimiter, or pass the names in order, as in {hint('columns', 'x,u,f')}."
        )
    return names


def _counts_rows(cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start=1))


def _start_with_names(rows: Sequence[_Row], options: Options) -> bool:
    names = [row.cells[0] for row in rows[:1000] if row.numbers and not is_number(row.cells[0])]
    return sum(has_role(name, options) and not plays("sample", name) for name in names) > 1


def _transposed(rows: Sequence[_Row], options: Options) -> list[Variable]:
    """Read a table whose rows each start with a name."""
    names, *columns = _columns(rows)
    cells = list(zip(*columns, strict=True))
    return _variables(names, cells, lambda column: f"column {column + 2}", options)


def _variables(
    names: Sequence[str],
    columns: Sequence[Sequence[str]],
    locate: Callable[[int], str],
    options: Options,
) -> list[Variable]:
    parsed = parse_columns(columns, options.decimal)
    variables = []
    seen: Counter[str] = Counter()
    for heading, cells, numbers in zip(names, columns, parsed, strict=True):
        # A slash would read as nesting; in "x/mm" it sets off a unit.
        heading = re.sub(r"^([^(\[/]*?)\s*/\s*(.*)", r"\1 (\2)", heading) or "unnamed"
        name = f"{heading}.{seen[heading]}" if seen[heading] else heading
        seen[heading] += 1
        if isinstance(numbers, Fault):
            fault = f"has {cells[numbers.row][:40]!r} in {locate(numbers.row)}, {numbers.cause}"
            variables.append(in_memory(name, np.array(cells, object), fault=fault, locate=locate))
        else:
            variables.append(in_memory(name, numbers, locate=locate))
    return variables
