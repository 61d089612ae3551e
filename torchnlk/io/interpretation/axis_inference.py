"""Inferring which axis of an array runs over samples, which over x, and so on."""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.coordinates import Coordinate
from torchnlk.io.names import axis_letter
from torchnlk.io.options import SPACE, hint, naming
from torchnlk.io.variable import Variable

_FEW_POINTS = 4  # an axis this short is not taken for the grid if another reading exists
_MANY_CHANNELS = 8  # an axis this long may be a grid axis whose coordinate we did not find
_PROBE = 256  # points per axis that are read to compare smoothness
_CLEARLY = 2  # the factor by which one axis must be rougher than another to count


def named_axes(u: Variable) -> str:
    """Return the letters that the file's names of the axes imply, and "?" for the others."""
    letters = [axis_letter(dim) for dim in u.dims] or ["?"] * len(u.shape)
    letters = [a if a == "s" or letters.count(a) == 1 else "?" for a in letters]
    pairs = zip(letters, u.shape, strict=True)
    return "".join("1" if n == 1 and letter in SPACE else letter for letter, n in pairs)


def find_list_axes(
    u: Variable, count: int, ndim: int, coordinates: Mapping[str, Coordinate], *, moving: bool
) -> str:
    """Return a letter per axis of a field on a list of `count` points, whose own letter is "p"."""
    named = named_axes(u)
    fitting = [a for a, n in enumerate(u.shape) if n == count and named[a] not in "stc"]
    if not fitting:
        raise ValueError(
            f"no axis of {u} has the length of the {count:,} points. "
            "Save it as (samples, points, components)."
        )
    # Where several axes fit, (samples, points, components) decides.
    short_end = len(u.shape) > 2 and u.shape[-1] <= len(SPACE)
    point = named.find("p") if "p" in named else fitting[-1]
    point = len(u.shape) - 2 if short_end and len(u.shape) - 2 in fitting else point
    letters = [*named[:point].replace("p", "?"), "p", *named[point + 1 :].replace("p", "?")]
    after = letters[point + 1 : point + 2] == ["?"]
    if after and "c" not in named and (point > 0 or u.shape[point + 1] == ndim):
        is_time = "t" in coordinates and coordinates["t"].places(u) == [point + 1]
        letters[point + 1] = "?" if is_time else "c"
    readings = _readings(u, coordinates, "".join(letters))
    if len(readings) > 1:
        raise _several_fit(u, readings, moving)
    return _name_the_rest(u, readings[0], moving)


def find_grid_axes(
    u: Variable, coordinates: Mapping[str, Coordinate], ndim: int | None, *, moving: bool
) -> str:
    """Return a letter per axis of a field on a grid. `moving` says that it is a trajectory."""
    named = named_axes(u).replace("p", "?")
    readings = _readings(u, coordinates, named)
    located = [letter for letter in SPACE if letter in readings[0]]
    if not located:
        return _by_convention(u, readings[0], ndim, moving)
    # A square grid often has one vector for all its axes.
    extra = [letter for letter in SPACE if letter not in located]
    extra = extra[: max(0, (ndim or 0) - len(located))]
    length = u.shape[readings[0].index(located[0])]
    candidates = [axes for reading in readings for axes in _with_grid_axes(reading, extra)]
    candidates = _prefer(candidates, lambda axes: not axes.strip("?t").strip(SPACE))
    candidates = _prefer(candidates, lambda a: all(u.shape[a.index(e)] == length for e in extra))
    candidates = _distinct(candidates, coordinates)
    if not candidates:
        raise _too_few_axes(u, ndim)

    may_be_image = ndim is None and not moving and len(located) == 1 and len(u.shape) > 2
    if len(candidates) > 1:
        raise _needs_ndim(u) if may_be_image else _several_fit(u, candidates, moving)
    axes = _name_the_rest(u, candidates[0], moving)
    guessed = ndim is None and "c" in axes and "c" not in named
    if guessed and u.shape[axes.index("c")] >= _MANY_CHANNELS:
        raise _needs_ndim(u)
    return axes


