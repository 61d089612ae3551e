"""From the headings and columns of a table, in whatever format, to variables."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torchnlk.io.formats.text import Fault, is_number, parse_columns
from torchnlk.io.names import fits_pattern, has_role, plays
from torchnlk.io.options import FIELDS, SPACE, Options, hint
from torchnlk.io.variable import Variable, in_memory

# COMSOL's "u (m) @ t=0.1", or "u(t=0.1)".
_AT = re.compile(r"(?P<field>.+?)\s*(@\s*|[(_ ](?=t\s*=))(?P<at>.*=[^)]*)")
_SETTING = re.compile(r"(?P<key>\w+)\s*=\s*(?P<value>[^\s,]+(?:,\d+)?(?: [^\W\d]+(?!\w|\s*=))?)")
_MATRIX = re.compile(r"([ufgv][xyz]?|[wxyzt]|points|volumes|cell|species)[\d_.-]*", re.I)
_KEYS = ("t", *SPACE)  # what may run across a table
_AUTOMATIC = re.compile(r"^(V|X|Var|Column|col_?|x)(?=\d+$)")  # of R, MATLAB, Excel and Julia


def is_matrix_name(stem: str, options: Options) -> bool:
    """Tell whether the name of a file or a sheet says what its numbers are, as u.csv does."""
    given = (pattern for pattern in (options.names or {}).values() if pattern)
    return bool(_MATRIX.fullmatch(stem)) or any(fits_pattern(stem, pattern) for pattern in given)


def is_counting(headings: Sequence[str]) -> bool:
    """Tell whether headings only number their columns."""
    numbers = [_AUTOMATIC.sub("", heading) for heading in headings]
    counts = ([str(start + i) for i in range(len(numbers))] for start in (0, 1))
    return bool(numbers) and numbers in counts


def heading(labels: Sequence[object], levels: Sequence[str | None]) -> str:
    """Spell the heading of a column with several levels in one line, as "u_1" or "u @ t=0.1"."""
    words, settings = [], []
    for label, level in zip(map(str, labels), levels, strict=True):
        if (
            len(levels) > 1
            and level
            and any(plays(key, level) for key in _KEYS)
            and is_number(label)
        ):
            settings.append(f"{level}={label}")
        elif label:
            words.append(label)
    return "_".join(words) + f" @ {', '.join(settings)}" * bool(settings)


def table_variables(
    stem: str,
    headings: Sequence[str],
    columns: Sequence[np.ndarray],
    faults: Mapping[int, str],
    locate: Callable[[int], str],
    options: Options,
) -> list[Variable]:
    """Return a variable per column. Columns headed by times or positions become one long one.

    `stem` is the name of the file or sheet, and `faults` say why some columns hold no numbers.
    """
    names = _unique(headings) or [f"column {number + 1}" for number in range(len(columns))]
    variables = [
        in_memory(name, values, fault=faults.get(number, ""), locate=locate)
        for number, (name, values) in enumerate(zip(names, columns, strict=True))
    ]
    indexed = bool(headings) and not headings[0] and not options.columns  # row numbers come first
    counted = is_counting(headings[indexed:]) and (
        is_matrix_name(stem, options) or not has_role(headings[-1], options)
    )
    if not headings or (counted and not options.columns):
        if not is_matrix_name(stem, options):
            raise ValueError(
                f"the table has no header that names its {len(columns)} columns. Add one, pass the "
                f"names in order, as in {hint('columns', 'x,u,f')}, or call a matrix u.csv."
            )
        return [in_memory(stem, np.column_stack([v.read() for v in variables[indexed:]]))]
    if len(columns[0]) < 2:
        raise ValueError("the table has a single row of data. Give each grid point a row.")
    keys = next((i for i, name in enumerate(headings) if _is_across(name)), len(headings))
    if len(headings) - keys > 2 and all(map(_is_across, headings[keys:])):
        return _pivot(stem, headings[:keys], headings[keys:], variables, options)
    return _comsol(headings, variables, options) if any(map(_AT.match, headings)) else variables


def _unique(headings: Sequence[str]) -> list[str]:
    names, seen = [], Counter[str]()
    for heading in headings:
        # A slash would read as nesting; in "x/mm" it sets off a unit.
        heading = re.sub(r"^([^(\[/]*?)\s*/\s*(.*)", r"\1 (\2)", heading) or "unnamed"
        names.append(f"{heading}.{seen[heading]}" if seen[heading] else heading)
        seen[heading] += 1
    return names


def _is_across(heading: str) -> bool:
    return is_number(heading) or _SETTING.match(heading) is not None


def _pivot(
    stem: str,
    down: Sequence[str],
    across: Sequence[str],
    columns: Sequence[Variable],
    options: Options,
) -> list[Variable]:
    """Read a table with times down and positions across, or the other way round."""
    if options.columns:
        *down, key = options.columns
    elif not all(down):
        raise ValueError(
            "the table does not say what its rows and columns run over. For times down and "
            f"positions across pass {hint('columns', 't,x')}, or else {hint('columns', 'x,t')}."
        )
    else:
        down = [re.split(r"\\|/(?=[xt]$)", name)[0] for name in down]
        key = "t" if any(plays("x", name) for name in down) else "x"
    settings = [_SETTING.match(heading) for heading in across]
    key = settings[0]["key"] if settings[0] and not options.columns else key
    keys = _across(
        key, [s["value"] if s else h for s, h in zip(settings, across, strict=True)], options
    )
    if is_counting(across) and not options.columns:  # numbers of columns, not their places
        keys = {"frame": keys[key]} if key == "t" else {}
    field = stem if any(plays(role, stem) for role in FIELDS) else "u"
    fixed = dict(zip(_unique(down), columns, strict=False))
    return _lengthen(fixed, keys, {field: columns[len(down) :]})


def _comsol(
    headings: Sequence[str], columns: Sequence[Variable], options: Options
) -> list[Variable]:
    """Read columns such as "u (m) @ t=0.1, k=2". Settings other than t, x, y, z label samples."""
    fixed, fields = {}, defaultdict(list)
    settings = defaultdict(list)
    for heading, column in zip(headings, columns, strict=True):
        if match := _AT.match(heading):
            fields[match["field"]].append(column)
            settings[match["field"]].append(dict(_SETTING.findall(match["at"].lower())))
        else:
            fixed[column.name] = column
    first, *others = settings.values()
    if any(other != first for other in others):
        raise ValueError("the fields are not all given at the same times. Export them together.")
    keys: dict[str, np.ndarray] = {}
    for key in [key for key in first[0] if any(plays(role, key) for role in _KEYS)]:
        keys |= _across(key, [setting.pop(key, "") for setting in first], options)
    if any(first):
        keys["sample"] = np.array([", ".join(setting.values()) for setting in first], dtype=object)
    return _lengthen(fixed, keys, dict(zip(_unique(list(fields)), fields.values(), strict=True)))


def _across(key: str, values: Sequence[str], options: Options) -> dict[str, np.ndarray]:
    """Return the numbers in headings such as "20" or "20 ms", by their `key` with its unit."""
    cells = [re.sub(r"(?<=[\d.]) ?[^\W\d]+$", "", value) for value in values]
    unit, *others = sorted({v[len(c) :].strip() for v, c in zip(values, cells, strict=True)})
    if others:
        raise ValueError(f"the header gives {key} in several units. Export it in one.")
    [numbers] = parse_columns([cells], options.decimal)
    if isinstance(numbers, Fault):
        raise ValueError(f"the header has {values[numbers.row]!r}, {numbers.cause}")
    return {f"{key} ({unit})" if unit else key: numbers}


def _lengthen(
    fixed: Mapping[str, Variable],
    keys: Mapping[str, np.ndarray],
    fields: Mapping[str, Sequence[Variable]],
) -> list[Variable]:
    """Put each field's columns end to end, beside their `keys` and copies of the `fixed` ones."""
    members = next(iter(fields.values()))
    rows, own = members[0].size, members[0].locate or str
    joined = {name: np.tile(column.stored(), len(members)) for name, column in fixed.items()}
    joined |= {name: np.repeat(values, rows) for name, values in keys.items()}
    joined |= {
        name: np.concatenate([c.stored() for c in columns]) for name, columns in fields.items()
    }
    faults = {name: column.fault for name, column in fixed.items()}
    faults |= {name: max(column.fault for column in columns) for name, columns in fields.items()}
    return [
        in_memory(name, values, fault=faults.get(name, ""), locate=lambda row: own(row % rows))
        for name, values in joined.items()
    ]
