"""From stored coordinates to a uniform, ascending axis."""

from dataclasses import dataclass

import numpy as np

from torchnlk.io.options import hint, naming
from torchnlk.io.variable import Variable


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
