"""The Fourier symbol of a linear operator on a grid: −L maps a exp(i k · x) to S(k) a exp(i k · x).

The eigenvalues of S are the ω² of u_tt = L[u], and the decay rates of u_t = L[u]. A stencil is one
orthant, (..., m1 + 1, ..., md + 1). A phase is k · dx, one value per axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.kernel.terms import LinearTerm

Parity = tuple[int, ...]  # 1 for each axis along which a stencil is odd

LONG_WAVE = 1e-12  # a phase that stands for the limit k → 0
_CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Symbol:
    """An operator's stencil, split by parity. All parts are (..., outputs, inputs, *orthant).

    Attributes:
        even: the weights of u(y) − u(x) that are even along every axis.
        odd: the others. Bond terms are odd along two axes at once, and drift along one.
        constant: S(0), with an axis of length 1 for each of the orthant's. Only a term with a
            centre has one.
    """

    even: Tensor
    ndim: int
    odd: dict[Parity, Tensor] = field(default_factory=dict)
    constant: Tensor | None = None

    @classmethod
    def of(cls, layout: Layout, rule: Quadrature, basis: Basis, coefficients: Tensor) -> "Symbol":
        """The symbol of coefficients (..., columns, slots, basis.size); differentiable in them."""
        kernels, ndim = coefficients.flatten(-3, -2), layout.ndim
        shape = (*kernels.shape[:-2], layout.outputs, layout.inputs, *(m + 1 for m in rule.reach))
        parts, constant = {(0,) * ndim: kernels.new_zeros(shape)}, None
        for term in layout.terms:
            assert isinstance(term, LinearTerm)
            own = kernels[..., torch.from_numpy(layout.places(term)[0]), :]
            for powers, matrix in term.coupling(ndim).items():
                table = torch.from_numpy(rule.table(basis, powers, term.centre)).to(kernels)
                weights = own @ table.flatten(1) * kernels.new_tensor(matrix)[..., None]
                weights = weights.sum(-4).reshape(shape)
                parity = tuple(power % 2 for power in powers)
                parts[parity] = parts.get(parity, 0) + weights
                if term.centre and not any(parity):
                    total = total_weight(weights, ndim)[(..., *[None] * ndim)]
                    constant = -total if constant is None else constant - total
        return cls(parts.pop((0,) * ndim), ndim, parts, constant)

    @property
    def tensors(self) -> list[Tensor]:
        """All parts."""
        return [self.even, *self.odd.values(), *([] if self.constant is None else [self.constant])]

    @property
    def symmetric(self) -> bool:
        """Whether S is real and symmetric, so that waves keep their energy."""
        return self.real and all(torch.equal(part, self._transposed(part)) for part in self.tensors)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Symbol":
        """Apply a linear function of the leading axes to every part."""
        odd = {parity: function(part) for parity, part in self.odd.items()}
        constant = None if self.constant is None else function(self.constant)
        return Symbol(function(self.even), self.ndim, odd, constant)

    @property
    def real(self) -> bool:
        """Whether S is real: no part is odd in ξ."""
        return not any(sum(parity) % 2 for parity in self.odd)

    def symmetric_part(self) -> "Symbol":
        """The real symmetric part of S. It alone changes ‖u‖ if the drift is symmetric."""
        odd = {parity: part for parity, part in self.odd.items() if sum(parity) % 2 == 0}
        return replace(self, odd=odd).map(lambda part: (part + self._transposed(part)) / 2)

    def with_reflections(self) -> "Symbol":
        """Append the mirror images along the axis before the matrices', if their spectra differ.

        The phases from 0 to π then show every eigenvalue, or its conjugate.
        """
        if self._reflects_as_a_vector():
            return self
        axis, flips = -self.ndim - 3, torch.tensor(list(product([1, -1], repeat=self.ndim)))
        flips = flips[flips[:, 0] == 1]  # S(−k) is the conjugate of S(k)
        odd = {
            parity: torch.cat(
                [sign * part for sign in (flips ** torch.tensor(parity)).prod(1)], axis
            )
            for parity, part in self.odd.items()
        }
        return replace(self.map(lambda part: torch.cat([part] * len(flips), axis)), odd=odd)

    def at(self, phase: Tensor) -> Tensor:
        """S at phases (waves, ndim), as (..., waves)."""
        total = omega_squared(self.even, phase)
        for parity, part in self.odd.items():
            weights = _with_mirror_images(part, self.ndim)
            sums = [_sum_of_waves(weights, some, parity) for some in _chunks(weights, phase)]
            total = total - _power_of_i(parity) * torch.cat(sums, dim=-1)
        return total if self.constant is None else total + self.constant.flatten(-self.ndim)

    def on_grid(self, intervals: list[int]) -> Tensor:
        """S by FFT, (..., n1 + 1, ..., nd + 1), with [0, π] cut into `intervals` per axis."""
        total = omega_squared_on_grid(self.even, intervals)
        for parity, part in self.odd.items():
            total = total - _power_of_i(parity) * _transform(part, intervals, parity)
        return total if self.constant is None else total + self.constant

    def _transposed(self, part: Tensor) -> Tensor:
        return part.transpose(-self.ndim - 2, -self.ndim - 1)

    def _reflects_as_a_vector(self) -> bool:
        """Whether flipping an axis only flips that component, as for bond and shear terms."""
        if not self.odd or self.ndim == 1:
            return True
        if self.even.shape[-self.ndim - 1] != self.ndim:
            return False
        unit = torch.eye(self.ndim)
        entries = (unit[:, None] + unit) % 2  # the parity of e_a e_b
        parities = [(0,) * self.ndim, *self.odd, (0,) * self.ndim]
        return not any(
            part.flatten(-self.ndim)[..., (entries != torch.tensor(parity)).any(-1), :].any()
            for parity, part in zip(parities, self.tensors, strict=False)
        )


def omega_squared(stencil: Tensor, phase: Tensor) -> Tensor:
    """Return an even stencil's ω², (..., waves), at phases (waves, ndim), with no cancellation."""
    weights = _with_mirror_images(stencil, phase.shape[1])
    return torch.cat([_sum_of_versines(weights, some) for some in _chunks(weights, phase)], dim=-1)


