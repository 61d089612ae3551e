"""The error in φ that comes of seeing it through a grid, and not from noise.

A sum over a grid is exact for a kernel that is smooth on the scale of a cell. At a jump, a kink or
a sharp peak, the weights that fit best differ from φ by about its fourth difference.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.nodes import Nodes
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout

_FEW_SHELLS = 5.5  # steps in a horizon, up to which the gaps between a lattice's radii matter
_FEW_CELLS = 3.5  # a kernel that has the bulk of its weight within so many is a few force constants
_BULK = 0.95
_FOURTH = np.array([1, -4, 6, -4, 1]) / 16  # gives 1 for a sign that alternates from cell to cell
# These three were set on experiments/battery.
_SCALE = 0.85
_PEAK = 0.13  # of the third difference over the first four cells
_SPREAD = 0.7  # cells, over which the error fades away from its cause
_STEEPEST = 1.5  # times the largest value from the first cell on, that φ counts for within it
_NEAR = np.arange(-12, 13) / 2  # the distances in cells that still count


def shells(nodes: Nodes, layout: Layout) -> Tensor | None:
    """The radii of a lattice, if the data sees φ at those alone: for atoms, or in a few steps."""
    few = bool(layout.species) or nodes.horizon <= _FEW_SHELLS * nodes.step
    return torch.tensor(nodes.radii) if nodes.pointwise and few else None


@dataclass(frozen=True)
class Resolution:
    """How finely the data sees φ.

    Attributes:
        step: the cell's size.
        edge: how far, from 0 to 1, a jump at the horizon counts. It is none of the error if the
            data is itself a sum over the grid, or if the rule knows where the horizon is.
        peak: how far a steep rise towards r = 0 counts. The first weights of a Riemann sum then
            make up for the part of the integral that lies within the first cell.
    """

    step: float
    edge: float
    peak: float = 0.0

    @classmethod
    def of(cls, nodes: Nodes, layout: Layout, basis: Basis, kernels: Tensor) -> "Resolution | None":
        """None where the sum is the model, and φ a few force constants rather than a curve."""
        if not nodes.lattice:  # scattered points resolve all that the basis does
            return cls(nodes.horizon / basis.size, 0.0)
        if not nodes.pointwise:
            return cls(nodes.step, 0.0)
        if not layout.plain and shells(nodes, layout) is not None:
            return None
        sizes = np.abs(basis.evaluate(kernels.flatten(0, 1).numpy(), nodes.radii)).sum(0)
        within = np.cumsum(sizes * np.diff(nodes.radii**layout.ndim, prepend=0))
        extent = nodes.radii[np.searchsorted(within, _BULK * within[-1])]
        return cls(nodes.step, 1.0, _PEAK) if extent > _FEW_CELLS * nodes.step else None

    def deviation(self, basis: Basis, coefficients: Tensor, r: Tensor) -> Tensor:
        """For kernels (columns, slots, basis.size), the deviation (slots, *r.shape)."""
        x = np.arange(0, basis.horizon / self.step + _NEAR[-1], 0.5) * self.step
        at = np.abs(x[:, None] + self.step * np.arange(-2, 3)).ravel()
        past = at > basis.horizon * (1 + 1e-6)
        values = basis.matrix(np.minimum(at, basis.horizon)) @ coefficients.flatten(0, 1).numpy().T
        # Within the first cell the data may leave the curve free to go anywhere.
        peak = _STEEPEST * np.abs(values[at >= min(self.step, basis.horizon) * (1 - 1e-6)]).max(0)
        values = values.clip(-peak, peak)
        values[past] *= 1 - self.edge
        squares = np.square(_FOURTH @ values.reshape(len(x), 5, -1))
        squares = squares.reshape(len(x), *coefficients.shape[:2]).mean(1)
        weights = np.exp(-np.abs(_NEAR) / _SPREAD)
        wide = np.pad(squares, [(len(_NEAR) // 2,) * 2, (0, 0)], "reflect")
        smooth = np.lib.stride_tricks.sliding_window_view(wide, len(_NEAR), 0) @ weights
        radii = r.detach().abs().cpu().numpy()
        found = [np.interp(radii, x, own, right=0) for own in smooth.T / weights.sum()]
        return _SCALE * torch.from_numpy(np.sqrt(np.array(found))).to(r.device)

    def at_peak(self, basis: Basis, coefficients: Tensor, r: Tensor) -> Tensor:
        """The further deviation near r = 0, likewise."""
        first = basis.evaluate(coefficients.numpy(), self.step * np.arange(1, 5))
        steep = r.new_tensor(np.sqrt(np.square(np.diff(first, 3)[..., 0]).mean(0)))
        fading = torch.exp(-(r.abs() / self.step - 1).clamp(min=0) / _SPREAD)
        return self.peak * steep.view(-1, *[1] * r.ndim) * fading * (r.abs() <= basis.horizon)
