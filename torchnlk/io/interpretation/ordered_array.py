"""A variable seen with its axes in the standard order, read block by block."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from torchnlk.io.options import SPACE, hint
from torchnlk.io.variable import Index, Variable

_ORDER = "stcp" + SPACE
_BATCH_VALUES = 2**21
_PROBE_VALUES = 2**16
ALL = slice(None)


@dataclass(frozen=True)
class OrderedArray:
    """A field as (samples, times, channels, *grid or points), with every coordinate ascending."""

    role: str
    variable: Variable
    axes: str  # a letter per axis of the variable; several may be "s"
    orders: Mapping[str, np.ndarray]  # by letter, the indices that sort an unsorted axis
    slots: np.ndarray | None = None  # the number of the point at each place of the grid, or -1
    further: tuple["OrderedArray", ...] = ()  # more channels
    kept: Mapping[int, np.ndarray] = field(default_factory=dict)  # by axis, what is not dropped

    @property
    def shape(self) -> tuple[int, ...]:
        """(samples, times, channels, *grid or points)."""
        shape = list(self._stored_shape())
        shape[2] += len(self.further)
        shape[3:] = shape[3:] if self.slots is None else self.slots.shape
        return tuple(len(self.kept[a]) if a in self.kept else n for a, n in enumerate(shape))

    @property
    def blocks(self) -> int:
        """The length of the sample axis along which `read` cuts."""
        return 1 if self._cut is None else self.variable.shape[self._cut]

    def batches(self) -> Iterator[tuple[slice, slice]]:
        """Yield blocks and times that cover the field, about one batch at a time."""
        each, times = self.variable.size // self.blocks, self.shape[1]
        for blocks in cuts(self.blocks, each):
            for frames in cuts(times, each // times):
                yield blocks, frames

    def probe_window(self) -> tuple[slice, slice]:
        """Return the first few samples and some times in the middle, for a look at the values."""
        times = self.shape[1]
        frame = self.variable.size // self.blocks // times
        frames = min(times, max(5, _PROBE_VALUES // frame))
        start = (times - frames) // 2
        blocks = max(2 // frames, _PROBE_VALUES // (frame * frames), 1)
        return slice(0, blocks), slice(start, start + frames)

    def read(self, blocks: slice = ALL, times: slice = ALL) -> np.ndarray:
        """Return a copy of some samples at some times. Missing values are NaN."""
        index, orders = self._window(blocks, times)
        values = self.variable.read(index)
        if (bad := np.isinf(values)).any():
            raise not_finite(
                self.role, self.variable.name, np.inf, _place(np.argwhere(bad)[0], index)
            )
        values = self._arrange(values, orders)
        if self.further:
            values = np.concatenate([values, *(c.read(blocks, times) for c in self.further)], 2)
        return self._drop(values)

    def missing(self, blocks: slice, times: slice, bad: np.ndarray) -> ValueError:
        """Return the error for the first of the values that `bad` marks in what `read` gave."""
        index, orders = self._window(blocks, times)
        shape = self.variable.read(index).shape
        numbers = self._drop(self._arrange(np.arange(math.prod(shape)).reshape(shape), orders))
        where = np.array(np.unravel_index(int(numbers[bad][0]), shape))
        return not_finite(self.role, self.variable.name, np.nan, _place(where, index))

    @property
    def _cut(self) -> int | None:
        axes = [axis for axis, letter in enumerate(self.axes) if letter == "s"]
        return next((axis for axis in axes if self.variable.shape[axis] > 1), None)

    def _stored_shape(self) -> tuple[int, ...]:
        letters = [letter for letter in _ORDER if letter in "stc" + self.axes]
        lengths = list(zip(self.axes, self.variable.shape, strict=True))
        return tuple(math.prod(n for own, n in lengths if own == letter) for letter in letters)

    def _window(self, blocks: slice, times: slice) -> tuple[Index, dict[str, np.ndarray]]:
        index, orders = [ALL] * len(self.axes), dict(self.orders)
        if self._cut is not None:
            index[self._cut] = blocks
        if "t" in orders:
            frames = orders["t"][times]
            times, orders["t"] = slice(frames.min(), frames.max() + 1), frames - frames.min()
        if "t" in self.axes:
            index[self.axes.index("t")] = times
        return tuple(index), orders

    def _arrange(self, values: np.ndarray, orders: Mapping[str, np.ndarray]) -> np.ndarray:
        for letter, order in orders.items():
            values = values.take(order, axis=self.axes.index(letter))
        standard = sorted(range(values.ndim), key=lambda axis: _ORDER.index(self.axes[axis]))
        frames = values.shape[self.axes.index("t")] if "t" in self.axes else 1
        # Always a copy, so that a caller who changes a batch does not change the next pass.
        values = values.transpose(standard).copy().reshape(-1, frames, *self._stored_shape()[2:])
        if self.slots is not None:
            values = values.take(self.slots, axis=-1).astype(np.float64, copy=False)
            values[..., self.slots < 0] = np.nan
        return values

    def _drop(self, values: np.ndarray) -> np.ndarray:
        for axis, kept in self.kept.items():
            values = values.take(kept, axis=axis)
        return values


def cuts(count: int, values_each: int) -> Iterator[slice]:
    """Cut `count` items into slices of about one batch."""
    size = max(1, _BATCH_VALUES // values_each)
    return (slice(start, start + size) for start in range(0, count, size))


def _place(where: np.ndarray, index: Index) -> str:
    return f"at index {(where + [part.start or 0 for part in index]).tolist()} (counted from 0)"


def not_finite(role: str, name: str, value: float, place: str) -> ValueError:
    """Return the error for an infinity, or for a missing value that is not allowed."""
    if np.isinf(value):
        return ValueError(f"{name} is not finite: it has infinity {place}. Replace that value.")
    remedy = f"Fill it in: {role} is needed at every point."
    if role == "f":
        remedy = f"Fill it in, or leave such points out with {hint('mask_missing', True)}."
    return ValueError(f"{name} has a missing value (NaN or an empty cell) {place}. {remedy}")