def _readings(u: Variable, coordinates: Mapping[str, Coordinate], named: str) -> list[str]:
    """Return each way to give every coordinate an axis, leaving the others as they are `named`."""
    places = []
    for letter, coordinate in coordinates.items():
        # The members of a stack may be times, but they are no points of the grid.
        own = [axis for axis in coordinate.places(u) if axis or not u.parts or letter == "t"]
        if len(own) > 1 or letter in named:
            own = [axis for axis in own if named[axis] == (letter if letter in named else "?")]
        places.append([axis for axis in own if named[axis] not in "cp"])
    readings = []
    for chosen in product(*places):
        letters = dict(zip(chosen, coordinates, strict=True))
        if len(letters) == len(coordinates):
            readings.append("".join(letters.get(axis, own) for axis, own in enumerate(named)))
    if not readings:
        ignoring = naming(list(coordinates)[-1], "")
        lengths = " and ".join(
            f"{len(c.points)} in {c.variable.name}" for c in coordinates.values()
        )
        raise ValueError(
            f"the shape of {u} does not match the number of points: {lengths}. Save u on that "
            f"grid, or ignore a variable that is no coordinate, as in {ignoring}."
        )
    return readings


def _with_grid_axes(reading: str, letters: list[str]) -> list[str]:
    """Return each way to place grid axes that have no coordinate."""
    if not letters:
        return [reading]
    free = [axis for axis, letter in enumerate(reading) if letter == "?"]
    placed = (reading[:axis] + letters[0] + reading[axis + 1 :] for axis in free)
    return [axes for partial in placed for axes in _with_grid_axes(partial, letters[1:])]


def _prefer(candidates: list[str], test: Callable[[str], bool]) -> list[str]:
    return list(filter(test, candidates)) or candidates


def _distinct(candidates: list[str], coordinates: Mapping[str, Coordinate]) -> list[str]:
    """Drop readings that only swap equally spaced axes, which no radial kernel can tell apart."""
    steps = {key: f"{c.step():.3g}" for key, c in coordinates.items() if key in SPACE}
    steps = dict.fromkeys(SPACE, next(iter(steps.values()), "")) | steps
    distinct: dict[tuple[str, ...], str] = {}
    for axes in candidates:
        distinct.setdefault(tuple(steps.get(letter, letter) for letter in axes), axes)
    return list(distinct.values())


def _name_the_rest(u: Variable, axes: str, moving: bool, *, guess: bool = False) -> str:
    """Replace each "?" by sample, time or channel. With `guess`, doubt is no error."""
    needs_time = moving and "t" not in axes
    letters = "s" * ("s" not in axes) + "t" * needs_time + "c" * ("c" not in axes)
    free = [n for letter, n in zip(axes, u.shape, strict=True) if letter == "?"]
    if needs_time and not (free and 1 < free[-1] <= len(SPACE) and len(free) == len(letters) > 1):
        letters = letters.removesuffix("c")  # without times, only a short last axis is channels
    for axis in reversed(range(len(axes))):
        if axes[axis] == "?" and u.shape[axis] == 1 and axes.count("?") > len(letters):
            axes = axes[:axis] + "1" + axes[axis + 1 :]
    lengths = [n for letter, n in zip(axes, u.shape, strict=True) if letter == "?"]
    if len(lengths) > len(letters):
        raise _needs_ndim(u)

    fill = axes.replace("1", "s").replace("?", "{}").format
    if "s" not in letters or len(lengths) > 2:
        return fill(*letters)
    ndim, unit = sum(letter in SPACE for letter in axes), "run" if moving else "sample"
    if len(lengths) < 2:
        first = axes.replace("1", "").startswith("?")
        if letters == "sc" and lengths == [ndim] and ndim > 1 and not (first or guess):
            warn(
                f"{u} is read as {ndim} {unit}s. Confirm that with {hint('axes', fill('s'))}; if "
                f"these are the components of one, pass {hint('axes', fill('c'))}."
            )
        return fill("t" if needs_time else "s")
    if needs_time and lengths[0] > lengths[1] == ndim > 1 and "c" not in axes and not guess:
        raise _ambiguous(u, "it may be runs of few frames", fill(*"tc"), fill(*"st"))
    # Runs come right before times. Channels may come anywhere after the samples, but a stack of
    # matrices may as well be batches of samples.
    bare = axes.replace("1", "")
    usual = bare.startswith("??") if needs_time else bare.lstrip("t")[0] == "?" and not u.parts
    if usual and letters == "sc" and lengths[0] == 1 < lengths[1] and not guess:
        if bare.startswith("??t"):  # channels come after the times
            return fill(*"ss")
        if lengths[1] != ndim and "p" not in axes:
            warn(
                f"{u} is read as one {unit} of {lengths[1]} channels. "
                f"Confirm that with {hint('axes', fill(*'sc'))}; if these are separate "
                f"{unit}s, pass {hint('axes', fill(*'ss'))}."
            )
    if usual or guess:
        return fill(*letters)
    if 1 in lengths:
        return fill(*("t" if needs_time and n > 1 else "s" for n in lengths))
    other = "ss" if u.parts and not needs_time else letters[::-1]
    raise _ambiguous(u, "two axes lie beside the grid", fill(*letters), fill(*other))


