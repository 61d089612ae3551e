"""What is known about the recordings before any equation is formed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchnlk import _checks
from torchnlk.assembly.batch import Geometry
from torchnlk.geometry.grid import Grid
from torchnlk.trajectories import gaps
from torchnlk.trajectories.noise import measure_noise
from torchnlk.trajectories.recording import Recording, checked_times, frame_size
from torchnlk.trajectories.smoothing import Smoothing, filtered_noise
from torchnlk.trajectories.spectrum import BINS, fit_spectrum
from torchnlk.trajectories.tracks import BLOCK, CHUNK, Track, parts, survey

_FEWEST_BINS = 12  # in a window of frames so large that more would not fit in memory
# The share of u_t's power that may be too fast for the frames. Very few frames blur the spectrum.
_UNRESOLVED = (0.02, 0.3)
_MISMATCH = 1.5  # the ratio at which a given deviation of the noise contradicts the measured one
_HARMLESS = 1e-5  # noise under this share of the variation of u is not worth a warning
_UNEQUAL = 2.0  # the ratio of two channels' noises from which one deviation will not do


class Frames:
    """Recordings on one geometry, with their noise and their spectrum in time.

    Attributes:
        noise: the deviation of the noise in u, as given or found.
        variance: of the noise that the equations see, which bridged gaps add to.
        spectrum, strong: the power of u by rate, and the bands of it that are not noise.
        correlation: of the noise along a grid's axes, or None if it is white.
        rising: see `Noise`.
        average: the average over a microstructure.
        gain: the share of the noise's variance that passes it.
        doubts: reasons to doubt any fit to these frames.
    """

    def __init__(
        self, recordings: Sequence[Any], geometry: Geometry, noise_u: Any, average: Any
    ) -> None:
        self.geometry = geometry
        self.doubts: list[str] = []
        recordings = [_checked(recording, geometry) for recording in recordings]
        self.average = None if average is None else _average(average, geometry, recordings)
        if noise_u is not None:
            noise_u = _checks.positive("noise_u", noise_u, or_zero=True)
        self.runs = sum(recording.u.shape[1] for recording in recordings)
        self.channels = recordings[0].u.shape[2]
        self.tracks = survey(recordings, self.average)

        measured = measure_noise(self.tracks, isinstance(geometry, Grid))
        by_channel, self.correlation = measured.deviations, measured.correlation
        self.gain = filtered_noise(self.correlation, self.average)[0]
        found = math.sqrt(np.square(by_channel).mean())
        self.noise = found if noise_u is None else noise_u
        if noise_u is None and by_channel.max() > _UNEQUAL * by_channel.min() > 0:
            self.doubts.append(
                f"The noise in the channels of u ranges from {by_channel.min():.2g} to "
                f"{by_channel.max():.2g}, and the correction takes one deviation for all. "
                "Scale the channels so that their noise is equal, or fit them one at a time."
            )
        noise = max(found, self.noise)
        averaged = [replace(track, sample=track.averaged) for track in self.tracks]
        self.spectrum, self.strong = fit_spectrum(averaged, noise * math.sqrt(self.gain))
        self.rising = measured.rising
        harmless = _HARMLESS * math.sqrt(self.spectrum.power[1:].sum())
        if noise > max(_MISMATCH * min(found, self.noise), harmless):
            self.doubts.append(
                f"noise_u={self.noise:.3g} was given, but the frames show noise of deviation "
                f"{found:.3g}, and a wrong value bends the kernel. Leave noise_u out."
            )
        self._unaveraged = self.spectrum  # gaps are bridged before the average widens them
        if self.average and any(
            track.gaps or track.recording.mask is not None for track in self.tracks
        ):
            self._unaveraged = fit_spectrum(self.tracks, noise)[0]
        variance, self._gaps = gaps.plan_for_gaps(self.tracks, self._unaveraged, self.noise)
        self.variance = 0.0 if noise_u == 0 else variance
        self.noise = self.noise or math.sqrt(self.variance)
        self._check_step()

    def _check_step(self) -> None:
        t = max((track.t for track in self.tracks), key=len)[:BINS]
        step = (t[-1] - t[0]) / (len(t) - 1)
        share = self.strong.unresolved(t)
        if share > _UNRESOLVED[len(t) < _FEWEST_BINS]:
            self.doubts.append(
                f"The frames are too far apart: {share:.0%} of the change in u has under three "
                f"frames a period, or dies out within the step of {step:.3g}. Faster motion passes "
                "for slower, so the kernel may be too soft. Record more often."
            )

    def windows(self, held: bool) -> Iterator[tuple[Track, slice, int]]:
        """Each track's windows, with the frames in a bin. `held` ones must fit in memory whole."""
        for track, missing in zip(self.tracks, self._gaps, strict=False):
            t, fitting = track.t, 4 * BLOCK // frame_size(track.recording)
            per_bin = max(1, round(self.spectrum.span * (len(t) - 1) / (t[-1] - t[0])))
            longest = min(per_bin * int(np.clip(fitting, _FEWEST_BINS, BINS)), len(t))
            if held:
                longest = min(longest, max(fitting, _FEWEST_BINS))
            if track.gaps:
                longest = gaps.window_among_gaps(missing, longest)
            for part in parts(len(t), longest):
                yield track, part, min(per_bin, math.ceil((part.stop - part.start) / _FEWEST_BINS))

    def read(
        self, track: Track, window: slice, runs: slice, weight: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """A window in chunks: their places in it, u with short gaps bridged, and the forcing.

        A point that the mask leaves out in every frame of a chunk keeps its u, and has NaN for its
        forcing. Other masked values are gaps. `weight` is as for `gaps.bridge`.
        """
        recording, frames = track.recording, track.frames[window]
        fitting = max(4 * BLOCK // frame_size(recording), _FEWEST_BINS)
        for part in parts(len(frames), min(CHUNK, fitting)):
            u = recording.read("u", frames[part], runs)
            g = None if recording.g is None else recording.read("g", frames[part], runs)
            if recording.mask is not None:
                hidden = recording.read("mask", frames[part], runs) == 0
                always = hidden.all(0)
                u[hidden & ~always] = np.nan
                g = np.where(always, np.nan, np.zeros_like(u) if g is None else g)
            if track.gaps or recording.mask is not None:
                u = np.ascontiguousarray(u)
                t = recording.t[frames[part]]
                gaps.bridge(u.reshape(len(u), -1), t, self._unaveraged, weight[part])
            yield part, u, g


def _checked(recording: Any, geometry: Geometry) -> Recording:
    """Any object with `t`, `u` and `g`, and perhaps `mask`, as a `Recording`."""
    checked = Recording(recording.t, recording.u, recording.g, getattr(recording, "mask", None))
    points = tuple(checked.u.shape[3:])
    if not isinstance(geometry, Grid) and points != (len(geometry),):
        raise ValueError(
            f"u has {points[-1]} values along its last axis, and the cloud has {len(geometry)} "
            "points. Give u as (times, points), (times, runs, points) or "
            "(times, runs, channels, points)."
        )
    return replace(checked, t=checked_times(checked.t))


def _average(period: Any, geometry: Geometry, recordings: Sequence[Recording]) -> Smoothing:
    period = _checks.positive("average", period)
    if not isinstance(geometry, Grid):
        raise ValueError("average needs a grid. On a cloud, average u yourself and leave it out.")
    for recording in recordings:
        for points, step in zip(recording.u.shape[3:], geometry.spacing, strict=True):
            if 2 * period > points * step:
                raise ValueError(
                    f"Averaging twice over {period:g} needs more than an axis {points * step:g} "
                    "long. Pass the period of the microstructure, in the unit of dx."
                )
    return Smoothing.triangular(period, geometry.spacing, geometry.boundary == "periodic")
