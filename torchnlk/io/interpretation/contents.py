"""One file, understood: its fields, where they live and a description, before they are loaded."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchnlk.io.interpretation.axes import companion_axes, grid_axes, list_axes
from torchnlk.io.interpretation.axis_inference import named_axes
from torchnlk.io.interpretation.coordinates import Coordinate
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.interpretation.ordered_array import ALL, OrderedArray
from torchnlk.io.interpretation.points import Domain, is_period, is_point_list, locate_points
from torchnlk.io.interpretation.roles import NoTrajectory, find_roles
from torchnlk.io.interpretation.row_checks import refuse_overlooked_coordinates
from torchnlk.io.interpretation.rows import gather_rows, is_listed_by_row
from torchnlk.io.interpretation.spacing import frame_times, grid_steps, numbers
from torchnlk.io.interpretation.value_checks import Evidence
from torchnlk.io.names import are_lettered, listing, seconds_in
from torchnlk.io.options import FIELDS, SPACE, Options, hint
from torchnlk.io.variable import Variable, printable

_Found = Mapping[str, Variable]
_Coordinates = dict[str, Coordinate]


@dataclass(frozen=True)
class Contents:
    """What one file holds."""

    name: str
    fields: Mapping[str, OrderedArray]  # "u", and any of "f", "g" and "v"
    domain: Domain
    t: np.ndarray | None  # None unless u is a trajectory
    dt: float | None  # None if the times are uneven, too
    horizon: float | None
    description: str
    mask_missing: bool

    def read(self, role: str, blocks: slice = ALL, times: slice = ALL) -> np.ndarray:
        """Return a block of a field. NaN stands for a gap in u, or for f that was not observed."""
        values = self.fields[role].read(blocks, times)
        missing = np.isnan(values)
        if role == "u" or not missing.any() or (role == "f" and self.mask_missing):
            return values
        bad = missing & ~np.isnan(self.read("u", blocks, times)).any(axis=2, keepdims=True)
        if bad.any():
            raise self.fields[role].missing(blocks, times, bad)
        return values if role == "f" else np.nan_to_num(values)


def interpret(
    name: str,
    variables: Sequence[Variable],
    options: Options,
    *,
    state: bool,
    as_cloud: bool,
    alone: bool,
) -> Contents:
    """Interpret variables as pairs or trajectories, or else as an initial `state`.

    With `as_cloud`, a list of points stays one even if it forms a lattice. `alone` says that there
    are no other files.
    """
    lookup = Lookup(variables, options)
    named = found = find_roles(lookup, options, state=state, alone=alone)
    unused = list(lookup.unused.values())
    moving = not state and "f" not in found
    if not (found.keys() & set(SPACE) or lookup.is_given("x")):
        refuse_overlooked_coordinates(found, unused)
    if is_listed_by_row(found):
        found = gather_rows(found, unused, options, moving=moving)
    elif len(options.axes or "x") == 1:
        found = {role: v.flat() if role in FIELDS else v for role, v in found.items()}

    notes = [v.note or _unit_note(v) * (role in ("t", "dt")) for role, v in named.items()]
    coordinates = _times(found, moving, notes)
    if is_point_list(found):
        domain = locate_points(found, options, as_cloud=as_cloud)
        axes = list_axes(found, coordinates, options, moving)
    else:
        read = (Coordinate.read(letter, found[letter]) for letter in SPACE if letter in found)
        coordinates = {axis.role: axis for axis in read if axis} | coordinates
        axes = grid_axes(found, coordinates, options, moving)
        domain = _grid(found, coordinates, axes, options)
    if moving and not alone and options.axes is None and _may_be_one_frame(found, axes):
        raise NoTrajectory(f"{found['u']} may be 3 times or 3 components. Pass {hint('axes')}.")
    t, dt = frame_times(found, coordinates, axes, options) if moving else (None, None)

    evidence = Evidence(
        _fields(found, coordinates, axes, domain, moving), domain, t, options, notes
    )
    if not state:
        evidence.join_components()
    flattened = sum(letter in named for letter in SPACE) > len(domain.letters)
    if (
        flattened
        or {"1", "p"} & set(named_axes(found["u"]) + axes)
        or "component" in found["u"].dims
    ):
        evidence.drop_zero_components()
    if not state:
        evidence.judge_the_force()
        evidence.doubt_a_zero_end()
    if not state or options.boundary:
        evidence.drop_repeated_ends()
    for array in evidence.fields.values():
        if array.variable.stored((slice(1),) * len(array.axes)).dtype.kind == "c":
            notes.append(
                f"the imaginary part of {array.variable.name} is round-off, and is dropped"
            )
    named = {role: variable for role, variable in named.items() if role in found or role in SPACE}
    description = _describe(name, named, unused, evidence, dt)
    horizon = numbers(found["horizon"], 1)[0] if "horizon" in found else None
    fields, domain = evidence.fields, evidence.domain
    return Contents(name, fields, domain, t, dt, horizon, description, options.mask_missing)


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
    ignored = [role for role in ("volumes", "species", "cell")[: 3 - periodic] if role in found]
    note = f"{' and '.join(ignored)} would need a list of points, and so is not used"
    return Domain(letters, dx, origin, periodic=periodic, note=note * bool(ignored))


def _fields(
    found: _Found, coordinates: _Coordinates, axes: str, domain: Domain, moving: bool
) -> dict[str, OrderedArray]:
    orders = {
        letter: np.argsort(coordinate.points)
        for letter, coordinate in coordinates.items()
        if letter in axes and (moving or letter != "t") and (np.diff(coordinate.points) < 0).any()
    }
    # A coordinate may list the components by name, in any order.
    channel, fields = found.get("channel"), {}
    labels = channel.stored().astype(str) if channel and channel.dims else np.array([])
    for role in (role for role in FIELDS if role in found):
        own = companion_axes(found["u"], axes, found[role])
        own = own if moving else own.replace("t", "s")
        listed = "c" in own and found[role].shape[own.index("c")] == labels.size
        by_name = {"c": labels.argsort()} if listed and are_lettered(labels.tolist()) else {}
        fields[role] = OrderedArray(role, found[role], own, orders | by_name, domain.slots)
    return fields


def _describe(
    name: str, named: _Found, unused: Sequence[Variable], evidence: Evidence, dt: float | None
) -> str:
    fields, domain = evidence.fields, evidence.domain
    samples, times, channels, *grid = fields["u"].shape
    count = f"{samples} {'sample' if evidence.t is None else 'run'}{'s' * (samples != 1)}"
    if evidence.t is not None:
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
    shown = [r for r in named if r not in hidden and (r in fields or r not in FIELDS)]
    used = ", ".join(f"{role} = {named[role].name}" for role in shown)
    lines = [f"{name}: {count} on a {where}", f"  variables: {used}"]
    lines += [f"  not used: {listing(unused)}"] * bool(unused)
    lines += [f"  note: {note}" for note in dict.fromkeys([domain.note, *evidence.notes]) if note]
    return "\n".join(map(printable, lines))
