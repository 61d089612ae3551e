"""The kernels among a model's unknowns, and one norm and one λ for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.exploration import exploration
from torchnlk.assembly.nodes import Nodes, choose_nodes
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator
from torchnlk.solver.minimizer import Alternative, Minimizer, minimize
from torchnlk.solver.options import Options
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select

_ROUND_OFF = 1e-15  # of the largest gain


@dataclass(frozen=True)
class KernelSpace:
    """Coefficients (groups · layout.columns, layout.slots, basis.size), and how data explores them.

    Attributes:
        rho: (groups, measures, nodes.radii); each sums to 1, unless it has no pairs.
        metric: B, (groups, measures, basis.size, basis.size).
    """

    layout: Layout
    basis: Basis
    nodes: Nodes
    rho: Tensor
    metric: Tensor

    @classmethod
    def explored(cls, operator: Operator, u: Tensor) -> "KernelSpace":
        """That of an operator which acts on fields like u (samples, channels, *points)."""
        layout, basis, groups = operator.layout, operator.basis, operator.groups
        nodes = choose_nodes(operator.geometry, layout, basis.horizon, operator.quadrature)
        u = torch.cat(u.detach().to("cpu", torch.float64).chunk(groups, 1))
        rho = exploration(Batch(u, u, operator.geometry), nodes, layout, groups)
        if not rho.any():  # an unknown field that starts as a constant
            u = torch.randn(u.shape, dtype=u.dtype, generator=torch.Generator().manual_seed(0))
            rho = exploration(Batch(u, u, operator.geometry), nodes, layout, groups)
        rho = (rho / rho.sum(2, keepdim=True)).nan_to_num()
        metric = torch.stack([nodes.gram(basis, own) for own in rho.flatten(0, 1).numpy()])
        return cls(layout, basis, nodes, rho, metric.unflatten(0, (groups, -1)))

    @property
    def rows(self) -> int:
        """The length of the coefficients' first axis."""
        return len(self.metric) * self.layout.columns

    def regression(self, equations: Equations) -> Regression:
        """Equations over the flattened coefficients. The model may couple any two of them."""
        one = Regression.of(equations, self.metric.flatten(0, 1), self.layout)
        first = np.arange(self.rows) // self.layout.columns * self.metric.shape[1]
        measure_of = (first[:, None] + one.measure_of).ravel()
        family_of = np.tile(one.family_of, self.rows)
        leader_of = np.arange(self.rows)[:, None] * self.layout.slots + self.layout.leader_of
        return replace(one, measure_of=measure_of, family_of=family_of, leader_of=leader_of.ravel())

    def minimized(self, equations: Equations, options: Options) -> Minimizer:
        """Under the norm that the options ask for.

        A solve or a run in time hides short waves as noise in u does, so the prior is as for that.
        """
        regression, parities = self.regression(equations), self.layout.parities
        return minimize(regression, self.basis, self.nodes.step, parities, options, noisy=True)

    def by_group(self, directions: Tensor) -> Tensor:
        """The nearest prior to D Dᵀ that a layer can hold, where a group's columns share one.

        Returns a root of each group's covariance, (groups, K, K).
        """
        blocks = directions.unflatten(0, (len(self.metric), self.layout.columns, -1))
        joined = blocks.transpose(1, 2).flatten(2) / self.layout.columns**0.5
        vectors, values, _ = torch.linalg.svd(joined, full_matrices=False)
        roots = vectors * values[:, None]
        return torch.nn.functional.pad(roots, (0, roots.shape[1] - roots.shape[2]))

    def spread_out(self, roots: Tensor) -> Tensor:
        """The root of the covariance of all coefficients, from that of each group."""
        return torch.block_diag(*roots.repeat_interleave(self.layout.columns, 0))


