"""Text as people and programs write it: encodings, delimiters and spellings of numbers."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np

from torchnlk._limits import MAX_TEXT, refuse_above
from torchnlk.io.options import hint
from torchnlk.io.variable import decoding

_FIRST_BLOCK, _BLOCK = 2**14, 2**22  # characters
_QUOTED_LINES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is the start of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "-", "?"})
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "’": "'"})
_NUMBER = re.compile(
    r"[-+−–]?(?:(?:\d{1,3}(?:[.,'’ ]\d{3})+|\d*)(?:[.,]\d+|(?<=\d)\.?)(?:[ed][-+−]?\d+)?|nan|inf)",
    re.I,
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_EITHER_MARK = (
    "whose mark may set off decimals or thousands. "
    f"Pass {hint('decimal', ',')} or {hint('decimal', '.')}."
)
_SPACES = re.compile("[\xa0\u2009\u202f]")


def _as_legacy(error: Any) -> tuple[str, int]:
    """Legacy code pages agree on digits and Latin names, so a wrong one can spoil only a unit."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("torchnlk-legacy", _as_legacy)


def read_blocks(file: IO[bytes]) -> Iterator[str]:
    """Yield the text in pieces that end with a line, whatever its encoding and line ends."""
    with decoding("compressed"):
        start = file.read(4)
        file.seek(0)
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    size, total = _FIRST_BLOCK, 0
    with io.TextIOWrapper(file, encoding, errors="torchnlk-legacy") as text:
        while True:
            with decoding("compressed"):
                block = text.read(size) + text.readline(MAX_TEXT)
                for _ in range(_QUOTED_LINES):  # a quoted cell may span lines
                    if '"' not in block or block.count('"') % 2 == 0:
                        break
                    block += text.readline(_BLOCK)
            if not block:
                return
            size, total = min(2 * size, _BLOCK), total + len(block)
            refuse_long(total)
            yield block


def refuse_long(size: int) -> None:
    """Refuse a text of `size` bytes, if that is too much."""
    refuse_above(MAX_TEXT, size, "bytes of text", 3.0 * size, "Save the data as .npz or HDF5.")


def clean_lines(text: str) -> list[str]:
    """Return the lines of a text, without invisible characters and with plain blanks."""
    return _SPACES.sub(" ", _INVISIBLE.sub("", text)).removesuffix("\n").split("\n")


def split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row that has any. " " stands for any blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"line {reader.line_num} is no row of a table ({error}). Look for an unclosed quote."
        ) from None


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that leaves the most digits inside whole numbers."""
    probe = [line[:2000] for line in lines[:: len(lines) // 40 + 1]]

    def score(delimiter: str) -> int:
        rows = (cells for line in probe for _, cells in split([line], delimiter) if len(cells) > 1)
        numbers = (cell for cells in rows for cell in cells if is_number(cell))
        return sum(map("".join(numbers).count, "0123456789"))

    best = max("\t;|,", key=score)
    # Blanks also split the notes beside the numbers, so against a real delimiter they must win big.
    own, blanks = score(best), score(" ")
    return best if own and own * (1 if best == "," else 2) >= blanks else " "


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


class Fault(NamedTuple):
    """Why a column gives no numbers."""

    row: int
    cause: str


def parse_columns(
    columns: Sequence[Sequence[str]], decimal: str | None
) -> list[np.ndarray | Fault]:
    """Return the numbers of each column, NaN where missing.

    A cell such as 1,250 reads both ways. The other columns settle it if they agree on the mark.
    """
    has_commas = any("," in cell and is_number(cell) for cells in columns for cell in cells)
    if decimal or not has_commas:
        return [_parse_column(cells, decimal or ".") for cells in columns]
    readings = [{mark: _parse_column(cells, mark) for mark in ".,"} for cells in columns]
    possible = [[mark for mark in ".," if not isinstance(r[mark], Fault)] for r in readings]
    evident = {marks[0] for marks in possible if len(marks) == 1}

    def choose(reading: dict[str, Any], marks: list[str]) -> np.ndarray | Fault:
        if not marks:
            return max(reading.values())  # the mark that got further is likelier the right one
        if len(marks) == 1:
            return reading[marks[0]]
        if len(evident) == 1:
            return reading[min(evident)]
        differ = ~np.isclose(reading["."], reading[","], atol=0, equal_nan=True)
        return Fault(int(differ.argmax()), _EITHER_MARK) if differ.any() else reading["."]

    return list(map(choose, readings, possible))


def _parse_column(cells: Sequence[str], decimal: str) -> np.ndarray | Fault:
    if decimal == ".":
        with suppress(ValueError):
            return np.array(cells, dtype=np.float64)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        number = _parse(cell, decimal)
        if number is None:
            return Fault(
                row, f"which is no real number with the decimal mark {decimal!r}. Mend it."
            )
        numbers[row] = number
    return numbers


def _parse(cell: str, decimal: str) -> float | None:
    if cell.lower() in _MISSING:
        return np.nan
    other = "," if decimal == "." else "."
    cell = cell.translate(_SPELLINGS)
    if re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+($|[{decimal}]\d*$)", cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    try:
        return None if other in cell else float(cell.replace(",", "."))
    except ValueError:
        return None
