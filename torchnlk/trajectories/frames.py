"""What is known about the recordings before any equation is formed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchnlk import _checks
from torchnlk.geometry.core import Geometry
from torchnlk.operator.material import checked_material
from torchnlk.trajectories import gaps, noise
from torchnlk.trajectories.recording import Recording, checked_times
from torchnlk.trajectories.sensors import without_dead_sensors
from torchnlk.trajectories.smoothing import Smoothing, correlation_of, filtered_noise
from torchnlk.trajectories.spectrum import BINS, Spectrum, fit_spectrum
from torchnlk.trajectories.tracks import BLOCK, Track, parts, survey

FEWEST_BINS = 12  # in a window of frames so large that more would not fit in memory

# The share of u_t's power that may be too fast for the frames. Very few frames blur the spectrum.
_UNRESOLVED = (0.02, 0.3)
_MISMATCH = 1.5  # the ratio at which a given deviation of the noise contradicts the measured one
_HARMLESS = 1e-5  # noise under this share of the variation of u is not worth a warning


class Frames:
    """Recordings on one geometry, with their noise and their spectrum in time.

    Attributes:
        steps: the spacing of a grid, along whose axes fields can be filtered; () on a cloud.
        tracks: their samples are less `mean`, over `scale`, and bridged.
        mean: (channels, 1, ...), of u.
        scale: (channels,), the deviation of each channel's noise over `deviation`.
        found: the noise that was measured.
        deviation: of the noise in u, as given or found.
        variance: of the noise that the equations see, which bridged gaps add to.
        correlation: of the noise along a grid's axes, or None if it is white.
        spectrum, strong: the power of u by rate, and the bands of it that are not noise.
        average: the average over a microstructure.
        gain: the share of the noise's variance that passes it.
        doubts: reasons to doubt any fit to these frames, by the name of their check.
    """

    def __init__(
        self, recordings: Sequence[Any], geometry: Geometry, noise_u: Any, average: Any
    ) -> None:
        self.geometry = geometry
        self.steps: tuple[float, ...] = getattr(geometry, "spacing", ())
        self._sampled: tuple[Track, np.ndarray] | None = None
        self.doubts: dict[str, str] = {}
        self.recordings = [self._checked(recording) for recording in recordings]
        self.runs = sum(recording.u.shape[1] for recording in recordings)
        self.average = None if average is None else self._average(average)
        noise_u = None if noise_u is None else _checks.positive("noise_u", noise_u, or_zero=True)
        tracks = survey(self.recordings, geometry, self.average)
        _require_change(tracks)

        self.found = noise.white_noise(tracks)
        deviations = self.found.deviations
        white = math.sqrt(np.square(deviations).mean())
        self.scale = deviations / white if deviations.all() else np.ones(len(deviations))
        tracks = self._standardized(tracks)
        self.deviation = white if noise_u is None else noise_u
        self._fit_spectra(tracks, max(white, self.deviation))
        longest = max(self.tracks, key=lambda track: np.isfinite(track.sample).sum())
        self.found = noise.with_slow_noise(self.found, max(self.variance, white**2), longest)
        measured = white
        if self.found.coloured:
            measured = math.sqrt(self._noise_sample(longest).var(0).mean())
            self.deviation = measured if noise_u is None else noise_u
            self._fit_spectra(tracks, measured * math.sqrt(self.found.peak))
        self.variance *= noise_u != 0
        self.deviation = self.deviation or math.sqrt(self.variance)
        self._judge(measured, longest)

    @property
    def too_far_apart(self) -> bool:
        """Whether much of the change in u falls between the frames."""
        return "frame_rate" in self.doubts

    def windows(self, tracks: Sequence[Track], whole: bool) -> Iterator[tuple[Track, slice, int]]:
        """Each track's windows, with the frames in a bin. `whole` ones must fit in memory."""
        for track in tracks:
            t, fitting = track.t, max(4 * BLOCK // track.recording.frame_size, FEWEST_BINS)
            per_bin = max(1, round(self.spectrum.span * (len(t) - 1) / (t[-1] - t[0])))
            longest = min(per_bin * min(fitting, BINS), len(t), fitting if whole else len(t))
            if track.gaps:
                longest = gaps.window_among_gaps(np.isnan(track.sample), longest)
            for part in parts(len(t), longest):
                yield track, part, min(per_bin, math.ceil((part.stop - part.start) / FEWEST_BINS))

    def read(
        self, track: Track, window: slice, runs: slice, weight: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """A window in chunks: their places in it, u with short gaps bridged, and the forcing.

        `weight` is as for `gaps.bridge`.
        """
        recording, frames = track.recording, track.frames[window]
        fitting = max(4 * BLOCK // recording.frame_size, FEWEST_BINS)
        for part in parts(len(frames), min(gaps.CHUNK, fitting)):
            u, g = recording.fields(frames[part], runs)
            if track.gaps or recording.mask is not None:
                u, t = np.ascontiguousarray(u), recording.t[frames[part]]
                gaps.bridge(u.reshape(len(u), -1), t, self._unaveraged, weight[part])
            yield part, u, g

    def material(self, recording: Recording, runs: slice) -> Tensor | None:
        """That of some runs, as (runs, 1, *points)."""
        if recording.material is None:
            return None
        return recording.material.expand(recording.u.shape[1], *recording.material.shape[1:])[runs]

    def correlated(self, track: Track, window: slice, weights: np.ndarray) -> np.ndarray:
        """Weights (..., frames) on a window, times the noise's correlation in time."""
        if not self.deviation:
            return weights
        if self.found.coloured and (series := self._noise_sample(track)[window]).size:
            return weights @ series @ series.T / (len(series.T) * self.deviation**2)
        return weights + weights.sum(-1, keepdims=True) * (self.found.offsets / self.deviation) ** 2

    def _noise_sample(self, track: Track) -> np.ndarray:
        if self._sampled is None or self._sampled[0] is not track:
            self._sampled = track, noise.noise_sample(track, self.found.coloured**2)
        return self._sampled[1]

    def _checked(self, given: Any) -> Recording:
        """Any object with `t`, `u` and `g`, and perhaps `mask` and `material`, as a `Recording`."""
        mask, material = (getattr(given, name, None) for name in ("mask", "material"))
        self.geometry.require_shape(shape := given.u.shape[3:])
        if material is not None:
            material = checked_material(material, shape, given.u.shape[1]).detach().cpu().double()
        recording = Recording(checked_times(given.t), given.u, given.g, mask, material)
        recording, names = without_dead_sensors(recording, self.geometry)
        if names:
            self.doubts["sensors"] = (
                f"u never changes at the points {names} (counted from 0), though it does all "
                "around them. They were taken for dead sensors, and left out. Set them to NaN to "
                "confirm that, or pass a mask that is False there if they are held in place."
            )
        return recording

    def _average(self, period: Any) -> Smoothing:
        period = _checks.positive("average", period)
        if not self.steps:
            raise ValueError(
                "average needs a grid. On a cloud, average u yourself and leave it out."
            )
        if any(recording.material is not None for recording in self.recordings):
            raise ValueError("average takes out what a material describes. Pass one of the two.")
        shortest = min(np.min(np.multiply(r.u.shape[3:], self.steps)) for r in self.recordings)
        if 2 * period > shortest:
            raise ValueError(
                f"Averaging twice over {period:g} needs more than an axis {shortest:g} long. "
                "Pass the period of the microstructure, in the unit of dx."
            )
        return Smoothing.triangular(period, self.steps, self.geometry.boundary == "periodic")

    def _standardized(self, tracks: list[Track]) -> list[Track]:
        """Samples that do not depend on the zero of u, or on the unit of each channel."""
        by_channel = [track.sample.swapaxes(0, 1).reshape(len(self.scale), -1) for track in tracks]
        values = np.hstack(by_channel)
        mean = np.nansum(values, 1) / np.isfinite(values).sum(1).clip(min=1)
        self.mean = mean.reshape(-1, *[1] * self.geometry.axes)
        shift, scale = mean[:, None, None], self.scale[:, None, None]
        return [
            replace(t, sample=(t.sample - shift) / scale, averaged=(t.averaged - shift) / scale)
            for t in tracks
        ]

    def _fit_spectra(self, tracks: list[Track], level: float) -> None:
        self.correlation = self._correlation(tracks[0]) if self.found.blurred else None
        self.gain = filtered_noise(self.correlation, self.average)[0]
        averaged = [(track.t, track.averaged.reshape(track.series.shape)) for track in tracks]
        self.spectrum, self.strong = fit_spectrum(averaged, level * math.sqrt(self.gain))
        self._unaveraged: Spectrum = (
            self.spectrum
        )  # gaps are bridged before the average widens them
        if self.average and any(track.gaps for track in tracks):
            self._unaveraged = fit_spectrum([(t.t, t.series) for t in tracks], level)[0]
        self.tracks, self.variance = gaps.bridged(tracks, self._unaveraged, self.deviation)

    def _correlation(self, track: Track) -> tuple[np.ndarray, ...] | None:
        """From whole frames, filtered along the directions in time in which the sample is quiet."""
        count = int(np.clip(BLOCK // track.recording.frame_size, FEWEST_BINS, gaps.CHUNK // 2))
        series = track.series[-count:]
        filters = noise.quiet_directions(series[:, np.isfinite(series).all(0)])[: count // 2]
        u = track.recording.fields(track.frames[-count:], track.blocks(count)[0])[0]
        return correlation_of(np.tensordot(filters, u, 1), len(self.steps))

    def _judge(self, measured: float, track: Track) -> None:
        harmless = _HARMLESS * math.sqrt(self.spectrum.power[1:].sum())
        least, most = sorted([measured, self.deviation * bool(self.variance or not measured)])
        if most > max(_MISMATCH * least, harmless) and (measured or not track.gaps):
            self.doubts["noise_u"] = (
                f"noise_u={self.deviation:.3g} was given, but the frames show noise of deviation "
                f"{measured:.3g}, and a wrong value bends the kernel. Leave noise_u out."
            )
        elif self.found.coloured and not noise.is_rounding(track, measured):
            self.doubts["noise_u"] = (
                "The noise is correlated from frame to frame, as after a filter in time. Its "
                f"deviation, {measured:.3g}, was read from the shortest waves and allowed for, "
                "which is less sure than for independent noise. Pass unfiltered frames if you can."
            )
        elif self.found.blurred and self.correlation is None:
            self.doubts["noise_u"] = (
                "The noise is correlated between neighbouring points, which is allowed for only on "
                "a grid, so the kernel may be far off. Pass values that were not smoothed or "
                "interpolated in space."
            )
        t = track.t[:BINS]
        share = self.strong.unresolved(t)
        if share > _UNRESOLVED[len(t) < FEWEST_BINS]:
            self.doubts["frame_rate"] = (
                f"The frames are too far apart: {share:.0%} of the change in u has under three "
                f"frames a period, or dies out within the step of {np.diff(t).mean():.3g}. Faster "
                "motion passes for slower, so the kernel may be too soft. Record more often, or "
                'pass method="rollout".'
            )


def _require_change(tracks: Sequence[Track]) -> None:
    change = [np.fmax.reduce(track.series) - np.fmin.reduce(track.series) for track in tracks]
    size = max(np.nanmax(np.abs(track.sample), initial=0.0) for track in tracks)
    if np.nanmax(np.concatenate(change), initial=0.0) <= 1e-13 * size:
        raise ValueError(
            "u does not change from frame to frame, so it shows no equation in time. "
            "Check time_axis, or use fit_kernel(u, -g) for a state at rest under a force g."
        )
