"""Which variable is u, which is f, and whether a file holds pairs, trajectories or a state."""

import re
from dataclasses import replace

import numpy as np

from torchnlk._errors import warn
from torchnlk._limits import MAX_STREAMED, refuse_above
from torchnlk.io import names
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.names import OPERATOR_VALUE, are_components, listing, parse, pattern_of, plays
from torchnlk.io.options import FIELDS, PER_POINT, SPACE, NoTrajectory, Options, hint, naming
from torchnlk.io.variable import TEXT, Variable, in_memory

_LABELS_AND_STEPS = ("sample", "channel", "dx", "dy", "dz", "horizon")
_LIKE_A_FORCING = re.compile(r"forc|load|source|rhs|drive|^[bfgqs][xyz]?$")


def find_roles(lookup: Lookup, options: Options, alone: bool) -> dict[str, Variable]:
    """Return the variables by role. Data without "f" is a trajectory.

    A list of points comes as "x", "y" and "z", with the list itself as "points".
    A file that is not `alone` may be one frame, so its one time does not make it static.
    """
    kind = options.kind
    found = _data_roles(lookup, options, alone) if kind == "data" else _lone_roles(lookup, kind)
    found |= _position_roles(lookup, found["u"], options)
    if frame := lookup.find("frame", fits=lambda variable: variable.size in found["u"].shape):
        found["frame"] = frame
    found |= {role: variable for role in _LABELS_AND_STEPS if (variable := lookup.find(role))}
    dimensions = sum(letter in found for letter in SPACE)
    fields = [role for role in FIELDS if role in found]
    for role in fields:
        if dimensions > 1 and "*" not in ((options.names or {}).get(role) or ""):
            found[role] = _numbered_components(role, found, quiet=role != "u" or "sample" in found)
    paired = sum(bool(found[role].parts) for role in fields) > 1
    for role in fields:
        field = found[role]
        _check_field(found["u"], field)
        # The headings u, f, u, f are two samples, but u and u0 alone are two different things.
        if not (paired or lookup.is_given(role)) and len(set(map(len, names.numbering(field)))) > 1:
            raise ValueError(
                f"{field.name} could each be {role}. Choose with {naming(role, field.parts[0])}."
            )
    found |= _shared_roles(lookup)
    if kind == "data":
        found |= _further_components(lookup, found, dimensions)
        if not (found.keys() & {"f", "g"} or lookup.is_given("g")):
            _doubt_the_unused(lookup, found["u"])
    return found


def _data_roles(lookup: Lookup, options: Options, alone: bool) -> dict[str, Variable]:
    """Find u with f, or u with a time and perhaps g."""
    u = lookup.find("u") or lookup.find("u", ("data", "solution", "sol", "exact"))
    if u is None:
        x, y = lookup.unused.get("x"), lookup.unused.get("y")
        if not (x and y and len(lookup.unused) == 2 and len(x.flat().shape) > 1):
            raise ValueError(lookup.lacks("u"))
        lookup.unused.clear()
        return {"u": x, "f": y}  # as machine-learning data sets call them
    times = {role: variable for role in ("t", "dt") if (variable := lookup.find(role))}
    timed = bool(times) or options.dt is not None
    # Beside several times, "force" may drive the motion; else it is the operator's value.
    static = "t" in times and not times["t"].fault and len(np.unique(times["t"].read())) < 3
    moving = timed and not (static and alone)
    f = (not moving and lookup.given("g")) or lookup.find("f", OPERATOR_VALUE if moving else ())
    if f and timed and not (static or lookup.is_given("f") or "internal" in f.name.casefold()):
        warn(
            f"{f.name} is read as L[u], and each time as a sample. Confirm that with "
            f"{naming('f', pattern_of(f))}; for a forcing, pass {naming('g', pattern_of(f))}."
        )
    if f:
        return {"u": u, "f": f, **times}
    if not timed:
        raise NoTrajectory(
            f"{lookup.lacks('f')} For a trajectory, save its times t or pass {hint('dt')}."
        )
    return {"u": u, **({"g": g} if (g := lookup.find("g")) else {}), **times}


