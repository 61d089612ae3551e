"""The extremes of ω² over the Brillouin zone: whether a mode grows, and the highest frequency."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnlk.kernel.minima import zone_minima
from torchnlk.kernel.symbol import (
    LONG_WAVE,
    eigenvalues,
    long_wave_limit,
    omega_squared,
    omega_squared_on_grid,
    total_weight,
)

_SAMPLES = 2**16  # over the zone, unless the stencil needs more or far fewer


@dataclass(frozen=True)
class Mode:
    """A plane wave, which grows if its ω² is negative or not real."""

    wavevector: tuple[float, ...]
    omega_squared: complex

    def __str__(self) -> str:
        wavenumber = math.hypot(*self.wavevector)
        components = ", ".join(f"{k:.4g}" for k in self.wavevector)
        where = f"k = {wavenumber:.4g}" + (f", wave vector ({components})" * ("," in components))
        value = self.omega_squared if self.omega_squared.imag else self.omega_squared.real
        return f"ω² = {value:.3g} at wavenumber {where}"


class Zone:
    """The symbol of a stencil (channels, channels // groups, m1 + 1, ..., md + 1), to search.

    With several channels the symbol is a matrix for each group, and ω² its eigenvalues.
    `fineness` multiplies the number of samples from which a search starts.
    """

    def __init__(self, stencil: Tensor, groups: int = 1, fineness: int = 1) -> None:
        self.ndim = stencil.ndim - 2
        self.round_off = round_off(stencil.dtype)
        self._blocks = stencil.detach().cpu().double().unflatten(0, (groups, -1))
        self.symmetric = torch.equal(self._blocks, self._blocks.transpose(1, 2))
        magnitude = self._blocks.abs().sum(2).amax((0, 1))
        self._plateau = float(total_weight(magnitude, self.ndim))
        self._stiffness = float(long_wave_limit(magnitude, self.ndim).max())
        reach = [max(size - 1, 4) for size in stencil.shape[2:]]
        room = (_SAMPLES / math.prod(reach)) ** (1 / self.ndim)
        density = min(8, max(3, room)) * fineness ** (1 / self.ndim)
        self._intervals = [16 * math.ceil(density * cells / 16) for cells in reach]
        self._samples = omega_squared_on_grid(self._blocks, self._intervals)

    def envelope(self, phase: Tensor) -> Tensor:
        """Return the size of the terms that make up ω² at phases (waves, ndim).

        It vanishes like k², so ω² over it has a limit at k = 0, no units, and even round-off.
        """
        long_wave = self._stiffness * (2 * torch.sin(phase / 2)).square().sum(-1)
        return long_wave * self._plateau / (long_wave + self._plateau)

    def weakest(self, below: float) -> tuple[Tensor, Tensor]:
        """Return the phases (waves, ndim) and values of minima of ω² / envelope under `below`."""
        axes = LONG_WAVE * torch.eye(self.ndim, dtype=torch.float64)
        if not self._plateau:
            return axes[:0], axes[:0, 0]
        # At k = 0 the ratio depends on the direction, and is least along one of the axes.
        limits = self._relative_margin(axes)
        ticks = [torch.linspace(0, math.pi, n + 1, dtype=torch.float64) for n in self._intervals]
        grid = torch.stack(torch.meshgrid(*ticks, indexing="ij"), dim=-1)
        samples = self._margin(self._samples) / self.envelope(grid)
        samples[(0,) * self.ndim] = limits.min()
        phase, value = zone_minima(self._relative_margin, samples, below)
        phase = torch.cat([phase.clamp(min=LONG_WAVE), axes])
        value = torch.cat([value, limits])
        return phase[value < below], value[value < below]

    def growing_mode(self, dx: tuple[float, ...]) -> Mode | None:
        """Return a mode that grows by more than round-off explains, or None if there is none."""
        sampled = self._margin(self._samples)
        if sampled.min() < -self.round_off * self._plateau:
            index = (sampled == sampled.min()).nonzero()[0]
            phase = math.pi * index.double() / torch.tensor(self._intervals)
        else:
            phases, values = self.weakest(-self.round_off)
            if not len(values):
                return None
            phase = phases[values.argmin()]
        modes = eigenvalues(omega_squared(self._blocks, phase[None]), self.symmetric).flatten() + 0j
        fastest = modes[modes.sqrt().imag.abs().argmax()]
        wavevector = tuple(angle / step for angle, step in zip(phase.tolist(), dx, strict=True))
        return Mode(wavevector, complex(fastest))

    def highest(self) -> float:
        """Return the largest real part of ω² over the zone."""

        def depth(symbol: Tensor) -> Tensor:
            return -eigenvalues(symbol, self.symmetric).real.amax((0, -1))

        samples = depth(self._samples)
        _, values = zone_minima(
            lambda phase: depth(omega_squared(self._blocks, phase)), samples, float(samples.min())
        )
        return -float(values.min())

    def _margin(self, symbol: Tensor) -> Tensor:
        """A continuous measure, (*waves), that is negative exactly where a mode grows."""
        values = eigenvalues(symbol, self.symmetric)
        if not values.is_complex():
            return values.amin((0, -1))
        # Eigenvalues must meet to turn complex, so their gaps lead the search to narrow bands.
        real = values.real.sort().values
        gaps = real.diff(prepend=torch.zeros_like(real[..., :1]))
        return gaps.amin((0, -1)) - values.imag.abs().amax((0, -1))

    def _relative_margin(self, phase: Tensor) -> Tensor:
        phase = phase.abs().clamp(min=LONG_WAVE**2)
        return self._margin(omega_squared(self._blocks, phase)) / self.envelope(phase)


def round_off(dtype: torch.dtype) -> float:
    """Return the relative size below which a negative ω² is blamed on the weights' rounding."""
    return min(max(100 * torch.finfo(dtype).eps, 1e-12), 1e-2)


def growing_mode(stencil: Tensor, dx: tuple[float, ...], groups: int = 1) -> Mode | None:
    """Return a growing mode of a stencil (channels, channels // groups, ...), or None if stable."""
    return Zone(stencil, groups).growing_mode(dx)