def _by_convention(u: Variable, reading: str, ndim: int | None, moving: bool) -> str:
    """Without coordinates the grid comes last, unless the array itself speaks against that."""
    free = [axis for axis, letter in enumerate(reading) if letter == "?"]
    lengths = [u.shape[axis] for axis in free]
    if ndim is None and sum(n > 1 for n in lengths["s" not in reading :]) > 1:
        raise _needs_ndim(u)
    ndim = ndim or 1
    if sum(n > 1 for n in lengths) >= ndim:
        free = [axis for axis in free if u.shape[axis] > 1]
    if len(free) < ndim:
        raise _too_few_axes(u, ndim)

    def place(grid: list[int], *, guess: bool = False) -> str:
        letters = dict(zip(grid, SPACE, strict=False))
        axes = "".join(letters.get(axis, letter) for axis, letter in enumerate(reading))
        return _name_the_rest(u, axes, moving, guess=guess)

    last, first = free[-ndim:], free[:ndim]
    if last == first or min(u.shape[axis] for axis in first) <= _FEW_POINTS:
        return place(last)
    if min(u.shape[axis] for axis in last) <= _FEW_POINTS:
        return place(first)
    usual, other = place(last), place(first, guess=True)
    # A trajectory is smooth in time as well, so only independent samples give a sign.
    across, along = (1.0, 1.0) if moving else _roughness(u, free[0], free[-1])
    if _CLEARLY * across < along:
        raise _ambiguous(u, "it is smoother along its first axis than its last", usual, other)
    if across <= _CLEARLY * along and (moving or u.shape[free[0]] >= u.shape[free[-1]]):
        warn(
            f"{u} comes without coordinates and is read with the grid last. Confirm that with "
            f"{hint('axes', usual)}, or pass {hint('axes', other)}."
        )
    return usual


def _roughness(u: Variable, *axes: int) -> list[float]:
    """Return the mean jump between neighbours along each of `axes`, in the middle of `u`."""
    half = _PROBE // 2 ** (len(u.shape) - 1)
    block = u.read(tuple(slice(max(0, n // 2 - half), n // 2 + half) for n in u.shape))
    block = np.where(np.isfinite(block), block, 0)
    return [np.abs(np.diff(block, axis=axis)).mean() for axis in axes]


def _ambiguous(u: Variable, cause: str, first: str, second: str) -> ValueError:
    return ValueError(
        f"the layout of {u} is ambiguous: {cause}. Name its axes in order (s sample, c channel, "
        f"t time, x y z, p points), as in {hint('axes', first)} or {hint('axes', second)}."
    )


def _several_fit(u: Variable, readings: list[str], moving: bool) -> ValueError:
    first, second = (_name_the_rest(u, axes, moving, guess=True) for axes in readings[:2])
    return _ambiguous(u, "several of its axes fit the coordinates", first, second)


def _needs_ndim(u: Variable) -> ValueError:
    return ValueError(
        f"{u} does not show how many of its axes are the grid: an image and a stack of channels "
        f"look alike. Pass {hint('ndim')}, or name every axis, as in {hint('axes', 'sxy')}."
    )


def _too_few_axes(u: Variable, ndim: int | None) -> ValueError:
    return ValueError(f"{u} has too few axes for a {ndim}-D grid. Check {hint('ndim')}.")
