"""Faults of a table with a row per point: repeated or missing rows, and bad or unnamed columns."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.coordinates import distinct, uniform_step
from torchnlk.io.interpretation.ordered_array import not_finite
from torchnlk.io.names import listing
from torchnlk.io.options import FIELDS, SHARED, SPACE, Options, hint, naming
from torchnlk.io.variable import Variable

SAME_FRAME = 1e-4  # of the largest value: frames that differ only in their printed digits
ROUND_OFF = 1e-9  # of a column's range: values this close are one


def check_slots(
    slot: np.ndarray,
    shape: tuple[int, ...],
    spell: Callable[[int], str],
    locate: Callable[[int], str],
    unused: Sequence[Variable],
    u: np.ndarray | None,
    lenient: bool,
) -> None:
    """Refuse repeated rows, unless they agree in `u`. Missing ones are gaps if we are `lenient`."""
    rows = np.bincount(slot, minlength=math.prod(shape))
    if rows.max() > 1:
        last = np.zeros(len(rows), int)
        np.maximum.at(last, slot, np.arange(len(slot)))
        bad = last[slot] != np.arange(len(slot))
        if u is not None:
            u = np.nan_to_num(np.atleast_2d(u))
            bad = (abs(u - u[:, last[slot]]) > SAME_FRAME * abs(u).max()).any(axis=0)
    if rows.max() > 1 and bad.any():
        first, second = int(bad.argmax()), int(last[repeated := slot[bad.argmax()]])
        others = f" (of {listing(unused)})" if unused else ""
        raise ValueError(
            f"{locate(first)} and {locate(second)} both have {spell(repeated)}. Delete the "
            f"duplicate, or name the column{others} that tells them apart with "
            f"{naming('sample')}, or likewise as t or y."
        )
    if missing := int((rows == 0).sum()):
        lack = f"row for {spell(int(rows.argmin()))} is missing ({missing:,} of {len(rows):,} are)"
        if not lenient:
            raise ValueError(
                f"the {lack}. If the file is truncated, copy it again. "
                f"Else leave such points out with {hint('mask_missing', True)}."
            )
        warn(f"The {lack}. These count as gaps; check that the file is not truncated.")


def field_values(
    found: Mapping[str, Variable], count: int, options: Options
) -> dict[str, np.ndarray]:
    """Read the fields, and name the place of a bad value while the rows are as in the file."""
    fields: dict[str, np.ndarray] = {}
    masked = found.keys() & {"mask", "gaps"}
    for role in (role for role in (*FIELDS, *SHARED) if role in found):
        column = found[role].flat()
        if count not in column.shape or len(column.shape) > 2:
            raise ValueError(f"{found['u']} and {column} differ in shape. Give each point both.")
        values = column.read() if column.shape[-1] == count else column.read().T
        bad = np.isinf(values)
        if not masked and (role == "g" or (role == "f" and not options.mask_missing)):
            bad |= np.isnan(values) & ~np.isnan(fields["u"]).reshape(-1, count).any(axis=0)
        if bad.any():
            index = np.argwhere(bad)[0].tolist()
            name = column.parts[index[0]] if column.parts else column.name
            place = f"in {column.locate(index[-1])}" if column.locate else f"at index {index}"
            raise not_finite(role, name, values[bad][0], place)
        fields[role] = values
    return fields


def refuse_overlooked_coordinates(
    found: Mapping[str, Variable], unused: Sequence[Variable]
) -> None:
    """Refuse to put points on a line by dx alone, if they have coordinates by another name."""
    u, label = found["u"], found.get("sample") or found.get("t")
    for other in unused:
        if other.fault or max(other.shape, default=0) not in u.shape[:: -1 if u.locate else 1]:
            continue
        if u.locate and other.stored().dtype.kind in "iuf" and np.isfinite(other.read()).all():
            levels, code = distinct(other.read().ravel(), ROUND_OFF)
            if label and label.shape == code.shape:
                order = np.argsort(labels := label.stored(), kind="stable")
                steps = np.diff(code[order])[labels[order][1:] == labels[order][:-1]]
                if (steps == 0).all() or (steps == 1).all():  # a parameter, or the nodes' numbers
                    continue
            if 2 < len(levels) <= len(code) / 2 and uniform_step(levels):
                raise ValueError(
                    f"{other.name} looks like a coordinate or a label, but its name is not known. "
                    f"Say which it is, as in {naming('x', other.name)}, and likewise for y, t or "
                    f"sample; or pass {naming('x', '')} if the rows lie along a line."
                )
        elif len(other.shape) == 2 and 1 < other.shape[1] <= len(SPACE) and other.shape != u.shape:
            warn(
                f"{other} is not used, and the points are put on a line. If it lists them, pass "
                f"{naming('points', other.name)} without dx; else pass {naming('x', '')}."
            )
