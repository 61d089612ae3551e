"""Looking up a file's variables by role."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np

from torchnlk.io import names as spelling
from torchnlk.io.names import ALIASES, are_lettered, fits_pattern, listing, parse, stem
from torchnlk.io.options import FIELDS, SCALARS, SHARED, Options, naming
from torchnlk.io.variable import TEXT, Variable, stack


class Lookup:
    """Hands out the variables of one file by role, each at most once."""

    def __init__(self, variables: Sequence[Variable], options: Options) -> None:
        self.variables = variables
        self.unused = {variable.name: variable for variable in variables}
        self._anchor = parse("")
        self._given: dict[str, Variable | None] = {}
        for role, name in (options.names or {}).items():
            try:
                self._given[role] = self._named(role, name) if name else None
            except ValueError:
                if not options.borrowed or role in SHARED:
                    raise
        others = [v for v in variables if v.size > 1 and not spelling.has_role(v.name, Options())]
        if (
            options.borrowed
            and len(others) == 1
            and not any(spelling.plays("u", v.name) for v in variables)
        ):
            self._given.setdefault("u", self._take(others))

    def given(self, role: str) -> Variable | None:
        """Return the variable that the caller has named for this role, if any."""
        return self._given.get(role)

    def is_given(self, role: str) -> bool:
        """Tell whether the caller has decided this role."""
        return role in self._given

    def find(
        self, role: str, words: Sequence[str] = (), fits: Callable[[Variable], bool] = bool
    ) -> Variable | None:
        """Return the variable that plays `role` and `fits`. Numbered ones come stacked."""
        found = self._given[role] if role in self._given else self._search(role, words, fits)
        if role == "u" and found:
            self._anchor = parse(found.parts[0] if found.parts else found.name)
        return found

    def lacks(self, role: str) -> str:
        """Say that no variable plays a role, and how to name one."""
        return (
            f"no variable is named {role}; the file has {listing(self.variables)}. "
            f"Say which is {role} with {naming(role)}."
        )

    def _named(self, role: str, pattern: str) -> Variable:
        exact = {variable.name: variable for variable in self.variables}
        if pattern in exact:
            return self._take([exact[pattern]])
        listed = [name.strip() for name in pattern.split(",")]
        if len(listed) > 1 and exact.keys() >= set(listed):
            return self._take([exact[name] for name in listed], components=True)
        members = [v for v in self.variables if fits_pattern(v.name, pattern)]
        members = members or [
            v for v in exact.values() if stem(parse(v.name).word, [parse(pattern).word])
        ]
        if not members:
            raise ValueError(
                f"no variable is named {pattern!r}; the file has {listing(self.variables)}. "
                f"Pass one of these in {naming(role)}."
            )
        if "*" not in pattern:
            _require_one_series(role, members)
        return self._take(members)

    def _search(
        self, role: str, words: Sequence[str], fits: Callable[[Variable], bool]
    ) -> Variable | None:
        words = words or ALIASES[role]
        ranked = defaultdict(list)
        for variable in self.unused.values():
            name = parse(variable.name)
            order = _rank(role, name.word, words)
            if order is None or not _suits(role, variable) or not fits(variable):
                continue
            if len(name.splits | self._anchor.splits) <= 1:
                apart = name.folder != self._anchor.folder
                exact = name.family[-1] == role
                rank = variable.fault == TEXT, apart, order, len(name.folder), not exact
                ranked[rank].append(variable)
        if not ranked:
            return None
        members = _without_namesakes(role, ranked[min(ranked)])
        _require_one_series(role, members)
        return self._take(members)

    def _take(self, members: Sequence[Variable], *, components: bool = False) -> Variable:
        for member in members:
            self.unused.pop(member.name, None)
        if len(members) == 1:
            return members[0]
        if not components:
            members = sorted(members, key=lambda v: (parse(v.name).numbers, parse(v.name).family))
            names = [member.name for member in members]
            components = are_lettered(names) or spelling.are_indexed(names)
        return stack([member.flat() for member in members], "component" * components)


def _rank(role: str, word: str, words: Sequence[str]) -> float | None:
    """Say how well a word suits a role: lower is better, and None is not at all."""
    if word in words:
        return words.index(word)
    whole = stem(word, words) if role in FIELDS else None
    if whole is None:
        return None
    # Beside u, ux may be a derivative. Beside disp_x and disp_y, disp is their magnitude.
    return words.index(whole) + (0.5 if len(whole) == 1 else -0.25)


def _suits(role: str, variable: Variable) -> bool:
    """Tell a number from an array, so that the end time T is not taken for the times t."""
    if variable.fault == TEXT:
        return role in ("u", "species", "sample", "channel") and (role == "u" or variable.size > 1)
    if role == "cell":
        square = len(variable.shape) == 3 and variable.shape[1] == variable.shape[2] <= 3
        return (variable.size <= 9 or square) and not variable.locate
    if variable.fault or variable.locate or role in ("volumes", "masses"):
        return True
    if role in SCALARS and variable.size > 3:  # one number may be stored for each frame or point
        return len(variable.shape) < 3 and len(np.setdiff1d(variable.stored(), 0)) == 1
    return role in SCALARS or variable.size != 1


def _without_namesakes(role: str, members: list[Variable]) -> list[Variable]:
    """Prefer u to U, and to a u0 of another shape."""
    exact = [member for member in members if member.name.rpartition("/")[2] == role]
    if len(exact) != 1:
        return members
    numbers, shape = parse(exact[0].name).numbers, exact[0].shape
    return exact + [m for m in members if parse(m.name).numbers != numbers and m.shape == shape]


def _require_one_series(role: str, members: Sequence[Variable]) -> None:
    """Refuse several variables unless one number, or one component, tells them apart."""
    names = [parse(member.name) for member in members]
    numbers = [name.numbers for name in names]
    if len(members) == 1 or are_lettered([member.name for member in members]):
        return
    varying = sum(len(set(place)) > 1 for place in zip_longest(*numbers))
    if len({name.family for name in names}) == 1 == varying and len(set(numbers)) == len(names):
        return
    raise ValueError(
        f"{listing(members)} could each be {role}. Choose with {naming(role, members[0].name)}, "
        "where * may stand for any text to take several as samples, and commas list components."
    )
