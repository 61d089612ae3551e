"""An equation of first or second order in time, with local terms, solved to a tolerance."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from scipy import fft, sparse
from torch import Tensor
from tqdm import tqdm

from torchnlk.geometry.cloud import PointCloud, all_pairs
from torchnlk.geometry.grid import DERIVATIVE_REACH
from torchnlk.kernel.local import VELOCITY, local_field
from torchnlk.operator.convolution import Apply
from torchnlk.wave.integrators import exponential, runge_kutta
from torchnlk.wave.medium import Medium

Load = Callable[[float], Tensor]

_STIFF = 3000  # the fastest rate times the duration, past which implicit steps are the quicker
_MOST_JACOBIAN = 2**21  # entries; factoring more takes longer than the explicit steps do
_POWER_STEPS = 12
_LOAD_SAMPLES = 33


@dataclass(frozen=True)
class Equation:
    """u_t or u_tt = L[u] + local terms + g, from the float64 state u0 (runs, channels, *points).

    Attributes:
        local: each term's coefficient, a number or one per channel.
        moving: (*points) False where u keeps u0 or follows `collar`.
        force, collar: functions of t, with values shaped like u0.
    """

    medium: Medium
    order: int
    local: Mapping[str, Tensor]
    u0: Tensor
    moving: Tensor
    force: Load | None = None
    collar: Load | None = None

    def rate(self, t: float, u: Tensor, v: Tensor | None = None) -> Tensor:
        """The right-hand side, for states (..., runs, channels, *points)."""
        u = self._with_collar(t, u)
        return (self._operator(u) + self._sources(t, u, v)) * self.moving

    def solve(self, v0: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
        """u, then at second order v, as (order, times, *u0.shape); NaN once it has blown up."""
        start = torch.stack([self.u0, v0 * self.moving][: self.order])
        frames = start.new_full((self.order, len(times), *self.u0.shape), math.nan)
        frames[:, 0] = start
        if len(times) > 1:
            states = self._states(start, times, tolerance)
            shown = tqdm(states, "forecast", len(times) - 1, leave=False, disable=None, delay=2)
            with np.errstate(all="ignore"):  # overflow ends the run, and the caller says so
                for place, state in enumerate(shown, start=1):
                    frames[:, place] = torch.from_numpy(state).view_as(start)
        for place, time in enumerate(times):
            frames[0, place] = self._with_collar(float(time), frames[0, place])
        return frames

    def _states(self, start: Tensor, times: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
        span, layer = times[-1] - times[0], self.medium.layer
        fastest = max(self._fastest(float(times[0])) ** (1 / self.order), 1 / span)
        scale = self._scale(start, times, 1 / fastest)
        diagonal = self.medium.boundary == "periodic" and layer.in_channels == 1
        if self.order == 1 and diagonal and layer.layout.linear and self.moving.all():
            return self._in_fourier_space(times, tolerance, scale)

        def rate(t: float, columns: np.ndarray) -> np.ndarray:
            u, *v = torch.from_numpy(columns.T.copy()).view(-1, *start.shape).unbind(1)
            return torch.stack([*v, self.rate(t, u, *v)], 1).flatten(1).numpy().T

        sparsity = self._sparsity() if self.order == 1 and fastest * span > _STIFF else None
        scales = np.repeat([scale, scale * fastest][: self.order], self.u0.numel())
        return runge_kutta(rate, start.flatten().numpy(), times, tolerance, scales, sparsity)

    def _in_fourier_space(
        self, times: np.ndarray, tolerance: float, scale: float
    ) -> Iterator[np.ndarray]:
        axes, shape = range(-self.medium.axes, 0), self.moving.shape
        spike = torch.zeros_like(self.u0[:1])
        spike.view(-1)[0] = 1
        symbol = fft.rfftn(self._operator(spike).numpy(), axes=axes)

        def rest(t: float, spectrum: np.ndarray) -> np.ndarray:
            u = torch.from_numpy(fft.irfftn(spectrum, shape, axes, "forward"))
            return fft.rfftn(self._sources(t, u, None).numpy(), shape, axes, "forward")

        start = fft.rfftn(self.u0.numpy(), shape, axes, "forward")
        sources = rest if self.local or self.force else None
        for spectrum in exponential(symbol, sources, start, times, tolerance, scale):
            yield fft.irfftn(spectrum, shape, axes, "forward")

    @cached_property
    def _operator(self) -> Apply:
        return self.medium.operator(self.u0)

    def _with_collar(self, t: float, u: Tensor) -> Tensor:
        return u if self.collar is None else torch.where(self.moving, u, self.collar(t))

    def _sources(self, t: float, u: Tensor, v: Tensor | None) -> Tensor:
        total = torch.zeros_like(u) if self.force is None else self.force(t)
        for name, coefficient in self.local.items():
            field = v if name == VELOCITY else local_field(name, u, self.medium.geometry)
            if field is not None:
                total = total.addcmul(coefficient.view(-1, *[1] * self.medium.axes), field)
        return total

    def _fastest(self, t: float) -> float:
        """The spectral radius of the first Jacobian, roughly, by power iteration."""
        generator = torch.Generator().manual_seed(0)
        change = torch.randn(self.u0.shape, generator=generator, dtype=torch.float64)
        here, size = self.rate(t, self.u0), 1e-6 * (float(self.u0.norm()) or 1)
        for _ in range(_POWER_STEPS):
            if not 0 < (norm := float(change.norm())) < math.inf:
                return 0
            change = self.rate(t, self.u0 + size / norm * change) - here
        return float(change.norm()) / size

    def _scale(self, start: Tensor, times: np.ndarray, moment: float) -> float:
        """A size that u reaches: its own, or what the velocity and loads add in a `moment`."""
        sizes = [start[0], start[1:] * moment]
        for t in np.linspace(times[0], times[-1], _LOAD_SAMPLES).tolist():
            sizes.append(self.rate(t, self.u0) * moment**self.order)
        return max(float(size.square().mean().nan_to_num().sqrt()) for size in sizes) or 1e-30

    def _sparsity(self) -> sparse.sparray | None:
        """Where the Jacobian may be nonzero; None if that is in too many places."""
        layer, geometry = self.medium.layer, self.medium.geometry
        runs, channels = self.u0.shape[:2]
        if isinstance(geometry, PointCloud):
            pairs = all_pairs(geometry, layer.horizon, layer.layout.species, layer.layout.centre)
            joined = (np.ones(len(pairs)), (pairs.row, pairs.neighbour))
            own = sparse.eye_array(len(geometry))
            factors = [sparse.csr_array(joined, shape=own.shape) + own]
        else:
            # A one-sided derivative at an edge reaches twice as far as a central one.
            reach = [m + DERIVATIVE_REACH for m in layer.reach(geometry.spacing)]
            if self.u0.numel() * math.prod(2 * m + 1 for m in reach) > _MOST_JACOBIAN:
                return None
            wraps = geometry.boundary == "periodic"
            factors = [_band(n, m, wraps) for n, m in zip(self.moving.shape, reach, strict=True)]
        factors = [sparse.eye_array(runs), sparse.csr_array(np.ones((channels,) * 2)), *factors]
        if math.prod(factor.nnz for factor in factors) > _MOST_JACOBIAN:
            return None
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)


def _band(size: int, reach: int, wraps: bool) -> sparse.csr_array:
    rows, columns = np.indices((size, 2 * reach + 1)).reshape(2, -1)
    columns = rows + columns - reach
    columns = columns % size if wraps else columns.clip(0, size - 1)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
