"""Finding sensors that are stuck at one value."""

from dataclasses import replace

import numpy as np
import scipy

from torchnlk.geometry.core import Geometry
from torchnlk.trajectories.recording import FEWEST_FRAMES, Recording
from torchnlk.trajectories.tracks import BLOCK, parts, spread

_PROBES = 9  # frames in which a sensor must read the same
_NEIGHBOURS = 8
# A dead sensor departs from its neighbours' mean by this many typical changes: the second, where
# live ones stand still by chance.
_APART = (0.01, 3.0)
_ONE_SIDED = 0.4  # the mean direction to the neighbours that change, at the edge of a quiet region
_AT_REST = 0.25  # from this share of still points, much of the body is at rest
_NAMED = 8


def without_dead_sensors(recording: Recording, geometry: Geometry) -> tuple[Recording, str]:
    """The recording with gaps at the points that stay still amid change, and their names."""
    times, runs, channels, *shape = recording.u.shape
    frames, dead = spread(range(times), _PROBES), []
    for some in parts(runs, max(BLOCK // (_PROBES * recording.frame_size), 1)):
        probes = np.concatenate([recording.read("u", np.array([at]), some) for at in frames])
        probes = probes.reshape(len(frames), -1, np.prod(shape))
        still = (_change(probes) == 0) & (np.isfinite(probes).sum(0) >= FEWEST_FRAMES)
        if recording.mask is not None:
            still &= recording.read("mask", np.array([0]), some).reshape(still.shape) > 0
        if 0 < still.mean() < _AT_REST:
            dead.append(_amid_change(still, probes, geometry.positions(shape)))
        else:
            dead.append(np.zeros_like(still))
    where = np.concatenate(dead).reshape(runs, channels, *shape)
    points = np.argwhere(where.any((0, 1))).tolist()
    names = [str(tuple(at) if at[1:] else at[0]) for at in points[:_NAMED]]
    more = f" and {len(points) - _NAMED} more" * (len(points) > _NAMED)
    return replace(recording, dead=where) if points else recording, ", ".join(names) + more


def _change(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))


def _amid_change(still: np.ndarray, probes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Which of the `still` (fields, points) have neighbours all around that change together.

    A held edge and a region at rest have them on one side, and about a node they cancel.
    """
    field, point = np.nonzero(still)
    ranks = range(2, min(_NEIGHBOURS + 2, len(positions) + 1))
    distance, near = scipy.spatial.cKDTree(positions).query(positions[point], ranks)
    change = _change(probes)
    lively = change[field[:, None], near] > 0
    directions = (positions[near] - positions[point, None]) / distance.clip(min=1e-300)[..., None]
    # Of the nearest few, or of them all.
    side = np.linalg.norm((directions * lively[..., None]).cumsum(1), axis=2)
    surrounded = (side < _ONE_SIDED * lively.cumsum(1))[:, 2 * positions.shape[1] - 1 :].any(1)
    around = np.nan_to_num(probes[:, field[:, None], near] - probes[:, field, point, None])
    # Values that are rounded to counts stand still by chance, as often as they change by a count.
    rung = np.median(np.diff(np.unique(probes[np.isfinite(probes)])) if change.any() else 0)
    by_chance = 2 * ((change > 0) & (change < 3 * rung)).sum() >= len(field)
    typical = np.sqrt(np.square(change).mean(1))[field]
    apart = np.abs(around.mean(2)).max(0) > typical * _APART[bool(by_chance)]
    still[field, point] = surrounded & apart
    return still
