"""A run of an estimate that is good enough to draw, in a bounded number of steps.

`KernelFit.forecast` holds its error to a tolerance at any cost. Here that would often take longer
than the fit itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.grid import extend
from torchnlk.kernel.local import VELOCITY, local_field
from torchnlk.operator.core import Operator
from torchnlk.solver.closed_form import Estimate

Load = Callable[[float], np.ndarray]  # t -> (1, channels, *points)

_STEPS = 240  # at most, in one run
_TURN = 0.5  # radians by which the data's fastest wave advances in a step
_STABLE = 2.0  # of the spectral radius times the step; the classical method allows 2.8
_POWER_STEPS = 8


@dataclass
class RoughRun:
    """The classical Runge–Kutta method, with the points that are not `moving` following u.

    Attributes:
        u, v: the measured field and its velocity, smoothed.
        moving: (*points). The collar of "valid" is taken out of it.
    """

    estimate: Estimate
    u: Load
    v: Load
    g: Load | None
    moving: np.ndarray

    def __post_init__(self) -> None:
        estimate, sums = self.estimate, self.estimate.problem.sums
        size = sums.layout.slots * estimate.basis.size
        kernels = estimate.unknowns[:size].T.unflatten(1, (-1, estimate.basis.size))
        self._local = list(zip(sums.model.local, estimate.unknowns[size:, 0].tolist(), strict=True))
        self._operator = Operator(
            sums.layout, estimate.basis, sums.model.quadrature, kernels, sums.geometry
        ).bind(self.moving.shape)
        inner = self._operator(torch.ones(1, sums.layout.inputs, *self.moving.shape).double()).shape
        self._rim = [(a - b) // 2 for a, b in zip(self.moving.shape, inner[2:], strict=True)]
        self.moving = self.moving & extend(torch.ones(inner[2:]), self._rim, "zeros").bool().numpy()

    def reach(self, start: float, rate: float) -> tuple[float, float]:
        """The step from `start`, for data that changes at `rate`, and how far the steps go."""
        state = self._start(start)
        change = torch.randn(state.shape, generator=torch.Generator().manual_seed(0)).double()
        here, size, radius = self._slope(start, state)[-1], 1e-6 * float(state[0].norm()) or 1, 0.0
        for _ in range(_POWER_STEPS):
            probe = torch.zeros_like(state)
            probe[0] = change[0] * size / (float(change[0].norm()) or 1)
            change[0] = self._slope(start, state + probe)[-1] - here
            radius = (float(change[0].norm()) / size) ** (1 / len(state))
        step = 1 / max(rate / _TURN, radius / _STABLE)
        return step, step * _STEPS

    def frames(self, times: np.ndarray, step: float) -> np.ndarray:
        """u (times, channels, *points), from the smoothed state at the first of the times."""
        state = self._start(times[0])
        frames = [state[0, 0].numpy()]
        for start, end in pairwise(times):
            edges = np.linspace(start, end, math.ceil((end - start) / step) + 1)
            for t, later in pairwise(edges):
                h = later - t
                first = self._slope(t, state)
                second = self._slope(t + h / 2, state + h / 2 * first)
                third = self._slope(t + h / 2, state + h / 2 * second)
                fourth = self._slope(later, state + h * third)
                state = state + h / 6 * (first + 2 * (second + third) + fourth)
            frames.append(np.where(self.moving, state[0, 0].numpy(), self.u(end)[0]))
        return np.stack(frames)

    def _start(self, t: float) -> Tensor:
        return torch.from_numpy(np.stack([self.u(t), self.v(t)][: self.estimate.order]))

    def _slope(self, t: float, state: Tensor) -> Tensor:
        u = state[0]
        if not self.moving.all():
            u = torch.from_numpy(np.where(self.moving, u.numpy(), self.u(t)))
        total = extend(self._operator(u), self._rim, "zeros")
        if self.g is not None:
            total += torch.from_numpy(self.g(t))
        geometry = self.estimate.problem.sums.geometry
        for name, coefficient in self._local:
            total += coefficient * (
                state[1] if name == VELOCITY else local_field(name, u, geometry)
            )
        return torch.cat([state[1:], total[None]]) * torch.from_numpy(self.moving)
