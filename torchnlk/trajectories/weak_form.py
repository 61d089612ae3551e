"""Streaming frames through the test functions, into batches of equations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch

from torchnlk.assembly.batch import Batch, NoiseTransfer
from torchnlk.kernel.local import ADVECTION, VELOCITY
from torchnlk.trajectories.filters import Filters, design
from torchnlk.trajectories.frames import Frames
from torchnlk.trajectories.local_noise import LocalTerms
from torchnlk.trajectories.smoothing import Smoothing, filtered_noise, low_pass
from torchnlk.trajectories.spectrum import times_key
from torchnlk.trajectories.tracks import BLOCK, Track, process_share

_KEPT = 2**22  # values of u in the equations, up to which they are kept between passes
# The share of u_t's power below the rate that the test functions are weighted for. Short waves are
# the fast ones: they show the kernel's shape, and noise hides them first. In exact frames the
# residual is the model's own error, which is largest there.
_TYPICAL_NOISY, _TYPICAL_EXACT = 0.95, 0.8
_ADVECTED = 1e-2  # of the variance of u
_FEWEST = 6  # equations in a sample
_DESIGNS = 64  # sets of filters that are kept
_TIME_BLOCKS = 8  # into which a single run is cut, to be held out

_Piece = tuple[Track, slice, int, slice]  # a window, its frames per bin, and some runs


@dataclass(frozen=True)
class _Filtered:
    """Equations of one or more pieces, before the filter in space.

    Attributes:
        sides: u, the local terms and f, each (equations, channels, *points) with NaN at gaps.
        covariance: of their noise, summed over the equations.
        redundancy: equations per independent value of the noise, likewise summed.
        material: one for each equation, or each of the `frames`.
        frames, time_filter: for terms that are not linear; see `Batch`.
    """

    sides: list[np.ndarray]
    groups: np.ndarray
    covariance: np.ndarray
    redundancy: float
    material: torch.Tensor | None
    frames: np.ndarray | None
    time_filter: np.ndarray | None

    @classmethod
    def joined(cls, some: Sequence["_Filtered"]) -> "_Filtered":
        materials = [one.material for one in some if one.material is not None]
        return replace(
            some[0],
            sides=[np.concatenate(side) for side in zip(*(one.sides for one in some), strict=True)],
            groups=np.concatenate([one.groups for one in some]),
            covariance=np.sum([one.covariance for one in some], 0),
            redundancy=sum(one.redundancy for one in some),
            material=torch.cat(materials) if materials else None,
        )


class WeakForm:
    """The equations of one order in time, as batches. It can be iterated any number of times.

    Args:
        linear: whether the nonlocal terms commute with filters.
        horizon: about that of the fit.
        distributed: the processes of torch.distributed take turns at the windows and the runs.
    """

    def __init__(
        self,
        frames: Frames,
        order: int,
        local: LocalTerms,
        linear: bool,
        horizon: float,
        distributed: bool = False,
    ) -> None:
        self.frames, self.order, self.local, self.linear = frames, order, local, linear
        self._share = process_share(distributed)
        self._designs: dict[Any, Filters] = {}
        self._kept: list[Batch] | None = None
        duration = max(np.ptp(track.t[window]) for track, window, *_ in self._pieces(frames.tracks))
        typical = _TYPICAL_NOISY if frames.deviation else _TYPICAL_EXACT
        # If no band is above the noise, take the slowest change that a window resolves.
        self._rate = max(frames.strong.rate(typical, duration), 1 / duration)
        self._smoothing = self._low_pass(horizon)

    def __iter__(self) -> Iterator[Batch]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Batch] = []
        size, (rank, processes) = 0, self._share
        for filtered in self._joined(self._pieces(self.frames.tracks)[rank::processes], self.local):
            batch = self._batch(filtered, self.local)
            size += batch.u.numel()
            kept = [*kept, batch] if size <= _KEPT else []
            yield batch
        self._kept = kept or None

    def sample(
        self,
        values: int,
        local: LocalTerms | None = None,
        noise: float = 0.0,
        tracks: Sequence[Track] | None = None,
    ) -> Batch:
        """Equations from all over the record or these `tracks`, with about that many values of f.

        `noise` is the deviation of seeded white noise that is first added to the frames.
        """
        local, pieces = local or self.local, self._pieces(tracks or self.frames.tracks)
        batch = self._batch(next(self._joined(pieces, local, noise, 2 * values)), local)
        wanted = max(math.ceil(values * len(batch) / batch.f.numel()), _FEWEST)
        return batch.take(sorted(np.random.default_rng(0).permutation(len(batch))[:wanted]))

    def _pieces(self, tracks: Sequence[Track]) -> list[_Piece]:
        """The windows of blocks of runs. They are shuffled, so that the first stand for all."""
        pieces = []
        for track, window, per_bin in self.frames.windows(tracks, whole=not self.linear):
            frames = window.stop - window.start
            held = math.ceil(frames / per_bin) if self.linear else frames
            pieces += [(track, window, per_bin, runs) for runs in track.blocks(held)]
        return [pieces[place] for place in np.random.default_rng(0).permutation(len(pieces))]

    def _joined(
        self, pieces: list[_Piece], local: LocalTerms, noise: float = 0.0, values: int = BLOCK // 4
    ) -> Iterator[_Filtered]:
        """Pieces that are alike are joined up to that size, as each batch costs a fixed time."""
        waiting: list[_Filtered] = []
        rng = np.random.default_rng(0)
        for piece, later in zip_longest(pieces, pieces[1:]):
            waiting.append(self._filtered(piece, local, noise, rng))
            alike = later and later[0].recording.u.shape[2:] == piece[0].recording.u.shape[2:]
            if not (alike and self.linear) or sum(one.sides[0].size for one in waiting) > values:
                yield _Filtered.joined(waiting) if waiting[1:] else waiting[0]
                waiting = []

    def _filters(self, t: np.ndarray, per_bin: int) -> Filters:
        key, frames = (times_key(t), per_bin), self.frames
        if key not in self._designs:
            if len(self._designs) >= _DESIGNS:
                self._designs.popitem()
            settings = self._rate, self.order, per_bin, frames.found.offsets
            self._designs[key] = design(t, frames.spectrum, *settings)
        return self._designs[key]

    def _filtered(
        self, piece: _Piece, local: LocalTerms, noise: float, rng: np.random.Generator
    ) -> _Filtered:
        frames, average, (track, window, per_bin, runs) = self.frames, self.frames.average, piece
        filters = self._filters(track.t[window], per_bin)
        weight = np.square(filters.change).sum(0) / self._rate ** (2 * self.order)
        weight += np.square(filters.value).sum(0)
        variance = frames.gain * np.square(frames.deviation * frames.scale).reshape(
            frames.mean.shape
        )
        # The model is of the averaged field, so its nonlinear terms are too.
        early = average is not None and (bool(local.names) or not self.linear)
        sides: list[Any] = [0.0] * (2 + len(local.names))
        moments, held = [], []
        for part, u, g in frames.read(track, window, runs, weight / weight.mean()):
            u = u + noise * rng.standard_normal(u.shape) if noise else u
            if average and early:
                u, g = average(u), None if g is None else average(g)
            value, varying = filters.value[:, part], u - frames.mean
            sides[0] += np.tensordot(value, u, 1)
            sides[-1] += np.tensordot(filters.change[:, part], varying, 1)
            sides[-1] -= 0 if g is None else np.tensordot(value, g, 1)
            for place, name in enumerate(local.names, start=1):
                if name == VELOCITY:
                    sides[place] += np.tensordot(filters.velocity[:, part], varying, 1)
                else:
                    field = local.field(name, u, frames.geometry, variance)
                    sides[place] += np.tensordot(value, field, 1)
            moments.append(local.moments(u))
            held += [u] * (not self.linear)
        sides = list(map(average, sides)) if average and not early else sides

        through = partial(frames.correlated, track, window)
        covariance = local.covariance(filters, np.concatenate(moments), through)
        # The test functions differ in size, so the scatter of u's noise comes from fewer of them.
        products = through(filters.value) @ filters.value.T
        redundancy = len(products) * np.square(products).sum() / products.trace() ** 2
        count, groups = runs.stop - runs.start, self._groups(piece, filters)
        if (material := frames.material(track.recording, runs)) is not None:
            material = torch.cat([material] * (len(weight) if held else len(filters.value)))
        return _Filtered(
            material=material,
            sides=[side.reshape(-1, *side.shape[2:]) for side in sides],
            groups=groups,
            covariance=covariance * len(groups),
            redundancy=redundancy * len(groups),
            frames=np.concatenate(held).reshape(-1, *held[0].shape[2:]) if held else None,
            time_filter=np.kron(filters.value, np.eye(count)) if held else None,
        )

    def _groups(self, piece: _Piece, filters: Filters) -> np.ndarray:
        """The run of each equation or, if there is only one, its block of time."""
        track, window, _, runs = piece
        if self.frames.runs > 1:
            numbers = track.first + np.arange(runs.start, runs.stop) - track.runs.start
            return np.tile(numbers, len(filters.value))
        at = track.frames[window][0] + filters.centres
        return (at * _TIME_BLOCKS / len(track.recording.t)).astype(int)

    def _low_pass(self, horizon: float) -> Smoothing | None:
        frames = self.frames
        commutes = self.linear and all(r.material is None for r in frames.recordings)
        # The advection's finite difference errs on short waves, so even exact frames lose those.
        least = _ADVECTED * frames.spectrum.power[1:].sum() * (ADVECTION in self.local.names)
        if not (commutes and frames.steps and (frames.variance or least)) or frames.average:
            return None
        shapes = {recording.u.shape[3:] for recording in frames.recordings}
        pieces = [
            p for p in self._pieces(frames.tracks) if p[0].recording.u.shape[3:] == min(shapes)
        ]
        filtered = next(self._joined(pieces, LocalTerms(()), values=BLOCK // 16))
        level = filtered.covariance[0, 0] / len(filtered.groups) * max(frames.variance, least)
        level *= filtered_noise(frames.correlation, None)[2]  # at the longest waves
        u = filtered.sides[0] / frames.scale.reshape(frames.mean.shape)
        cells = [horizon / step for step in frames.steps]
        return low_pass(u, level, cells, frames.geometry.boundary)

    def _batch(self, filtered: _Filtered, terms: LocalTerms) -> Batch:
        frames, sides, count = self.frames, filtered.sides, len(filtered.groups)
        sides = list(map(self._smoothing, sides)) if self._smoothing else sides
        gain, correlation, shared = filtered_noise(
            frames.correlation, self._smoothing or frames.average
        )
        gain *= frames.variance / frames.deviation**2 if frames.deviation else 1.0
        covariance, slope = terms.with_advection(
            filtered.covariance * gain / count, frames.steps, correlation
        )
        if (masses := frames.geometry.masses) is not None:
            sides = [*sides[:-1], sides[-1] * masses]
            covariance[-1, :-1] = covariance[:-1, -1] = covariance[-1, :-1] * masses.mean()
            covariance[-1, -1] *= np.square(masses).mean()

        u, *local, f = map(torch.from_numpy, sides)
        u = u if filtered.frames is None else torch.from_numpy(filtered.frames)
        known, observed = _finite(u), _finite(sum(local, f))
        if known is not None or observed is not None:
            u, f, *local = (field.nan_to_num() for field in (u, f, *local))
        in_time, shared = filtered.time_filter, shared * filtered.redundancy / count
        channels = np.square(frames.scale) if len(frames.scale) > 1 else None
        return Batch(
            u,
            f,
            frames.geometry,
            observed=observed,
            known=known,
            local=torch.stack(local, 1) if local else None,
            noise=NoiseTransfer(covariance, correlation, shared, slope, channels),
            time_filter=None if in_time is None else torch.from_numpy(in_time),
            groups=filtered.groups,
            material=filtered.material,
        )


def _finite(field: torch.Tensor) -> torch.Tensor | None:
    """Where all channels are numbers, or None if that is everywhere."""
    return None if field.sum().isfinite() else field.isfinite().all(1, keepdim=True)
