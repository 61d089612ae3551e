"""The spacing dx and the times of the frames, from the caller or from the file."""

import math
from collections.abc import Mapping

import numpy as np

from torchnlk._checks import positive, spacing
from torchnlk._errors import warn
from torchnlk.io.interpretation.coordinates import Coordinate, uniform_step
from torchnlk.io.interpretation.roles import NoTrajectory
from torchnlk.io.options import SPACE, Options, hint, naming
from torchnlk.io.variable import Variable

SAME_STEP = 1e-3  # the relative difference up to which two spacings are one, differently rounded
_MANY = 12  # times that all lie within their last digit of a line are no accident
_JITTER = 0.05  # of the step: what rounding may do to fewer


def numbers(variable: Variable, most: int) -> list[float]:
    """Read one positive number, or up to `most`. A table repeats its number in every row."""
    values = variable.read().ravel()
    if variable.stored().dtype == np.float32:
        values = values.astype(np.float32)
    if variable.parts and not variable.locate:
        rows = values.reshape(len(variable.parts), -1)
        values = rows[0] if (rows == rows[0]).all() else values
    if variable.locate or len(values) > len(SPACE):
        values = np.setdiff1d(values[~np.isnan(values)], 0).astype(values.dtype)
    if not 1 <= len(values) <= (1 if variable.locate else most):
        raise ValueError(f"{variable.name} has {len(values)} values. Save a single number.")
    # Through text, the single-precision 0.1 becomes the double-precision 0.1.
    return [positive(variable.name, float(str(value + 0))) for value in values]


def stored_steps(found: Mapping[str, Variable]) -> list[float]:
    """Return the spacings that the file has as numbers: dx, or dx, dy and dz, or one vector."""
    roles = [role for role in ("dx", "dy", "dz") if role in found]
    return [step for role in roles for step in numbers(found[role], 3 if len(roles) == 1 else 1)]


def grid_steps(
    found: Mapping[str, Variable],
    coordinates: Mapping[str, Coordinate],
    axes: str,
    options: Options,
) -> tuple[float, ...]:
    """Return the spacing of each grid axis, in the order x, y, z."""
    letters = [letter for letter in SPACE if letter in axes]
    stored = stored_steps(found)
    per_axis = spacing(stored if len(stored) > 1 else stored[0], len(letters)) if stored else ()
    given_steps = () if options.dx is None else spacing(options.dx, len(letters))
    steps = []
    for number, letter in enumerate(letters):
        coordinate = coordinates.get(letter)
        own = per_axis[number] if stored else None
        if coordinate is None and own is None and "x" in coordinates:
            length = found["u"].shape[axes.index(letter)]
            coordinate = coordinates["x"] if length == len(coordinates["x"].points) else None
        if coordinate and number > 0 and len(stored) == 1:
            own = None  # beside y, a lone dx speaks of x only
        steps.append(settle(letter, coordinate, own, given_steps[number] if given_steps else None))
    return tuple(steps)


def frame_times(
    found: Mapping[str, Variable], stamps: np.ndarray, are_times: bool, options: Options
) -> tuple[np.ndarray, float | None]:
    """Return the times of frames with these ascending times or numbers, and any even step."""
    if len(stamps) < 3:
        raise NoTrajectory(
            f"without f, {found['u']} must be a trajectory, but it has fewer than 3 times. "
            f"Name f with {naming('f')}, or the time axis with {hint('axes')}."
        )
    if are_times and not _are_even(stamps):
        if options.dt is None:
            return stamps, None
        warn(f"dt={options.dt:g} is used as given, although the file's times are uneven.")
        return options.dt * np.arange(len(stamps)), options.dt
    if not are_times and not np.allclose(np.diff(stamps), stamps[1] - stamps[0], SAME_STEP, 0):
        raise ValueError(
            f"the frames of {found['u'].name} are not evenly numbered. "
            "Add the missing ones, or save the time of each as t."
        )
    coordinate = Coordinate("t", found["t"], stamps, 0) if are_times else None
    dt = settle("t", coordinate, numbers(found["dt"], 1)[0] if "dt" in found else None, options.dt)
    return stamps[0] * are_times + dt * np.arange(len(stamps)), dt


def _are_even(times: np.ndarray) -> bool:
    """Tell whether times are even but for rounding. A few uneven ones can look so by chance."""
    step = uniform_step(times)
    return step is not None and (len(times) >= _MANY or np.ptp(np.diff(times)) < _JITTER * step)


def settle(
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
