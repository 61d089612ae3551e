"""From a table with one row per sample, time and point, in any order, to arrays on its points."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchnlk.io.interpretation.coordinates import distinct
from torchnlk.io.interpretation.points import PRINTED
from torchnlk.io.interpretation.row_checks import ROUND_OFF, check_slots, field_values
from torchnlk.io.names import are_components, natural, parse
from torchnlk.io.options import PER_POINT, SHARED, SPACE, Options, naming
from torchnlk.io.variable import Variable, in_memory

_KEYS = ("sample", "channel", "t", "frame", *SPACE)
_FILLED = 0.5  # with a smaller share of its rows, a table has moving points rather than gaps
_Codes = dict[str, np.ndarray]


def is_listed_by_row(found: Mapping[str, Variable]) -> bool:
    """Tell whether the values of u form one list, beside lists of their labels and coordinates."""
    u = found["u"].flat()
    keys = [found[role].flat() for role in _KEYS if role in found]
    if u.locate:
        return bool(keys)
    if len(keys) < 2 or len(u.shape) > 2 or any(key.shape != keys[0].shape for key in keys):
        return False
    labelled = bool(found.keys() & {"sample", "channel", "t"})
    if "points" in found or "node" in u.dims or not (labelled or len(u.shape) == 1):
        return False
    return len(keys[0].shape) == 1 and u.shape.count(keys[0].size) == 1


def gather_rows(
    found: Mapping[str, Variable], unused: Sequence[Variable], options: Options, *, moving: bool
) -> dict[str, Variable]:
    """Return the variables, with fields as arrays whose axes are named. Missing rows are NaN."""
    timed = "t" in found and np.ptp(found["t"].read()) != 0
    keys = [role for role in _KEYS if role in found and not (role == "frame" and timed)]
    for role in (role for role in keys if not found[role].shape):
        found[role].check()
    count = found[keys[0]].flat().shape[-1]
    u = found["u"]
    locate = u.locate or (lambda row: f"entry {row}")
    columns = {role: _key_column(role, found[role], locate) for role in keys}
    levels, codes = {}, {}
    for role in (role for role in keys if role not in SPACE):
        values, code = _levels(role, columns[role])
        if len(values) > 1:
            levels[role], codes[role] = values, code
    fields = field_values(found, count, options)
    space = [columns[letter] for letter in SPACE if letter in keys]
    space = space if any(map(np.ptp, space)) else []
    point = _points(space, ROUND_OFF) if space else None
    if "sample" in codes and _numbers_points(found["sample"], codes, point):
        identifier, _ = codes.pop("sample"), levels.pop("sample")
        point = identifier if point is None else point
    if "frame" in codes and not moving and _is_superfluous(codes, point):
        del codes["frame"], levels["frame"]
    frames = math.prod(map(len, levels.values()))
    if space and point is not None and frames * (point.max() + 1) > count:
        # The points may differ in their last digit, or have u added.
        shifts = np.vstack([fields[role] for role in "uvw" if role in fields])
        moved = [x - u for x, u in zip(space, np.nan_to_num(shifts), strict=False)]
        for body in (space, moved + space[len(moved) :]):
            if frames * ((loose := _points(body, PRINTED)).max() + 1) == count:
                point = loose
                columns |= zip((letter for letter in SPACE if letter in keys), body, strict=True)
                break
    slot = _combine(list(codes.values()), count)
    if point is None:
        point = _occurrence(slot)
    elif "sample" not in codes and _repeats_in_blocks(
        both := _combine([slot, point], count), unused
    ):
        # A run's blocks are its frames, unless it has those in a key or in numbered columns.
        framed = codes.keys() & {"t", "frame"} or (u.parts and not are_components(u))
        block = "frame" if moving and not framed else "sample"
        codes = {block: _occurrence(both), **codes}
        levels = {block: np.arange(codes[block].max() + 1) + 1, **levels}
    first = _first_rows(point)
    shape = (*map(len, levels.values()), len(first))

    def spell(position: int) -> str:
        *indices, own = np.unravel_index(position, shape)
        pairs = [(key, levels[key][i]) for key, i in zip(levels, indices, strict=True)]
        pairs += [(key, columns[key][first[own]]) for key in SPACE if key in keys and space]
        return ", ".join(f"{k}={v}".removesuffix(".0") for k, v in pairs or [("point", own)])

    if count < _FILLED * math.prod(shape):
        raise ValueError(
            f"the samples or frames do not share their points: {count:,} rows hold {shape[-1]:,} "
            "different ones. Save the coordinates of the undeformed body in every row, and give "
            "samples on different grids a file each."
        )
    slot = np.ravel_multi_index([*codes.values(), point], shape)
    repeats = fields["u"] if codes.keys() & {"t", "frame"} else None
    check_slots(slot, shape, spell, locate, unused, repeats, moving or options.mask_missing)

    arranged = {role: v for role, v in found.items() if role not in (*_KEYS, *SHARED)}
    for role, values in levels.items():
        name = found[role].name if role in found else role
        arranged[role] = in_memory(name, values, dims=(role,))
    for role in (role for role in (*SPACE, *PER_POINT) if role in found and space):
        values = columns[role] if role in SPACE else found[role].stored()
        if values.size == count:
            arranged[role] = in_memory(found[role].name, values.ravel()[first], dims=("node",))
    for role, values in fields.items():
        lead = (_stack_dim(found[role], codes, moving),) * (values.ndim == 2)
        placed = np.full((*values.shape[:-1], math.prod(shape)), np.nan)
        placed[..., slot] = values
        array = in_memory(found[role].name, placed.reshape(*values.shape[:-1], *shape))
        dims = (*lead, *levels, "node" if space else "x")
        arranged[role] = replace(array, dims=dims, parts=found[role].parts)
    return arranged


def _key_column(role: str, column: Variable, locate: Callable[[int], str]) -> np.ndarray:
    values = column.stored() if role in ("sample", "channel") else column.read()
    if column.parts and (values != values[0]).any():
        raise ValueError(
            f"the columns {column.name} differ, and each could be {role}. Choose with "
            f"{naming(role, column.parts[0])}, and name another axis likewise as y or z."
        )
    values = values[0] if column.parts else values.ravel()
    blank = values == "" if values.dtype.kind in "OSU" else ~np.isfinite(values)
    if blank.any():
        raise ValueError(
            f"{column.name} has a missing or infinite value in {locate(blank.argmax())}. Mend it."
        )
    return values


def _levels(role: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of a key, and the index of each row among them."""
    if values.dtype.kind not in "OSU":
        return distinct(values.astype(float), ROUND_OFF if role == "t" else 0)
    labels = sorted(set(values.tolist()), key=lambda label: natural(str(label)))
    index = {label: number for number, label in enumerate(labels)}
    return np.array(labels), np.fromiter(map(index.__getitem__, values.tolist()), np.int64)


