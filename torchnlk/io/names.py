"""What the name of a variable says about it, in the many ways that people spell one."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import zip_longest
from os.path import commonprefix
from typing import NamedTuple

from torchnlk.io.options import FIELDS, ROLES, Options, naming
from torchnlk.io.variable import Variable, stack

_SAMPLE = "sample run case trial realization realisation experiment simulation trajectory"
_LOAD = "force forcing load source bodyforce"
# Earlier words win. Roles that are absent here go by their own name only.
_WORDS = {
    "u": "u displacement disp input inputs",
    "f": f"f lu rhs output outputs target targets {_LOAD}",
    "g": f"g {_LOAD}",
    "v": "v velocity",
    "x": "x xs xx position pos grid mesh coord coords coordinate coordinates",
    "y": "y ys yy",
    "z": "z zs zz",
    "t": "t time times ts tt",
    "sample": f"{_SAMPLE} samples id",
    "channel": "channel component",
    "dx": "dx deltax spacing",
    "dt": "dt deltat",
}
_ALIASES = {role: _WORDS.get(role, role).split() for role in ROLES}
_SCALARS = ("dx", "dy", "dz", "dt", "horizon")
_FILLER = re.compile(r"val|vals|values?|data|all|array|mat|mesh|grid|axis|coord(inate)?s?")
_UNIT = re.compile(r"in|[kcmunµμ]?m|[munµμ]?s|sec|[km]?n|[kmg]?pa")
_SPLIT = re.compile(r"train(ing)?|test(ing)?|valid(ation)?")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


class _Name(NamedTuple):
    word: str  # "u" for "train/U_val2 (mm)"
    family: tuple[str, ...]  # every word of the path, which u1 and u2 share
    numbers: tuple[float, ...]
    folder: tuple[str, ...]
    splits: frozenset[str]  # "train", "test"


@lru_cache(maxsize=4096)
def _parse(name: str) -> _Name:
    bare = re.sub(r"\bl[(\[](u\d*)[)\]]", r"l\1", name.casefold())  # the u of L[u] is no unit
    bare = re.sub(r"[(\[{](?![\d:, ]+[)\]}]).*[)\]}]", "", bare)
    levels = [re.findall(r"[^\W\d_]+", level) for level in bare.split("/")]
    levels = [words for words in levels if words] or [[""]]
    if len(levels) > 1 and levels[-1] in (["data"], ["value"], ["values"]):
        levels.pop()
    family = tuple(word for words in levels for word in words)
    splits = frozenset(filter(_SPLIT.fullmatch, family))
    first, *rest = [w for w in levels[-1] if w not in splits and not _FILLER.fullmatch(w)] or [""]
    rest = [word for word in rest if not _UNIT.fullmatch(word)]
    if first in _SAMPLE.split() and rest:  # "sample_id" labels the samples; "sample2_u" is one
        first, *rest = [first] if rest[0] in ("id", "no", "nr", "number", "index") else rest
    word = "".join([first, *rest]) or levels[-1][-1]
    numbers = tuple(map(float, _NUMBER.findall(bare)))
    return _Name(word, family, numbers, family[: -len(levels[-1])], splits)


def _fits_pattern(name: str, pattern: str) -> bool:
    """Tell whether a name given by the caller means this variable, or a family that has it."""
    name, pattern = name.casefold(), pattern.casefold().strip("/")
    if name == pattern or fnmatchcase(name, pattern):
        return True
    family = _parse(pattern).family
    return not _NUMBER.search(pattern) and _parse(name).family[-len(family) :] == family


def plays(role: str, name: str) -> bool:
    """Tell whether a name is one of the usual ones for `role`."""
    return _parse(name).word in (*_ALIASES[role], *_components(role))


def has_role(name: str, options: Options) -> bool:
    """Tell whether a name means anything to us, as a header's cells do and a title's do not."""
    patterns = filter(None, (options.names or {}).values())
    return any(plays(role, name) for role in ROLES) or any(_fits_pattern(name, p) for p in patterns)


def are_components(variable: Variable) -> bool:
    """Tell whether a stack is of the kind ux, uy, so that it runs over channels."""
    return len({_parse(part).word for part in variable.parts} & _components(*FIELDS)) > 1


def _components(*roles: str) -> set[str]:
    return {role + axis for role in roles if role in FIELDS for axis in "xyz"}


def numbering(variable: Variable) -> list[tuple[float, ...]]:
    """Return the numbers in the names of a stack's members."""
    return [_parse(part).numbers for part in variable.parts]


