"""The SIDA-RKHS of a layer, from the inputs that it receives."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torchnlk._arrays import real_tensor
from torchnlk._errors import warn
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.rkhs.spectrum import Spectrum, eigenpairs, orthonormal_frame
from torchnlk.rkhs.statistics import collect


class Calibration:
    """Running sums of A and B for each group of a layer. Batches may differ in grid and dx."""

    def __init__(
        self, basis: Basis, quadrature: str, boundary: str, weight: Tensor, groups: int
    ) -> None:
        self.basis, self.quadrature, self.boundary = basis, quadrature, boundary
        unknowns = weight[0].numel()
        zeros = weight.new_zeros((), dtype=torch.float64).new_zeros
        self.normal = zeros(groups, unknowns, unknowns)
        self.metric = zeros(groups, basis.size, basis.size)
        self.mass = zeros(groups)
        self.samples = zeros(())

    def update(self, u: Tensor, spacing: tuple[float, ...], observed: Tensor | None = None) -> None:
        """Add a batch (samples, channels, *grid). `observed` is as in `collect`."""
        if len(u) == 0:
            return
        if not u.isfinite().all():
            raise ValueError("u has NaN or infinite values. Remove those samples and calibrate.")
        rule = quadrature_rule(self.quadrature, self.basis.horizon, spacing)
        weights = rule.weights(self.basis)
        sums = collect(
            u, None, rule, self.boundary, groups=len(self.mass), observed=observed, weights=weights
        )
        rho = sums.exploration * rule.cell_volume**2
        grams = [rule.gram(self.basis, weight) for weight in rho.cpu().numpy()]
        self.normal += sums.gram * rule.cell_volume
        self.metric += torch.stack(grams).to(self.metric)
        self.mass += rho.sum(1)
        self.samples += sums.samples

    def all_reduce(self, group: Any = None) -> None:
        """Sum over the processes of a torch.distributed group."""
        for total in (self.normal, self.metric, self.mass, self.samples):
            distributed.all_reduce(total, group=group)

    def solve(self) -> tuple[list[Spectrum], Tensor]:
        """Each group's spectrum, and B as (groups, n, n)."""
        if self.samples == 0:
            raise ValueError("There are no samples to calibrate on. Pass at least one batch.")
        metric = self.metric / torch.where(self.mass > 0, self.mass, 1)[:, None, None]
        spectra = [
            eigenpairs(normal / self.samples, orthonormal_frame(b))
            for normal, b in zip(self.normal, metric, strict=True)
        ]
        blind = [group for group, spectrum in enumerate(spectra) if len(spectrum.values) == 0]
        if len(blind) == len(spectra):
            raise ValueError(
                "u is constant within the horizon, so it says nothing about the kernel. "
                "Calibrate on inputs that vary in space."
            )
        if blind:
            warn(f"The inputs of groups {blind} are constant in space, so their kernels are now 0.")
        return spectra, metric


def inputs_of(batches: Any, like: Tensor) -> Iterator[Tensor]:
    """Yield u, on the device of `like`, from one batch or an iterable of u or of (u, f)."""
    if isinstance(batches, Tensor | np.ndarray):
        batches = [batches]
    if not isinstance(batches, Iterable):
        raise TypeError(
            f"Cannot calibrate on a {type(batches).__name__}. "
            "Pass a tensor (batch, channels, *grid) or an iterable of them."
        )
    for batch in batches:
        u = batch[0] if isinstance(batch, list | tuple) else batch
        if not isinstance(u, Tensor | np.ndarray):
            raise TypeError(
                f"A batch is a {type(u).__name__}. Pass tensors u or pairs (u, f), "
                "for instance through a generator that picks u from each batch."
            )
        yield u.to(like.device) if isinstance(u, Tensor) else real_tensor("u", u).to(like)