def _points(columns: Sequence[np.ndarray], tolerance: float) -> np.ndarray:
    """Number the distinct points in the order in which they first appear."""
    point = _combine([distinct(column, tolerance)[1] for column in columns], len(columns[0]))
    return np.argsort(np.argsort(_first_rows(point)))[point]


def _first_rows(code: np.ndarray) -> np.ndarray:
    first = np.full(code.max() + 1, len(code))
    np.minimum.at(first, code, np.arange(len(code)))
    return first


def _combine(codes: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number the distinct combinations of codes in lexical order."""
    combined = codes[0] if codes else np.zeros(count, dtype=np.int64)
    for code in codes[1:]:
        combined = combined * (code.max() + 1) + code
        if combined.max() < 4 * count:  # counting is much faster than sorting
            combined = (np.cumsum(np.bincount(combined) > 0) - 1)[combined]
        else:
            combined = np.unique(combined, return_inverse=True)[1]
    return combined


def _numbers_points(column: Variable, codes: _Codes, point: np.ndarray | None) -> bool:
    """Tell whether a column that may label the samples counts the rows or the points instead."""
    code = codes["sample"]
    if code.max() + 1 == len(code):
        return True
    if parse(column.name).word != "id":
        return False
    if point is not None and (point == point[_first_rows(code)][code]).all():
        return True
    return len(codes) > 1 and _combine(list(codes.values()), len(code)).max() + 1 == len(code)


def _is_superfluous(codes: _Codes, point: np.ndarray | None) -> bool:
    """Tell whether a column called step or frame, in a table of pairs, sets no samples apart."""
    count = len(codes["frame"])
    if "sample" not in codes:
        return codes["frame"].max() + 1 == count
    place = codes["frame"] if point is None else point
    return _combine([codes["sample"], place], count).max() + 1 == count


def _occurrence(point: np.ndarray) -> np.ndarray:
    """Count, for each row, the earlier rows at the same point."""
    order = np.argsort(point, kind="stable")
    occurrence = np.empty_like(point)
    occurrence[order] = np.arange(len(point)) - np.searchsorted(point[order], point[order])
    return occurrence


def _repeats_in_blocks(point: np.ndarray, unused: Sequence[Variable]) -> bool:
    """Tell whether unlabelled samples follow one another, each with the same run of points."""
    size = point.max() + 1
    if size == len(point) or len(point) % size or (point.reshape(-1, size) != point[:size]).any():
        return False
    # A column that changes with the block may be a time or a second coordinate.
    blocks = (v.stored().reshape(-1, size) for v in unused if v.shape == point.shape)
    return not any((b == b[:, :1]).all() and (b != b[0]).any() for b in blocks)


def _stack_dim(column: Variable, codes: _Codes, moving: bool) -> str:
    """Say what the numbered columns u1, u2, ... run over."""
    if not are_components(column):
        if moving and not codes.keys() & {"t", "frame"}:
            return "time"
        if "sample" not in codes or "channel" in codes:
            return "samples"
    return "component"
