"""One file, understood: its fields, its grid and a description, before any field is loaded."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchnlk._checks import positive, spacing
from torchnlk._errors import warn
from torchnlk._limits import MAX_STREAMED, refuse_above
from torchnlk.io.field import Field
from torchnlk.io.grid import Coordinate
from torchnlk.io.layout import find_axes
from torchnlk.io.options import SPACE, Options, hint, naming
from torchnlk.io.roles import Finder, listing, numbering
from torchnlk.io.rows import is_listed_by_row, put_on_grid
from torchnlk.io.variable import Variable, printable

SAME_STEP = 1e-3  # the relative difference up to which two spacings are one, differently rounded
_SHARED_ROLES = (*SPACE, "sample", "channel", "dx", "dy", "dz", "horizon")


@dataclass(frozen=True)
class Source:
    """What one file holds."""

    name: str
    fields: Mapping[str, Field]  # "u", and any of "f", "g" and "v"
    dx: tuple[float, ...]
    origin: tuple[float, ...]
    dt: float | None  # None unless u is a trajectory
    horizon: float | None
    description: str


def open_source(
    name: str, variables: Sequence[Variable], options: Options, *, state: bool = False
) -> Source:
    """Interpret variables as pairs or trajectories, or else as an initial `state`."""
    finder = Finder(variables, options)
    found = _state_roles(finder) if state else _data_roles(finder, options)
    found |= {role: variable for role in _SHARED_ROLES if (variable := finder.find(role))}
    moving = not state and "f" not in found
    unused = list(finder.unused.values())
    roles = [role for role in "ufgv" if role in found]
    for role in roles:
        _check_field(found["u"], found[role])
    used = ", ".join(f"{role} = {variable.name}" for role, variable in found.items())
    if is_listed_by_row(found):
        found = put_on_grid(found, unused, options, moving=moving)
    elif len(options.axes or "x") == 1:
        found |= {role: found[role].flat() for role in roles}

    u = found["u"]
    coordinates = {
        role: coordinate
        for role in (*SPACE, "t")
        if role in found and (coordinate := Coordinate.read(role, found[role]))
    }
    if not moving and "t" in coordinates and not coordinates["t"].places(u.shape):
        del coordinates["t"]
    axes = _axes(found, coordinates, options, moving)
    if not moving:
        axes = axes.replace("t", "s")
    orders = {
        letter: np.argsort(coordinate.points)
        for letter, coordinate in coordinates.items()
        if letter in axes and (np.diff(coordinate.points) < 0).any()
    }
    fields = {
        role: Field(role, found[role], _companion_axes(u, axes, found[role]), orders, options)
        for role in roles
    }
    letters = [letter for letter in SPACE if letter in axes]
    dx = _grid_steps(found, coordinates, axes, options)
    dt = _time_step(found, coordinates, axes, options) if moving else None
    horizon = _numbers(found["horizon"], 1)[0] if "horizon" in found else None
    origin = tuple(coordinates[a].points.min() if a in coordinates else 0.0 for a in letters)
    description = _describe(name, used, unused, fields, dx, dt)
    return Source(name, fields, dx, origin, dt, horizon, description)


def _data_roles(finder: Finder, options: Options) -> dict[str, Variable]:
    """Find u with f, or u with a time and perhaps g."""
    u = finder.find("u")
    if u is None:
        x, y = finder.unused.get("x"), finder.unused.get("y")
        if not (x and y and len(finder.unused) == 2 and len(x.flat().shape) > 1):
            raise finder.missing("u")
        finder.unused.clear()
        return {"u": x, "f": y}  # as machine-learning data sets call them
    times = {role: variable for role in ("t", "dt") if (variable := finder.find(role))}
    timed = bool(times) or options.dt is not None
    # Beside a time, "force" drives the motion; without one, it is the operator's value.
    f = finder.find("f", ("f", "lu") if timed else None)
    if f and timed and not finder.is_given("f"):
        warn(
            f"{f.name} is read as L[u], and each time as a sample. Confirm that with "
            f"{naming('f', f.name)}; if it is the forcing, pass {naming('g', f.name)}."
        )
    if f:
        return {"u": u, "f": f, **times}
    if not timed:
        raise finder.missing("f", f" For a trajectory, save its times t or pass {hint('dt')}.")
    if g := finder.find("g"):
        return {"u": u, "g": g, **times}
    finder.find("v")
    alike = [variable for variable in finder.unused.values() if variable.shape == u.shape]
    if alike and not finder.is_given("g"):
        warn(
            f"The trajectory is read without forcing, and {listing(alike)} is not used. "
            f"Pass {naming('g')} if that is the forcing, or {naming('g', '')} if there is none."
        )
    return {"u": u, **times}


def _state_roles(finder: Finder) -> dict[str, Variable]:
    """Find u0 and perhaps v0. A lone array is u0, whatever its name."""
    found = {}
    for role in "uv":
        initial = [name for name in finder.unused if name.casefold() == f"{role}0"]
        if role == "u" and len(finder.variables) == 1:
            initial = list(finder.unused)
        if initial and not finder.is_given(role):
            found[role] = finder.unused.pop(initial[0])
        elif variable := finder.find(role):
            found[role] = variable
    if "u" not in found:
        raise finder.missing("u", " The initial displacement may also be called u0.")
    return found


def _check_field(u: Variable, field: Variable) -> None:
    field.check()
    remedy = "Check the file, or fit a part of the data."
    refuse_above(MAX_STREAMED, field.size, f"values of {field.name}", 8.0 * field.size, remedy)
    if u.parts and field.parts and numbering(u) != numbering(field):
        raise ValueError(
            f"{u.name} ({len(u.parts)} arrays) and {field.name} ({len(field.parts)} arrays) are "
            f"not numbered alike, so they do not pair up. Add the missing one, or choose with "
            f"{naming('u', u.parts[0])}."
        )


def _axes(
    found: Mapping[str, Variable],
    coordinates: Mapping[str, Coordinate],
    options: Options,
    moving: bool,
) -> str:
    """Return the letters of u's axes, from the caller, the file or inference."""
    u, ndim = found["u"], options.ndim
    if ndim is None:
        given = np.size(options.dx) if options.dx is not None else 1
        stored = len(_stored_steps(found))
        ndim = max(given, stored) if max(given, stored) > 1 else None
    axes = options.axes or u.axes or find_axes(u, coordinates, ndim, moving=moving)
    if len(axes) != len(u.shape):
        raise ValueError(f"axes={axes!r} does not fit {u}. Give {hint('axes')} a letter per axis.")
    grid = [n for letter, n in zip(axes, u.shape, strict=True) if letter in SPACE]
    if ndim not in (None, len(grid)):
        raise ValueError(
            f"{u} is on a {len(grid)}-D grid, not on one with ndim={ndim}. "
            f"Check {hint('ndim')}, {hint('dx')} and {hint('axes')}."
        )
    if min(grid) < 2:
        raise ValueError(f"{u} has a single point along a grid axis. Check {hint('axes')}.")
    for letter, coordinate in coordinates.items():
        if letter in axes and u.shape[axes.index(letter)] != len(coordinate.points):
            raise ValueError(
                f"axes={axes!r} gives {u} {u.shape[axes.index(letter)]} points along {letter}, but "
                f"{coordinate.variable.name} has {len(coordinate.points)}. Check {hint('axes')}."
            )
    return axes