def _lone_roles(lookup: Lookup, kind: str) -> dict[str, Variable]:
    """Find u0 and perhaps v0, or f and perhaps u, as "u" and "v". A lone array is the first."""
    first, second = "uv" if kind == "state" else "fu"
    found = {}
    for place, role in (("u", first), ("v", second)):
        initial = [name for name in lookup.unused if name.casefold() == f"{role}0"]
        if role == first and len(lookup.variables) == 1:
            initial = list(lookup.unused)
        if initial and not lookup.is_given(role):
            found[place] = lookup.unused.pop(initial[0])
        elif variable := (role == "f" and lookup.given("g")) or lookup.find(role):
            found[place] = variable
    if "u" not in found:
        raise ValueError(lookup.lacks(first) + " It may also be called u0." * (kind == "state"))
    return found


def _shared_roles(lookup: Lookup) -> dict[str, Variable]:
    """Find the material, which a mesh's integer labels are not, and the held points' values."""
    found = {"material": lookup.find("material", fits=_is_a_factor), "held": lookup.find("held")}
    found["values"] = found["held"] and lookup.find("values")
    own = None if lookup.is_given("material") else found["material"]
    if own and (own.locate or "node" in own.dims) and not (own.read() % 1).any():
        warn(  # these formats make floats of integers
            f"{own.name} is read as a factor of the stiffness. Confirm that with "
            f"{naming('material', own.name)}; for labels, pass {naming('material', '')}."
        )
    return {role: variable for role, variable in found.items() if variable}


def _is_a_factor(variable: Variable) -> bool:
    start = None if variable.fault else variable.stored((slice(256),) * len(variable.shape))
    return start is not None and start.dtype.kind == "f" and not (start <= 0).any()


def _position_roles(lookup: Lookup, u: Variable, options: Options) -> dict[str, Variable]:
    """Find the coordinates, by axis or as a list of points, and what else a cloud has."""
    found = {letter: variable for letter in SPACE if (variable := lookup.find(letter))}
    if lookup.is_given("points") or not found:
        # Beside a spacing, a vector called nodes holds their numbers.
        spaced = options.dx is not None or any(plays("dx", name) for name in lookup.unused)
        points = lookup.find(
            "points",
            fits=lambda v: not spaced or len(v.flat().shape) > 1 or bool(parse(v.name).numbers),
        )
        found = {"points": points} if points else found
    elif list(found) == ["x"] and _lists_points(found["x"], u):
        found = {"points": found["x"]}
    if "points" in found:
        points = found["points"].flat()
        values = np.atleast_1d(points.read())
        rows = points.parts or (values.ndim == 2 and len(values) < values.shape[1] > len(SPACE))
        columns = (
            values if rows else np.moveaxis(values, -1, 0) if values.ndim > 1 else values[None]
        )
        if values.ndim > 3 or len(columns) > len(SPACE):
            raise ValueError(
                f"{points} is no list of points. Save it as (points, dimensions), or ignore it "
                f"with {naming('points', '')}."
            )
        for letter, column in zip(SPACE, columns, strict=False):
            found[letter] = in_memory(points.name, column, locate=points.locate)
    if found:
        # A lone x spans a grid unless each point has its own: a volume may be the specimen's.
        count = found["x"].size if list(found) == ["x"] and "node" not in found["x"].dims else None
        # Volumes that come from a mesh only serve if its nodes form no lattice.
        found |= {"mesh": v} if (v := lookup.find("mesh", ("nodeshares",))) else {}
        for role in PER_POINT:
            # Where the points have volumes, a mass may be lumped, or a density.
            exact = count or (role == "masses" and found.keys() & {"volumes", "mesh"})
            if own := lookup.find(role, [role] if exact else (), lambda v: count in (None, v.size)):
                found[role] = own
        found |= {"cell": v} if (v := lookup.find("cell")) else {}
    return found