@dataclass(frozen=True)
class Norm:
    """A sum of one squared norm for each space, and the loss in its coordinates.

    Attributes:
        roots: for each space, `KernelSpace.by_group` of the reproducing kernel.
        rotation: takes amplitudes along the ridge's directions to those along the roots.
        alternatives: for each space, a prior that was passed over.
    """

    spaces: Sequence[KernelSpace]
    equations: Equations
    roots: Sequence[Tensor]
    ridge: Ridge
    rotation: Tensor
    alternatives: Sequence[Alternative | None]

    @classmethod
    def chosen(
        cls, spaces: Sequence[KernelSpace], equations: Equations, options: Options
    ) -> "Norm":
        """Each space's SIDA-RKHS, or if the options allow, the norm that the evidence adapts."""
        if len(spaces) == 1 and spaces[0].rows == 1:
            best = spaces[0].minimized(equations, options)
            roots, same = [best.ridge.directions[None]], torch.eye(len(best.ridge.gains)).double()
            return cls(spaces, equations, roots, best.ridge, same, [best.alternative])
        roots = []
        for space, own in zip(spaces, places(spaces), strict=True):
            alone = replace(
                equations, normal=equations.normal[own, own], right=equations.right[own]
            )
            ridge = space.regression(alone).ridge(options.regularizer)
            # Until each has its own weight, every space may explain as much as any other.
            size = ridge.gains.max() ** 0.5 if options.adapted else 1.0
            roots.append(space.by_group(ridge.directions / size))
        norm = cls._of(spaces, equations, roots)
        if not options.adapted:
            return norm
        strength, alternatives = select(norm.ridge, "evidence").strength, []
        for index, (space, own) in enumerate(zip(spaces, places(spaces), strict=True)):
            best = space.minimized(norm.marginal(own, strength), options)
            roots[index] = space.by_group(best.ridge.directions * (strength / best.strength) ** 0.5)
            norm = cls._of(spaces, equations, list(roots))
            alternatives.append(best.alternative)
        return replace(norm, alternatives=alternatives)

    def for_loss(self, equations: Equations) -> "Norm":
        """The same norm, for another loss."""
        return replace(self._of(self.spaces, equations, self.roots), alternatives=self.alternatives)

    def marginal(self, own: slice, strength: float) -> Equations:
        """The least penalized loss over all other rows of coefficients, for each of `own`."""
        whole, root = self.equations, _joined(self.spaces, self.roots)
        root[own] = 0
        others = _diagonalized(whole, root[:, root.any(0)])[0]
        cross = whole.normal[own] @ others.directions * others.spread(strength)
        right = torch.from_numpy(others.right) * others.spread(strength)[:, None]
        normal, total = whole.normal[own, own] - cross @ cross.T, float(right.square().sum())
        return Equations(normal, whole.right[own] - cross @ right, whole.total - total, whole.count)

    def split(self, amplitudes: Tensor) -> list[Tensor]:
        """The ridge's amplitudes, as each space's along its roots: (groups, columns, rank)."""
        sizes = [
            space.rows * root.shape[2] for space, root in zip(self.spaces, self.roots, strict=True)
        ]
        parts = zip((self.rotation @ amplitudes).split(sizes), self.roots, strict=True)
        return [part.view(len(root), -1, root.shape[2]) for part, root in parts]

    @classmethod
    def _of(
        cls, spaces: Sequence[KernelSpace], equations: Equations, roots: Sequence[Tensor]
    ) -> "Norm":
        ridge, rotation = _diagonalized(equations, _joined(spaces, roots))
        return cls(spaces, equations, roots, ridge, rotation, [None] * len(spaces))


def places(spaces: Sequence[KernelSpace]) -> list[slice]:
    """Where each space's coefficients are among those of all."""
    ends = [0, *accumulate(own.rows * own.layout.slots * own.basis.size for own in spaces)]
    return [slice(*ends[index : index + 2]) for index in range(len(spaces))]


def _joined(spaces: Sequence[KernelSpace], roots: Sequence[Tensor]) -> Tensor:
    return torch.block_diag(*map(KernelSpace.spread_out, spaces, roots))


def _diagonalized(equations: Equations, root: Tensor) -> tuple[Ridge, Tensor]:
    gains, rotation = torch.linalg.eigh(root.T @ equations.normal @ root)
    if len(gains):
        gains = torch.where(gains > max(_ROUND_OFF * gains[-1], -4 * gains[0]), gains, 0.0)
    directions = root @ rotation
    right = directions.T @ equations.right * (gains > 0)[:, None]
    ridge = Ridge(directions, gains.numpy(), right.numpy(), equations.total, equations.count)
    return ridge, rotation
