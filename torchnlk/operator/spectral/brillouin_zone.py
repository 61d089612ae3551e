"""The extremes of a symbol over the Brillouin zone: a growing mode, and the highest frequency."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnlk.operator.spectral.minima import grid_of, local_minima
from torchnlk.operator.spectral.modes import Mode
from torchnlk.operator.spectral.symbol import LONG_WAVE, Symbol, eigenvalues

_SAMPLES = 2**16  # over an orthant of the zone, unless the stencil needs more or far fewer
_RAY_SAMPLES = 256
_ANGLES = 32  # per quarter turn; a long wave's ω² is only of degree 4 in its direction
# Drift is of order k and decay of order k². In a matrix's eigenvalues, the first rounds the second.
_LONG_DRIFTING_WAVE, _DRIFT_ROUND_OFF = 1e-4, 1e-8
_SAME = 1e-13  # of the largest weight: mirror images that differ by less are equal


class Zone:
    """A symbol on the CPU, sampled over the phases k · dx for a search.

    At `order` 2 in time a mode grows if ω² is negative or not real, and at order 1 if its real
    part is negative. `fineness` multiplies the number of samples.
    """

    def __init__(
        self,
        symbol: Symbol,
        symmetric: bool = True,
        order: int = 2,
        round_off: float = 1e-12,
        fineness: int = 1,
    ) -> None:
        self._spacing, ndim = symbol.spacing, len(symbol.spacing)
        self._symbol = symbol = replace(symbol, spacing=(1.0,) * ndim)
        self._symmetric, self._order, self._round_off = symmetric, order, round_off
        self._longest = LONG_WAVE
        if not symbol.real and symbol.weights.shape[1] > 1:
            self._longest, self._round_off = _LONG_DRIFTING_WAVE, max(round_off, _DRIFT_ROUND_OFF)
        sizes = symbol.map(lambda part: part.abs().sum(2, keepdim=True).amax((0, 1), keepdim=True))
        self._plateau = float(sizes.weights.sum()) + float(sizes.constant or 0)
        self._stiffness = float(sizes.long_waves().max())

        # S(−k) is the conjugate of S(k), so half the zone will do. With mirrors, an orthant does.
        self._mirrored = ndim == 1 or all(_is_mirror(symbol, axis) for axis in range(ndim))
        reach = [max(size // 2, 4) for size in symbol.weights.shape[3:]]
        room = (_SAMPLES / math.prod(reach)) ** (1 / ndim)
        density = min(8, max(3, room)) * fineness ** (1 / ndim)
        halves = [16 * math.ceil(density * cells / 16) for cells in reach]
        firsts = [0 if self._mirrored or not axis else -n for axis, n in enumerate(halves)]
        ticks = [torch.arange(first - 1, n + 2) for first, n in zip(firsts, halves, strict=True)]
        self._axes = [math.pi / n * tick.double() for tick, n in zip(ticks, halves, strict=True)]
        self._samples = eigenvalues(symbol.on_grid(ticks, [2 * n for n in halves]), symmetric)

    def envelope(self, phase: Tensor) -> Tensor:
        """The size of the terms that make up ω² at phases (..., ndim).

        It vanishes like k² if ω² does. So ω² over it has a limit, no units, and even round-off.
        """
        if self._symbol.constant is not None:
            return torch.full_like(phase[..., 0], self._plateau)
        long_wave = self._stiffness * (2 * torch.sin(phase / 2)).square().sum(-1)
        return long_wave * self._plateau / (long_wave + self._plateau)

    def weakest(self, below: float) -> tuple[Tensor, Tensor]:
        """The phases (waves, ndim) and values of the minima of ω² / envelope under `below`."""
        if not self._plateau:
            return torch.empty(0, len(self._axes)).double(), torch.empty(0).double()
        long_waves = LONG_WAVE * self._weakest_directions(below)
        limits, envelope = self._relative_margin(long_waves), self.envelope(grid_of(self._axes))
        samples = torch.where(envelope > 0, self._margin(self._samples) / envelope, limits.min())
        phase, value = local_minima(self._relative_margin, self._axes, samples, below)
        phase, value = self._resolved(torch.cat([phase, long_waves])), torch.cat([value, limits])
        return phase[value < below], value[value < below]

    def growing_mode(self) -> Mode | None:
        """A mode that grows by more than round-off explains, or None if there is none."""
        sampled = self._margin(self._samples)
        if sampled.min() < -self._round_off * self._plateau:
            phase = grid_of(self._axes).flatten(0, -2)[sampled.argmin()]
        else:
            phases, values = self.weakest(-self._round_off)
            if not len(values):
                return None
            phase = self._fastest_on_ray(phases[values.argmin()])
        found = self._values(phase[None]).flatten().tolist()
        phase = torch.atan2(phase.sin(), phase.cos())
        angles = (phase.abs() if self._mirrored else phase).tolist()
        k = tuple(angle / step for angle, step in zip(angles, self._spacing, strict=True))
        modes = [Mode(complex(value), self._order, k) for value in found]
        return max(modes, key=lambda mode: mode.rate)

    def highest(self) -> float:
        """The largest real part of ω² over the zone."""

        def depth(values: Tensor) -> Tensor:
            return -values.real.amax((-2, -1))

        samples = depth(self._samples)
        lowest = float(samples.min())
        _, values = local_minima(lambda at: depth(self._values(at)), self._axes, samples, lowest)
        return -min([lowest, *values.tolist()])

    def _weakest_directions(self, below: float) -> Tensor:
        """At k = 0 the ratio depends on the direction."""
        axes = torch.eye(len(self._axes), dtype=torch.float64)
        if len(axes) == 1 or self._mirrored and self._symbol.weights.shape[1] == 1:
            return axes

        def limit(angles: Tensor) -> Tensor:
            return self._relative_margin(LONG_WAVE * _direction(angles))

        ticks = torch.arange(-1, _ANGLES * (1 if self._mirrored else 2) + 2).double()
        angles = [math.pi / 2 / _ANGLES * ticks] * (len(axes) - 1)
        samples = limit(grid_of(angles).flatten(0, -2)).view([len(ticks)] * len(angles))
        return torch.cat([axes, _direction(local_minima(limit, angles, samples, below)[0])])

    def _fastest_on_ray(self, phase: Tensor) -> Tensor:
        """Long waves grow most for their size as k → 0, but fastest somewhere further out."""
        decades = math.log10(math.pi / float(phase.abs().max()))
        ray = phase * torch.logspace(0, decades, _RAY_SAMPLES, dtype=phase.dtype)[:, None]
        return ray[self._margin(self._values(ray)).argmin()]

    def _resolved(self, phase: Tensor) -> Tensor:
        phase = torch.where(phase == 0, LONG_WAVE**2, phase)
        return phase * (self._longest / phase.norm(dim=-1, keepdim=True)).clamp(min=1)

    def _values(self, phase: Tensor) -> Tensor:
        return eigenvalues(self._symbol.at(phase), self._symmetric)

    def _margin(self, values: Tensor) -> Tensor:
        """A continuous measure, (*waves), that is negative exactly where a mode grows."""
        if self._order == 1 or not values.is_complex():
            return values.real.amin((-2, -1))
        # Eigenvalues must meet to turn complex, so their gaps lead the search to narrow bands.
        real = values.real.sort().values
        gaps = real.diff(prepend=torch.zeros_like(real[..., :1])).amin((-2, -1))
        if not self._symbol.real:  # unless S itself is complex
            gaps = gaps.clamp(max=0)
        return gaps - values.imag.abs().amax((-2, -1))

    def _relative_margin(self, phase: Tensor) -> Tensor:
        phase = self._resolved(phase)
        return self._margin(self._values(phase)) / self.envelope(phase)


def _is_mirror(symbol: Symbol, axis: int) -> bool:
    """Whether flipping an axis leaves the weights as they are, or only flips that component."""
    weights = symbol.weights.flatten(3).movedim(3, 0)
    images = symbol.weights.flip(3 + axis).flatten(3).movedim(3, 0)
    if symbol.constant is not None:
        weights, images = (torch.cat([w, symbol.constant[None]]) for w in (weights, images))
    sign, most = 1 - 2 * (torch.arange(weights.shape[-1]) == axis), _SAME * weights.abs().max()
    return any((weights * signs - images).abs().max() <= most for signs in (1, sign.outer(sign)))


def _direction(angles: Tensor) -> Tensor:
    """Unit vectors (waves, ndim) for their spherical angles (waves, ndim − 1)."""
    one = angles.new_ones(len(angles), 1)
    return torch.cat([angles.cos(), one], 1) * torch.cat([one, angles.sin().cumprod(1)], 1)
