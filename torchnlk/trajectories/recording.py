"""Checking a user's frames, and reading them a few at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchnlk import _checks
from torchnlk._arrays import real_tensor

FEWEST_FRAMES = 3

_MANY = 16  # runs or channels, from which they might be an axis of the grid
_ASPECT = 8  # the longest ratio of a grid's sides that is looked for
_SMOOTH = 0.2  # of the variance, for the squared step between neighbours; independent ones have 2


@dataclass(frozen=True)
class Recording:
    """Runs that share their times. The arrays need only a shape and slices in time.

    Attributes:
        t: (times,), increasing.
        u: (times, runs, channels, *points), NaN at gaps.
        g: the forcing, shaped like u.
        mask: shaped like u, and False where there is no equation.
        material: shaped as the points, or with a leading axis of runs.
        dead: (runs, channels, *points), True for a sensor whose values are to be taken as gaps.
    """

    t: np.ndarray
    u: Any
    g: Any = None
    mask: Any = None
    material: Any = None
    dead: np.ndarray | None = None

    @classmethod
    def checked(
        cls, u: Any, g: Any, mask: Any, dt: Any, t: Any, time_axis: Any, axes: int
    ) -> "Recording":
        """Arrange the arguments of `fit_trajectories`, whose points take `axes` axes."""
        u = u if hasattr(u, "shape") else real_tensor("u", u)
        shape = tuple(u.shape)
        if not 1 <= len(shape) - axes <= 3 or 0 in shape:
            raise ValueError(
                f"u has shape {shape}, which is no trajectory whose points take {axes} of the "
                "axes. Pass (times, *points), (times, runs, *points) or "
                "(times, runs, channels, *points), and ndim for a grid in 2-D or 3-D."
            )
        time_axis = _checks.integer("time_axis", time_axis, 0, int(len(shape) > axes + 1))
        if mask is not None:
            mask = mask if hasattr(mask, "shape") else np.asarray(mask)
            if "bool" not in str(mask.dtype):
                raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans, True where u counts.")
        u, g, mask = (
            None if array is None else _Arranged(_like(name, array, shape), time_axis, axes)
            for name, array in (("u", u), ("g", g), ("mask", mask))
        )
        return cls(_times(dt, t, shape, time_axis), u, g, mask)

    def read(self, name: str, frames: np.ndarray, runs: slice) -> np.ndarray:
        """A new float64 array of some frames of "u", "g" or "mask", with NaN at gaps."""
        array, times = getattr(self, name), slice(int(frames[0]), int(frames[-1]) + 1)
        part = array[times, runs] if isinstance(array, _Arranged) else array[times][:, runs]
        values = _numbers(name, part)
        if np.isinf(values).any():
            raise ValueError(
                f"{name} is infinite somewhere in the frames {frames[0]} to {frames[-1]}. "
                "Mark missing values with NaN, and cut a run that blew up."
            )
        if name == "u" and self.dead is not None:
            values = np.where(self.dead[runs], np.nan, values)
        return values[frames - frames[0]]

    def fields(self, frames: np.ndarray, runs: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """u and the forcing under the mask.

        A point that it leaves out in all these frames keeps its u, and has NaN for its forcing.
        Other masked values are gaps.
        """
        u = self.read("u", frames, runs)
        g = None if self.g is None else self.read("g", frames, runs)
        if self.mask is not None:
            hidden = self.read("mask", frames, runs) == 0
            always = hidden.all(0)
            u[hidden & ~always] = np.nan
            g = np.where(always, np.nan, np.zeros_like(u) if g is None else g)
        return u, g

    @property
    def frame_size(self) -> int:
        """The number of values in one frame of one run."""
        return math.prod(self.u.shape[2:])


def recordings_of(
    u: Any, g: Any, mask: Any, material: Any, dt: Any, t: Any, time_axis: Any, axes: int
) -> list[Recording]:
    """One recording, or one for each entry if u is a list of runs rather than of frames."""
    by_run = isinstance(t, list | tuple) and all(np.size(times) > 1 for times in t)
    listed = isinstance(u, list | tuple) and len(u) > 0
    if not listed or not (by_run or len({np.shape(entry) for entry in u}) > 1):
        return [replace(Recording.checked(u, g, mask, dt, t, time_axis, axes), material=material)]

    def each(name: str, value: Any) -> Sequence[Any]:
        own = by_run if name == "t" else isinstance(value, list | tuple)
        if own and len(value) != len(u):
            raise ValueError(
                f"u is a list of {len(u)} runs, and {name} a list of {len(value)}. "
                f"Give {name} one entry for each run."
            )
        return value if own else [value] * len(u)

    entries = map(each, ("g", "mask", "t", "material"), (g, mask, t, material))
    return [
        replace(Recording.checked(run, force, seen, dt, times, time_axis, axes), material=own)
        for run, force, seen, times, own in zip(u, *entries, strict=True)
    ]


class _Arranged:
    """An unread array, seen as (times, runs, channels, *points)."""

    def __init__(self, array: Any, time_axis: int, axes: int) -> None:
        self._array, self._time_axis = array, time_axis
        leading = list(array.shape[:-axes])
        self._has_runs = len(leading) > 1
        leading.insert(0, leading.pop(time_axis))
        self.shape = (*(*leading, 1, 1)[:3], *array.shape[-axes:])

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        part = self._array[index[:: -1 if self._time_axis else 1] if self._has_runs else index[0]]
        part = part.swapaxes(0, 1) if self._time_axis else part
        return part.reshape(len(part), -1, *self.shape[2:])


def _numbers(name: str, part: Any) -> np.ndarray:
    if isinstance(part, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(part), np.nan, _numbers(name, part.data))
    return real_tensor(name, part).detach().cpu().double().numpy()


def _like(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """The array with the shape of u, unread if it has that shape already."""
    if tuple(getattr(array, "shape", ())) == shape:
        return array
    values = _numbers(name, array)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape} but u has shape {shape}. "
            f"Give {name} at the same times and points as u, or in a shape that broadcasts to it."
        ) from None


def _times(dt: Any, t: Any, shape: tuple[int, ...], time_axis: int) -> np.ndarray:
    count = shape[time_axis]
    if (dt is None) == (t is None):
        raise ValueError(
            "Pass either dt, the time between frames, or t, the time of each frame, but not both."
        )
    if count < FEWEST_FRAMES:
        raise ValueError(
            f"u has shape {shape}, with {count} frames along axis {time_axis}. "
            f"Pass at least {FEWEST_FRAMES}, or time_axis=1 if the runs come first."
        )
    if t is None:
        return _checks.positive("dt", dt) * np.arange(count)
    given = real_tensor("t", t).detach().cpu().squeeze()
    if given.shape != (count,):
        raise ValueError(
            f"t has shape {tuple(given.shape)}, and u has {count} frames along axis {time_axis} of "
            f"its shape {shape}. Pass one time a frame, or time_axis=1 if the runs come first."
        )
    return checked_times(given)


def checked_times(given: Tensor | np.ndarray) -> np.ndarray:
    """Increasing times in float64. Those that are even but for round-off become exactly even."""
    t = np.asarray(given, float)
    wrong = ~(np.diff(t) > 0) | ~np.isfinite(t[1:] + t[:-1])
    if wrong.any():
        at = int(wrong.argmax())
        raise ValueError(
            f"t goes from {t[at]:g} to {t[at + 1]:g} at frame {at + 1}. The times must be finite "
            "and increase: sort the frames, and drop repeated ones."
        )
    even = np.linspace(t[0], t[-1], len(t))
    precision = np.float32 if np.array_equal(t, t.astype(np.float32)) else np.float64
    round_off = min(2 * np.finfo(precision).eps * np.abs(t).max(), 0.05 * np.diff(t).min())
    return even if np.abs(t - even).max() <= round_off else t


def resembles_grid(recording: Recording) -> str | None:
    """Which of "channels" and "runs" are many, and vary as smoothly as points or times do."""
    times, runs, channels = recording.u.shape[:3]
    # Runs that sweep a parameter are alike too, but they are few beside the points and the frames.
    few = runs < max(_MANY, min(times, recording.u.shape[-1] // _ASPECT))
    if few and channels < _MANY:
        return None
    start = max(runs // 2 - _MANY, 0) if channels < _MANY else runs // 2
    some = slice(start, start + (2 * _MANY if channels < _MANY else 1))
    u = np.nan_to_num(recording.read("u", np.array([times // 2]), some)[0])
    u = u[0] if channels >= _MANY else u
    smooth = np.square(np.diff(u, axis=0)).mean() < _SMOOTH * u.var()
    return ("channels" if channels >= _MANY else "runs") if smooth else None
