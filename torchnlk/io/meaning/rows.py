"""From one row per point, in any order, to arrays on the grid."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torchnlk.io.meaning.standard_order import invalid, not_finite
from torchnlk.io.names import are_components, listing
from torchnlk.io.options import FIELDS, Options, naming
from torchnlk.io.variable import Variable, in_memory

_KEYS = {"sample": "s", "channel": "c", "t": "t", "x": "x", "y": "y", "z": "z"}


def is_listed_by_row(found: Mapping[str, Variable]) -> bool:
    """Tell whether the points of u form one list, beside lists of their labels and coordinates."""
    u = found["u"].flat()
    keys = [found[role].flat() for role in _KEYS if role in found]
    if u.locate:
        return bool(keys)
    if len(keys) < 2 or len(u.shape) > 2 or any(key.shape != keys[0].shape for key in keys):
        return False
    return len(keys[0].shape) == 1 and u.shape.count(keys[0].size) == 1


def put_on_grid(
    found: Mapping[str, Variable], unused: Sequence[Variable], options: Options, *, moving: bool
) -> dict[str, Variable]:
    """Return the variables with u and its companions as full arrays whose `axes` are known."""
    count = next(found[role] for role in _KEYS if role in found).flat().shape[-1]
    locate = found["u"].locate or (lambda row: f"entry {row}")
    levels, codes = {}, {}
    for role in (role for role in _KEYS if role in found):
        values, code = _levels(role, found[role], locate)
        numbers_rows = role == "sample" and len(values) == count
        if len(values) > 1 and not numbers_rows:
            levels[role], codes[role] = values, code
    arranged = {role: variable for role, variable in found.items() if role not in _KEYS}
    arranged |= {role: in_memory(found[role].name, values) for role, values in levels.items()}
    point = _combine(list(codes.values()), count)
    if not codes.keys() & set("xyz"):
        codes["x"] = _occurrence(point)
    elif "sample" not in codes and _repeats_in_blocks(point, unused):
        codes = {"sample": _occurrence(point), **codes}
    levels = {role: levels.get(role, np.arange(code.max() + 1) + 1) for role, code in codes.items()}
    order = _complete_order(codes, levels, locate, unused)

    shape = tuple(map(len, levels.values()))
    for role in (role for role in FIELDS if role in found):
        column = found[role].flat()
        if count not in column.shape or len(column.shape) > 2:
            raise ValueError(f"{found['u']} and {column} differ in shape. Give each point both.")
        values = _finite(role, column, options)
        values = values if column.shape[-1] == count else values.T
        lead = _stack_letter(column, codes, moving) if values.ndim == 2 else ""
        values = values[..., order].reshape(*values.shape[:-1], *shape)
        axes = lead + "".join(_KEYS[key] for key in codes)
        arranged[role] = in_memory(column.name, values, axes=axes, parts=column.parts)
    return arranged


def _levels(
    role: str, column: Variable, locate: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of a key, and the index of each row among them."""
    is_label = role in ("sample", "channel")
    values = column.stored() if is_label else column.read()
    if column.parts and (values != values[0]).any():
        raise ValueError(
            f"the columns {column.name} differ, and each could be {role}. Choose with "
            f"{naming(role, column.parts[0])}, and name another axis likewise as y or z."
        )
    values = values[0] if column.parts else values.ravel()
    text = values.dtype.kind in "OSU"
    blank = values.astype(str) == "" if text else ~np.isfinite(values)
    if blank.any():
        raise ValueError(
            f"{column.name} has a missing or infinite value in {locate(blank.argmax())}. Mend it."
        )
    levels, code = np.unique(values.astype(str) if text else values, return_inverse=True)
    if text:
        order = sorted(range(len(levels)), key=lambda level: _natural(levels[level]))
        return levels[order], np.argsort(order)[code]
    if is_label or len(levels) == 1:
        return levels, code
    # Samples may spell one point as 0.3 and as 0.30000000000000004.
    gaps = np.diff(levels)
    distinct = np.r_[True, gaps > 1e-3 * np.quantile(gaps, 0.9)]
    return levels[distinct], (np.cumsum(distinct) - 1)[code]


def _natural(label: str) -> str:
    """Return a key that sorts run2 before run10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label)


def _combine(codes: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Number the distinct combinations of codes in lexical order."""
    combined = np.zeros(count, dtype=np.int64)
    for code in codes:
        combined = np.unique(combined * (code.max() + 1) + code, return_inverse=True)[1]
    return combined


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


def _complete_order(
    codes: Mapping[str, np.ndarray],
    levels: Mapping[str, np.ndarray],
    locate: Callable[[int], str],
    unused: Sequence[Variable],
) -> np.ndarray:
    """Return the rows in the order of the grid, refusing repeated and missing ones."""

    def spell(indices: Sequence[int]) -> str:
        pairs = zip(codes, indices, strict=True)
        return ", ".join(f"{key}={levels[key][i]}".removesuffix(".0") for key, i in pairs)

    order = np.lexsort(list(codes.values())[::-1])
    rows = np.stack(list(codes.values()), axis=1)[order]
    repeated = (rows[1:] == rows[:-1]).all(axis=1)
    if repeated.any():
        first = repeated.argmax()
        others = f" (of {listing(unused)})" if unused else ""
        raise ValueError(
            f"{locate(order[first])} and {locate(order[first + 1])} both have "
            f"{spell(rows[first])}. Delete the duplicate, or name the column{others} that tells "
            f"them apart with {naming('sample')}, or likewise as t or y."
        )
    shape = tuple(map(len, levels.values()))
    if len(rows) < math.prod(shape):
        expected = np.stack(np.unravel_index(np.arange(len(rows) + 1), shape), axis=1)
        first = np.r_[(expected[:-1] != rows).any(axis=1), True].argmax()
        raise ValueError(
            f"the row for {spell(expected[first])} is missing: {len(rows):,} rows do not fill a "
            f"grid of {' x '.join(map(str, shape))}. If the file is truncated, copy it again. "
            "Samples on different grids need a file each."
        )
    return order


def _finite(role: str, column: Variable, options: Options) -> np.ndarray:
    """Read a field, and name the place of a missing value while the rows are as in the file."""
    values = column.read()
    bad = invalid(role, values, options)
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        name = column.parts[index[0]] if column.parts else column.name
        place = f"in {column.locate(index[-1])}" if column.locate else f"at index {index}"
        raise not_finite(role, name, values[bad][0], place)
    return values


def _stack_letter(column: Variable, codes: Mapping[str, np.ndarray], moving: bool) -> str:
    """Say what the numbered columns u1, u2, ... run over."""
    if not are_components(column):
        if moving and "t" not in codes:
            return "t"
        if "sample" not in codes or "channel" in codes:
            return "s"
    return "c"
