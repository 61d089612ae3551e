"""The rows of a text table, as numbers. pyarrow parses the regular blocks, and we the others."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, islice
from typing import Any

import numpy as np

from torchnlk.io.formats.text import Fault, clean_lines, is_number, parse_columns, split

# A spreadsheet's #N/A or #DIV/0! is a bad cell, whose row must not vanish as a comment.
COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#|%|!|//|\*\*)+")
_COMMENTED = re.compile(f"^{COMMENT.pattern}", re.M)
_SMALL = 2**15  # characters, more than any footer has
_SUMMARY = re.compile(r"(total|sum|mean|average|min(imum)?|max(imum)?|std\w*):?", re.I)


@dataclass(order=True)
class Row:
    """The cells of one line."""

    line: int
    cells: list[str]

    @cached_property
    def numbers(self) -> int:
        """How many cells look like numbers."""
        return sum(map(is_number, self.cells))

    @property
    def filled(self) -> int:
        """The number of cells without the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count


def split_rows(lines: Sequence[str], delimiter: str, start: int, *, last: bool) -> list[Row]:
    """Return the rows of the lines after line `start`, without comments and the `last` footer."""
    uncommented = ["" if COMMENT.match(line) else line for line in lines]
    # Only a quote that never closes can reach the added line.
    rows = [Row(start + line, cells) for line, cells in split([*uncommented, ""], delimiter)]
    if rows and rows[-1].line > start + len(lines):
        first = rows[-2].line + 1 if len(rows) > 1 else start + 1
        raise ValueError(f"a quote in or after line {first} is never closed. Close or delete it.")
    while last and rows and (not rows[-1].numbers or _is_summary(rows)):
        rows.pop()
    return rows


def _is_summary(rows: Sequence[Row]) -> bool:
    """Tell a last row of totals from the last of several rows with that label."""
    label = rows[-1].cells[0]
    return bool(_SUMMARY.fullmatch(label)) and all(row.cells[0] != label for row in rows[:-1])


def cells_by_column(rows: Sequence[Row], named: int = 0, width: int = 0) -> list[list[str]]:
    """Return `width` columns, or all but the empty ones at the end that are not `named`."""
    if not width:
        usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
        width = max(min(named, usual), *(row.filled for row in rows if len(row.cells) == usual))
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"line {row.line} has {row.filled} values where other lines have {width}. "
                "If the file is truncated, copy it again. If it is a program's report, export a "
                "plain table. Else mend or delete that line."
            )
    return [[row.cells[column] for row in rows] for column in range(width)]


