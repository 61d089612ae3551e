"""The local terms of noisy frames, and the noise that filtered frames carry."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import DERIVATIVE_REACH, Grid
from torchnlk.kernel.local import ADVECTION, POWERS, VELOCITY, local_field
from torchnlk.trajectories.filters import Filters
from torchnlk.trajectories.smoothing import Correlation

_SAMPLED = 1024  # values of a frame, over which the terms' response to noise is averaged


@dataclass(frozen=True)
class LocalTerms:
    """Local terms, of which the `centred` ones are taken of u − `centre`."""

    names: tuple[str, ...]
    centred: tuple[str, ...] = ()
    centre: float = 0.0

    def field(
        self, name: str, u: np.ndarray, geometry: Geometry, variance: np.ndarray
    ) -> np.ndarray:
        """A term, less what noise of that variance in u adds to it on average."""
        u = u - self.centre if name in self.centred else u
        field = local_field(name, torch.from_numpy(u), geometry).numpy()
        if name == "u^2":
            return field - variance
        return field - 3 * variance * u if name == "u^3" else field

    def moments(self, u: np.ndarray) -> np.ndarray:
        """(frames, sides, sides): mean products of the factors on u's noise in [u, *terms, f].

        The advection holds the derivative of its factor times the noise.
        """
        u = u.reshape(len(u), -1)
        u = u[:, :: -(-u.shape[1] // _SAMPLED) | 1] if self.names else np.zeros((len(u), 1))

        def factor(name: str) -> np.ndarray:
            if name not in POWERS:
                return u if name == ADVECTION else u**0
            power = POWERS.index(name)
            return power * (u - self.centre * (name in self.centred)) ** max(power - 1, 0)

        present = np.isfinite(u)[:, None]
        factors = np.where(present, np.stack([factor(n) for n in ("u", *self.names, "u")], 1), 0)
        return factors @ factors.swapaxes(1, 2) / present.sum(2, keepdims=True).clip(min=1)

    def covariance(
        self, filters: Filters, moments: np.ndarray, through: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Of the noise in [u, *terms, f] at a point, if that in each frame has variance 1.

        `through` multiplies weights (..., frames) by the noise's correlation in time.
        """
        terms = (filters.velocity if name == VELOCITY else filters.value for name in self.names)
        weights = np.stack([filters.value, *terms, filters.change])
        covariance = np.einsum("iet,jet,tij->ij", weights, through(weights), moments)
        return (covariance + covariance.T) / (2 * len(filters.value))

    def with_advection(
        self, covariance: np.ndarray, steps: tuple[float, ...], correlation: Correlation
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance and the slope of a `NoiseTransfer`, with the advection's derivative."""
        if ADVECTION not in self.names:
            return covariance, None
        size, own = 2 * DERIVATIVE_REACH + 1, np.array(("u", *self.names, "f")) == ADVECTION
        impulses = torch.eye(size, dtype=torch.float64)
        stencil = Grid(steps, "valid").derivative(impulses, 0)[:, 0].numpy()
        lags = np.pad([1.0] if correlation is None else correlation[0], (0, size))
        gain = stencil @ lags[np.abs(np.arange(size)[:, None] - np.arange(size))] @ stencil
        # A central difference of the noise does not go with the noise at the centre.
        others = np.where(own | own[:, None], 0.0, covariance)
        slope = own * covariance[0] / covariance[0, 0]
        return others + gain * np.diag(own * covariance.diagonal()), slope[1:]
