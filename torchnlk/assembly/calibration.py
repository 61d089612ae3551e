"""The SIDA-RKHS of a layer, from the inputs that it receives."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, distributed

from torchnlk._errors import warn
from torchnlk.assembly import design
from torchnlk.assembly.batch import Batch, Geometry
from torchnlk.assembly.coverage import restricted
from torchnlk.assembly.eigenpairs import Eigenpairs, eigenpairs, orthonormal_frames
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import CloudNodes, GridNodes, Nodes
from torchnlk.assembly.products import Products, root_weights
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import quadrature_rule


class Calibration:
    """Running sums of A and B for each group of a layer. Batches may differ in their geometry.

    The layout's inputs are those of one group.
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

    def update(self, u: Tensor, geometry: Geometry, observed: Tensor | None = None) -> None:
        """Add a batch (samples, channels, *points).

        `observed` (samples, 1, *points) is True at the points that enter the loss. With "valid"
        it may be cropped as the layer's output is.
        """
        if len(u) == 0:
            return
        if not u.isfinite().all():
            raise ValueError("u has NaN or infinite values. Remove those samples and calibrate.")
        u, groups = u.detach().double(), len(self.mass)
        if all(term.mixes for term in self.layout.terms):
            self._add(u, geometry, observed, slice(None))
        else:  # such a term takes a group's channels as one field, and must not see the others
            for group, own in enumerate(u.chunk(groups, 1)):
                self._add(own, geometry, observed, slice(group, group + 1))
        self.samples += len(u)

    def _add(self, u: Tensor, geometry: Geometry, observed: Tensor | None, chosen: slice) -> None:
        """Add to the sums of the chosen groups, whose channels u holds."""
        nodes, groups = self._nodes(geometry), len(self.mass[chosen])
        all_channels = replace(self.layout, inputs=u.shape[1])
        f = u[:, :1] if observed is None else observed.to(u)  # only its shape matters
        batch = restricted(Batch(u, f, geometry, observed), nodes, self.layout)
        roots, sums = root_weights(batch), [Products() for _ in range(groups)]
        rows = self.layout.outputs // self.layout.columns
        for samples, points, terms in design.blocks(batch, nodes, all_channels):
            if roots is not None:
                terms = [part * roots[samples][:, None, None, None, points] for part in terms]
            sides = u.new_zeros(len(terms[0]), 1, rows, len(points))
            for group, products in enumerate(sums):
                products.add(self.layout, [part.chunk(groups, 2)[group] for part in terms], sides)
        normal = torch.stack([products.equations(self.layout, 0).normal for products in sums])
        cell = math.prod(geometry.spacing) if isinstance(geometry, Grid) else 1.0
        rho = exploration(batch, nodes, self.layout, groups)
        grams = [nodes.gram(self.basis, weight) for weight in rho.flatten(0, 1).cpu().numpy()]
        self.normal[chosen] += cell * normal.to(self.normal)
        self.metric[chosen] += torch.stack(grams).to(self.metric).unflatten(0, (groups, -1))
        self.mass[chosen] += rho.sum(2).to(self.mass)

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

    def _nodes(self, geometry: Geometry) -> Nodes:
        if self._last is None or self._last[0] != geometry:
            horizon = self.basis.horizon
            nodes: Nodes
            if isinstance(geometry, Grid):
                rule = quadrature_rule(self.quadrature, horizon, geometry.spacing)
                nodes = GridNodes.of(rule, self.layout, self.basis)
            else:
                nodes = replace(CloudNodes.of(geometry, horizon, self.layout), span=self.basis)
            self._last = geometry, nodes
        return self._last[1]
