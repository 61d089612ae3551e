"""What the name of a variable or of an axis says about it, in the many ways people spell one."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from os.path import commonprefix
from pathlib import Path
from typing import NamedTuple

from torchnlk.io.options import FIELDS, ROLES, SHARED, SPACE, Options
from torchnlk.io.variable import Variable

_SAMPLE = "sample run case trial realization realisation experiment simulation trajectory"
FORCE_DENSITY = ("forcedensity", "forcedensities")  # the internal one, in Peridigm and PeriLab
_FORCES = (*FORCE_DENSITY, "force", "forces")
EXTERNAL = tuple(kind + force for kind in ("body", "external", "applied") for force in _FORCES)
EXTERNAL += ("load", "loads", "bodyload")
_DRIVING = (*EXTERNAL, "forcing", "source")
_POSITION = "position positions pos coor"
OPERATOR_VALUE = ("f", "lu", "internalforce", "forceinternal", "cf", "rf")  # even beside a time


def _axis_words(letter: str) -> str:
    stems = f"{_POSITION} location coord coordinate coordinates point points node".split()
    joined = " ".join(f"{stem}{letter} {letter}{stem}" for stem in stems)
    return f"{letter} {letter}s {letter}{letter} {joined}"


# Earlier words win. Roles that are absent here go by their own name only.
_WORDS = {
    "u": "u displacement displacements disp displ usol uu input inputs tensor",
    "f": " ".join([*OPERATOR_VALUE, "rhs output outputs target targets", *_FORCES, *_DRIVING]),
    "g": " ".join(["g", *_DRIVING, *_FORCES]),
    "v": "v velocity",
    "x": f"{_axis_words('x')} {_POSITION} grid mesh coord coords coordinate coordinates",
    "y": _axis_words("y"),
    "z": _axis_words("z"),
    "points": "points nodes xyz",
    "volumes": "volumes volume vol",
    "masses": "masses mass",
    "cell": "cell box lattice",
    "t": "t time times ts tt timevalue solutiontime",
    "frame": "frame frames timestep step increment",
    "sample": f"{_SAMPLE} samples id",
    "channel": "channel component",
    "dx": "dx deltax spacing",
    "dt": "dt deltat",
}
ALIASES = {role: tuple(_WORDS.get(role, role).split()) for role in ROLES}
_AXES = {
    **{letter: ALIASES[letter][:3] for letter in SPACE},
    "t": (*ALIASES["t"], *ALIASES["frame"], "snapshot"),
    "s": (*_SAMPLE.split(), "batch", "member", "ensemble"),
    "c": ("channel", "component", "comp", "direction", "spatial", "xyz"),
    "p": ("point", "node", "atom", "particle", "vertex"),
}
_FILLER = re.compile(
    r"val|vals|values?|data|all|array|mat|mesh|grid|axis|coord(inate)?s?"
    r"|star|sol|field|nodal|comp(onent)?"
)
_UNIT = re.compile(r"in|[kcmunµμ]?m|[munµμ]?s|sec|[km]?n|[kmg]?pa|px|pixels?")
_SPLIT = re.compile(r"train(ing)?|test(ing)?|valid(ation)?")
_ABAQUS = re.compile(r"^(?:u|[cr]f|coord)[.:-](?=(?:u|[cr]f|coor)\d)", re.I)  # U.U1
NUMBER = re.compile(r"(?:(?<=[=_])-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?")  # also t=-2e-05
_PREFIXES = {
    "f|femto": 1e-15,
    "p|pico": 1e-12,
    "n|nano": 1e-9,
    "[uµμ]|micro": 1e-6,
    "m|milli": 1e-3,
}
_SECONDS = {f"({prefix})(s|secs?|seconds?)": factor for prefix, factor in _PREFIXES.items()}
_SECONDS |= {"s|secs?|seconds?": 1, "min(ute)?s?": 60, "h|hrs?|hours?": 3600, "d|days?": 86400}


class Name(NamedTuple):
    """A name, taken apart."""

    word: str  # "u" for "train/U_val2 (mm)"
    family: tuple[str, ...]  # every word of the path, which u1 and u2 share
    numbers: tuple[float, ...]
    folder: tuple[str, ...]
    splits: frozenset[str]  # "train", "test"


@lru_cache(maxsize=4096)
def parse(name: str) -> Name:
    """Take a name apart, dropping its letter case, its unit and words that say nothing."""
    bare = _ABAQUS.sub("", name.partition("@")[0].casefold())
    bare = re.sub(r"velocity (?=[uvw]\b)", "", bare)  # as DaVis has it
    bare = re.sub(r"\bl[(\[](u\d*)[)\]]", r"l\1", bare)  # the u of L[u] is no unit
    bare = re.sub(r"(?<=\w{4})\s*[(\[]([xyz])[)\]]", r"_\1", bare)  # nor the x of disp[x]
    bare = re.sub(r"[(\[{](?![\d:, ]+[)\]}]).*[)\]}]", "", bare)
    levels = [re.findall(r"[^\W\d_]+", level) for level in NUMBER.sub(" ", bare).split("/")]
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
    numbers = tuple(map(float, NUMBER.findall(bare)))
    return Name(word, family, numbers, family[: -len(levels[-1])], splits)


def stem(word: str, words: Sequence[str]) -> str | None:
    """Return the one of `words` of which `word` is a component, as fx is of f."""
    if word[:-1] in words and word[-1] in (SPACE + "uvw" if word[:-1] in "fg" else SPACE):
        return word[:-1]
    return word[1:] if word[1:] in words and word[0] in SPACE and len(word) > 3 else None


def plays(role: str, name: str) -> bool:
    """Tell whether a name is one of the usual ones for `role`."""
    word = parse(name).word
    return word in ALIASES[role] or (role in FIELDS and stem(word, ALIASES[role]) is not None)


def is_called(variable: Variable, words: Sequence[str]) -> bool:
    """Tell whether a variable, or the first of a stack, is one of `words` or its component."""
    word = parse((variable.parts or [variable.name])[0]).word
    return word in words or stem(word, words) is not None


def fits_pattern(name: str, pattern: str) -> bool:
    """Tell whether a name given by the caller means this variable, or a family that has it."""
    name, pattern = name.casefold(), pattern.casefold().strip("/")
    if name == pattern or any(fnmatchcase(name, p) for p in (pattern, pattern.replace("[", "[[]"))):
        return True
    family = parse(pattern).family
    return not NUMBER.search(pattern) and parse(name).family[-len(family) :] == family


def has_role(name: str, options: Options) -> bool:
    """Tell whether a name means anything to us, as a header's cells do and a title's do not."""
    if not re.search(r"[^\d\s.,+eE-]", name):  # a wide table has thousands of numbers in a line
        return name in (options.names or {}).values()
    patterns = [p for given in (options.names or {}).values() if given for p in given.split(",")]
    return any(plays(role, name) for role in ROLES if role not in SHARED) or any(
        fits_pattern(name, p) for p in patterns
    )


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time, or None if it is none that we know."""
    return next((f for names, f in _SECONDS.items() if re.fullmatch(names, unit, re.I)), None)


