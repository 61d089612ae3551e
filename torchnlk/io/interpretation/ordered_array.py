"""A variable seen with its axes in the standard order, read block by block."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchnlk.io.options import SPACE, hint
from torchnlk.io.variable import Index, Variable

_ORDER = "stcp" + SPACE
_BATCH_VALUES = 2**21
_PROBE_VALUES = 2**16
ALL = slice(None)


@dataclass(frozen=True)
class OrderedArray:
    """A field as (samples, times, channels, *grid or points). What it lacks has length 1."""

    role: str
    variable: Variable
    axes: str  # a letter per axis of the variable; several may be "s"
    slots: np.ndarray | None = None  # the number of the point at each place of the grid, or -1
    picks: Mapping[str, np.ndarray] = field(
        default_factory=dict
    )  # by letter: what is kept, in order

    @property
    def shape(self) -> tuple[int, ...]:
        """(samples, times, channels, *grid or points)."""
        shape = tuple(self._length(letter) for letter in _ORDER if letter in "stc" + self.axes)
        return shape if self.slots is None else (*shape[:3], *self.slots.shape)

    @property
    def blocks(self) -> int:
        """The length of the sample axis along which `read` cuts."""
        return self.shape[0] if self.axes.count("s") < 2 else self.variable.shape[self._cut]

    def keep(self, letter: str, kept: np.ndarray, grid_axis: int | None = None) -> "OrderedArray":
        """Return the field with only these places along one axis."""
        if grid_axis is not None and self.slots is not None:
            return replace(self, slots=self.slots.take(kept, grid_axis))
        kept = self.picks[letter][kept] if letter in self.picks else kept
        return replace(self, picks={**self.picks, letter: kept}) if letter in self.axes else self

    def batches(self) -> Iterator[tuple[slice, slice]]:
        """Yield blocks and times that cover the field, about one batch at a time."""
        each, times = math.prod(self.shape) // self.blocks, self.shape[1]
        for blocks in cuts(self.blocks, each):
            for frames in cuts(times, each // times):
                yield blocks, frames

    def probe_window(self) -> tuple[slice, slice]:
        """Return the first few samples and some times in the middle, for a look at the values."""
        times = self.shape[1]
        frame = math.prod(self.shape) // self.blocks // times
        frames = min(times, max(5, _PROBE_VALUES // frame))
        start = (times - frames) // 2
        blocks = max(2 // frames, _PROBE_VALUES // (frame * frames), 1)
        return slice(0, blocks), slice(start, start + frames)

    def read(self, blocks: slice = ALL, times: slice = ALL) -> np.ndarray:
        """Return a copy of some samples at some times. Missing values are NaN."""
        index, picks = self._window(blocks, times)
        return self._arrange(self.variable.read(index), picks)

    def refusal(self, blocks: slice, times: slice, bad: np.ndarray) -> ValueError:
        """Return the error for the first of the values that `bad` marks in what `read` gave."""
        index, picks = self._window(blocks, times)
        values = self.variable.read(index)
        numbers = self._arrange(np.arange(values.size).reshape(values.shape), picks)
        where = np.unravel_index(int(numbers[bad][0]), values.shape)
        place = f"at index {np.add(where, [s.start or 0 for s in index]).tolist()} (counted from 0)"
        return not_finite(self.role, self.variable.name, values[where], place)

    @property
    def _cut(self) -> int:
        axes = [axis for axis, letter in enumerate(self.axes) if letter == "s"]
        return next((axis for axis in axes if self.variable.shape[axis] > 1), self.axes.find("s"))

    def _length(self, letter: str) -> int:
        stored = (n for own, n in zip(self.axes, self.variable.shape, strict=True) if own == letter)
        return len(self.picks[letter]) if letter in self.picks else math.prod(stored)

    def _window(self, blocks: slice, times: slice) -> tuple[Index, dict[str, np.ndarray]]:
        index, picks = [ALL] * len(self.axes), dict(self.picks)
        for letter, axis, part in (("s", self._cut, blocks), ("t", self.axes.find("t"), times)):
            if letter in picks:
                own = picks[letter][part]
                index[axis], picks[letter] = slice(own.min(), own.max() + 1), own - own.min()
            elif letter in self.axes:
                index[axis] = part
        return tuple(index), picks

    def _arrange(self, values: np.ndarray, picks: Mapping[str, np.ndarray]) -> np.ndarray:
        for letter, kept in picks.items():
            values = values.take(kept, axis=self.axes.index(letter))
        standard = sorted(range(values.ndim), key=lambda axis: _ORDER.index(self.axes[axis]))
        frames = values.shape[self.axes.index("t")] if "t" in self.axes else 1
        rest = (self._length(letter) for letter in _ORDER[2:] if letter in "c" + self.axes)
        # Always a copy, so that a caller who changes a batch does not change the next pass.
        values = values.transpose(standard).copy().reshape(-1, frames, *rest)
        if self.slots is not None:
            values = values.take(self.slots, axis=-1).astype(np.float64, copy=False)
            values[..., self.slots < 0] = np.nan
        return values


def cuts(count: int, values_each: int) -> Iterator[slice]:
    """Cut `count` items into slices of about one batch."""
    size = max(1, _BATCH_VALUES // values_each)
    return (slice(start, start + size) for start in range(0, count, size))


def not_finite(role: str, name: str, value: float, place: str) -> ValueError:
    """Return the error for an infinity, or for a missing value that is not allowed."""
    if np.isinf(value):
        return ValueError(f"{name} is not finite: it has infinity {place}. Replace that value.")
    remedy = f"Fill it in: {role} is needed at every point."
    if role == "f":
        remedy = f"Fill it in, or leave such points out with {hint('mask_missing', True)}."
    return ValueError(f"{name} has a missing value (NaN or an empty cell) {place}. {remedy}")
