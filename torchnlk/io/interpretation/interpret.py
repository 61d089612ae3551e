"""The steps from a file's named arrays to its `Contents`."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchnlk.io.interpretation import forces, masks, rows, value_checks
from torchnlk.io.interpretation.axes import companion_axes, grid_axes, list_axes
from torchnlk.io.interpretation.axis_inference import named_axes
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.coordinates import Coordinate, frame_times, grid_steps, numbers
from torchnlk.io.interpretation.lookup import Lookup
from torchnlk.io.interpretation.ordered_array import OrderedArray
from torchnlk.io.interpretation.points import Domain, is_period, is_point_list, locate_points
from torchnlk.io.interpretation.roles import find_roles
from torchnlk.io.interpretation.row_checks import refuse_overlooked_coordinates
from torchnlk.io.names import are_lettered, numbering, seconds_in
from torchnlk.io.options import FIELDS, PER_POINT, SHARED, SPACE, NoTrajectory, Options, hint
from torchnlk.io.variable import Variable

_Found = Mapping[str, Variable]
_Coordinates = dict[str, Coordinate]


def interpret(name: str, variables: Sequence[Variable], options: Options, alone: bool) -> Contents:
    """Interpret the variables of one file. Unless it is `alone`, it may be a frame of a run."""
    lookup = Lookup(variables, options)
    named = found = find_roles(lookup, options, alone) | masks.find_masks(lookup)
    unused = list(lookup.unused.values())
    moving = options.kind == "data" and "f" not in found
    if not (found.keys() & set(SPACE) or lookup.is_given("x")):
        refuse_overlooked_coordinates(found, unused)
    if rows.is_listed_by_row(found):
        found = rows.gather_rows(found, unused, options, moving=moving)
    elif len(options.axes or "x") == 1:
        found = {role: v.flat() if role in FIELDS + SHARED else v for role, v in found.items()}
    notes = [v.note or _unit_note(v) * (role in ("t", "dt")) for role, v in named.items()]

    coordinates = _times(found, moving, notes)
    if is_point_list(found):
        axes = list_axes(found, coordinates, options, moving)
        domain = locate_points(found, partial(_displacements, found, axes), options)
    else:
        read = (Coordinate.read(letter, found[letter]) for letter in SPACE if letter in found)
        coordinates = {axis.role: axis for axis in read if axis} | coordinates
        axes = grid_axes(found, coordinates, options, moving)
        domain = _grid(found, coordinates, axes, options)
    if moving and not alone and options.axes is None and _may_be_one_frame(found, axes):
        raise NoTrajectory(f"{found['u']} may be 3 times or 3 components. Pass {hint('axes')}.")
    letters = axes if moving else axes.replace("t", "s")
    fields = _fields(found, coordinates, letters, domain.slots, options)
    unused += [named.pop(role) for role in SHARED if role in named and role not in fields]
    file = Contents(name, options, fields, domain, notes)

    if moving or (options.kind == "data" and "t" in axes and "s" not in axes):
        stamps = value_checks.drop_repeated_frames(file, _stamps(found, coordinates, axes))
        if moving:
            file.t, file.dt = frame_times(found, stamps, "t" in coordinates, options)
    flattened = sum(letter in named for letter in SPACE) > len(domain.letters)
    listed = {"1", "p"} & set(named_axes(found["u"]) + axes) or "component" in found["u"].dims
    value_checks.check(file, may_be_flat=bool(flattened or listed))
    forces.judge(file)
    used = {
        r: v for r, v in named.items() if r in (file.fields if r in FIELDS else (*found, *SPACE))
    }
    masks.take_gaps(file)
    file.horizon = numbers(found["horizon"], 1)[0] if "horizon" in found else None
    file.description = file.describe(used, unused)
    return file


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
    found: _Found, coordinates: _Coordinates, axes: str, slots: Any, options: Options
) -> dict[str, OrderedArray]:
    picks = {
        letter: np.argsort(coordinate.points)
        for letter, coordinate in coordinates.items()
        if letter in SPACE and letter in axes and (np.diff(coordinate.points) < 0).any()
    }
    # A coordinate may list the components by name, in any order.
    channel, fields = found.get("channel"), {}
    labels = channel.stored().astype(str) if channel and channel.dims else np.array([])
    for role in (role for role in FIELDS + SHARED if role in found):
        try:
            own = companion_axes(found["u"], axes, found[role], role)
        except ValueError:
            if role in FIELDS or role in (options.names or {}):
                raise
            continue  # it only has the name of a mask or a material
        listed = "c" in own and found[role].shape[own.index("c")] == labels.size
        by_name = {"c": labels.argsort()} if listed and are_lettered(labels.tolist()) else {}
        fields[role] = OrderedArray(role, found[role], own, slots, picks | by_name)
    return fields
