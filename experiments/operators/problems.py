"""Four maps between fields on the unit domain, each from an exact or a fine solver.

A generator returns inputs and outputs (samples, 1, *grid) on the finer grid. Training sees every
`stride`-th point of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchnlk as nlk

Pairs = tuple[Tensor, Tensor]

LINE, SQUARE = 512, 64  # points along an axis of the finer grids
BURGERS_VISCOSITY, BURGERS_TIME = 0.01, 0.5
SHIFT = 0.3
FLOW_VISCOSITY, FLOW_TIME, FLOW_STEPS = 1e-3, 2.0, 64


def random_fields(
    samples: int, shape: tuple[int, ...], tau: float, alpha: float, seed: int
) -> np.ndarray:
    """Periodic fields of zero mean, unit variance and covariance ∝ (τ² − Δ)^−α, in float64."""
    axes = tuple(range(1, len(shape) + 1))
    squares = sum(k**2 for k in np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, 1 / n) for n in shape]))
    amplitude = (tau**2 + squares) ** (-alpha / 2) * (squares > 0)
    amplitude /= np.sqrt(np.mean(amplitude**2))
    white = np.random.default_rng(seed).standard_normal((samples, *shape))
    return np.fft.ifftn(amplitude * np.fft.fftn(white, axes=axes), axes=axes).real


def burgers(samples: int, seed: int) -> Pairs:
    """u_t + u u_x = ν u_xx, solved exactly by the Cole–Hopf transform."""
    u = 0.5 * random_fields(samples, (LINE,), 5, 2, seed)
    ik = 2j * np.pi * np.arange(LINE // 2 + 1)
    integral = np.fft.irfft(np.fft.rfft(u) / np.where(ik == 0, 1, ik))
    heat = np.fft.rfft(np.exp(-integral / (2 * BURGERS_VISCOSITY)))
    heat *= np.exp(BURGERS_VISCOSITY * BURGERS_TIME * ik**2)
    return _pairs(u, -2 * BURGERS_VISCOSITY * np.fft.irfft(ik * heat) / np.fft.irfft(heat))


def advection(samples: int, seed: int) -> Pairs:
    """u_t + u_x = 0, solved exactly by a shift of each phase."""
    u = random_fields(samples, (LINE,), 15, 2, seed)
    phase = np.exp(-2j * np.pi * np.arange(LINE // 2 + 1) * SHIFT)
    return _pairs(u, np.fft.irfft(phase * np.fft.rfft(u)))


def navier_stokes(samples: int, seed: int) -> Pairs:
    """ω_t + v·∇ω = ν Δω: pseudo-spectral, dealiased, by RK4 with an integrating factor."""
    first = torch.from_numpy(random_fields(samples, (SQUARE, SQUARE), 7, 2.5, seed)).float()
    waves = torch.fft.fftfreq(SQUARE, 1 / SQUARE)[:, None], torch.arange(SQUARE // 2 + 1.0)
    kept = (waves[0].abs() < SQUARE / 3) & (waves[1] < SQUARE / 3)
    dx, dy = (2j * torch.pi * k * kept for k in waves)
    laplacian = -4 * torch.pi**2 * (waves[0] ** 2 + waves[1] ** 2)
    stream = -1 / laplacian.clamp(max=-1)
    factors = torch.stack([dy * stream, -dx * stream, dx, dy])[:, None]
    dt = FLOW_TIME / FLOW_STEPS
    half = torch.exp(FLOW_VISCOSITY * laplacian * dt / 2)

    def change(w: Tensor) -> Tensor:
        v_x, v_y, w_x, w_y = torch.fft.irfft2(factors * w)
        return torch.fft.rfft2(v_x * w_x + v_y * w_y) * (-dt * kept)

    def solve(w: Tensor) -> Tensor:
        for _ in range(FLOW_STEPS):
            a = change(w)
            b = change(half * (w + a / 2))
            c = change(half * w + b / 2)
            d = change(half * (half * w + c))
            w = half * (half * (w + a / 6) + (b + c) / 3) + d / 6
        return torch.fft.irfft2(w)

    return _pairs(first, torch.cat([solve(w) for w in torch.fft.rfft2(first).split(8)]))


def darcy(samples: int, seed: int) -> Pairs:
    """The library's own set, solved by finite differences at 128x128."""
    return nlk.datasets.darcy(samples, 32, seed=seed)[:2]


def _pairs(u: np.ndarray | Tensor, f: np.ndarray | Tensor) -> Pairs:
    return torch.as_tensor(u).float()[:, None], torch.as_tensor(f).float()[:, None]


class Problem(NamedTuple):
    generate: Callable[[int, int], Pairs]
    ndim: int
    stride: int
    periodic: bool

    def coarse(self, pairs: Pairs) -> Pairs:
        points = (..., *[slice(None, None, self.stride)] * self.ndim)
        return pairs[0][points].contiguous(), pairs[1][points].contiguous()


PROBLEMS = {
    "Burgers": Problem(burgers, 1, 4, True),
    "Advection": Problem(advection, 1, 4, True),
    "Navier–Stokes": Problem(navier_stokes, 2, 2, True),
    "Darcy": Problem(darcy, 2, 2, False),
}
