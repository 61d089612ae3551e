"""One pass over the recordings: which frames each run has, and a sample of its time series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from torchnlk.trajectories.recording import FEWEST_FRAMES, Recording, frame_size
from torchnlk.trajectories.smoothing import Smoothing

BLOCK = 2**21  # values that are read at once
CHUNK = 64  # frames that are read at once, if they fit in a block

_SAMPLED = 2**21  # values kept of all recordings
_SERIES = (8, 512)  # the fewest and the most time series kept of one
_PROBES = 5  # frames that show where u changes
_PAUSE = 12  # a step this many times as long as those around it ends a track


@dataclass(frozen=True)
class Track:
    """Neighbouring runs of a recording, over frames that all of them have, without a long pause.

    Attributes:
        frames: (times,) indices into the recording.
        first: the number of the first run, counted through all recordings.
        sample: (times, series), u at some points.
        averaged: the same after the average over a microstructure.
        gaps: whether u is missing anywhere.
    """

    recording: Recording
    runs: slice
    frames: np.ndarray
    first: int
    sample: np.ndarray
    averaged: np.ndarray
    gaps: bool

    @property
    def t(self) -> np.ndarray:
        """The times of the frames."""
        return self.recording.t[self.frames]

    def blocks(self, frames: int) -> list[slice]:
        """The runs, in blocks of which that many frames fit in memory."""
        return _slices(self.runs, BLOCK // (frames * frame_size(self.recording)))


def survey(recordings: Sequence[Recording], average: Smoothing | None) -> list[Track]:
    """Cut the recordings into tracks. Frames that hold nothing are left out."""
    tracks: list[Track] = []
    first = 0
    for recording in recordings:
        tracks += _tracks(recording, first, _SAMPLED // len(recordings), average)
        first += recording.u.shape[1]
    if not tracks:
        raise ValueError(
            f"No run has {FEWEST_FRAMES} frames in a row that hold any values. "
            "Check that u is NaN only at its gaps."
        )
    return tracks


def parts(count: int, longest: int) -> list[slice]:
    """Cut `count` items into the fewest parts of at most `longest`, of nearly equal length."""
    edges = np.linspace(0, count, -(-count // longest) + 1).round().astype(int).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def spread(items: Sequence, most: int) -> list:
    """At most `most` of the items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[place] for place in places.round().astype(int)]


def _tracks(
    recording: Recording, first: int, budget: int, average: Smoothing | None
) -> Iterator[Track]:
    (times, runs), size = recording.u.shape[:2], frame_size(recording)
    count = min(int(np.clip(budget // times, *_SERIES)), runs * size)
    run, rng = np.arange(count) * runs // count, np.random.default_rng(0)
    sample, present = np.empty((2, times, count)), np.empty((times, runs), int)
    for some in _slices(slice(0, runs), BLOCK // (size * _PROBES)):
        here = (run >= some.start) & (run < some.stop)
        own = run[here] - some.start
        points = _lively_points(recording, some, own, rng)
        for part in _slices(slice(0, times), BLOCK // (size * (some.stop - some.start))):
            u = recording.read("u", np.arange(part.start, part.stop), some)
            for values, field in zip(sample, (u, average(u) if average else u), strict=True):
                field = field.reshape(*u.shape[:2], -1)
                values[part, here] = field[:, own, points * field.shape[2] // size]
            present[part, some] = size - np.isnan(u).reshape(*u.shape[:2], -1).sum(2)
    for _, alike in groupby(range(runs), lambda r: (present[:, r] > 0).tobytes()):
        start, *others = alike
        some = slice(start, start + 1 + len(others))
        raw, averaged = sample[..., (run >= some.start) & (run < some.stop)]
        for frames in _between_pauses(np.flatnonzero(present[:, start]), recording.t):
            gaps = bool((present[frames, some] < size).any())
            yield Track(recording, some, frames, first + start, raw[frames], averaged[frames], gaps)


def _lively_points(
    recording: Recording, runs: slice, own: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A flat index for each of the runs `own`. Half favour change, so that no pulse is missed."""
    frames = spread(range(len(recording.t)), _PROBES)
    probes = np.concatenate([recording.read("u", np.array([frame]), runs) for frame in frames])
    probes = probes.reshape(*probes.shape[:2], -1)
    change = np.nan_to_num(np.fmax.reduce(probes) - np.fmin.reduce(probes))
    points = np.empty(len(own), int)
    for run in np.unique(own):
        weight = np.square(change[run] / (change[run].max() or 1.0))
        weight += weight.mean() or 1.0
        count = int((own == run).sum())
        points[own == run] = rng.choice(len(weight), count, replace=False, p=weight / weight.sum())
    return points


def _between_pauses(frames: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    if len(frames) < FEWEST_FRAMES:
        return []
    steps = np.diff(t[frames])
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, "reflect"), 9)
    pauses = np.flatnonzero(steps > _PAUSE * np.quantile(around, 0.75, axis=1))
    return [part for part in np.split(frames, pauses + 1) if len(part) >= FEWEST_FRAMES]


def _slices(whole: slice, length: int) -> list[slice]:
    length = max(length, 1)
    starts = range(whole.start, whole.stop, length)
    return [slice(start, min(start + length, whole.stop)) for start in starts]