def pair_up(first: Variable, second: Variable) -> bool:
    """Tell whether the members of two stacks correspond, as u_a, u_b do to f_a, f_b."""

    def marks(variable: Variable) -> list[str]:
        words = ["".join(_parse(part).family) for part in variable.parts]
        start, end = len(commonprefix(words)), len(commonprefix([word[::-1] for word in words]))
        return [word[start : len(word) - end] for word in words]

    return numbering(first) == numbering(second) and marks(first) == marks(second)


def listing(variables: Sequence[Variable]) -> str:
    """Name the first few variables and their shapes."""
    more = f" and {len(variables) - 12} more" if len(variables) > 12 else ""
    return (", ".join(map(str, variables[:12])) or "no arrays") + more


class Finder:
    """Hands out the variables of one file by role, each at most once."""

    def __init__(self, variables: Sequence[Variable], options: Options) -> None:
        self.variables = variables
        self.unused = {variable.name: variable for variable in variables}
        self._anchor = _parse("")
        self._given = {
            role: self._take(self._named(role, name)) if name else None
            for role, name in (options.names or {}).items()
        }

    def is_given(self, role: str) -> bool:
        """Tell whether the caller has decided this role."""
        return role in self._given

    def find(self, role: str, words: Sequence[str] | None = None) -> Variable | None:
        """Return the variable that plays `role`. Numbered ones come stacked, in their order."""
        found = self._given[role] if role in self._given else self._search(role, words)
        if role == "u" and found:
            self._anchor = _parse(found.parts[0] if found.parts else found.name)
        return found

    def missing(self, role: str, also: str = "") -> ValueError:
        """Return the error for a role that no variable plays."""
        return ValueError(
            f"no variable is named {role}; the file has {listing(self.variables)}. "
            f"Say which is {role} with {naming(role)}.{also}"
        )

    def _named(self, role: str, pattern: str) -> list[Variable]:
        members = [variable for variable in self.variables if variable.name == pattern]
        members = members or [v for v in self.variables if _fits_pattern(v.name, pattern)]
        if not members:
            raise ValueError(
                f"no variable is named {pattern!r}; the file has {listing(self.variables)}. "
                f"Pass one of these in {naming(role)}."
            )
        if "*" not in pattern:
            _require_one_series(role, members)
        return members

    def _search(self, role: str, words: Sequence[str] | None) -> Variable | None:
        words = _ALIASES[role] if words is None else words
        ranked = defaultdict(list)
        for variable in self.unused.values():
            name = _parse(variable.name)
            if not (name.word in words or name.word in _components(role)):
                continue
            if not _suits(role, variable) or len(name.splits | self._anchor.splits) > 1:
                continue
            order = words.index(name.word) if name.word in words else len(words)
            apart = name.folder != self._anchor.folder
            ranked[apart, order, len(name.folder), name.family[-1] != role].append(variable)
        if not ranked:
            return None
        members = _without_namesakes(role, ranked[min(ranked)])
        _require_one_series(role, members)
        return self._take(members)

    def _take(self, members: Sequence[Variable]) -> Variable:
        for member in members:
            self.unused.pop(member.name, None)
        if len(members) == 1:
            return members[0]
        return stack(sorted(members, key=lambda v: (_parse(v.name).numbers, _parse(v.name).family)))


def _suits(role: str, variable: Variable) -> bool:
    """Tell a spacing from an array, so that the end time T is not taken for the times t."""
    if variable.fault or variable.locate:
        return True
    return variable.size <= 3 if role in _SCALARS else variable.size != 1


def _without_namesakes(role: str, members: list[Variable]) -> list[Variable]:
    """Prefer u to U, and to a u0 of another shape."""
    exact = [member for member in members if member.name.rpartition("/")[2] == role]
    if len(exact) != 1:
        return members
    numbers, shape = _parse(exact[0].name).numbers, exact[0].shape
    return exact + [m for m in members if _parse(m.name).numbers != numbers and m.shape == shape]


def _require_one_series(role: str, members: Sequence[Variable]) -> None:
    """Refuse several variables unless one number, or one component, tells them apart."""
    names = [_parse(member.name) for member in members]
    numbers = [name.numbers for name in names]
    if len(set(numbers)) == 1 and {name.word for name in names} <= _components(role):
        if len({name.word for name in names}) == len(names):
            return
    elif len({name.family for name in names}) == 1 and len(set(numbers)) == len(names):
        varying = sum(len(set(place)) > 1 for place in zip_longest(*numbers))
        if varying <= 1:
            return
    raise ValueError(
        f"{listing(members)} could each be {role}. Choose with {naming(role, members[0].name)}, "
        "where * may stand for any text to take several as samples."
    )
