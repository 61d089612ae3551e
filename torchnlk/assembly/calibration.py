"""The SIDA-RKHS of a layer, from the inputs that it receives."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from torchnlk._errors import warn
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.coverage import restricted
from torchnlk.assembly.eigenpairs import Eigenpairs, eigenpairs, orthonormal_frames
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import Nodes, choose_nodes
from torchnlk.assembly.products import normal_equations
from torchnlk.geometry.core import Geometry
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout


class Calibration:
    """A and B in a layer's own basis, for each of its groups, whose inputs the layout has.

    They come from the same products as a fit's `Sums`. Being in one basis, they also add over
    grids of different spacing.
    """

    def __init__(
        self,
        layout: Layout,
        basis: Basis,
        quadrature: str,
        groups: int = 1,
        device: torch.device | str = "cpu",
    ) -> None:
        self.layout, self.basis, self.quadrature = layout, basis, quadrature
        unknowns = layout.slots * basis.size
        zeros = torch.zeros((), dtype=torch.float64, device=device).new_zeros
        self.normal = zeros(groups, unknowns, unknowns)
        self.metric = zeros(groups, len(layout.measures), basis.size, basis.size)
        self.mass = zeros(groups, len(layout.measures))
        self.samples = zeros(())
        self._last: tuple[Geometry, Nodes] | None = None

    def update(
        self,
        u: Tensor,
        geometry: Geometry,
        observed: Tensor | None = None,
        material: Tensor | None = None,
    ) -> None:
        """Add a batch (samples, channels, *points).

        `observed` (samples, 1, *points) is True at the points that enter the loss. With "valid"
        it may be cropped as the layer's output is.
        """
        if len(u) == 0:
            return
        if not u.isfinite().all():
            raise ValueError("u has NaN or infinite values. Remove those samples and calibrate.")
        layout, groups, samples = self.layout, len(self.mass), len(u)
        if self._last is None or self._last[0] != geometry:
            nodes = choose_nodes(geometry, layout, self.basis.horizon, self.quadrature)
            self._last = geometry, replace(nodes, basis=self.basis)
        nodes = self._last[1]
        # The channels of each group become samples of their own, and make up one fold.
        u = torch.cat(u.detach().double().chunk(groups, 1))
        observed = None if observed is None else torch.cat([observed] * groups)
        if material is not None:
            material = material.detach().to(u).expand(samples, *material.shape[1:])
            material = torch.cat([material] * groups)
        shape = (u if observed is None else observed).shape[2:]
        f = u.new_zeros(()).expand(len(u), layout.outputs // layout.columns, *shape)
        batch = restricted(Batch(u, f, geometry, observed, material=material), nodes, layout)
        folds = np.arange(groups).repeat(samples)[:, None]
        for group, equations in normal_equations(batch, nodes, layout, folds).items():
            self.normal[group] += equations.normal.to(self.normal)
        rho = exploration(batch, nodes, layout, groups)
        grams = [nodes.gram(self.basis, weight) for weight in rho.flatten(0, 1).cpu().numpy()]
        self.metric += torch.stack(grams).to(self.metric).view_as(self.metric)
        self.mass += rho.sum(2).to(self.mass)
        self.samples += samples

    def all_reduce(self, group: Any = None) -> None:
        """Sum over the processes of a torch.distributed group."""
        for total in (self.normal, self.metric, self.mass, self.samples):
            distributed.all_reduce(total, group=group)

    def solve(self) -> tuple[list[Eigenpairs], Tensor]:
        """Each group's spectrum, and B as (groups, measures, n, n)."""
        if self.samples == 0:
            raise ValueError("There are no samples to calibrate on. Pass at least one batch.")
        metric = self.metric / torch.where(self.mass > 0, self.mass, 1)[..., None, None]
        spectra = [
            eigenpairs(normal / self.samples, orthonormal_frames(b, self.layout.measure_of))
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
