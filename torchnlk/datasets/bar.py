"""Waves in a bar of two alternating materials, by the method of characteristics."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from torchnlk._checks import integer, positive

Array = NDArray[np.floating]
Load = Callable[[Array], ArrayLike]

_CELLS_PER_LAYER = 40  # at least, in the layer that a wave crosses sooner


class LayeredBar:
    """A bar that obeys ρ u_tt = (E u_x)_x + ρ g, with the first material at its left end.

    Each argument is a pair, one value per material, or one number for both. The paper does not
    give its moduli: the defaults are an assumption.

    Attributes:
        period: The thickness of two layers.
        wave_speed: The speed of long waves.
        band_edge: The angular frequency at which the first pass band ends.
    """

    def __init__(self, thickness: Any = 0.2, moduli: Any = (1.0, 0.25), density: Any = 1.0) -> None:
        self.thickness = _pair("thickness", thickness)
        self.moduli = _pair("moduli", moduli)
        self.density = _pair("density", density)
        self._impedance = np.sqrt(self.moduli * self.density)
        self._crossing = self.thickness * np.sqrt(self.density / self.moduli)
        self.period = float(self.thickness.sum())
        mass, compliance = self.thickness @ self.density, self.thickness @ (1 / self.moduli)
        self.wave_speed = self.period / math.sqrt(mass * compliance)
        # The first gap contains the Bragg frequency, and closes on it for equal impedances.
        bragg = math.pi / self._crossing.sum()
        self.band_edge = bragg
        if self._bloch_cosine(bragg) < -1:
            self.band_edge *= scipy.optimize.brentq(
                lambda share: self._bloch_cosine(share * bragg) + 1, 0, 1
            )

    def wavenumber(self, omega: ArrayLike) -> Array:
        """Return the exact Bloch wavenumber at angular frequencies `omega`; NaN in a band gap."""
        with np.errstate(invalid="ignore"):
            return np.arccos(self._bloch_cosine(np.asarray(omega, float))) / self.period

    def group_velocity(self, omega: ArrayLike) -> Array:
        """Return the exact |dω/dk| at angular frequencies `omega`; NaN in a band gap."""
        omega = np.asarray(omega, float)
        step = 1e-20 * self.band_edge  # a complex step differentiates without cancellation
        slope = self._bloch_cosine(omega + 1j * step).imag / step
        with np.errstate(invalid="ignore", divide="ignore"):
            speed = np.abs(self.period * np.sin(self.period * self.wavenumber(omega)) / slope)
        return np.where(np.abs(omega) < 1e-4 * self.band_edge, self.wave_speed, speed)

    def solve(
        self,
        x: ArrayLike,
        *,
        ends: tuple[float, float],
        dt: float,
        steps: int,
        velocity: Load | None = None,
        force: tuple[Load, Load] | None = None,
    ) -> Array:
        """Return the displacement (steps + 1, runs, points) at `x` and t = 0, dt, 2 dt, ...

        The bar starts at rest and its right end is held. It is cut into cells that a wave crosses
        in equal times, a whole fraction of `dt`. Without a force the result is exact if the
        interfaces and `x` fall on cell edges, as with the defaults. Otherwise each interface moves
        to the nearest edge, by at most 1/80 of a layer, and `x` is interpolated.

        Args:
            x: (points,) where to record the displacement.
            ends: The coordinates of the left and the right end.
            dt: The time between records. It has no stability limit.
            steps: The number of records after the first.
            velocity: The velocity of the left end, a function from t (times,) to (runs, times)
                or (times,). None holds that end.
            force: Two such functions, of x and of t, whose product is g.
        """
        dt, steps = positive("dt", dt), integer("steps", steps, 0)
        length = positive("ends[1] - ends[0]", ends[1] - ends[0])
        depth = np.atleast_1d(np.asarray(x, float)) - ends[0]
        if depth.ndim > 1 or not np.all(np.abs(depth / length - 0.5) <= 0.5 + 1e-9):
            raise ValueError(f"x must be a vector of points between the ends {ends}.")
        substeps = math.ceil(dt * _CELLS_PER_LAYER / self._crossing.min() * (1 - 1e-9))
        tick = dt / substeps

        layers = np.arange(2 * math.ceil(length / self.period) + 2) % 2
        faces = np.append(0, self.thickness[layers].cumsum())
        face_nodes = np.append(0, self._crossing[layers].cumsum()) / tick
        nodes = np.arange(max(1, round(np.interp(length, faces, face_nodes))) + 1)
        cell_layers = layers[np.searchsorted(face_nodes.round(), nodes[:-1], side="right") - 1]

        times = tick * np.arange(steps * substeps + 1)
        drive = _integral(velocity or np.zeros_like, times)
        source = None
        if force is not None:
            profile = _sample(force[0], ends[0] + np.interp(nodes, face_nodes, faces))
            source = profile, tick / 2 * _integral(force[1], times)

        position = np.interp(depth, faces, face_nodes)
        below = np.minimum(position.astype(int), nodes[-2])
        share = (position - below)[:, None]
        probes = np.stack([below, below + 1])
        frames = _march(self._impedance[cell_layers], drive, source, probes, substeps)
        return np.stack([((1 - share) * low + share * high).T for low, high in frames])

    def _bloch_cosine(self, omega: Any) -> Any:
        """cos(k · period), half the trace of one period's transfer matrix."""
        a, b = (omega * time for time in self._crossing)
        ratio = self._impedance[0] / self._impedance[1]
        return np.cos(a) * np.cos(b) - (ratio + 1 / ratio) / 2 * np.sin(a) * np.sin(b)