def _companion_axes(u: Variable, axes: str, other: Variable) -> str:
    """Return the letters for f, g or v, which may differ from u only in their channels."""

    def lengths(variable: Variable, letters: str) -> list[tuple[str, int]]:
        pairs = zip(letters, variable.shape, strict=True)
        return [(letter, n) for letter, n in pairs if letter != "c" and n > 1]

    for letters in (axes, axes.replace("c", ""), other.axes):
        if len(letters) == len(other.shape) and lengths(other, letters) == lengths(u, axes):
            return letters
    raise ValueError(
        f"{u} and {other} differ in shape. Save both with the same samples on the same grid; "
        f"where f is unknown, put NaN and pass {hint('mask_missing', True)}."
    )


def _numbers(variable: Variable, most: int) -> list[float]:
    """Read one positive number, or up to `most`. A table repeats its number in every row."""
    variable.read()
    values = variable.stored().ravel()
    if variable.parts and not variable.locate:
        rows = values.reshape(len(variable.parts), -1)
        values = rows[0] if (rows == rows[0]).all() else values
    if variable.locate:
        values = np.unique(values[~np.isnan(values)])
    if not 1 <= len(values) <= (1 if variable.locate else most):
        raise ValueError(f"{variable.name} has {len(values)} values. Save a single number.")
    # Through text, the single-precision 0.1 becomes the double-precision 0.1.
    return [positive(variable.name, float(str(value + 0))) for value in values]