def axis_letter(dim: str) -> str:
    """Return the letter for an axis that a file calls `dim`, as "t" for "n_frames", or "?"."""
    word = parse(re.sub(r"^(n|num)_|^n(?=[xyzt]$)", "", dim, flags=re.I)).word
    return next((k for k, words in _AXES.items() if {word, word.removesuffix("s")} & {*words}), "?")


def are_lettered(names: Sequence[str]) -> bool:
    """Tell whether names differ just as components do: ux, uy, or u, v, or x_disp, y_disp."""
    marks = _marks([parse(name).word for name in names])
    one_place = len({(parse(name).numbers, parse(name).folder) for name in names}) == 1
    lettered = {*marks} <= {*SPACE} or {*marks} <= {*"uvw"}
    return one_place and lettered and len({*marks}) == len(names) > 1


def are_indexed(names: Sequence[str]) -> bool:
    """Tell whether names are numbered in a way that only components are: U.U1, or Force:0."""
    return all(_ABAQUS.match(name) or re.search(r":\s*\d$", name) for name in names)


def are_components(variable: Variable) -> bool:
    """Tell whether a variable is a stack that runs over channels."""
    return bool(variable.parts) and variable.dims[0] == "component"


def numbering(variable: Variable) -> list[tuple[float, ...]]:
    """Return the numbers in the names of a stack's members."""
    return [parse(part).numbers for part in variable.parts]


def pair_up(first: Variable, second: Variable) -> bool:
    """Tell whether the members of two stacks correspond, as u_a, u_b do to f_a, f_b."""
    ours, theirs = (["".join(parse(part).family) for part in v.parts] for v in (first, second))
    return numbering(first) == numbering(second) and _marks(ours) == _marks(theirs)


def _marks(words: Sequence[str]) -> list[str]:
    """Return what is left of each word without the start and the end that all share."""
    start, end = len(commonprefix(words)), len(commonprefix([word[::-1] for word in words]))
    return [word[start : len(word) - end] for word in words]


def pattern_of(variable: Variable) -> str:
    """Return what the caller would write to name a variable, which may be a stack."""
    if not variable.parts:
        return variable.name
    if are_components(variable):
        return ",".join(variable.parts)
    start = commonprefix(variable.parts)
    return f"{start}*{commonprefix([part[len(start) :][::-1] for part in variable.parts])[::-1]}"


def natural(label: str) -> tuple[list[str], list[float]]:
    """Return a key that sorts run2 before run10, and t0.25 before t0.5."""
    return NUMBER.split(label), [float(number) for number in NUMBER.findall(label)]


def set_name(names: Sequence[str]) -> str:
    """Name files that are read as one."""
    return ", ".join(names) if len(names) < 4 else f"{names[0]} ... {Path(names[-1]).name}"


def listing(variables: Sequence[Variable]) -> str:
    """Name the first few variables and their shapes."""
    more = f" and {len(variables) - 12} more" if len(variables) > 12 else ""
    return (", ".join(map(str, variables[:12])) or "no arrays") + more
