"""One pass over the recordings: which frames each run has, and a sample of its time series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from torch import distributed

from torchnlk.geometry.core import Geometry
from torchnlk.trajectories.recording import FEWEST_FRAMES, Recording
from torchnlk.trajectories.smoothing import Smoothing

BLOCK = 2**21  # values that are read at once, and that are kept as a sample

_PATCH = 64  # neighbouring points
_PATCHES = 32  # the most in a recording's sample
_PROBES = 5  # frames that show where u changes
_PAUSE = 12  # a step this many times as long as those around it ends a track


@dataclass(frozen=True)
class Track:
    """Neighbouring runs of a recording, over frames that all of them have, without a long pause.

    Attributes:
        frames: (times,) indices into the recording.
        first: the number of the first run, counted through all recordings.
        sample: (times, channels, patches, points), u in a few patches of neighbouring points.
        averaged: the same after the average over a microstructure.
        positions: (patches, points, ndim).
        gaps: whether u is missing anywhere.
    """

    recording: Recording
    runs: slice
    frames: np.ndarray
    first: int
    sample: np.ndarray
    averaged: np.ndarray
    positions: np.ndarray
    gaps: bool

    @property
    def t(self) -> np.ndarray:
        """The times of the frames."""
        return self.recording.t[self.frames]

    @property
    def series(self) -> np.ndarray:
        """The sample as (times, series)."""
        return self.sample.reshape(len(self.frames), -1)

    def blocks(self, frames: int) -> list[slice]:
        """The runs, in blocks of which that many frames fit in memory."""
        most = max(BLOCK // (frames * self.recording.frame_size), 1)
        return parts(self.runs.stop, most, self.runs.start)


def survey(
    recordings: Sequence[Recording], geometry: Geometry, average: Smoothing | None
) -> list[Track]:
    """Cut the recordings into tracks. Frames that hold nothing are left out."""
    tracks: list[Track] = []
    first, longest = 0, max(recordings, key=lambda recording: len(recording.t))
    for recording in recordings:
        sharing = 1 if recording is longest else len(recordings)  # the noise comes from one track
        tracks += _tracks(recording, geometry, first, sharing, average)
        first += recording.u.shape[1]
    if not tracks:
        raise ValueError(
            f"No run has {FEWEST_FRAMES} frames in a row that hold any values. "
            "Check that u is NaN only at its gaps."
        )
    return tracks


def parts(stop: int, longest: int, start: int = 0) -> list[slice]:
    """Cut a range into the fewest parts of at most `longest`, of nearly equal length."""
    edges = np.linspace(start, stop, -((start - stop) // longest) + 1).round().astype(int)
    return [slice(*pair) for pair in pairwise(edges.tolist())]


def spread(items: Sequence, most: int) -> list:
    """At most `most` of the items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[place] for place in places.round().astype(int)]


def process_share(shared: bool) -> tuple[int, int]:
    """This process's rank and the number of processes, if the work is shared."""
    return (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)


def _tracks(
    recording: Recording, geometry: Geometry, first: int, sharing: int, average: Smoothing | None
) -> Iterator[Track]:
    (times, runs, channels, *shape), size = recording.u.shape, recording.frame_size
    positions = geometry.positions(shape)
    count = np.clip(BLOCK // (times * channels * _PATCH), 2, _PATCHES) // sharing or 1
    run, points = _patches(recording, positions, int(count))
    sample, present = np.empty((2, times, channels, *points.shape)), np.empty((times, runs), int)
    for some in parts(runs, max(BLOCK // (size * _PROBES), 1)):
        here = (run >= some.start) & (run < some.stop)
        for part in parts(times, max(BLOCK // (size * (some.stop - some.start)), 1)):
            u = recording.fields(np.arange(part.start, part.stop), some)[0]
            for values, field in zip(sample, (u, average(u) if average else u), strict=True):
                field = field.reshape(*u.shape[:3], -1).swapaxes(1, 2)
                at = points[here] * field.shape[3] // len(positions)  # the average may crop
                values[part, :, here] = field[:, :, run[here, None] - some.start, at]
            present[part, some] = size - np.isnan(u).reshape(*u.shape[:2], -1).sum(2)
    for _, alike in groupby(range(runs), lambda r: (present[:, r] > 0).tobytes()):
        start, *others = alike
        some = slice(start, start + 1 + len(others))
        here = (run >= some.start) & (run < some.stop)
        for frames in _between_pauses(np.flatnonzero(present[:, start]), recording.t):
            gaps = bool((present[frames, some] < size).any())
            raw, averaged = sample[:, frames][:, :, :, here]
            own = raw, averaged, positions[points[here]]
            yield Track(recording, some, frames, first + start, *own, gaps)


def _patches(
    recording: Recording, positions: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The runs (patches,) and flat indices (patches, points) of patches that do not overlap.

    Their centres favour change, so that no pulse is missed.
    """
    (times, runs), size = recording.u.shape[:2], min(_PATCH, len(positions))
    count, rng = min(count, runs * (len(positions) // size)), np.random.default_rng(0)
    rank = np.lexsort(positions.T[::-1]).argsort()  # a point gets the same draw in any order
    run, patches = np.arange(count) * runs // count, []
    for own in run if runs >= count else range(runs):
        probes = np.concatenate(
            [
                recording.read("u", np.array([frame]), slice(own, own + 1))[0]
                for frame in spread(range(times), _PROBES)
            ]
        ).reshape(-1, recording.u.shape[2], len(positions))
        change = np.fmax.reduce(probes) - np.fmin.reduce(probes)
        taken = np.where(np.isnan(change[0]), 1e300, 0.0)  # holes come last
        change = np.nan_to_num(change)
        weight = np.square(change / change.max(1, keepdims=True).clip(min=1e-300)).sum(0)
        weight += weight.mean() or 1.0
        for _ in range((run == own).sum()):
            centre = np.argmin(rng.exponential(size=len(weight))[rank] / weight + taken)
            apart = positions - positions[centre]
            distance = np.einsum("pd,pd->p", apart, apart) + taken
            patches.append(np.sort(np.argpartition(distance, size - 1)[:size]))
            taken[patches[-1]] = np.inf
    return run, np.array(patches)


def _between_pauses(frames: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    if len(frames) < FEWEST_FRAMES:
        return []
    steps = np.diff(t[frames])
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, "reflect"), 9)
    pauses = np.flatnonzero(steps > _PAUSE * np.quantile(around, 0.75, axis=1))
    return [part for part in np.split(frames, pauses + 1) if len(part) >= FEWEST_FRAMES]