def _lists_points(x: Variable, u: Variable) -> bool:
    """Tell points, as in x (n, 2) or the columns x1, x2, from one axis that is repeated."""
    if len(x.shape) == 3 and x.shape == u.shape and not x.parts:  # in each frame
        return 1 < x.shape[2] <= len(SPACE) < x.shape[1] and not names.is_called(x, ("x", "xx"))
    if len(x.shape) != 2 or x.fault or (x.shape == u.shape and not x.parts and x.shape[0] < 4):
        return False
    if not 1 < x.shape[not x.parts] <= len(SPACE) < x.shape[bool(x.parts)]:
        return False
    columns = x.read() if x.parts else x.read().T
    # Columns that all ascend are the grids of several samples.
    return are_components(x) or bool(
        (columns != columns[0]).any() and (np.diff(columns) <= 0).any()
    )


def _numbered_components(role: str, found: dict[str, Variable], *, quiet: bool) -> Variable:
    """In a plane or in space, take U1, U2 and U3 for components rather than for samples."""
    field = found[role]
    counted = [(float(number),) for number in range(len(SPACE) + 1)]
    count = len(field.parts)
    numbered = count > 1 and names.numbering(field) in (counted[:count], counted[1 : count + 1])
    folders = {part.rpartition("/")[0] for part in field.parts}
    if not numbered or count > len(SPACE) or len(folders) > 1 or "component" in field.dims:
        return field
    components = replace(field, dims=("component", *field.dims[1:]))
    first = found["u"].parts[0] if found["u"].parts else ""
    if not re.match(r"u[\W_]?\d", first.rpartition("/")[2]):
        labelled = any(plays("sample", word) for word in parse(first).family)
        return field if labelled else components
    # People also call their samples u1 and u2. In a table of nodes that is the rarer meaning.
    if not quiet:
        warn(
            f"{field.name} are read as {'components' if field.locate else 'samples'}. For "
            f"components pass {naming(role, pattern_of(components))}, for samples "
            f"{naming(role, pattern_of(field))}, and likewise for f."
        )
    return components if field.locate else field


def _further_components(
    lookup: Lookup, found: dict[str, Variable], dimensions: int
) -> dict[str, Variable]:
    """Find the v and w that go with a plain u, as image correlation and COMSOL name them."""
    u, f = found["u"], found.get("f")
    lettered = parse(u.parts[0] if u.parts else u.name).word == "u" and not are_components(u)
    if not lettered or lookup.is_given("u") or not (dimensions > 1 or (f and are_components(f))):
        return {}
    further: dict[str, Variable] = {}
    for role in "vw":  # w needs v before it, except in the plane of x and z
        if role == "v" or further or ("z" in found and "y" not in found):
            own = lookup.find(role, (role,))
            if own and sorted(own.shape) == sorted(u.shape):
                further[role] = own
            elif own:
                lookup.unused[own.name] = own
    return further


def _doubt_the_unused(lookup: Lookup, u: Variable) -> None:
    """Warn of a variable that may be the forcing. All of a table's columns have u's shape."""
    listed = u.locate or "node" in u.dims or "index" in u.dims
    alike = [
        other
        for name, other in lookup.unused.items()
        if (plays("g", name) and other.fault != TEXT)
        or (_LIKE_A_FORCING.search(parse(name).word) and other.size > 1 and listed)
        or (other.shape == u.shape and not listed and not plays("v", name))
    ]
    if alike:
        warn(
            f"The trajectory is read without forcing, and {listing(alike)} is not used. "
            f"Pass {naming('g')} if that is the forcing, or {naming('g', '')} if there is none."
        )


def _check_field(u: Variable, field: Variable) -> None:
    field.check()
    remedy = "Check the file, or fit a part of the data."
    refuse_above(MAX_STREAMED, field.size, f"values of {field.name}", 8.0 * field.size, remedy)
    series = u.parts and field.parts and not (are_components(u) or are_components(field))
    if series and not names.pair_up(u, field):
        raise ValueError(
            f"{u.name} ({len(u.parts)} arrays) and {field.name} ({len(field.parts)} arrays) are "
            f"not named alike, so they do not pair up. Add the missing one, or choose with "
            f"{naming('u', u.parts[0])}."
        )
