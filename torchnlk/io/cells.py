"""Text as people and programs write it: encodings, delimiters and spellings of numbers."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from torchnlk.io.options import hint

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is the start of this one
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "-", "?"})
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "’": "'"})
_NUMBER = re.compile(r"[-+−–]?(?:[.,]?\d+(?:[.,'’ ]\d+)*\.?(?:[ed][-+−]?\d+)?|nan|inf)", re.I)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_SPACES = re.compile("[\xa0\u2009\u202f]")


def decode(content: bytes) -> list[str]:
    """Return the lines of a text file, whatever its encoding and line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and Latin names, so a wrong one can spoil only a unit.
        text = content.decode("cp1252", errors="replace")
    text = _SPACES.sub(" ", _INVISIBLE.sub("", text))
    if re.search("[\0-\x08]", text):
        raise ValueError(
            "the format is unknown, or the file is damaged. "
            "Save the data as .npz, .mat (-v7 or -v7.3), .h5, .pt or a text table such as .csv."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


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
        return sum(character.isdigit() for number in numbers for character in number)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|, "}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else " "


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def find_decimal(columns: Sequence[Sequence[str]]) -> str:
    """Return the decimal mark of a table. A cell such as 1,234 is evidence for neither."""
    with_comma = [cell for cells in columns for cell in cells if "," in cell and is_number(cell)]
    if not with_comma:
        return "."
    if any(_parse(cell, ".") is None or "e" in cell.lower() for cell in with_comma):
        return ","
    if not any("." in c and is_number(c) and _parse(c, ",") is None for cs in columns for c in cs):
        raise ValueError(
            f"the comma in {with_comma[0]!r} may mark decimals or thousands. "
            f"Pass {hint('decimal', ',')} or {hint('decimal', '.')}."
        )
    return "."


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray | int:
    """Return the numbers of a column, NaN where missing, or the row of the first other cell."""
    if decimal == ".":
        with suppress(ValueError):
            return np.array(cells, dtype=np.float64)
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        number = _parse(cell, decimal)
        if number is None:
            return row
        numbers[row] = number
    return numbers


def _parse(cell: str, decimal: str) -> float | None:
    if cell.lower() in _MISSING:
        return np.nan
    other = "," if decimal == "." else "."
    cell = cell.translate(_SPELLINGS)
    if "e" in cell.lower():  # beside an exponent, either mark is the decimal one
        cell = cell.replace(other, decimal)
    elif re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+($|[{decimal}]\d*$)", cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    try:
        return None if other in cell else float(cell.replace(",", "."))
    except ValueError:
        return None
