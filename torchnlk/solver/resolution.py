"""The error in φ that comes of seeing it through a grid, and not from noise.

A sum over a grid is exact for a kernel that is smooth on the scale of a cell. At a jump, a kink or
a sharp peak, the weights that fit best differ from φ by about its fourth difference.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis

_FOURTH = np.array([1, -4, 6, -4, 1]) / 16  # gives 1 for a sign that alternates from cell to cell
# These two were set on experiments/battery.
_SCALE = 0.85
_SPREAD = 0.7  # cells, over which the error fades away from its cause
_STEEPEST = 1.5  # times the largest value from the first cell on, that φ counts for within it
_NEAR = np.arange(-12, 13) / 2  # the distances in cells that still count


@dataclass(frozen=True)
class Resolution:
    """How finely the data sees φ.

    Attributes:
        step: the cell's size.
        edge: how far, from 0 to 1, a jump at the horizon counts. It is none of the error if the
            data is itself a sum over the grid, or if the rule knows where the horizon is.
    """

    step: float
    edge: float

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
