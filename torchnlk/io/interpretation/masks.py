"""Marks for "no data here". In the role `gaps` they are positive there, and in `mask` elsewhere."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.interpretation.ordered_array import OrderedArray
from torchnlk.io.names import parse
from torchnlk.io.options import Options, naming
from torchnlk.io.variable import Variable

_Rule = Callable[[np.ndarray], np.ndarray]
_NO_DATA: dict[str, _Rule] = {
    "flags|invalid|(is)?masked|outliers?": lambda marks: marks != 0,  # OpenPIV
    "(is)?valid|vtkvalidpointmask|chc": lambda marks: ~(marks > 0),  # DaVis, VTK, TSI
    "vectortype|typevector": lambda marks: ~np.isin(marks, (1, 3)),  # PIVlab's two peaks
    "vtkghosttype": lambda marks: np.isin(marks, (2, 3, 32, 33)),  # hidden points and cells
    "sigma": lambda marks: (marks == -1) & (marks[marks < 0] == -1).all(),  # DICe, VIC
}
_EITHER_WAY = r"\w*mask|flag|status"


def find_masks(lookup: Lookup) -> dict[str, Variable]:
    """Return the marks whose sense is known as one variable "gaps", and another as "mask"."""
    given = {role: own for role in ("gaps", "mask") if (own := lookup.given(role))}
    if lookup.is_given("gaps") or lookup.is_given("mask"):
        rules = [(given.pop("gaps"), _nonzero)] if "gaps" in given else []
        if "mask" in given and (rule := _rule(given["mask"])):
            rules.append((given.pop("mask"), rule))
        return given | _gaps(rules)
    marks = [v for v in lookup.unused.values() if v.size > 1 and not v.fault and _is_mark(v)]
    is_openpiv = any(_word(v) in ("flags", "signoise") for v in lookup.variables)
    rules = [(v, _rule(v) or _nonzero) for v in marks if _rule(v) or is_openpiv]
    rules = [(v, rule) for v, rule in rules if v.shape == rules[0][0].shape]
    others = [v for v in marks if not (_rule(v) or is_openpiv)][:1]
    for variable in (*others, *(v for v, _ in rules)):
        del lookup.unused[variable.name]
    return _gaps(rules) | ({"mask": others[0]} if others else {})


def _nonzero(marks: np.ndarray) -> np.ndarray:
    return marks != 0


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


def _gaps(rules: Sequence[tuple[Variable, _Rule]]) -> dict[str, Variable]:
    def load(index: tuple[slice, ...]) -> np.ndarray:
        return np.any([rule(variable.read(index)) for variable, rule in rules], axis=0)

    name = ", ".join(variable.name for variable, _ in rules)
    return {"gaps": replace(rules[0][0], name=name, load=load)} if rules else {}


def take_gaps(fields: dict[str, OrderedArray], options: Options) -> list[tuple[str, OrderedArray]]:
    """Take the marks out of `fields`. Return each as gaps, with the field that has them.

    A mask may be true where there is data or where there is none. Placeholders tell which: the
    field is constant or NaN under the marks.
    """
    gaps = [("u", fields.pop("gaps"))] if "gaps" in fields else []
    if (mask := fields.pop("mask", None)) is None:
        return gaps
    window, name = fields["u"].probe_window(), mask.variable.name
    marks = mask.read(*window)
    sides = {True: marks > 0, False: marks <= 0}
    blank = []
    for role in (role for role in "uf" if role in fields):
        values = np.nan_to_num(fields[role].read(*window))
        for side, where in sides.items():
            under = values[np.broadcast_to(where, values.shape)]
            blank += [(role, side)] * bool((under == under[:1]).all())
    if "mask" in (options.names or {}):
        if ("u", True) in blank and ("u", False) not in blank and sides[True].any():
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
        return gaps
    role, side = blank[0]
    [variable] = _gaps([(mask.variable, lambda marks: (marks > 0) == side)]).values()
    return [*gaps, (role, replace(mask, variable=variable))]
