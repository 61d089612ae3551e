"""A text table: its delimiter, its header, and where its rows begin."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, dropwhile

from torchnlk._errors import warn
from torchnlk.io.formats.headings import heading, is_counting, is_matrix_name, table_variables
from torchnlk.io.formats.table_body import COMMENT, Body, Row, cells_by_column, split_rows
from torchnlk.io.formats.text import clean_lines, find_delimiter, is_number, split
from torchnlk.io.names import has_role, plays, seconds_in
from torchnlk.io.options import Options, hint
from torchnlk.io.variable import Variable

_HEAD_LINES = 12  # lines other than comments, from which the layout is judged
_FULL_DIGITS = 14  # pandas writes every digit of a double
_UNFINISHED = re.compile(r"[(\[][^)\]]*$|@$|@.*[,:]$")
# pandas heads two levels with three lines: the fields, the key across, and the key down.
_THREE_HEADERS = re.compile(r"\A,(.+)\n(\w*),(.*)\n([^,\n]+),+\n")
_NO_ROWS = "the file has no rows of numbers. Pass a table with columns x, u and f."


def text_variables(blocks: Iterable[str], stem: str, options: Options) -> list[Variable]:
    """Read a delimited table. A headerless one with a `stem` like u is one matrix."""
    pieces = _with_last(blocks)
    lines: list[str] = []
    for text, last in pieces:
        lines += clean_lines(text if lines else _THREE_HEADERS.sub(_one_header, text))
        plain = [line for line in lines if line.strip() and not COMMENT.match(line)]
        if last or len(plain) >= _HEAD_LINES:
            break
    delimiter = find_delimiter(plain) if lines else ","
    rows = split_rows(lines, delimiter, 0, last=not lines or last)
    if not any(row.numbers for row in rows):
        raise ValueError(_NO_ROWS)
    typical = _first_typical(rows)
    header = _find_header(lines[: typical.line - 1], delimiter, typical, options)
    is_named = options.columns or (header and any(has_role(c, options) for c in header.cells[1:]))
    if not is_named and _start_with_names(rows, options):
        lines += [line for text, _ in pieces for line in clean_lines(text)]
        return _transposed(split_rows(lines, delimiter, 0, last=True), stem, options)
    if not header and _starts_by_counting(rows, stem, options):
        header = rows[0]

    if header:  # joined files repeat it
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    headings = header.cells[: header.filled] if header else []
    if rows and not rows[0].numbers:  # a row of units, of which the description shows the time's
        for column, (name, unit) in enumerate(zip(headings, rows[0].cells, strict=False)):
            if plays("t", name) and seconds_in(unit := unit.strip("()[]")) not in (None, 1):
                headings[column] = f"{name} ({unit})"
    rows = list(dropwhile(lambda row: not row.numbers, rows))
    if not rows:
        raise ValueError(_NO_ROWS)
    if options.columns and not (header and _heads_a_pivot(header, options)):
        headings = list(options.columns)
    columns = cells_by_column(rows, named=len(headings))
    names = _names(headings, columns) if headings else []
    body = Body(delimiter, options.decimal, header)
    body.add_cells(columns, [row.line for row in rows])
    start = len(lines)
    for text, last in pieces:
        start += body.add_text(text, start, last=last)
    return table_variables(stem, names, *body.finish(), options)


def abaqus_blocks(blocks: Iterable[str]) -> Iterator[str]:
    """Turn a field output report of Abaqus into a plain table, with its lines where they were."""
    header, time = "", ""
    for text in blocks:
        lines = []
        for line in clean_lines(text):
            words = line.replace("Node Label", "Node").split()
            if match := re.search(r"Step Time\s*=\s*(\S+)", line):
                time = match[1]
            if words[:1] == ["Node"] and " ".join(words) != header:
                header = " ".join(words)
                lines.append(f"{header} {'time' * bool(time)}")
            else:
                lines.append(f"{line} {time}" * bool(words and words[0].isdigit()))
        yield "\n".join(lines) + "\n"


def _one_header(match: re.Match[str]) -> str:
    fields, across, values, down = match.groups()
    pairs = zip(fields.split(","), values.split(","), strict=False)
    cells = [down, *(heading(pair, (None, across)) for pair in pairs)]
    return f"\n\n{','.join(cells)}\n"


def _with_last(blocks: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Mark the last block. It takes in the one before, so that it has all of a footer."""
    held: list[str] = []
    for block in blocks:
        held.append(block)
        if len(held) > 2:
            yield held.pop(0), False
    yield "".join(held), True


