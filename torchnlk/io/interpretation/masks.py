"""Marks for "no data here". In the role `gaps` they are positive there, and in `mask` elsewhere."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.names import parse
from torchnlk.io.options import naming
from torchnlk.io.variable import Variable

_Rule = Callable[[np.ndarray], Any]
_NO_DATA: dict[str, _Rule] = {
    "flags|invalid|(is)?masked|outliers?": np.bool_,  # OpenPIV
    "(is)?valid|vtkvalidpointmask|chc": lambda marks: ~(marks > 0),  # DaVis, VTK, TSI
    "vectortype|typevector": lambda marks: ~np.isin(marks, (1, 3)),  # PIVlab's two peaks
    "vtkghosttype": lambda marks: np.isin(marks, (2, 3, 32, 33)),  # hidden points and cells
    "sigma": lambda marks: (marks == -1) & (marks[marks < 0] == -1).all(),  # DICe, VIC
}
_EITHER_WAY = r"\w*mask|flag|status"


def find_masks(lookup: Lookup) -> dict[str, Variable]:
    """Return the marks whose sense is known as one variable "gaps", and another as "mask"."""
    gaps, mask = lookup.given("gaps"), lookup.given("mask")
    marks = [own for own in (gaps, mask) if own]
    if not (lookup.is_given("gaps") or lookup.is_given("mask")):
        marks = [v for v in lookup.unused.values() if v.size > 1 and not v.fault and _is_mark(v)]
    beside_flags = not mask and any(_word(v) in ("flags", "signoise") for v in lookup.variables)
    rules: list[tuple[Variable, _Rule]] = []
    found: dict[str, Variable] = {}
    for own in marks:  # OpenPIV's mask is true where there is no data
        rule = np.bool_ if own is gaps or (beside_flags and not _rule(own)) else _rule(own)
        if rule and (not rules or own.shape == rules[0][0].shape):
            rules.append((own, rule))
        elif rule or found.setdefault("mask", own) is not own:
            continue
        lookup.unused.pop(own.name, None)
    return found | ({"gaps": _gaps(rules)} if rules else {})


def _word(variable: Variable) -> str:
    name = parse(variable.name)
    return "".join(name.family[len(name.folder) :])


def _rule(variable: Variable) -> _Rule | None:
    return next((r for words, r in _NO_DATA.items() if re.fullmatch(words, _word(variable))), None)


def _is_mark(variable: Variable) -> bool:
    if not (_rule(variable) or re.fullmatch(_EITHER_WAY, _word(variable))):
        return False
    start = variable.stored((slice(16),) * len(variable.shape))
    is_sigma = _word(variable) == "sigma"
    return start.dtype.kind in "biuf" and (is_sigma or not (start.astype(float) % 1 > 0).any())


def _gaps(rules: Sequence[tuple[Variable, _Rule]]) -> Variable:
    def load(index: tuple[slice, ...]) -> np.ndarray:
        return np.any([rule(variable.read(index)) for variable, rule in rules], axis=0)

    name = ", ".join(variable.name for variable, _ in rules)
    return replace(rules[0][0], name=name, load=load)


def take_gaps(file: Contents) -> None:
    """Take the marks out of the fields, and keep each as the gaps of u or f.

    A mask may be true where there is data or where there is none. Placeholders tell which: the
    field is constant or NaN under the marks.
    """
    file.gaps += [("u", file.fields.pop("gaps"))] if "gaps" in file.fields else []
    if "mask" not in file.fields:
        return
    marks, mask, blank = file.probe("mask") > 0, file.fields.pop("mask"), []
    for role, side in product((role for role in "uf" if role in file.fields), (True, False)):
        values = np.nan_to_num(file.probe(role))
        under = values[np.broadcast_to(marks == side, values.shape)]
        blank += [(role, side)] * bool((under == under[:1]).all())
    name = mask.variable.name
    if "mask" in (file.options.names or {}):
        if ("u", True) in blank and ("u", False) not in blank and marks.any():
            raise ValueError(
                f"u is constant where {name} is true. If that marks where there is no data, pass "
                f"{naming('gaps', name)} in place of the mask."
            )
        blank = [own for own in blank if not own[1]] or [("u", False)]
    if not blank:
        warn(
            f"{name} may be a mask, and is not used. Pass {naming('mask', name)} if it is true "
            f"where there is data, {naming('gaps', name)} if it is true where there is none, or "
            f"{naming('mask', '')} to ignore it."
        )
        return
    role, side = blank[0]
    gaps = _gaps([(mask.variable, lambda marks: (marks > 0) == side)])
    file.gaps.append((role, replace(mask, variable=gaps)))
