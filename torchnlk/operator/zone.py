"""The extremes of a symbol over the Brillouin zone: a growing mode, and the highest frequency."""

import cmath
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnlk.operator.minima import zone_minima
from torchnlk.operator.symbol import LONG_WAVE, Symbol, eigenvalues, long_wave_limit, total_weight

_SAMPLES = 2**16  # over the zone, unless the stencil needs more or far fewer
_RAY_SAMPLES = 256
_ANGLES = 33  # per quarter turn; a long wave's ω² is only of degree 4 in its direction
# Drift is of order k and decay of order k². In a matrix's eigenvalues, the first rounds the second.
_LONG_DRIFTING_WAVE, _DRIFT_ROUND_OFF = 1e-4, 1e-8


@dataclass(frozen=True)
class Mode:
    """An eigenvalue of −L, in an equation of some order in time. A plane wave has a wave vector."""

    wavevector: tuple[float, ...]
    omega_squared: complex
    order: int = 2

    @property
    def rate(self) -> float:
        """The mode grows like exp(rate t)."""
        if self.order == 1:
            return -self.omega_squared.real
        return abs(cmath.sqrt(self.omega_squared).imag)

    def __str__(self) -> str:
        value = self.omega_squared if self.omega_squared.imag else self.omega_squared.real
        text = f"ω² = {value:.3g}" if self.order == 2 else f"growth rate {self.rate:.3g}"
        if not self.wavevector:
            return text
        components = ", ".join(f"{k:.4g}" for k in self.wavevector)
        vector = f", wave vector ({components})" * ("," in components)
        return f"{text} at wavenumber k = {math.hypot(*self.wavevector):.4g}{vector}"


