"""One file, understood: its fields, its grid and a description, before any field is loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchnlk.io.meaning.axes import find_axes
from torchnlk.io.meaning.coordinates import Coordinate
from torchnlk.io.meaning.roles import find_roles
from torchnlk.io.meaning.rows import is_listed_by_row, put_on_grid
from torchnlk.io.meaning.spacing import grid_steps, numbers, stored_steps, time_step
from torchnlk.io.meaning.standard_order import OrderedArray
from torchnlk.io.names import Finder, listing
from torchnlk.io.options import FIELDS, SPACE, Options, hint
from torchnlk.io.variable import Variable, printable


@dataclass(frozen=True)
class Contents:
    """What one file holds."""

    name: str
    fields: Mapping[str, OrderedArray]  # "u", and any of "f", "g" and "v"
    dx: tuple[float, ...]
    origin: tuple[float, ...]
    dt: float | None  # None unless u is a trajectory
    horizon: float | None
    description: str


def interpret(
    name: str, variables: Sequence[Variable], options: Options, *, state: bool = False
) -> Contents:
    """Interpret variables as pairs or trajectories, or else as an initial `state`."""
    finder = Finder(variables, options)
    found = find_roles(finder, options, state=state)
    unused = list(finder.unused.values())
    moving = not state and "f" not in found
    named = {role: variable.name for role, variable in found.items()}
    if is_listed_by_row(found):
        found = put_on_grid(found, unused, options, moving=moving)
    elif len(options.axes or "x") == 1:
        found = {
            role: variable.flat() if role in FIELDS else variable
            for role, variable in found.items()
        }

    coordinates = _coordinates(found, moving)
    axes = _axes(found, coordinates, options, moving)
    fields = _fields(found, coordinates, axes if moving else axes.replace("t", "s"), options)
    dx = grid_steps(found, coordinates, axes, options)
    dt = time_step(found, coordinates, axes, options) if moving else None
    horizon = numbers(found["horizon"], 1)[0] if "horizon" in found else None
    starts = {letter: coordinate.points.min() for letter, coordinate in coordinates.items()}
    origin = tuple(starts.get(letter, 0.0) for letter in SPACE if letter in axes)
    description = _describe(name, named, unused, fields, dx, dt)
    return Contents(name, fields, dx, origin, dt, horizon, description)


def _coordinates(found: Mapping[str, Variable], moving: bool) -> dict[str, Coordinate]:
    read = (Coordinate.read(role, found[role]) for role in (*SPACE, "t") if role in found)
    coordinates = {coordinate.role: coordinate for coordinate in read if coordinate}
    if not moving and "t" in coordinates and not coordinates["t"].places(found["u"].shape):
        del coordinates["t"]  # pairs need no times
    return coordinates


def _fields(
    found: Mapping[str, Variable],
    coordinates: Mapping[str, Coordinate],
    axes: str,
    options: Options,
) -> dict[str, OrderedArray]:
    orders = {
        letter: np.argsort(coordinate.points)
        for letter, coordinate in coordinates.items()
        if letter in axes and (np.diff(coordinate.points) < 0).any()
    }
    return {
        role: OrderedArray(
            role, found[role], _companion_axes(found["u"], axes, found[role]), orders, options
        )
        for role in FIELDS
        if role in found
    }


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
        stored = len(stored_steps(found))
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
        f"{u} and {other} differ in shape. Save both with the same samples on the same grid."
    )


def _describe(
    name: str,
    named: Mapping[str, str],
    unused: Sequence[Variable],
    fields: Mapping[str, OrderedArray],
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
    used = ", ".join(f"{role} = {variable}" for role, variable in named.items())
    lines = [
        f"{name}: {count} on a grid of {' x '.join(map(str, grid))} points, dx = {steps}",
        f"  variables: {used}",
    ]
    if unused:
        lines.append(f"  not used: {listing(unused)}")
    return "\n".join(map(printable, lines))