def _stored_steps(found: Mapping[str, Variable]) -> list[float]:
    roles = [role for role in ("dx", "dy", "dz") if role in found]
    return [step for role in roles for step in _numbers(found[role], 3 if len(roles) == 1 else 1)]


def _grid_steps(
    found: Mapping[str, Variable],
    coordinates: Mapping[str, Coordinate],
    axes: str,
    options: Options,
) -> tuple[float, ...]:
    letters = [letter for letter in SPACE if letter in axes]
    stored = _stored_steps(found)
    stored_steps = spacing(stored if len(stored) > 1 else stored[0], len(letters)) if stored else ()
    given_steps = () if options.dx is None else spacing(options.dx, len(letters))
    steps = []
    for number, letter in enumerate(letters):
        coordinate = coordinates.get(letter)
        own = stored_steps[number] if stored else None
        if coordinate is None and own is None and "x" in coordinates:
            length = found["u"].shape[axes.index(letter)]
            coordinate = coordinates["x"] if length == len(coordinates["x"].points) else None
        if coordinate and number > 0 and len(stored) == 1:
            own = None  # beside y, a lone dx speaks of x only
        steps.append(_settle(letter, coordinate, own, given_steps[number] if given_steps else None))
    return tuple(steps)


def _time_step(
    found: Mapping[str, Variable],
    coordinates: Mapping[str, Coordinate],
    axes: str,
    options: Options,
) -> float:
    u = found["u"]
    if "t" not in axes or u.shape[axes.index("t")] < 3:
        raise ValueError(
            f"without f, {u} must be a trajectory, but it has fewer than 3 times. "
            f"Name f with {naming('f')}, or the time axis with {hint('axes')}."
        )
    if u.parts and axes[0] == "t" and "t" not in coordinates:
        gaps = np.diff([sum(numbers) for numbers in numbering(u)])
        if not np.allclose(gaps, gaps[0], rtol=SAME_STEP, atol=0):
            raise ValueError(f"the frames {u.name} are not evenly numbered. Add the missing ones.")
    stored = _numbers(found["dt"], 1)[0] if "dt" in found else None
    return _settle("t", coordinates.get("t"), stored, options.dt)


def _settle(
    letter: str, coordinate: Coordinate | None, stored: float | None, given: float | None
) -> float:
    """Return the spacing of one axis: the caller's, else the file's own, else its points'."""
    option = "dt" if letter == "t" else "dx"
    measured = coordinate.step() if coordinate else None
    if given is not None:
        own = measured or stored
        if own and not math.isclose(given, own, rel_tol=SAME_STEP):
            warn(f"{option}={given:g} is used as given, although {letter} steps by {own:g}.")
        return given
    if stored and measured and not math.isclose(stored, measured, rel_tol=SAME_STEP):
        raise ValueError(
            f"{letter} steps by {measured:g}, but the file also has d{letter} = {stored:g}. Pass "
            f"the right one as {hint(option)}, or ignore one with {naming(f'd{letter}', '')}."
        )
    step = stored or measured
    if step is None:
        raise ValueError(
            f"the file has neither coordinates {letter} nor a spacing d{letter}. "
            f"Pass {hint(option)}, or name the coordinates with {naming(letter)}."
        )
    return step


def _describe(
    name: str,
    used: str,
    unused: Sequence[Variable],
    fields: Mapping[str, Field],
    dx: Sequence[float],
    dt: float | None,
) -> str:
    samples, times, channels, *grid = fields["u"].shape
    count = f"{samples} {'sample' if dt is None else 'run'}{'s' * (samples != 1)}"
    if dt is not None:
        count += f" of {times} times (dt = {dt:g}, {'with' if 'g' in fields else 'no'} forcing)"
    outputs = fields["f"].shape[2] if "f" in fields else channels
    if channels > 1 or outputs > 1:
        count += f" with {channels} -> {outputs} channels"
    steps = ", ".join(f"{step:g}" for step in dx)
    lines = [
        f"{name}: {count} on a grid of {' x '.join(map(str, grid))} points, dx = {steps}",
        f"  variables: {used}",
    ]
    if unused:
        lines.append(f"  not used: {listing(unused)}")
    return "\n".join(map(printable, lines))
