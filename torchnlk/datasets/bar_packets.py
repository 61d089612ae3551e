"""A homogenized model of the bar, and its test: the packets of Type 4, against the exact bar."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchnlk.datasets.bar import Array, LayeredBar
from torchnlk.datasets.bar_loads import BarWaves, bar_waves
from torchnlk.fitting import KernelFit, fit_trajectories
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.wave import period_average, simulate

HORIZON = 1.65  # the paper's
TRAINING_TIME = 20

_STRIP = 5.0  # the length recorded at every step: room for a collar and the averaging window


def training_runs(dx: float = 0.05, duration: float = TRAINING_TIME) -> BarWaves:
    """Free waves of 11 frequencies, which travel several horizons."""
    return bar_waves(3, dx=dx, duration=duration, length=25)


def homogenize(runs: BarWaves, **options: Any) -> KernelFit:
    """The model that the demo and the study share."""
    bar = {"dx": runs.dx, "dt": runs.dt, "horizon": HORIZON, "average": LayeredBar().period}
    options |= bar | {"quadrature": "interpolated", "stable": True}
    return fit_trajectories(runs.u, runs.g, **options)


@dataclass(frozen=True)
class Prediction:
    """The displacement at the last time, for the packets of frequency 1, 2 and 3."""

    x: Array  # (points,)
    exact: Array  # (3, points)
    model: Array  # (3, points)

    @property
    def errors(self) -> list[float]:
        """The relative L² error of each packet; infinite if the run blew up."""
        with np.errstate(over="ignore", invalid="ignore"):
            misfit = np.linalg.norm(self.model - self.exact, axis=1)
        misfit[np.isnan(misfit)] = np.inf
        return (misfit / np.linalg.norm(self.exact, axis=1)).tolist()


class PacketTest:
    """The exact solution up to `duration` on a grid `dx`, solved once for any number of models."""

    def __init__(self, dx: float, duration: float = 100.0, length: float | None = None) -> None:
        self._strip = bar_waves(4, dx=dx, duration=duration, length=_STRIP)
        self._end = bar_waves(4, dx=dx, dt=duration, duration=duration, length=length)

    @torch.no_grad()
    def predict(
        self, layer: NonlocalLayer, *, averaged: bool, allow_unstable: bool = False
    ) -> Prediction:
        """Run the layer from rest, its left collar fed the exact displacement and its right held.

        With `averaged`, both the collar and the reference are averaged twice over one period.
        """
        dx, dt = self._strip.dx, self._strip.dt
        x, strip, exact = map(torch.from_numpy, (self._end.x, self._strip.u, self._end.u[-1]))
        if averaged:
            period = LayeredBar().period
            x, strip, exact = (period_average(a, period, dx=dx) for a in (x, strip, exact))
        (reach,) = layer.reach(dx)
        frame = torch.zeros_like(exact)

        def collar(t: float) -> torch.Tensor:
            frame[:, :reach] = strip[round(t / dt), :, :reach]
            return frame

        steps = len(strip) - 1
        run = simulate(
            layer,
            torch.zeros_like(exact),
            dx=dx,
            dt=dt,
            steps=steps,
            collar=collar,
            save_every=steps,
            allow_unstable=allow_unstable,
        )
        return Prediction(x.numpy(), exact.numpy(), run.u[-1].numpy())
