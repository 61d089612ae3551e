"""One file, understood: its fields, where they live and a description, before they are loaded."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from torchnlk._text import printable
from torchnlk.io.interpretation import forces, value_checks
from torchnlk.io.interpretation.axes import companion_axes, grid_axes, list_axes
from torchnlk.io.interpretation.axis_inference import named_axes
from torchnlk.io.interpretation.coordinates import Coordinate
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.interpretation.masks import take_gaps
from torchnlk.io.interpretation.ordered_array import ALL, OrderedArray
from torchnlk.io.interpretation.points import Domain, is_period, is_point_list, locate_points
from torchnlk.io.interpretation.roles import Kind, NoTrajectory, find_roles
from torchnlk.io.interpretation.row_checks import refuse_overlooked_coordinates
from torchnlk.io.interpretation.rows import gather_rows, is_listed_by_row
from torchnlk.io.interpretation.spacing import frame_times, grid_steps, numbers
from torchnlk.io.names import are_lettered, listing, numbering, seconds_in
from torchnlk.io.options import FIELDS, PER_POINT, SHARED, SPACE, Options, hint
from torchnlk.io.variable import Variable

_Found = Mapping[str, Variable]
_Coordinates = dict[str, Coordinate]


@dataclass(frozen=True)
class Contents:
    """What one file holds."""

    name: str
    fields: Mapping[
        str, OrderedArray
    ]  # "u", and any of "f", "g", "v", "material", "held", "values"
    gaps: Sequence[tuple[str, OrderedArray]]  # a role, and marks for where it has no data
    domain: Domain
    t: np.ndarray | None  # None unless u is a trajectory
    dt: float | None  # None if the times are uneven, too
    horizon: float | None
    description: str
    mask_missing: bool

    def read(self, role: str, blocks: slice = ALL, times: slice = ALL) -> np.ndarray:
        """Return a block of a field. NaN stands for a gap in u, or for f that was not observed."""
        values = self.fields[role].read(blocks, times)
        unknown = np.zeros((), bool)
        for marks in (marks for own, marks in self.gaps if own == role):
            unknown = unknown | (marks.read(blocks, times) > 0)
        bad = np.isinf(values) & ~unknown
        is_needed = role == "g" or (role == "f" and not self.mask_missing)
        if is_needed and (missing := np.isnan(values) & ~unknown).any():
            bad |= missing & ~np.isnan(self.read("u", blocks, times)).any(axis=2, keepdims=True)
        if bad.any():
            raise self.fields[role].refusal(blocks, times, bad)
        np.copyto(values, np.nan, where=unknown)
        # Where u has a gap, no equation uses what is filled in.
        return values if role in "ufv" else np.nan_to_num(values, nan=role == "material")


def interpret(
    name: str,
    variables: Sequence[Variable],
    options: Options,
    kind: Kind,
    as_cloud: bool,
    alone: bool,
) -> Contents:
    """Interpret the variables of one file, or of several that make one.

    With `as_cloud`, a list of points stays one even if it forms a lattice. `alone` says that there
    are no other files.
    """
    lookup = Lookup(variables, options)
    named = found = find_roles(lookup, options, kind, alone)
    unused = list(lookup.unused.values())
    moving = kind == "data" and "f" not in found
    if not (found.keys() & set(SPACE) or lookup.is_given("x")):
        refuse_overlooked_coordinates(found, unused)
    if is_listed_by_row(found):
        found = gather_rows(found, unused, options, moving=moving)
    elif len(options.axes or "x") == 1:
        found = {role: v.flat() if role in FIELDS + SHARED else v for role, v in found.items()}
    notes = [v.note or _unit_note(v) * (role in ("t", "dt")) for role, v in named.items()]

    coordinates = _times(found, moving, notes)
    if is_point_list(found):
        axes = list_axes(found, coordinates, options, moving)
        domain = locate_points(found, partial(_displacements, found, axes), options, as_cloud)
    else:
        read = (Coordinate.read(letter, found[letter]) for letter in SPACE if letter in found)
        coordinates = {axis.role: axis for axis in read if axis} | coordinates
        axes = grid_axes(found, coordinates, options, moving)
        domain = _grid(found, coordinates, axes, options)
    if moving and not alone and options.axes is None and _may_be_one_frame(found, axes):
        raise NoTrajectory(f"{found['u']} may be 3 times or 3 components. Pass {hint('axes')}.")
    fields = _fields(found, coordinates, axes, domain, moving, options)
    unused += [named[role] for role in SHARED if role in named and role not in fields]
    named = {role: v for role, v in named.items() if role in fields or role not in SHARED}

    t, dt = None, None
    if moving or (kind == "data" and "t" in axes and "s" not in axes):
        stamps = _stamps(found, coordinates, axes)
        kept = value_checks.distinct_frames(fields["u"], stamps, notes)
        if moving:
            t, dt = frame_times(found, stamps[kept], "t" in coordinates, options)
        if not np.array_equal(kept, range(len(stamps))):
            fields = {role: a.keep("t" if moving else "s", kept) for role, a in fields.items()}
    if kind == "data":
        value_checks.join_components(fields, t, notes)
    flattened = sum(letter in named for letter in SPACE) > len(domain.letters)
    listed = {"1", "p"} & set(named_axes(found["u"]) + axes) or "component" in found["u"].dims
    if flattened or listed:
        value_checks.drop_zero_components(fields, domain.letters, notes)
    forces.judge(fields, t, options, kind, notes)
    for role in "uf" if kind == "data" else "":
        value_checks.doubt_a_zero_end(fields.get(role))
    told = options.boundary
    if (kind == "data" or told) and value_checks.drop_repeated_ends(fields, domain, told, notes):
        domain = replace(domain, periodic=True)
    for array in fields.values():
        if array.variable.stored((slice(1),) * len(array.axes)).dtype.kind == "c":
            notes.append(
                f"the imaginary part of {array.variable.name} is round-off, and is dropped"
            )

    shown = {r: v for r, v in named.items() if r in (fields if r in FIELDS else (*found, *SPACE))}
    description = _describe(name, shown, unused, fields, domain, t, dt, notes)
    gaps, horizon = (
        take_gaps(fields, options),
        numbers(found["horizon"], 1)[0] if "horizon" in found else None,
    )
    lenient = options.mask_missing or any(variable.gappy for variable in found.values())
    return Contents(name, fields, gaps, domain, t, dt, horizon, description, lenient)


def _displacements(found: _Found, axes: str) -> np.ndarray:
    """Return u, with any v and w, on a list of points: (frames, components, points)."""
    own = [OrderedArray(role, found[role], axes).read() for role in "uvw" if role in found]
    return np.concatenate([values.reshape(-1, *values.shape[2:]) for values in own], axis=1)


def _stamps(found: _Found, coordinates: _Coordinates, axes: str) -> np.ndarray:
    """Return the time of each frame, or else its number."""
    u = found["u"]
    count = u.shape[axes.index("t")] if "t" in axes else 1
    if "t" in coordinates:
        return coordinates["t"].points
    if "frame" in found and found["frame"].size == count:
        return found["frame"].read().ravel()
    numbered = u.parts and axes[0] == "t" and all(numbering(u))
    return np.array(list(map(sum, numbering(u))) if numbered else range(count), float)


def _may_be_one_frame(found: _Found, axes: str) -> bool:
    """Tell whether what passes for the three times of a run may be the components of a frame."""
    u = found["u"]
    unnamed = "t" not in found and not u.dims and sorted(axes) == sorted("txyz")
    return unnamed and u.shape[axes.index("t")] == len(SPACE)


def _unit_note(time: Variable) -> str:
    """Say so if the name of a time gives a unit other than seconds, as "t (ms)" does."""
    words = re.findall(r"[^\W\d_]+", time.name.rpartition("/")[2])[1:]
    unit = next((word for word in words if seconds_in(word) not in (None, 1)), None)
    return f"the times are in {unit}, which is not converted to seconds" if unit else ""


def _times(found: _Found, moving: bool, notes: list[str]) -> _Coordinates:
    """Return the coordinate t, if u has one."""
    t = Coordinate.read("t", found["t"]) if "t" in found else None
    u = found["u"]
    if t and not t.places(u) and moving and len(t.points) - 1 in u.shape:
        notes.append(f"{t.variable.name} has one entry more than u, and its last is dropped")
        t = Coordinate("t", t.variable, t.points[:-1], t.along)  # as in PDEBench
    return {"t": t} if t and (moving or t.places(u)) else {}


def _grid(found: _Found, coordinates: _Coordinates, axes: str, options: Options) -> Domain:
    letters = "".join(letter for letter in SPACE if letter in axes)
    dx = grid_steps(found, coordinates, axes, options)
    origin = tuple(coordinates[a].points.min() if a in coordinates else 0.0 for a in letters)
    shape = [found["u"].shape[axes.index(letter)] for letter in letters]
    periodic = "cell" in found and is_period(found["cell"].read(), shape, dx)
    ignored = [role for role in PER_POINT + ("cell",) * (not periodic) if role in found]
    note = f"{' and '.join(ignored)} would need a list of points, and so is not used"
    return Domain(letters, dx, origin, periodic=periodic, note=note * bool(ignored))


def _fields(
    found: _Found,
    coordinates: _Coordinates,
    axes: str,
    domain: Domain,
    moving: bool,
    options: Options,
) -> dict[str, OrderedArray]:
    picks = {
        letter: np.argsort(coordinate.points)
        for letter, coordinate in coordinates.items()
        if letter in SPACE and letter in axes and (np.diff(coordinate.points) < 0).any()
    }
    # A coordinate may list the components by name, in any order.
    channel, fields = found.get("channel"), {}
    labels = channel.stored().astype(str) if channel and channel.dims else np.array([])
    axes = axes if moving else axes.replace("t", "s")
    for role in (role for role in FIELDS + SHARED if role in found):
        try:
            own = companion_axes(found["u"], axes, found[role], role)
        except ValueError:
            if role in FIELDS or role in (options.names or {}):
                raise
            continue  # it only has the name of a mask or a material
        listed = "c" in own and found[role].shape[own.index("c")] == labels.size
        by_name = {"c": labels.argsort()} if listed and are_lettered(labels.tolist()) else {}
        fields[role] = OrderedArray(role, found[role], own, domain.slots, picks | by_name)
    return fields


def _describe(
    name: str,
    named: _Found,
    unused: Sequence[Variable],
    fields: Mapping[str, OrderedArray],
    domain: Domain,
    t: np.ndarray | None,
    dt: float | None,
    notes: Sequence[str],
) -> str:
    samples, times, channels, *grid = fields["u"].shape
    count = f"{samples} {'sample' if t is None else 'run'}{'s' * (samples != 1)}"
    if t is not None:
        step = f"dt = {dt:g}" if dt else "uneven"
        count += f" of {times} times ({step}, {'with' if 'g' in fields else 'no'} forcing)"
    outputs = fields["f"].shape[2] if "f" in fields else channels
    if channels > 1 or outputs > 1:
        count += f" with {channels} -> {outputs} channels"
    kind = "periodic " * domain.periodic
    if domain.cloud is None:
        steps = ", ".join(f"{step:g}" for step in domain.dx)
        where = f"{kind}grid of {' x '.join(map(str, grid))} points, dx = {steps}"
    else:
        labels = ", ".join(map(str, domain.cloud.labels))
        species = f", species {labels}" if labels else ""
        where = f"{kind}cloud of {grid[0]:,} points in {domain.cloud.ndim}-D{species}"
    hidden = {"mesh", *(SPACE if "points" in named else "")}
    used = ", ".join(f"{role} = {v.name}" for role, v in named.items() if role not in hidden)
    lines = [f"{name}: {count} on a {where}", f"  variables: {used}"]
    lines += [f"  not used: {listing(unused)}"] * bool(unused)
    lines += [f"  note: {note}" for note in dict.fromkeys([domain.note, *notes]) if note]
    return "\n".join(map(printable, lines))