def _march(
    impedance: Array,
    drive: Array,
    source: tuple[Array, Array] | None,
    probes: NDArray[np.int_],
    every: int,
) -> Iterator[Array]:
    """Yield u at the nodes `probes`, (*probes.shape, runs), once in `every` ticks.

    u is the sum of a right-going and a left-going wave. Each moves one cell per tick, scatters
    where the `impedance` (cells,) changes, and gains half of ∫ g dt per unit time on its way.
    `drive` (ticks, runs) is u at the left end. `source` holds that gain per tick as two factors,
    (nodes, runs) and (ticks, runs).
    """
    ticks, nodes = len(drive), len(impedance) + 1
    (runs,) = np.broadcast_shapes(*(array.shape[1:] for array in (drive, *(source or ()))))
    # At a node, u = weight · (arriving from the left) + (2 − weight) · (arriving from the right).
    weight = np.ones((nodes, 1))
    weight[1:-1, 0] = 2 * impedance[:-1] / (impedance[:-1] + impedance[1:])
    faces = np.flatnonzero(weight != 1)
    reflection = weight[faces] - 1
    # The waves stay still in memory while a window slides over them, so only interfaces cost time.
    rightward, leftward = np.zeros((2, nodes + ticks, runs))
    gain = np.zeros((nodes, runs))
    for tick in range(ticks):
        right, left = rightward[ticks - tick :][:nodes], leftward[tick:][:nodes]
        if source is not None:
            np.multiply(source[0], source[1][tick], out=gain)
            right += gain
            left += gain
        right[0] = drive[tick] - left[0] + gain[0]
        left[-1] = gain[-1] - right[-1]
        if tick % every == 0:
            # By the trapezoid rule, half of each wave's gain belongs to the next cell.
            near = weight[probes]
            yield near * right[probes] + (2 - near) * left[probes] - gain[probes]
        from_left, from_right = right.take(faces, axis=0), left.take(faces, axis=0)
        scattered = reflection * (from_left - from_right)
        right[faces], left[faces] = from_left + scattered, from_right + scattered


def _pair(name: str, value: Any) -> Array:
    values = [value] * 2 if np.ndim(value) == 0 else list(value)
    if len(values) != 2:
        raise ValueError(f"{name} has {len(values)} values. Pass one, or one for each material.")
    return np.array([positive(name, number) for number in values])


def _sample(load: Load, at: Array) -> Array:
    """Evaluate a load as (len(at), runs)."""
    return np.ascontiguousarray(np.atleast_2d(np.asarray(load(at), float) + np.zeros_like(at)).T)


def _integral(load: Load, times: Array) -> Array:
    """Integrate a load from 0 to each of `times` by Simpson's rule, as (times, runs)."""
    edges, middles = _sample(load, times), _sample(load, (times[:-1] + times[1:]) / 2)
    pieces = np.diff(times)[:, None] * (edges[:-1] + 4 * middles + edges[1:]) / 6
    return np.concatenate([np.zeros_like(edges[:1]), pieces.cumsum(0)])
