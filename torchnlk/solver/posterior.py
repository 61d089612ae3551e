"""A kernel's coefficients with what is needed to tell how well they are known."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.solver.resolution import Resolution

# The posterior takes the prior's learned proportions as known. This factor, set on
# experiments/family.py, makes up for that.
_WIDENING = 1.15
_COHERENT = 200  # an error that does not average out is at most this many times one that does
_UNIDENTIFIED = 0.7  # the share of the neutral prior's deviation that marks a radius as unknown
_ON_SHELL = 2e-3  # of the horizon: a radius quoted to three or four digits is that shell's


@dataclass(frozen=True)
class Band:
    """What the band allows for beyond the posterior. A file of format 1 has none of this.

    Attributes:
        adapted: the posterior is that of the adapted norm.
        explained: the fit explains enough of f for any of φ to be identified.
        reach: for an estimated horizon, how far a tail may go.
        resolution: of the grid or the basis, if φ is a curve that they may be too coarse for.
    """

    adapted: bool
    explained: bool = True
    reach: float | None = None
    resolution: Resolution | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """K = layout.slots · basis.size. All tensors are float64 and on the CPU."""

    basis: Basis
    layout: Layout
    coefficients: Tensor  # (columns, slots, basis.size)
    eigenvectors: Tensor  # V: (K, rank)
    normal: Tensor  # A: (K, K)
    metric: Tensor  # B: (measures, basis.size, basis.size)
    posterior: Tensor  # (K, any): times its transpose, the covariance of one column's coefficients
    variance: float  # of the noise, on the scale of the loss
    total: float  # the loss of φ = 0
    exploration: Tensor  # ρ at the fit's radii: (measures, radii)
    directions: Tensor | None = None  # (K, any), orthonormal in the adapted norm if there is one
    amplitudes: Tensor | None = None  # (any, columns), the kernel along those
    shells: Tensor | None = None  # the fit's radii, if the data sees φ at those alone
    right: Tensor | None = None  # b: (K, columns); None in a file of format 1
    band: Band | None = None
    direction: Any = None  # if set, functions of r have their harmonics summed by `Layout.along`

    def __post_init__(self) -> None:
        shape = (self.layout.columns, self.layout.slots, self.basis.size)
        if self.coefficients.shape != shape or self.normal.shape != (shape[1] * shape[2],) * 2:
            raise ValueError("its coefficients do not match its basis")

    @property
    def error_factor(self) -> Tensor:
        """(K, any): times its transpose, the covariance of the error in a column's coefficients."""
        return _WIDENING * self.posterior

    @property
    def neutral_factor(self) -> Tensor:
        """Like `error_factor`, under a neutral prior, which cannot shrink to 0 with the kernel."""
        return self._neutral[1]

    def along(self, direction: Any) -> "Solution":
        """The same, with its functions of r taken in this direction."""
        if direction is None:
            return self
        turned = replace(self, direction=direction)
        vars(turned)["_neutral"] = self._neutral  # dear, and the same in all directions
        return turned

    def functions(self, columns: Tensor, r: Tensor) -> Tensor:
        """Evaluate coefficient vectors (K, count) at r: (count, slots, *r.shape)."""
        kernels = self.layout.along(columns.T.unflatten(1, (-1, self.basis.size)), self.direction)
        return self.basis.evaluate(kernels.to(r.device), r)

    def coordinates(self, eigenvalues: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The norm's directions (K, n) and deviations (n,), and the amplitudes (columns, n)."""
        if self.directions is not None and self.amplitudes is not None:
            return self.directions, torch.ones_like(self.directions[0]), self.amplitudes.T
        amplitudes = self._weighted.flatten(1) @ self.eigenvectors
        return self.eigenvectors, eigenvalues.sqrt(), amplitudes

    def deviation(self, r: Tensor) -> Tensor:
        """The standard deviation of the kernel, (slots, *r.shape)."""
        if self.band is None:
            return self._from_noise(r)
        horizon, reach = self.basis.horizon, self.band.reach
        deviation = self._from_noise(r)
        if self.band.resolution is not None:
            kernels = self.layout.along(self.coefficients, self.direction)
            coarse = self.band.resolution.deviation(self.basis, kernels, r)
            # Data that is fitted to round-off has no error of its quadrature.
            inside = self._from_noise(r.abs().clamp(max=horizon))
            deviation = deviation.hypot(torch.minimum(coarse, _COHERENT * inside))
            deviation = deviation.hypot(self.band.resolution.at_peak(self.basis, kernels, r))
        if reach is None:
            return deviation * (r.abs() <= horizon * (1 + 1e-10))
        # A tail that the search for the horizon missed is no larger than φ may be at the end.
        end = r.new_tensor(horizon).expand(1)
        last = self.functions(self.coefficients.flatten(1).T, end).square().mean(0).sqrt()
        fading = ((reach - r.abs()) / max(reach - horizon, 1e-9 * horizon)).clamp(0, 1)
        tail = (last / 2).hypot(self._from_noise(end)).view(-1, *[1] * r.ndim) * fading
        return torch.where(r.abs() > horizon * (1 + 1e-10), tail.maximum(deviation), deviation)

    def _from_noise(self, r: Tensor) -> Tensor:
        posterior = self.functions(self.error_factor, r).norm(dim=0)
        cautious = torch.maximum(posterior, self.functions(self.neutral_factor, r).norm(dim=0))
        if self.shells is not None:  # between the shells, smoothness is only an assumption
            prior = self.functions(self._neutral[0], r).norm(dim=0)
            cautious = cautious.where(self._on_shell(r), torch.maximum(cautious, prior))
        # The paper's norms allow no error along what the data cannot see, so they need it always.
        adapted = self.directions is not None if self.band is None else self.band.adapted
        return posterior.where(self.identified(r), cautious) if adapted else cautious

    def identified(self, r: Tensor) -> Tensor:
        """Whether the data narrows a neutral prior at r, (slots, *r.shape)."""
        before, after = (self.functions(factor, r).norm(dim=0) for factor in self._neutral)
        narrowed = (after < _UNIDENTIFIED * before) & (self.band is None or self.band.explained)
        return narrowed if self.shells is None else narrowed & self._on_shell(r)

    def _on_shell(self, r: Tensor) -> Tensor:
        """Whether each slot has pairs at the distance r, (slots, *r.shape)."""
        assert self.shells is not None
        shells = self.shells.to(r.device)
        distance, nearest = (r.abs()[..., None] - shells).abs().min(-1)
        explored = (self.exploration[self.layout.measure_of] > 0).to(r.device)
        return explored[:, nearest] & (distance <= _ON_SHELL * self.basis.horizon)

    @property
    def _weighted(self) -> Tensor:
        """Each kernel's coefficients times its B."""
        return torch.einsum("osi,sij->osj", self.coefficients, self.metric[self.layout.measure_of])

    @cached_property
    def _neutral(self) -> tuple[Tensor, Tensor]:
        """Factors of a neutral prior's covariance, before and after the data.

        That prior is as large as the kernel and equally smooth everywhere.
        """
        centres = np.linspace(-0.1, 1.1, 31)[:, None]

        def bumps(r: np.ndarray) -> np.ndarray:
            values = np.exp(-(((r / self.basis.horizon - centres) / 0.07) ** 2))
            return values / np.linalg.norm(values, axis=0)

        shapes = torch.from_numpy(self.basis.project(bumps)).T
        outputs, channels, size = self.coefficients.shape
        fitted = (self._weighted * self.coefficients).sum(2).mean(0)
        # A kernel shrunk to 0 says nothing about scale; the size that would produce f does.
        blocks = self.normal.reshape(channels, size, channels, size)
        response = torch.einsum("ik,aiaj,jk->a", shapes, blocks, shapes)
        needed = torch.where(response > 0, self.total / (outputs * channels * response), 0.0)
        leader = self.layout.leader_of  # the harmonics of one kernel share its size
        sizes = torch.maximum(fitted, needed[leader] / torch.tensor(np.bincount(leader)[leader]))
        before = torch.block_diag(*(shapes * scale for scale in sizes.sqrt()))
        gains, rotation = torch.linalg.eigh(before.T @ self.normal @ before)
        gains = torch.where(gains > 1e-13 * gains[-1], gains, 0.0)
        return before, before @ rotation * (1 + gains / self.variance).rsqrt()