def _starts_by_counting(rows: Sequence[Row], stem: str, options: Options) -> bool:
    """Tell a first row 0, 1, 2, ... from data: it heads a matrix, or numbers with decimals."""
    start = int(not rows[0].cells[0])
    if len(rows) < 2 or not is_counting(rows[0].cells[start:]):
        return False
    if len(rows[0].cells) == 1:  # a lone 0 is as likely to be the first value
        long = all(
            len(row.cells[0]) > _FULL_DIGITS or row.cells[0].endswith(".0") for row in rows[1:9]
        )
        if rows[0].cells == ["0"] and long and is_matrix_name(stem, options):
            warn(
                f"The 0 in line {rows[0].line} of {stem} is read as a value. If it is the header "
                "that pandas gives a Series, save that with header=False."
            )
        return False
    return is_matrix_name(stem, options) or all("." in cell for cell in rows[1].cells[start:])


def _heads_a_pivot(header: Row, options: Options) -> bool:
    """Tell whether a line names the first columns, and has positions or times over the others."""
    cells = header.cells[: header.filled]
    keys, across = cells[: len(cells) - header.numbers], cells[len(cells) - header.numbers :]
    if not keys or len(across) < 3 or not all(map(is_number, across)):
        return False
    if options.columns:
        return len(options.columns) == len(keys) + 1
    return all(not key or has_role(re.split(r"[\\/]", key)[0], options) for key in keys)


def _first_typical(rows: Sequence[Row]) -> Row:
    """Return the first row that is as wide and as numeric as most. The header lies above it."""
    probe = (row for row in rows[:: len(rows) // 200 + 1] if row.numbers)
    kinds = Counter((len(row.cells), row.numbers) for row in chain(rows[-1:], probe))
    width, numbers = max(kinds, key=lambda kind: (kinds[kind], kind))
    return next(row for row in rows if len(row.cells) == width and row.numbers >= numbers)


def _find_header(lines: Sequence[str], delimiter: str, row: Row, options: Options) -> Row | None:
    """Among titles, comments and units, return the line that best names the cells of `row`."""
    ranked = []
    for number, line in enumerate(lines[:1000], start=1):
        comment = COMMENT.match(line)
        text = re.sub(r"^\s*\w+\s*[:=]\s", "", line[comment.end() :]) if comment else line
        # A header given to numpy.savetxt often has another delimiter than the rows.
        for mark in (delimiter, ",", " "):
            for _, cells in split([text], mark):
                header = Row(number, _join_units(cells) if mark == " " else cells)
                known = sum(has_role(cell, options) for cell in header.cells)
                fits = row.filled <= len(header.cells) and header.filled <= len(row.cells)
                plain = not header.numbers and (known or not comment)
                if known > 1 or (fits and (plain or _heads_a_pivot(header, options))):
                    ranked.append(((fits and known > 1, known, mark == delimiter, number), header))
    return max(ranked)[1] if ranked else None


def _join_units(words: Sequence[str]) -> list[str]:
    """Undo the split of "x (m)", and of COMSOL's "u (m) @ t=0, k=1", at their blanks."""
    cells: list[str] = []
    for word in words:
        if cells and (word.startswith(("(", "[", "@")) or _UNFINISHED.search(cells[-1])):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _names(headings: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    names = [heading.strip() for heading in headings]
    if len(names) == len(columns) - 1 and is_counting(columns[0]):
        names.insert(0, "")  # R gives its row numbers no heading
    if len(names) != len(columns):
        raise ValueError(
            f"the header has {len(names)} names for {len(columns)} columns. Check that no number "
            f"contains the delimiter, or pass the names in order, as in {hint('columns', 'x,u,f')}."
        )
    return names


def _start_with_names(rows: Sequence[Row], options: Options) -> bool:
    names = [row.cells[0] for row in rows[:1000] if row.numbers and not is_number(row.cells[0])]
    return sum(has_role(name, options) and not plays("sample", name) for name in names) > 1


def _transposed(rows: Sequence[Row], stem: str, options: Options) -> list[Variable]:
    """Read a table whose rows each start with a name."""
    names, *columns = cells_by_column([row for row in rows if row.numbers])
    body = Body(",", options.decimal, None, "column")
    body.add_cells(list(zip(*columns, strict=True)), range(2, len(columns) + 2))
    return table_variables(stem, names, *body.finish(), options)
