"""From the sums to the triplet (A, b, B) in any basis, corrected for the noise in u."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchnlk._limits import MAX_UNKNOWNS, refuse_above
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.sums import Sums
from torchnlk.kernel.basis import Basis
from torchnlk.solver.basis_size import default_basis
from torchnlk.solver.noise_correction import CLEAR, Directions, Noise, corrected
from torchnlk.solver.noise_level import estimate_noise
from torchnlk.solver.ridge import Regression

_FEWEST = 14  # splines on scattered points under strong noise


@dataclass(frozen=True)
class Problem:
    """The loss as a mean over samples, with the bias of the noise in u taken out.

    Attributes:
        sums: the data's own, from which residuals come.
        noise_u: the deviation of the noise in u, as given or found.
        equations: over (slot, node) and the local terms.
        noise_error: the relative standard error of `noise_u`.
        correlated: the noise was found to be correlated in space.
    """

    sums: Sums
    noise_u: float
    equations: Equations
    noise_error: float = 0.0
    correlated: bool = False
    _projected: dict[Basis, Equations] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, sums: Sums, noise_u: float | None, keep_nodes: bool = False) -> "Problem":
        """Estimate the noise in u if it is None, and correct for it."""
        sums.require_signal()
        noise = estimate_noise(sums) if noise_u is None else Noise(float(noise_u))
        noise_u = noise.deviation
        if noise.unit is not None:
            sums = replace(sums, noise=noise.unit)
        if noise_u and not keep_nodes:
            sums = _coarsened(sums, noise_u)
        equations = _corrected(sums, noise_u, noise.error)
        return cls(sums, noise_u, equations, noise.error, noise.correlated)

    def without(self, fold: int) -> "Problem":
        """The problem of the other folds, still divided by the number of all samples."""
        whole = self.sums
        share = 1 - whole.folds[fold].count / whole.equations.count
        rest = replace(
            whole,
            folds={key: sums for key, sums in whole.folds.items() if key != fold},
            noise=whole.noise
            and replace(whole.noise.scaled(share), count=share * whole.noise.count),
            independent=share * whole.independent,
        )
        return replace(self, equations=_corrected(rest, self.noise_u, self.noise_error))

    def in_basis(self, basis: Basis) -> Equations:
        """The equations over (slot, basis function) and local."""
        unknowns = self.sums.layout.slots * basis.size
        refuse_above(MAX_UNKNOWNS, unknowns, "unknowns", 40.0 * unknowns**2, "Lower num_basis.")
        if basis not in self._projected:
            weights = torch.from_numpy(self.sums.nodes.weights(basis))
            self._projected[basis] = self.equations.projected(weights, self.sums.layout.slots)
        return self._projected[basis]

    def regression(self, basis: Basis) -> Regression:
        """The triplet for the kernels alone. The local terms are at their best for each kernel."""
        layout, nodes = self.sums.layout, self.sums.nodes
        own = self.in_basis(basis).without_last(len(self.sums.model.local))
        metric = torch.stack([nodes.gram(basis, rho) for rho in self.sums.rho.numpy()])
        return Regression.of(own, metric, layout)

    def completed(self, basis: Basis, kernels: Tensor) -> Tensor:
        """Append the local coefficients to those of the kernels, (slots · basis.size, columns)."""
        return self.in_basis(basis).completed(kernels) if self.sums.model.local else kernels


def _coarsened(sums: Sums, noise_u: float) -> Sums:
    """Fewer unknowns, since each adds a direction whose share of noise must be measured."""
    nodes, basis = sums.nodes, default_basis(sums.nodes, sums.layout, 2)
    if not nodes.lattice and basis == nodes.basis and sums.noise is not None:
        # A narrow spline holds few pairs, and strong noise in so few does not average out.
        power = Directions.of(sums.equations, sums.noise, sums.independent).power
        if power.median() < CLEAR * noise_u**2:
            basis = replace(basis, size=max(_FEWEST, round(2 * nodes.horizon / nodes.step) + 2))
    elif nodes.basis is not None:
        return sums
    return sums.in_basis(basis) if basis.size < nodes.size else sums


def _corrected(sums: Sums, noise_u: float, error: float) -> Equations:
    equations = sums.equations
    if noise_u:
        if sums.noise is None:
            raise ValueError(
                f"noise_u={noise_u:g} comes too late: the pairs were summed with noise_u=0. "
                "Leave noise_u out when you build the accumulator."
            )
        folds = list(sums.folds.values())
        equations = corrected(folds, sums.noise, noise_u**2, sums.independent, 2 * error)
    return equations.scaled(1 / sums.samples)
