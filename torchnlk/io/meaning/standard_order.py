"""A variable seen with its axes in the standard order, read block by block."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchnlk.io.options import SPACE, Options, hint
from torchnlk.io.variable import Variable


@dataclass(frozen=True)
class OrderedArray:
    """u, f, g or v as (samples, times, channels, *grid), with every coordinate ascending."""

    role: str
    variable: Variable
    axes: str  # a letter per axis of the variable; several may be "s"
    orders: Mapping[str, np.ndarray]  # by letter, the indices that sort an unsorted axis
    options: Options

    @property
    def shape(self) -> tuple[int, ...]:
        """(samples, times, channels, *grid)."""
        letters = "stc" + "".join(letter for letter in SPACE if letter in self.axes)
        lengths = list(zip(self.axes, self.variable.shape, strict=True))
        return tuple(math.prod(n for own, n in lengths if own == letter) for letter in letters)

    @property
    def blocks(self) -> int:
        """The length of the first sample axis, along which `read` cuts."""
        return self.variable.shape[self.axes.index("s")] if "s" in self.axes else 1

    def read(self, blocks: slice = slice(None), times: slice = slice(None)) -> np.ndarray:
        """Return some samples at some times, checked to be finite."""
        index, orders = [slice(None)] * len(self.axes), dict(self.orders)
        if "s" in self.axes:
            index[self.axes.index("s")] = blocks
        if "t" in orders:
            frames = orders["t"][times]
            times, orders["t"] = slice(frames.min(), frames.max() + 1), frames - frames.min()
        if "t" in self.axes:
            index[self.axes.index("t")] = times
        values = self.variable.read(tuple(index))

        bad = invalid(self.role, values, self.options)
        if bad.any():
            where = np.argwhere(bad)[0] + [part.start or 0 for part in index]
            place = f"at index {where.tolist()} (counted from 0)"
            raise not_finite(self.role, self.variable.name, values[bad][0], place)
        for letter, order in orders.items():
            values = values.take(order, axis=self.axes.index(letter))
        standard = sorted(range(values.ndim), key=lambda axis: "stcxyz".index(self.axes[axis]))
        frame_count = values.shape[self.axes.index("t")] if "t" in self.axes else 1
        # Always a copy, so that a caller who changes a batch does not change the next pass.
        return values.transpose(standard).copy().reshape(-1, frame_count, *self.shape[2:])


def invalid(role: str, values: np.ndarray, options: Options) -> np.ndarray:
    """Mark the values that are refused: infinity, and NaN unless it is masked in f."""
    return np.isinf(values) if role == "f" and options.mask_missing else ~np.isfinite(values)


def not_finite(role: str, name: str, value: float, place: str) -> ValueError:
    """Return the error for a value that `invalid` marked."""
    if np.isinf(value):
        return ValueError(f"{name} is not finite: it has infinity {place}. Replace that value.")
    remedy = f"Fill it in: {role} is needed at every point."
    if role == "f":
        remedy = f"Fill it in, or leave such points out with {hint('mask_missing', True)}."
    return ValueError(f"{name} has a missing value (NaN or an empty cell) {place}. {remedy}")
