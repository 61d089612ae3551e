"""The points along an axis, their spacing, and the frames' times: from the caller or the file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchnlk._checks import positive, spacing
from torchnlk._errors import warn
from torchnlk.io.options import SPACE, NoTrajectory, Options, hint, naming
from torchnlk.io.variable import Variable

SAME_STEP = 1e-3  # the relative difference up to which two spacings are one, differently rounded
_MANY = 12  # times that all lie within their last digit of a line are no accident
_JITTER = 0.05  # of the step: what rounding may do to fewer


@dataclass(frozen=True)
class Coordinate:
    """The points along one axis."""

    role: str
    variable: Variable
    points: np.ndarray  # in the file's order
    along: int  # the axis of `variable` on which they vary

    @classmethod
    def read(cls, role: str, variable: Variable) -> "Coordinate | None":
        """Read a vector or a meshgrid. A constant, like z for a plane, is no axis."""
        values = read_finite(role, variable)
        spread = [np.ptp(values, axis=axis).max() for axis in range(values.ndim)]
        if not any(spread):
            return None
        along = int(np.argmax(spread))
        if sum(spread) - spread[along] > 1e-3 * spread[along] / values.shape[along]:
            raise ValueError(
                f"{variable} varies along more than one axis, so it is not one coordinate of a "
                f"shared grid. Save one vector per axis, or ignore it with {naming(role, '')} "
                f"and pass {hint('dx')}."
            )
        points = np.moveaxis(values, along, 0).reshape(values.shape[along], -1)[:, 0]
        return cls(role, variable, points, along)

    def places(self, u: Variable) -> list[int]:
        """Return the axes of `u` that the points may belong to."""
        own, shape = self.variable.flat().shape, u.shape
        dim = self.variable.dims[self.along] if self.variable.dims else ""
        if dim and dim in u.dims and shape[u.dims.index(dim)] == len(self.points):
            return [u.dims.index(dim)]
        starts = [start for start in range(len(shape)) if shape[start : start + len(own)] == own]
        if len(own) > 1 and starts:
            return [start + self.along for start in starts]
        return [axis for axis, length in enumerate(shape) if length == len(self.points)]

    def step(self, remedy: str = "Restore missing points, or save more digits.") -> float:
        """Return the spacing, refusing points that are not uniform."""
        points = np.sort(self.points)
        if step := uniform_step(points):
            return step
        gaps = np.diff(points)
        usual = np.median(gaps)
        worst = np.abs(gaps - usual).argmax()
        raise ValueError(
            f"{self.variable.name} is not uniform: it steps by {gaps[worst]:.6g} from "
            f"{points[worst]:.6g} to {points[worst + 1]:.6g}, but usually by {usual:.6g}. {remedy} "
            "If the spacing really varies, also save each point's weight as volumes."
        )


def read_finite(role: str, variable: Variable) -> np.ndarray:
    """Read a coordinate, which may have no gaps."""
    if not np.isfinite(values := variable.read()).all():
        raise ValueError(f"{variable.name} has NaN or infinity. Give every point its {role}.")
    return values


def uniform_step(points: np.ndarray) -> float | None:
    """Return the spacing of ascending points, if they are as uniform as rounding explains."""
    index = np.arange(len(points)) - (len(points) - 1) / 2
    centred = points - points.mean()
    step = float(index @ centred / (index @ index))
    error = np.abs(centred - step * index).max()
    if error > _tolerance(points, step):
        return None
    doubt = max(error, np.spacing(np.abs(points).max())) / (len(points) - 1)
    return _roundest(step, doubt + 1e-11 * step)


def distinct(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct values, and the index of each of `values` among them.

    Values within `tolerance` times their range are one, as 0.3 and 0.30000000000000004 are.
    """
    levels = np.unique(values)
    levels = levels[np.r_[True, np.diff(levels) > tolerance * (levels[-1] - levels[0])]]
    return levels, np.searchsorted(levels, values, side="right") - 1


def _roundest(step: float, doubt: float) -> float:
    """Prefer 0.1 to 0.10000000149, or a horizon of 32 cells would fall short of the 32nd."""
    for digits in range(1, 7):
        for simple in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(simple - step) <= doubt:
                return simple
    return step


def _tolerance(points: np.ndarray, step: float) -> float:
    """Return how far single precision and printing with few digits can move a point."""
    largest = np.abs(points).max()
    single = min(2.5e-7 * largest, 0.1 * step)
    decade = 10 ** np.ceil(np.log10(largest) - 1e-9)
    top = points[np.abs(points) >= decade / 10]
    for unit in decade / 10.0 ** np.arange(1, 8):
        if np.abs(top / unit - np.round(top / unit)).max() < 1e-3 + single / unit / 2:
            # A last digit as coarse as the step cannot be told from a missing point.
            printed = min(0.9 * unit, 0.3 * step) if unit <= step / 2 else 0
            return max(printed, single, 1e-3 * step)
    return max(single, 1e-3 * step)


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
