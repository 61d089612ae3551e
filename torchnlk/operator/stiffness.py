"""−L on a point cloud as a matrix: its extreme modes and, in a periodic cell, its plane waves."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, all_pairs
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import LinearTerm
from torchnlk.operator.modes import extreme_modes, fastest_growth, only_springs
from torchnlk.operator.physics import natural_order
from torchnlk.operator.zone import Mode, round_off

_RELAXATION_TOLERANCE = 1e-10


class Stiffness:
    """A linear operator with coefficients (groups * columns, slots, basis.size) on a cloud.

    Its matrices act on √volume · u, flattened from (points, channels). In those coordinates they
    are symmetric if the operator conserves energy, also where the volumes are uneven.
    """

    def __init__(
        self, layout: Layout, cloud: PointCloud, basis: Basis, coefficients: Tensor
    ) -> None:
        self.layout, self.cloud, self.basis = layout, cloud, basis
        self.round_off = round_off(coefficients.dtype)
        self.pairs = all_pairs(cloud, basis.horizon, layout.species, layout.centre)
        self._x, self._y = self.pairs.row, self.pairs.neighbour
        self._roots = np.sqrt(cloud.volumes)
        self._kernels = (
            coefficients.cpu().double().reshape(-1, layout.columns * layout.slots, basis.size)
        )

    @cached_property
    def matrix(self) -> sparse.bsr_array:
        """−L, sparse. A pair that meets through several images has a block for each."""
        between, own = (blocks.detach().numpy() for blocks in self._blocks)
        points = np.arange(len(own))
        rows, columns = np.append(self._x, points), np.append(self._y, points)
        order, starts = rows.argsort(kind="stable"), np.append(0, np.bincount(rows).cumsum())
        return sparse.bsr_array((np.concatenate([-between, own])[order], columns[order], starts))

    @cached_property
    def bound(self) -> float:
        """No eigenvalue is larger in size."""
        between, own = (blocks.detach().abs().sum(2) for blocks in self._blocks)
        return float(own.index_add(0, torch.from_numpy(self._x), between).max())

    @cached_property
    def symmetric(self) -> bool:
        """Whether the operator conserves energy."""
        if natural_order(self.layout) == 1:
            return False
        kernels = self._kernels.detach().numpy()
        each = (kernels[:, self.layout.places(term)] for term in self.layout.terms)
        return all(
            abs(own - own.swapaxes(-2, -3)).max() <= self.round_off * abs(own).max() for own in each
        )

    @cached_property
    def only_springs(self) -> bool:
        """Whether each bond by itself stores energy, so that no mode can grow."""
        if self.layout.centre or not self.symmetric:
            return False
        return only_springs(self._blocks[0].detach(), self.round_off)

    @cached_property
    def extremes(self) -> np.ndarray | None:
        """Eigenvalues that include the extreme ones. None if the matrix is too large for that."""
        found = self.modes()
        return None if found is None else found[0]

    def modes(
        self, lowest: int = 1, moving: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """See `extreme_modes`. Where `moving` (points,) is False, the modes are held at 0."""
        size, lowest = self.matrix.shape[0], 0 if self.only_springs else lowest
        free = 1 if moving is None else moving.repeat(size // len(moving))

        def apply(rows: np.ndarray) -> np.ndarray:
            return free * (self.matrix @ (free * rows).T).T

        return extreme_modes(apply, size, self.symmetric, self.bound, lowest)

    def growing_mode(self, order: int = 2) -> Mode | None:
        """The mode that grows fastest; None if none is found."""
        if self.only_springs or self.extremes is None:
            return None
        return fastest_growth(self.extremes, self.round_off, order)

    def at(self, wavevector: Tensor) -> Tensor:
        """The dense matrix for waves a(x) exp(i k · x), with a periodic; differentiable."""
        between, own = self._blocks
        count, size = own.shape[:2]
        phase = torch.exp(1j * (wavevector.cpu() @ torch.from_numpy(self.pairs.xi)))
        places = np.append(self._x * count + self._y, np.arange(count) * (count + 1))
        blocks = torch.cat([-between * phase[:, None, None], own])
        total = blocks.new_zeros(count**2, size, size).index_add(0, torch.tensor(places), blocks)
        return total.view(count, count, size, size).transpose(1, 2).reshape(count * size, -1)

    def acoustic_tensor(self, direction: np.ndarray) -> Tensor:
        """The limit of ω² / k² in a periodic cell, as a matrix on the channels.

        This is Born's method of long waves: the stiffness against a uniform strain, less what the
        points regain by shifting within the cell.
        """
        between, own = (blocks.detach() for blocks in self._blocks)
        along, roots = torch.from_numpy(direction @ self.pairs.xi), torch.from_numpy(self._roots)
        pull = between * (along * roots[self._y])[:, None, None]
        loads = torch.zeros_like(own).index_add(0, torch.from_numpy(self._x), pull)
        strained = torch.tensordot(along * roots[self._x], pull, 1) / 2
        # Where every point is a centre of symmetry, the loads are round-off.
        noise = self.round_off * float(pull.abs().max()) * len(pull) / len(own)
        columns = loads.flatten(0, 1).T.numpy()
        shifts = [
            sparse.linalg.minres(self.matrix, load, rtol=_RELAXATION_TOLERANCE)[0]
            if abs(load).max() > noise
            else 0 * load
            for load in columns
        ]
        regained = torch.from_numpy(columns @ np.transpose(shifts))
        return (strained - (regained + regained.T) / 2) / self.cloud.volumes.sum()

    def forms(self, mode: np.ndarray) -> np.ndarray:
        """modeᵀ (−L) mode for each coefficient alone, flat. It does not depend on the kernels."""
        u = mode.reshape(len(self.cloud), -1) / self._roots[:, None]
        rows = np.zeros(self._kernels.shape[1:])
        for term, places, chosen, matrices in self._couplings():
            x, y = self._x[chosen], self._y[chosen]
            weighted = u[x] * (self.cloud.volumes[x] * self.cloud.volumes[y])[:, None]
            work = weighted.T[:, None] * matrices.numpy() * (u[y] - u[x] * (not term.centre)).T
            work = work if term.mixes else work.sum((1, 2))
            values = self.basis.matrix(self.pairs.r[chosen])
            rows[places.ravel()] = -work.reshape(places.size, -1) @ values
        return rows.ravel()

    def _couplings(self) -> Iterator[tuple[LinearTerm, np.ndarray, np.ndarray, Tensor]]:
        """For each term and pair of species: its kernels' places, its pairs, and M(e) on them."""
        for term in self.layout.terms:
            assert isinstance(term, LinearTerm)
            for label, places in enumerate(self.layout.places(term)):
                chosen = np.flatnonzero(self.pairs.label == label)
                if len(chosen):
                    xi = torch.from_numpy(self.pairs.xi[:, chosen])
                    yield term, places, chosen, term.matrices(xi)

    @cached_property
    def _blocks(self) -> tuple[Tensor, Tensor]:
        """The matrices on the channels that join each pair, and each point's own."""
        groups, size = len(self._kernels), self.layout.outputs
        between = self._kernels.new_zeros(len(self.pairs), groups, size, size)
        own = self._kernels.new_zeros(len(self.cloud), groups, size, size)
        for term, places, chosen, matrices in self._couplings():
            r, x, y = torch.from_numpy(self.pairs.r[chosen]), self._x[chosen], self._y[chosen]
            phi = self.basis.evaluate(self._kernels[:, torch.from_numpy(places)], r)
            blocks = (phi * matrices).sum(1).movedim(-1, 0)
            scale = torch.from_numpy(self._roots[x] * self._roots[y]).view(-1, 1, 1, 1)
            between.index_add_(0, torch.from_numpy(chosen), blocks * scale)
            if not term.centre:
                volumes = torch.from_numpy(self.cloud.volumes[y]).view(-1, 1, 1, 1)
                own.index_add_(0, torch.from_numpy(x), blocks * volumes)
        return _block_diagonal(between), _block_diagonal(own)


def _block_diagonal(blocks: Tensor) -> Tensor:
    """(count, groups, size, size) as (count, groups * size, groups * size)."""
    count, groups, size, _ = blocks.shape
    spread = blocks[:, :, :, None] * torch.eye(groups)[:, None, :, None]
    return spread.reshape(count, groups * size, groups * size)
