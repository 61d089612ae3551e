"""The bonds of a lattice, and which harmonics their few directions tell apart."""

from dataclasses import replace

import numpy as np
import torch

from torchnlk.diagnostics.profiles import Profile
from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.pairs import EDGE
from torchnlk.kernel.layout import Layout

_MOST_PAIRS = 2**14  # of a cloud, which are enough to meet each bond of its lattice
_ROUND_OFF = 1e-3  # in a harmonic, whose mean square is 1: positions may have few digits


def lattice_bonds(geometry: Geometry, horizon: float, layout: Layout, pair: int) -> np.ndarray:
    """Each distinct ξ within the horizon, for one pair of species: (ndim, bonds)."""
    if isinstance(geometry, PointCloud):
        blocks = pair_blocks(geometry, horizon, layout.species, sample=_MOST_PAIRS)
        xi = np.hstack([pairs.xi[:, pairs.label == pair] for pairs in blocks])
        xi = xi[:, np.unique((xi / geometry.step).round(2), axis=1, return_index=True)[1]]
    else:
        spacing = np.array(geometry.dx, ndmin=1)
        reach = (horizon / spacing).astype(int) + 1
        xi = ((np.argwhere(np.ones(2 * reach + 1)) - reach) * spacing).T
    r = np.linalg.norm(xi, axis=0)
    return xi[:, (r > 0) & (r <= (1 + EDGE) * horizon)]


def without_aliases(
    kernels: list[Profile], geometry: Geometry, horizon: float, layout: Layout
) -> list[Profile]:
    """The harmonics, with no measure at the shells where no data could determine them.

    On the bonds along the axes, sin 2θ is 0 and cos 4θ is the same as order 0. What is open for
    that reason does not change the operator on this lattice.
    """
    if not layout.harmonics or not kernels[0].discrete:
        return kernels
    bonds = [lattice_bonds(geometry, horizon, layout, pair) for pair in range(len(layout.pairs))]
    found = []
    for kernel in kernels:
        xi = bonds[layout.pairs.index(kernel.name.species)]
        part, rho = kernel.name.axis or 0, kernel.rho.copy()
        values = layout.term(kernel.name.term).angular(torch.from_numpy(xi)).numpy()
        shell = abs(np.linalg.norm(xi, axis=0)[:, None] - kernel.r).argmin(1)
        for index in np.intersect1d(shell, np.flatnonzero(~kernel.identified)):
            own = values[:, shell == index]
            if _rank(np.delete(own, part, 0)) == _rank(own):
                rho[index] = 0
        found.append(replace(kernel, rho=rho))
    return found


def _rank(values: np.ndarray) -> int:
    return int((np.linalg.svd(values, compute_uv=False) > _ROUND_OFF).sum())
