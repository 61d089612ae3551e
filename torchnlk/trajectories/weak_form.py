"""Streaming frames through the test functions, into batches of equations."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchnlk.assembly.batch import Batch, NoiseTransfer
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.local import VELOCITY
from torchnlk.trajectories import local_noise
from torchnlk.trajectories.filters import Filters, design
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.joining import joined
from torchnlk.trajectories.smoothing import Smoothing, filtered_noise, low_pass
from torchnlk.trajectories.spectrum import times_key
from torchnlk.trajectories.tracks import BLOCK, Track, spread

_KEPT = 2**22  # values of u in the equations, up to which they are kept between passes
# The share of u_t's power below the rate that the test functions are weighted for. Short waves are
# the fast ones: they show the kernel's shape, and noise hides them first. In exact frames the
# residual is the model's own error, which is largest there.
_TYPICAL_NOISY, _TYPICAL_EXACT = 0.95, 0.8
_FEWEST = 6  # equations of a batch that `head` keeps
_DESIGNS = 64  # sets of filters that are kept
_TIME_BLOCKS = 8  # into which a single run is cut, to be held out


@dataclass(frozen=True)
class _Filtered:
    """One window of some runs. The fields are (equations, runs, channels, *points), NaN at gaps."""

    u: np.ndarray
    f: np.ndarray
    local: list[np.ndarray]
    means: np.ndarray  # see `local_noise.moments`
    frames: np.ndarray | None  # (times, runs, channels, *points), for terms that are not linear


class WeakForm:
    """The equations of one order in time, as batches. It can be iterated any number of times.

    Args:
        linear: whether the nonlocal terms commute with filters.
    """

    def __init__(self, frames: Frames, order: int, local: tuple[str, ...], linear: bool) -> None:
        self.frames, self.order, self.local, self.linear = frames, order, local, linear
        self.noise_u = frames.noise
        self._windows = list(frames.windows(held=not linear))
        self._designs: dict[Any, Filters] = {}
        self._kept: list[Batch] | None = None
        track, window, _ = max(self._windows, key=lambda w: w[1].stop - w[1].start)
        duration = float(np.ptp(track.t[window]))
        share = _TYPICAL_NOISY if frames.noise else _TYPICAL_EXACT
        # If no band is above the noise, take the slowest change that a window resolves.
        self._rate = max(frames.strong.rate(share, duration), 1 / duration)
        self._smoothing = self._choose_smoothing()

    def __iter__(self) -> Iterator[Batch]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Batch] = []
        size = 0
        for batch in joined(self._batches()):
            size += batch.u.numel()
            kept = [*kept, batch] if size <= _KEPT else []
            yield batch
        self._kept = kept or None

    def of(self, frames: Frames) -> "WeakForm":
        """The equations of some of these frames, under the same filters."""
        other = copy.copy(self)
        other.frames, other._kept = frames, None
        other._windows = list(frames.windows(held=not self.linear))
        return other

    def head(self, values: int) -> list[Batch]:
        """Equations from all over the record, with about that many values of f."""
        batches: list[Batch] = []
        for batch in self:
            batches.append(batch)
            if sum(batch.f.numel() for batch in batches) > values:
                break
        share = min(values / sum(batch.f.numel() for batch in batches), 1)
        wanted = [max(math.ceil(share * len(batch)), _FEWEST) for batch in batches]
        return [b.take(spread(range(len(b)), n)) for b, n in zip(batches, wanted, strict=True)]

    def filters(self, track: Track, window: slice, per_bin: int) -> Filters:
        """The test functions of a window."""
        t = track.t[window]
        key = (times_key(t), per_bin)
        if key not in self._designs:
            if len(self._designs) >= _DESIGNS:
                self._designs.popitem()
            self._designs[key] = design(t, self.frames.spectrum, self._rate, self.order, per_bin)
        return self._designs[key]

    def _pieces(self) -> list[tuple[Track, slice, int, slice]]:
        """The windows of blocks of runs. They are shuffled, so that the first stand for all."""
        pieces = []
        for track, window, per_bin in self._windows:
            frames = window.stop - window.start
            held = math.ceil(frames / per_bin) if self.linear else frames
            pieces += [(track, window, per_bin, runs) for runs in track.blocks(held)]
        return [pieces[place] for place in np.random.default_rng(0).permutation(len(pieces))]

    def _batches(self) -> Iterator[Batch]:
        for track, window, per_bin, runs in self._pieces():
            filters = self.filters(track, window, per_bin)
            filtered = self._filtered(track, window, runs, filters)
            numbers = track.first + np.arange(runs.start, runs.stop) - track.runs.start
            if self.frames.runs > 1:
                groups = np.tile(numbers, len(filters.value))
            else:
                at = track.frames[window][0] + filters.centres
                groups = (at * _TIME_BLOCKS / len(track.recording.t)).astype(int)
            yield self._batch(filtered, filters, groups)

    def _filtered(self, track: Track, window: slice, runs: slice, filters: Filters) -> _Filtered:
        frames, average = self.frames, self.frames.average
        weight = np.square(filters.change).sum(0) / self._rate ** (2 * self.order)
        weight += np.square(filters.value).sum(0)
        variance = frames.noise**2 * frames.gain
        sums: list[Any] = [0.0] * (2 + len(self.local))
        means, held = [], []
        for part, u, g in frames.read(track, window, runs, weight / weight.mean()):
            # The model is of the averaged field, so its nonlinear terms are too.
            early = average is not None and (bool(self.local) or not self.linear)
            if average and early:
                u, g = average(u), None if g is None else average(g)
            value = filters.value[:, part]
            sums[0] += np.tensordot(value, u, 1)
            sums[1] += np.tensordot(filters.change[:, part], u, 1)
            if g is not None:
                sums[1] -= np.tensordot(value, g, 1)
            for place, name in enumerate(self.local, start=2):
                if name == VELOCITY:
                    sums[place] += np.tensordot(filters.velocity[:, part], u, 1)
                else:
                    field = local_noise.unbiased_field(name, u, frames.geometry, variance)
                    sums[place] += np.tensordot(value, field, 1)
            means.append(local_noise.moments(u, self.local))
            held += [u] * (not self.linear)
        if average and not early:
            sums = list(map(average, sums))
        whole = np.concatenate(held) if held else None
        return _Filtered(sums[0], sums[1], sums[2:], np.hstack(means), whole)

    def _choose_smoothing(self) -> Smoothing | None:
        grid, frames = self.frames.geometry, self.frames
        # A filter commutes neither with the operator at an edge, nor with a nonlinear term.
        commutes = isinstance(grid, Grid) and grid.boundary in ("valid", "periodic") and self.linear
        if not (commutes and frames.variance) or frames.average or frames.correlation:
            return None
        assert isinstance(grid, Grid)
        pieces = self._pieces()
        shape, fields = pieces[0][0].recording.u.shape[3:], []
        if any(track.recording.u.shape[3:] != shape for track in frames.tracks):
            return None
        for track, window, per_bin, runs in spread(pieces, 4):
            filters = self.filters(track, window, per_bin)
            u = self._filtered(track, window, runs, filters).u
            fields.append(u.reshape(-1, *shape) / math.sqrt(np.square(filters.value).sum(1).mean()))
            if sum(field.size for field in fields) > BLOCK:
                break
        periodic = grid.boundary == "periodic"
        return low_pass(np.concatenate(fields), frames.variance, grid.ndim, periodic)

    def _batch(self, filtered: _Filtered, filters: Filters, groups: np.ndarray) -> Batch:
        fields = [filtered.u, filtered.f, *filtered.local]
        if self._smoothing:
            fields = list(map(self._smoothing, fields))
        u, f, *local = (torch.from_numpy(field).flatten(0, 1) for field in fields)
        time_filter = None
        if filtered.frames is not None:
            u = torch.from_numpy(filtered.frames).flatten(0, 1)
            time_filter = torch.from_numpy(np.kron(filters.value, np.eye(filtered.frames.shape[1])))
        known, observed = _finite(u), _finite(sum(local, f))
        if known is not None or observed is not None:
            u, f, *local = (field.nan_to_num() for field in (u, f, *local))
        return Batch(
            u,
            f,
            self.frames.geometry,
            observed,
            known,
            torch.stack(local, 1) if local else None,
            self._transfer(filters, filtered.means),
            time_filter,
            groups,
        )

    def _transfer(self, filters: Filters, means: np.ndarray) -> NoiseTransfer:
        frames, in_space = self.frames, self._smoothing or self.frames.average
        gain, correlation, shared = filtered_noise(frames.correlation, in_space)
        covariance = local_noise.noise_covariance(
            filters, self.local, means, frames.geometry, correlation
        )
        bridged = frames.variance / frames.noise**2 if frames.noise else 1.0
        # The test functions differ in size, so the scatter of u's noise comes from fewer of them.
        products = filters.value @ filters.value.T
        shared *= len(products) * np.square(products).sum() / products.trace() ** 2
        slope = local_noise.noise_slope(filters, self.local, means)
        return NoiseTransfer(covariance * gain * bridged, correlation, shared, slope)


def _finite(field: torch.Tensor) -> torch.Tensor | None:
    """Where all channels are numbers, or None if that is everywhere."""
    return None if field.sum().isfinite() else field.isfinite().all(1, keepdim=True)