class Body:
    """Collects rows block by block. A column that is not all numbers is kept as text."""

    def __init__(
        self, delimiter: str, decimal: str | None, header: Row | None, unit: str = "line"
    ) -> None:
        self._delimiter, self._decimal, self._header, self._unit = delimiter, decimal, header, unit
        self._mixed = False  # whether the numbers so far have both points and commas
        self._blocks: list[list[np.ndarray]] = []
        self._lines: list[Any] = []
        self._faults: dict[int, str] = {}  # why a column is text

    def add_cells(self, columns: Sequence[Sequence[str]], lines: Any) -> None:
        """Add rows that are already split, however they spell numbers, at these `lines`."""
        block, marks = [], set()
        for column, numbers in enumerate(parse_columns(columns, self._decimal)):
            cells = columns[column]
            if isinstance(numbers, Fault):
                place = f"{cells[numbers.row][:40]!r} in {self._unit} {lines[numbers.row]}"
                self._faults.setdefault(column, f"has {place}, {numbers.cause}")
            if column in self._faults:
                block.append(np.array(cells, dtype=object))
            else:
                block.append(np.asarray(numbers))
                marks |= {mark for mark in ".," if mark in "".join(cells)}
        if self._decimal is None and marks == {","}:
            self._decimal = ","
        self._mixed |= len(marks) > 1
        self._blocks.append(block)
        self._lines.append(lines)

    def add_text(self, text: str, start: int, *, last: bool) -> int:
        """Add the lines after line `start`, and return their number."""
        total = text.count("\n") + (not text.endswith("\n"))
        with suppress(ValueError):
            self._blocks.append(block := self._by_arrow(text))
            numbers: Any = range(start + 1, start + total + 1)
            if len(block[0]) < total:
                numbers = np.array(list(compress(numbers, map(str.strip, text.split("\n")))))
            self._lines.append(numbers)
            return total
        # Halving finds the odd line, so that only its neighbours are parsed cell by cell.
        middle = text.find("\n", len(text) // 2) + 1
        if _SMALL < middle < len(text) and text.count('"', 0, middle) % 2 == 0:
            first = self.add_text(text[:middle], start, last=False)
            return first + self.add_text(text[middle:], start + first, last=last)
        rows = split_rows(clean_lines(text), self._delimiter, start, last=last)
        rows = [row for row in rows if not (self._header and row.cells == self._header.cells)]
        if rows:
            columns = cells_by_column(rows, width=len(self._blocks[0]))
            self.add_cells(columns, np.array([row.line for row in rows]))
        return total

    def finish(self) -> tuple[list[np.ndarray], dict[int, str], Callable[[int], str]]:
        """Return the columns, why some hold no numbers, and a function that names a row's place."""
        columns = []
        for column, parts in enumerate(zip(*self._blocks, strict=True)):
            if column in self._faults:  # its first blocks may have looked like numbers
                parts = tuple(p if p.dtype == object else np.char.mod("%.15g", p) for p in parts)
            columns.append(np.concatenate(parts))
        lines, unit = self._lines, self._unit
        return columns, self._faults, lambda row: f"{unit} {next(islice(chain(*lines), row, None))}"

    def _by_arrow(self, text: str) -> list[np.ndarray]:
        """Parse a block that has only full rows of plainly spelled numbers, or raise ValueError."""
        import pyarrow
        from pyarrow import csv

        labels, names = self._faults, [str(column) for column in range(len(self._blocks[0]))]
        commented = labels and any(sign in text for sign in "#%!*/") and _COMMENTED.search(text)
        if self._mixed or commented or text.isspace():
            raise ValueError("the block is irregular")
        padding = text.count(self._delimiter, 0, text.find("\n")) + 1 - len(names)
        if padding > 0 and self._delimiter != " ":  # spreadsheets end rows with empty cells
            text = text.replace(self._delimiter * padding + "\n", "\n")
        data = text.encode() if labels else text.encode().replace(b"D", b"e")  # Fortran's exponent
        label = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        [batch] = csv.read_csv(
            pyarrow.py_buffer(_single_blanks(data) if self._delimiter == " " else data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * len(data)),
            csv.ParseOptions(delimiter=self._delimiter),
            csv.ConvertOptions(
                column_types={n: label if int(n) in labels else pyarrow.float64() for n in names},
                null_values=["", "NA", "N/A", "#N/A"],
                decimal_point=self._decimal or ".",
            ),
        ).to_batches()
        arrays = [a.indices if n in labels else a for n, a in enumerate(batch.columns)]
        numbers = pyarrow.RecordBatch.from_arrays(arrays, names)
        block = np.asarray(numbers.to_tensor(null_to_nan=True, row_major=False)).T
        if np.delete(np.isnan(block), list(labels), axis=0).all(axis=0).any():
            raise ValueError("a row has no numbers")
        columns = list(block)
        for column in labels:
            texts = [cell.strip() for cell in batch[column].dictionary.to_pylist()]
            columns[column] = np.array(texts, dtype=object)[block[column].astype(np.intp)]
        return columns


def _single_blanks(data: bytes) -> np.ndarray:
    """Leave one blank between cells and none around a line, since pyarrow knows no alignment."""
    codes = np.frombuffer(b"\n" + data.replace(b"\t", b" ") + b"\n", np.uint8)
    codes = codes[np.r_[(codes[:-1] != ord(" ")) | (codes[1:] > ord(" ")), True]]
    return codes[1:][(codes[1:] != ord(" ")) | (codes[:-1] != ord("\n"))]
