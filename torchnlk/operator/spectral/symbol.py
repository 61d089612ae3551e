"""The Fourier symbol of a linear operator on a grid: −L maps a exp(i k · x) to S(k) a exp(i k · x).

The eigenvalues of S are the ω² of u_tt = L[u], and the decay rates of u_t = L[u].
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnlk.operator.bonds import stencils
from torchnlk.operator.plan import weights_of
from torchnlk.operator.properties import natural_order
from torchnlk.operator.solid import Solid

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

LONG_WAVE = 1e-12  # a phase k · dx that stands for the limit k → 0
_CHUNK_VALUES = 2**22


@dataclass(frozen=True)
class Symbol:
    """S(k) = constant + Σ_o weights[o] (1 − exp(i k · o dx)), over a box of offsets o around 0.

    Attributes:
        weights: (groups, outputs, inputs, *box).
        real: the weights are even in o.
        constant: (groups, outputs, inputs); None if a constant field feels no force.
    """

    weights: Tensor
    spacing: tuple[float, ...]
    real: bool = True
    constant: Tensor | None = None

    @classmethod
    def of(cls, operator: "Operator") -> "Symbol":
        """That of an operator where its material is 1, in float64, with the local term "u"."""
        layout, rule = operator.layout, operator.rule
        coefficients = operator.coefficients.double()
        if layout.state:
            each = (replace(operator, coefficients=c, groups=1) for c in coefficients.split(1))
            differences = torch.cat([Solid.stencil(one) for one in each])
            values = torch.zeros_like(differences)
        else:
            weights = weights_of(operator.plan.linear, coefficients, operator.groups)
            differences, values = stencils(weights, operator.basis, rule)
        constant, shift = None, operator.local.get("u", 0)
        if layout.centre or shift:
            identity = torch.eye(layout.outputs, layout.inputs).to(values)
            constant = -values.flatten(3).sum(3) - shift * identity
        return cls(differences + values, rule.spacing, natural_order(layout) == 2, constant)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Symbol":
        """Apply a linear function of the first three axes."""
        constant = None if self.constant is None else function(self.constant)
        return replace(self, weights=function(self.weights), constant=constant)

    def symmetric_part(self) -> "Symbol":
        """The real symmetric part of S. It alone changes ‖u‖ if the drift is symmetric."""
        even = (self.weights + self.weights.flip(list(range(3, self.weights.ndim)))) / 2
        return replace(self, weights=even, real=True).map(lambda w: (w + w.transpose(1, 2)) / 2)

    def at(self, k: Tensor) -> Tensor:
        """S at wave vectors (waves, ndim), as (waves, groups, outputs, inputs).

        Long waves lose no digits.
        """
        length = self.weights.shape[-1]
        each = _CHUNK_VALUES // (self.weights.numel() // length + length)
        phases = (k * k.new_tensor(self.spacing)).split(max(each, 1))
        return self._finished(torch.cat([self._sum(phase) for phase in phases], -1))

    def on_grid(self, ticks: Sequence[Tensor], periods: Sequence[int]) -> Tensor:
        """S by FFT, at the phases 2π ticks / period of each axis: (*ticks, groups, out, in)."""
        total = self.weights
        for axis, (tick, period) in reversed(list(enumerate(zip(ticks, periods, strict=True), 3))):
            centred = torch.exp(
                (-2j * math.pi / period) * (tick * (total.shape[axis] // 2)).double()
            )
            spectrum = torch.fft.fft(total.movedim(axis, -1), period)[..., -tick % period]
            total = (spectrum * centred).movedim(-1, axis)
        whole = self.weights.flatten(3).sum(3, keepdim=True)
        flat = self._finished(whole - (total.real if self.real else total).flatten(3))
        return flat.unflatten(0, total.shape[3:])

    def long_waves(self) -> Tensor:
        """The limit of (S − constant) / k² along each axis: (ndim, groups, outputs, inputs)."""
        k = LONG_WAVE / max(self.spacing)
        axes = k * torch.eye(len(self.spacing)).to(self.weights)
        return replace(self, constant=None).at(axes).real / k**2

    def _finished(self, total: Tensor) -> Tensor:
        total = (total.real if self.real else total).movedim(-1, 0)
        return total if self.constant is None else total + self.constant

    def _sum(self, phase: Tensor) -> Tensor:
        """Σ w (1 − Π z), with z = exp(i o phase), an axis at a time: 1 − ab = 1 − a + a (1 − b)."""
        weights, m = self.weights, self.weights.shape[-1] // 2
        angles = [
            torch.outer(torch.arange(-(n // 2), n // 2 + 1).to(phase), along)
            for n, along in zip(weights.shape[3:], phase.T, strict=True)
        ]
        ahead, behind, angle = (
            weights[..., m + 1 :],
            weights[..., :m].flip(-1),
            angles.pop()[m + 1 :],
        )
        total, mass = (ahead + behind) @ _versine(angle), weights.sum(-1, keepdim=True)
        if angles or not self.real:
            total = torch.complex(total, (behind - ahead) @ angle.sin())
        for angle in reversed(angles):
            total = (total + torch.complex(_versine(angle), -angle.sin()) * (mass - total)).sum(-2)
            mass = mass.sum(-2)
        return total


def eigenvalues(matrices: Tensor, symmetric: bool) -> Tensor:
    """Those of matrices (..., size, size), as (..., size)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0]
    return torch.linalg.eigvalsh(matrices) if symmetric else torch.linalg.eigvals(matrices)


def _versine(angle: Tensor) -> Tensor:
    return 2 * (angle / 2).sin() ** 2
