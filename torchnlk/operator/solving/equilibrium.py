"""Inverting L between the points that are not held: rigid motions, the method, and failures."""

import math
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import scipy

from torchnlk._errors import warn
from torchnlk._threads import serial_numpy
from torchnlk.operator.properties import is_vector
from torchnlk.operator.solving.inversion import MOST_BYTES, Band, Iteration, Stiffness

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_TOLERANCE = 1e-11  # of an iteration's residual; it leaves u right to eight digits or more
_USUAL_STEPS, _MOST_STEPS = 60, 10_000
_SINGULAR = 1e13  # a condition number at which round-off leaves three digits
_RIGID = 1e-13  # the force on a motion that counts as none, relative to that on a random one
_BALANCE = 1e-5  # of the sum of the loads' sizes; it allows for single precision and for text


class Equilibrium:
    """Solves for any number of loads. `held` is (channels, *points); fields come flat, in rows.

    A free body is pinned at as many unknowns as it has rigid motions. Loads that balance leave
    the pins without force, and the rigid motion is then taken out of the solution.
    """

    def __init__(self, operator: "Operator", held: np.ndarray) -> None:
        self._free, self._size = np.flatnonzero(~held), held.size
        self._band: Band | None = None
        if held.all():
            return
        self._stiffness = stiffness = Stiffness(operator, ~held)
        if not math.isfinite(stiffness.scale):
            raise ValueError("The kernel has NaN or infinite values, so nothing can be solved.")
        self._weights = stiffness.weights
        self._motions = _rigid_motions(stiffness, held)  # orthonormal under the volumes
        self._momenta = self._motions * stiffness.volumes
        count = len(self._motions)
        pins = scipy.linalg.qr(self._motions, mode="r", pivoting=True)[1][:count] if count else []
        self._loose = np.delete(np.arange(len(self._free)), pins)
        pinned = np.zeros_like(self._motions)
        pinned[range(count), pins] = 1
        pulls = stiffness.product(pinned, True) if count and not stiffness.symmetric else None
        stiffness.hold(np.array(pins, int))
        self._prepare()
        # A load balances if it does no work on these. With drift they are not the rigid motions.
        balances = self._motions if pulls is None else pinned - self._pinned_solve(pulls, True)
        self._balances = np.linalg.solve(balances @ self._momenta.T, balances)

    def rigid_motions(self) -> np.ndarray:
        """(motions, all unknowns): what may be added to any solution."""
        motions = np.zeros((len(self._motions), self._size))
        motions[:, self._free] = self._motions
        return motions

    def require_balance(self, f: np.ndarray) -> None:
        """Refuse loads that are not finite, or that would set a free body moving."""
        if not np.isfinite(f).all():
            raise ValueError(
                "f has NaN or infinite values at points that are not held, or values has them at "
                "points that are. Give both at every point where they count."
            )
        if not len(self._free) or not len(self._motions):
            return
        loads = f[:, self._free] * self._weights
        sizes = np.outer(abs(loads).sum(1), abs(self._balances).max(1))
        excess = (abs(loads @ self._balances.T) / np.where(sizes > 0, sizes, 1)).max(1)
        if (excess > _BALANCE).any():
            raise ValueError(
                "The body is free to move, and its loads do not balance: their net force or "
                f"moment is {100 * excess.max():.2g}% of their total size, in sample "
                f"{excess.argmax()}. There is no state of rest. Hold more points with held=, or "
                "balance the loads."
            )

    def solve(self, f: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The u with L[u] = f, or Lᵀ[u] = f, that is 0 where held and has no rigid motion."""
        u = np.zeros_like(f)
        if not len(self._free) or not len(f):
            return u
        b, momenta = f.take(self._free, 1), self._momenta
        if transposed:
            x = self._pinned_solve(b - b @ self._motions.T @ momenta, True)
            u[:, self._free] = -self._weights * (x - x @ momenta.T @ self._balances)
        else:
            b = -self._weights * b
            x = self._pinned_solve(b - b @ self._balances.T @ momenta, False)
            u[:, self._free] = x - x @ momenta.T @ self._motions
        return u

    def _prepare(self) -> None:
        """Choose a method, and try it on a random load, which has a share in every mode."""
        stiffness, count = self._stiffness, len(self._loose)
        if not count:
            return
        self._price, self._steps = stiffness.price_of_band(), _USUAL_STEPS
        if self._price > 1.5 * _USUAL_STEPS:
            self._iteration = iteration = Iteration(stiffness)
            probe = np.random.default_rng(0).standard_normal(count)
            # Its share in one mode is near 1. Steps of positive energy cannot shrink that share
            # if the mode's own energy is zero or negative.
            x = self._iterate(probe, 1e-3 / math.sqrt(count), False)
            if x is not None:
                self._steps = 2 * iteration.steps
                self._judge(x, iteration.positive)
                return
        band = self._factorize()
        probes = np.random.default_rng(0).standard_normal((3, count))
        with np.errstate(all="ignore"):
            x = band.solve(probes / band.units) / band.units
            self._judge(x, band.positive)

    def _judge(self, response: np.ndarray, definite: bool) -> None:
        if not np.linalg.norm(response) < _SINGULAR:
            raise ValueError(
                "The operator is singular: some u other than a rigid motion gives no force, so "
                "L[u] = f does not determine u. Look for a part that is loose or hinged, a horizon "
                "too short to brace the points, or a kernel that vanishes. Hold such a part with "
                "held=, or use a longer horizon."
            )
        if self._stiffness.symmetric and not definite:
            warn(
                "The operator is indefinite: some displacements have negative energy. u solves "
                "L[u] = f, but it is not a stable state of rest, and may change much with the "
                "kernel. If the material is stable, fit it with stable=True."
            )

    def _pinned_solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        x = np.zeros_like(b)
        if len(self._loose):
            x[:, self._loose] = self._invert(b.take(self._loose, 1), transposed)
        return x

    def _invert(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        """Iterate until that would have cost as much as the band, and then take the band."""
        if self._band is None and self._iteration.steps + len(b) * self._steps < self._price:
            solutions = []
            for row in b:
                if (x := self._iterate(row, _TOLERANCE, transposed)) is None:
                    break
                solutions.append(x)
            else:
                return np.stack(solutions)
        return (self._band or self._factorize()).solve(b, transposed)

    @serial_numpy()
    def _iterate(self, b: np.ndarray, tolerance: float, transposed: bool) -> np.ndarray | None:
        if not np.isfinite(b).all():  # a gradient, which passes NaN on as any other does
            return np.full_like(b, np.nan)
        return self._iteration.solve(b, tolerance, int(min(self._price, _MOST_STEPS)), transposed)

    def _factorize(self) -> Band:
        try:
            if math.isinf(self._price):
                raise MemoryError
            self._band = Band(self._stiffness)
        except MemoryError:
            raise ValueError(
                f"The iteration for {len(self._free):,} unknowns did not converge, and a "
                f"factorization would need over {MOST_BYTES / 1e9:g} GB. The operator is probably "
                "singular or indefinite: solve on fewer points to see which."
            ) from None
        return self._band


def _rigid_motions(stiffness: Stiffness, held: np.ndarray) -> np.ndarray:
    """(motions, unknowns): the shifts and rotations that move no held point and meet no force."""
    operator, channels = stiffness.operator, len(held)
    if held.reshape(channels, -1).any(1).all() and not is_vector(operator.layout):
        return np.zeros((0, len(stiffness.free)))
    x = operator.geometry.positions(held.shape[1:])
    x = (x - x.mean(0)) / (np.ptp(x, axis=0).max() or 1.0)
    candidates = [np.outer(shift, np.ones(len(x))) for shift in np.eye(channels)]
    if is_vector(operator.layout):
        x = x @ np.eye(x.shape[1], operator.layout.inputs)  # a sheet may move out of its plane
        for first in range(0, channels, x.shape[1]):
            for a, b in combinations(range(x.shape[1]), 2):
                candidates.append(np.zeros((channels, len(x))))
                candidates[-1][first + a], candidates[-1][first + b] = -x[:, b], x[:, a]
    motions = np.reshape(candidates, (len(candidates), -1))
    motions = (_vanishing(motions[:, held.ravel()], 1e-9) @ motions).take(stiffness.free, 1)
    if len(motions):
        root = np.sqrt(stiffness.volumes)
        motions = scipy.linalg.orth((motions * root).T, 1e-9).T / root
    return _vanishing(stiffness.product(motions), _RIGID) @ motions if len(motions) else motions


def _vanishing(rows: np.ndarray, size: float) -> np.ndarray:
    """The orthonormal combinations of these rows that are shorter than `size`."""
    square = np.linalg.qr(np.hstack([rows, np.zeros((len(rows),) * 2)]).T, mode="r")
    _, lengths, combined = np.linalg.svd(square)
    return combined[lengths < size]