class Zone:
    """A symbol with parts (channels, channels // groups, *orthant), or an even stencil, to search.

    With several channels the symbol is a matrix for each group, and ω² its eigenvalues.
    `fineness` multiplies the number of samples from which a search starts. At `order` 2 in time a
    mode grows if ω² is negative or not real, and at order 1 if its real part is negative.
    """

    def __init__(
        self, symbol: Symbol | Tensor, groups: int = 1, fineness: int = 1, order: int = 2
    ) -> None:
        symbol = symbol if isinstance(symbol, Symbol) else Symbol(symbol, symbol.ndim - 2)
        self.ndim, self.order = symbol.ndim, order
        self.round_off = round_off(symbol.even.dtype)
        blocks = symbol.map(lambda part: part.detach().cpu().double().unflatten(0, (groups, -1)))
        self.symmetric = blocks.symmetric
        self._longest = 0.0
        if not blocks.real and blocks.even.shape[1] > 1:
            self._longest, self.round_off = (
                _LONG_DRIFTING_WAVE,
                max(self.round_off, _DRIFT_ROUND_OFF),
            )
        self._blocks = blocks.with_reflections()
        magnitude = sum(map(torch.abs, blocks.odd.values()), blocks.even.abs()).sum(2).amax((0, 1))
        self._plateau = float(total_weight(magnitude, self.ndim))
        self._stiffness = float(long_wave_limit(magnitude, self.ndim).max())
        reach = [max(size - 1, 4) for size in magnitude.shape]
        room = (_SAMPLES / math.prod(reach)) ** (1 / self.ndim)
        density = min(8, max(3, room)) * fineness ** (1 / self.ndim)
        self._intervals = [16 * math.ceil(density * cells / 16) for cells in reach]
        self._samples = self._values(self._blocks.on_grid(self._intervals))

    def envelope(self, phase: Tensor) -> Tensor:
        """Return the size of the terms that make up ω² at phases (waves, ndim).

        It vanishes like k² if ω² does. So ω² over it has a limit, no units, and even round-off.
        """
        if self._blocks.constant is not None:
            return torch.full_like(phase[..., 0], self._plateau)
        long_wave = self._stiffness * (2 * torch.sin(phase / 2)).square().sum(-1)
        return long_wave * self._plateau / (long_wave + self._plateau)

    def weakest(self, below: float) -> tuple[Tensor, Tensor]:
        """Return the phases (waves, ndim) and values of minima of ω² / envelope under `below`."""
        long_waves = LONG_WAVE * self._weakest_directions(below)
        if not self._plateau:
            return long_waves[:0], long_waves[:0, 0]
        limits = self._relative_margin(long_waves)
        samples = self._margin(self._samples) / self.envelope(_phases(self._intervals))
        samples[(0,) * self.ndim] = limits.min()
        phase, value = zone_minima(self._relative_margin, samples, below)
        phase = torch.cat([phase.clamp(min=LONG_WAVE), long_waves])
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
            phase = self._fastest_on_ray(self._resolved(phases[values.argmin()]))
        wavevector = tuple(angle / step for angle, step in zip(phase.tolist(), dx, strict=True))
        found = self._values(self._blocks.at(phase[None])).flatten().tolist()
        modes = [Mode(wavevector, complex(value), self.order) for value in found]
        return max(modes, key=lambda mode: mode.rate)

    def highest(self) -> float:
        """Return the largest real part of ω² over the zone."""

        def depth(values: Tensor) -> Tensor:
            return -values.real.amax((0, -1))

        samples = depth(self._samples)
        _, values = zone_minima(
            lambda phase: depth(self._values(self._blocks.at(phase))), samples, float(samples.min())
        )
        return -float(values.min())

    def _weakest_directions(self, below: float) -> Tensor:
        """At k = 0 the ratio depends on the direction. An even stencil's is least along an axis."""
        axes = torch.eye(self.ndim, dtype=torch.float64)
        if self.ndim == 1 or not (self._blocks.odd and self._plateau):
            return axes

        def limit(angles: Tensor) -> Tensor:
            return self._relative_margin(LONG_WAVE * _direction(angles))

        angles = _phases([_ANGLES - 1] * (self.ndim - 1))
        samples = limit(angles.flatten(0, -2)).reshape(angles.shape[:-1])
        return torch.cat([axes, _direction(zone_minima(limit, samples, below)[0])])

    def _fastest_on_ray(self, phase: Tensor) -> Tensor:
        """Long waves grow most for their size as k → 0, but fastest somewhere further out."""
        decades = math.log10(math.pi / float(phase.max()))
        ray = phase * torch.logspace(0, decades, _RAY_SAMPLES, dtype=phase.dtype)[:, None]
        return ray[self._margin(self._values(self._blocks.at(ray))).argmin()]

    def _resolved(self, phase: Tensor) -> Tensor:
        phase = phase.abs().clamp(min=LONG_WAVE**2)
        return phase * (self._longest / phase.norm(dim=-1, keepdim=True)).clamp(min=1)

    def _values(self, matrices: Tensor) -> Tensor:
        return eigenvalues(matrices, self.symmetric)

    def _margin(self, values: Tensor) -> Tensor:
        """A continuous measure, (*waves), that is negative exactly where a mode grows."""
        if self.order == 1 or not values.is_complex():
            return values.real.amin((0, -1))
        # Eigenvalues must meet to turn complex, so their gaps lead the search to narrow bands.
        real = values.real.sort().values
        gaps = real.diff(prepend=torch.zeros_like(real[..., :1])).amin((0, -1))
        if not self._blocks.real:  # unless S itself is complex
            gaps = gaps.clamp(max=0)
        return gaps - values.imag.abs().amax((0, -1))

    def _relative_margin(self, phase: Tensor) -> Tensor:
        phase = self._resolved(phase)
        return self._margin(self._values(self._blocks.at(phase))) / self.envelope(phase)


def round_off(dtype: torch.dtype) -> float:
    """Return the relative size below which a negative ω² is blamed on the weights' rounding."""
    return min(max(100 * torch.finfo(dtype).eps, 1e-12), 1e-2)


def growing_mode(symbol: Symbol | Tensor, dx: tuple[float, ...], groups: int = 1) -> Mode | None:
    """Return a growing mode of u_tt = L[u], or None if it is stable. See `Zone`."""
    return Zone(symbol, groups).growing_mode(dx)


def _phases(intervals: list[int]) -> Tensor:
    ticks = [torch.linspace(0, math.pi, n + 1, dtype=torch.float64) for n in intervals]
    return torch.stack(torch.meshgrid(*ticks, indexing="ij"), dim=-1)


def _direction(angles: Tensor) -> Tensor:
    """Unit vectors (waves, ndim) in the first orthant, for twice their angles (waves, ndim − 1)."""
    one = angles.new_ones(len(angles), 1)
    cosines, sines = (angles / 2).cos(), (angles / 2).sin()
    return torch.cat([cosines, one], 1) * torch.cat([one, sines.cumprod(1)], 1)
