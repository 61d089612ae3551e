"""Frames as the solution of the equation, from an initial state that is itself unknown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

from torchnlk.geometry.core import Geometry
from torchnlk.operator.core import Operator
from torchnlk.trajectories.frames import FEWEST_BINS, Frames
from torchnlk.trajectories.hindcast import spline
from torchnlk.trajectories.recording import Recording
from torchnlk.trajectories.tracks import Track
from torchnlk.wave.equation import Equation

_ACCURATE = 0.3  # of the longest stable step: the fastest rate is then right to 0.1%
_MANY_STEPS = 400  # from which a step need only be stable


@dataclass
class Rollout:
    """The runs of one track, in memory. Fields are (times, runs, channels, *points).

    Attributes:
        u: as measured, NaN at gaps.
        smooth: u without gaps, which the points that have no equation follow.
        moving: (*points), False at those.
        start: u and, at second order, u_t at the first time, as the frames suggest them.
        known: the start is exact.
        step: in time.
    """

    t: np.ndarray
    u: Tensor
    smooth: Tensor
    g: Tensor | None
    material: Tensor | None
    moving: Tensor
    start: Tensor
    known: bool
    step: float = math.inf

    @classmethod
    def of(cls, frames: Frames, track: Track, order: int) -> "Rollout":
        """Read a track."""
        u, g = track.recording.fields(track.frames, track.runs)
        if frames.average:
            u, g = frames.average(u), None if g is None else frames.average(g)
        moving = np.ones(u.shape[3:], bool) if g is None else ~np.isnan(g).any((0, 1, 2))
        smooth = filled(u, frames.geometry)
        resolved = len(u) >= FEWEST_BINS and not frames.too_far_apart
        known = not (frames.deviation or track.gaps) and (order == 1 or resolved)
        start = smooth[:1]
        if order == 2:
            curve = scipy.interpolate.make_interp_spline(track.t, smooth, 5 if known else 1)
            start = np.stack([smooth[0], curve(track.t[0], 1)])
        return cls(
            t=track.t,
            u=torch.from_numpy(u),
            smooth=torch.from_numpy(smooth),
            g=None if g is None or not np.nan_to_num(g).any() else torch.from_numpy(g).nan_to_num(),
            material=frames.material(track.recording, track.runs),
            moving=torch.from_numpy(moving),
            start=torch.from_numpy(start),
            known=known,
        )

    def of_runs(self, runs: slice) -> "Rollout":
        """Some of the runs."""
        fields = {name: getattr(self, name) for name in ("u", "smooth", "g", "start")}
        some = {name: field[:, runs] for name, field in fields.items() if field is not None}
        return replace(
            self, **some, material=self.material if self.material is None else self.material[runs]
        )

    def equation(self, operator: Operator, loading: Operator | None = None) -> Equation:
        """With these runs' loads. The force that acts is g + `loading`[g]."""
        force = collar = None
        if self.g is not None:
            force = given = spline(self.t, self.g.numpy())
            if loading is not None:
                share = loading.bind(self.moving.shape)

                @lru_cache(1)  # a step asks twice for its middle
                def force(t: float) -> Tensor:
                    return (g := given(t)) + share(g)

        held = None if self.moving.all() else self.moving
        if held is not None or operator.geometry.boundary == "valid":
            collar = spline(self.t, self.smooth.numpy())
        operator = replace(operator, material=self.material)
        return Equation(operator, len(self.start), self.moving.shape, held, force, collar)

    def run(self, equation: Equation, start: Sequence[Tensor]) -> Tensor:
        """The frames that follow from this start."""
        velocity = start[1] if equation.order == 2 else None
        return equation.run(start[0], velocity, self.t, self.step)[0]

    def choose_step(self, equation: Equation) -> None:
        """For an equation about as fast as this one, at the first state and at the largest."""
        states = 0, int(self.smooth.flatten(1).abs().amax(1).argmax())
        stable = min(equation.longest_step(self.smooth[at], self.t[at]) for at in {*states})
        wanted = min(max(_ACCURATE * stable, np.ptp(self.t) / _MANY_STEPS), stable)
        if not wanted / 2 < self.step <= wanted:  # or the loss would change with every iteration
            self.step = 0.8 * wanted


def filled(u: np.ndarray, geometry: Geometry) -> np.ndarray:
    """u (times, runs, channels, *points), with each gap the weighted mean of the nearest values."""
    fields, positions = (
        u.reshape(-1, math.prod(u.shape[3:])).copy(),
        geometry.positions(u.shape[3:]),
    )
    for field in fields:
        missing = np.isnan(field)
        if missing.all():  # a channel that this frame lacks
            field[:] = np.nanmean(u)
        elif missing.any():
            ranks = range(1, 1 + min(2 * geometry.ndim, int((~missing).sum())))
            apart, near = scipy.spatial.cKDTree(positions[~missing]).query(
                positions[missing], ranks
            )
            field[missing] = np.average(field[~missing][near], 1, 1 / apart.clip(min=1e-100))
    return fields.reshape(u.shape)


def without_gaps(frames: Frames) -> list[Recording]:
    """The tracks with `filled` frames, from which the weak form can make a first guess."""
    recordings = []
    for track in frames.tracks:
        u, g = track.recording.fields(track.frames, track.runs)
        material = frames.material(track.recording, track.runs)
        recordings.append(Recording(track.t, filled(u, frames.geometry), g, material=material))
    return recordings
