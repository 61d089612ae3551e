"""A layer's kernels with their exploration measure ρ, from a field that the layer acts on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import choose_nodes
from torchnlk.diagnostics.profiles import Profile, places
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.core import Operator

_SAMPLES = 16  # ρ is a mean over all their pairs of points, so a few suffice


class Exploration(NamedTuple):
    """ρ of each measure (measures, radii), summing to 1, and the radii."""

    rho: np.ndarray
    radii: np.ndarray

    @classmethod
    def of(cls, operator: Operator, u: Tensor) -> "Exploration":
        """That of the first group of channels."""
        layout, geometry = operator.layout, operator.geometry
        nodes = choose_nodes(geometry, layout, operator.basis.horizon, operator.quadrature)
        u = u[:_SAMPLES, : layout.inputs].detach().cpu().double()
        rho = exploration(Batch(u, u, geometry), nodes, layout)[0]
        return cls(torch.nn.functional.normalize(rho, 1, eps=1e-300).numpy(), nodes.radii)

    def profiles(self, layer: NonlocalLayer) -> list[Profile]:
        """The first group's kernels at the radii."""
        own = zip(places(layer.layout), layer_profiles(layer, self.radii), strict=True)
        return [replace(profile, rho=self.rho[place.measure]) for place, profile in own]


@torch.no_grad()
def layer_profiles(layer: NonlocalLayer, r: np.ndarray, group: int = 0) -> list[Profile]:
    """The kernels of one group at any radii, without a measure."""
    rows = layer.coefficients(torch.float64).cpu().reshape(layer.groups, -1, layer.num_basis)
    phi = layer.basis.evaluate(rows[group], torch.tensor(r)).numpy()
    return [Profile.exact(place.name, r, phi[place.row]) for place in places(layer.layout)]