def omega_squared_on_grid(stencil: Tensor, intervals: list[int]) -> Tensor:
    """Return an even stencil's ω² as `Symbol.on_grid` does."""
    ndim = len(intervals)
    cosines = _transform(stencil, intervals, (0,) * ndim)
    at_zero = cosines.flatten(-ndim)[..., 0]
    return at_zero.reshape(*at_zero.shape, *[1] * ndim) - cosines


def eigenvalues(symbol: Tensor, symmetric: bool) -> Tensor:
    """Turn matrices (groups, size, size, *waves) into eigenvalues (groups, *waves, size)."""
    matrices = symbol.movedim((1, 2), (-2, -1))
    if matrices.shape[-1] == 1:
        return matrices[..., 0]
    return torch.linalg.eigvalsh(matrices) if symmetric else torch.linalg.eigvals(matrices)


def long_wave_limit(stencil: Tensor, ndim: int) -> Tensor:
    """Return the limit of an even stencil's ω² / phase² along each axis, (..., ndim)."""
    weights = _with_mirror_images(stencil, ndim)
    moments = [
        (weights.movedim(axis, -1) * _offsets(weights, axis) ** 2 / 2).flatten(-ndim).sum(-1)
        for axis in range(-ndim, 0)
    ]
    return torch.stack(moments, dim=-1)


def total_weight(stencil: Tensor, ndim: int) -> Tensor:
    """Return the sum of the weights of a whole even stencil, (...): the mean of its ω²."""
    return _with_mirror_images(stencil, ndim).flatten(-ndim).sum(-1)


def _power_of_i(parity: Parity) -> complex:
    return (1, 1j, -1, -1j)[sum(parity)]


def _chunks(weights: Tensor, phase: Tensor) -> tuple[Tensor, ...]:
    per_wave = weights.numel() // weights.shape[-1] + weights.shape[-1]
    return phase.split(max(1, _CHUNK_VALUES // per_wave))


def _transform(stencil: Tensor, intervals: list[int], parity: Parity) -> Tensor:
    """`_sum_of_waves` on a grid of phases."""
    total = _with_mirror_images(stencil, len(parity))
    for axis in range(-len(parity), 0):
        spectrum = torch.fft.rfft(total, 2 * intervals[axis], dim=axis)
        total = -spectrum.imag if parity[axis] else spectrum.real
    return total


def _sum_of_waves(weights: Tensor, phase: Tensor, parity: Parity) -> Tensor:
    """Sum w times a sine along each odd axis and a cosine along each even one."""
    angles = [torch.outer(_offsets(weights, a), phase[:, a]) for a in range(-len(parity), 0)]
    waves = [a.sin() if odd else a.cos() for a, odd in zip(angles, parity, strict=True)]
    total = weights @ waves.pop()
    for wave in reversed(waves):
        total = (total * wave).sum(-2)
    return total


def _sum_of_versines(weights: Tensor, phase: Tensor) -> Tensor:
    """Sum w (1 − Π cos) one axis at a time, using 1 − ab = (1 − a) + a (1 − b)."""
    axes = range(-phase.shape[1], 0)
    versines = [2 * torch.outer(_offsets(weights, a), phase[:, a] / 2).sin() ** 2 for a in axes]
    total, mass = weights @ versines.pop(), weights.sum(-1, keepdim=True)
    for versine in reversed(versines):
        total = (total + versine * (mass - total)).sum(-2)
        mass = mass.sum(-2)
    return total


def _with_mirror_images(stencil: Tensor, ndim: int) -> Tensor:
    """Multiply each weight by the number of offsets that it stands for."""
    for axis in range(-ndim, 0):
        images = 1 + _offsets(stencil, axis).sign()
        stencil = stencil * images.reshape(-1, *[1] * (-axis - 1))
    return stencil


def _offsets(stencil: Tensor, axis: int) -> Tensor:
    return torch.arange(stencil.shape[axis], dtype=stencil.dtype, device=stencil.device)
