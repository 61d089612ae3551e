"""A letter for each axis of each field: the caller's, checked, or else inferred."""

import re
from collections.abc import Mapping

import numpy as np

from torchnlk.io.interpretation.axis_inference import find_grid_axes, find_list_axes
from torchnlk.io.interpretation.coordinates import Coordinate, stored_steps
from torchnlk.io.options import SHARED, SPACE, NoTrajectory, Options, hint, naming
from torchnlk.io.variable import Variable

_Found = Mapping[str, Variable]
_Coordinates = dict[str, Coordinate]


def list_axes(found: _Found, coordinates: _Coordinates, options: Options, moving: bool) -> str:
    """Return the letters of u's axes on a list of points, from the caller or by inference."""
    u = found["u"]
    count = next(found[letter].flat().shape[-1] for letter in SPACE if letter in found)
    if options.axes is None:
        return find_list_axes(u, count, len(found.keys() & set(SPACE)), coordinates, moving=moving)
    axes = re.sub(f"[{SPACE}]+", "p", options.axes)
    if len(axes) != len(u.shape) or axes.count("p") > 1 or u.shape[axes.index("p")] != count:
        raise _misfit(axes, u)(
            f"axes={options.axes!r} does not fit {u} on {count:,} points. "
            f"Give {hint('axes')} a letter per axis, with p for the points."
        )
    return _checked(u, axes, coordinates)


def grid_axes(found: _Found, coordinates: _Coordinates, options: Options, moving: bool) -> str:
    """Return the letters of u's axes, from the caller, the file or inference."""
    u, ndim = found["u"], options.ndim
    if ndim is None:
        given = np.size(options.dx) if options.dx is not None else 1
        stored = len(stored_steps(found))
        ndim = max(given, stored) if max(given, stored) > 1 else None
    axes = options.axes or find_grid_axes(u, coordinates, ndim, moving=moving)
    if "p" in axes:
        raise ValueError(f"axes={axes!r} needs a list of points. Name it with {naming('points')}.")
    if len(axes) != len(u.shape):
        raise _misfit(axes, u)(
            f"axes={axes!r} does not fit {u}. Give {hint('axes')} a letter per axis."
        )
    grid = [n for letter, n in zip(axes, u.shape, strict=True) if letter in SPACE]
    if ndim not in (None, len(grid)):
        raise ValueError(
            f"{u} is on a {len(grid)}-D grid, not on one with ndim={ndim}. "
            f"Check {hint('ndim')}, {hint('dx')} and {hint('axes')}."
        )
    if min(grid) < 2:
        raise ValueError(f"{u} has a single point along a grid axis. Check {hint('axes')}.")
    return _checked(u, axes, coordinates)


def _misfit(axes: str, u: Variable) -> type[ValueError]:
    """Return the kind of error: `axes` may describe the series of which `u` is a frame."""
    return NoTrajectory if axes[0] == "t" and len(axes) == len(u.shape) + 1 else ValueError


def _checked(u: Variable, axes: str, coordinates: _Coordinates) -> str:
    for letter, coordinate in coordinates.items():
        if letter in axes and u.shape[axes.index(letter)] != len(coordinate.points):
            raise ValueError(
                f"axes={axes!r} gives {u} {u.shape[axes.index(letter)]} points along {letter}, but "
                f"{coordinate.variable.name} has {len(coordinate.points)}. Check {hint('axes')}."
            )
    return axes


def companion_axes(u: Variable, axes: str, other: Variable, role: str) -> str:
    """Return the letters for another field, whose channels and order of axes may be its own.

    One that is SHARED may lack the samples and the times.
    """

    def lengths(variable: Variable, letters: str, without: str) -> list[tuple[str, int]]:
        pairs = zip(letters, variable.shape, strict=True)
        return sorted(((a, n) for a, n in pairs if a not in without and n > 1), key=lambda p: p[0])

    by_name = dict(zip(u.dims, axes, strict=False))
    named = "".join(by_name.get(dim, "c") for dim in other.dims)
    # A mask or a material rather has a field for each sample than for each channel.
    lacking = ("st", "t", "s", "") if role in SHARED else ("",)
    for no_channels in {"material": "c", "mask": "c ", "gaps": "c "}.get(role, " "):
        for without in lacking:
            own = "".join(letter for letter in axes if letter not in without + no_channels)
            bare = own.replace("c", "")
            candidates = ["c" + bare] * (other.dims[:1] == ("component",))
            candidates += [own, bare, bare.replace("p", "pc")]
            for letters in [named] * bool(all(other.dims) and all(u.dims)) + candidates:
                fits = len(letters) == len(other.shape) and letters.count("c") <= (
                    no_channels != "c"
                )
                if fits and lengths(other, letters, "c") == lengths(u, axes, "c" + without):
                    return letters
    raise ValueError(
        f"{u} and {other} differ in shape. Save both with the same samples on the same grid."
    )
