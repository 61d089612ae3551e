"""What a fitted operator does to plane waves, with a standard deviation."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud
from torchnlk.operator.core import Operator
from torchnlk.operator.spectral.dispersion import acoustic_branches
from torchnlk.solver.posterior import Solution

_FEW = 12  # wavenumbers between which the deviation is interpolated, where each takes long


@dataclass(frozen=True, eq=False)
class Branch:
    """The real part of an eigenvalue of −L at each wavenumber: ω², or the rate of decay."""

    label: str
    value: np.ndarray
    std: np.ndarray


def branches(
    operator: Operator, solution: Solution, k: np.ndarray, direction: np.ndarray | None = None
) -> list[Branch]:
    """The acoustic branches at evenly spaced k along a unit direction, by default the first axis.

    There are none if L is not linear, or does not map u to its own kind.
    """
    layout = operator.layout
    if not layout.linear or layout.inputs != layout.outputs:
        return []
    direction = np.eye(layout.ndim)[0] if direction is None else direction
    costly = layout.state or isinstance(operator.geometry, PointCloud)
    some = np.linspace(0, len(k) - 1, min(len(k), _FEW) if costly else len(k)).round().astype(int)
    found = []
    for label, value, slopes in acoustic_branches(operator, k, direction):
        roots = np.sqrt(deviation(solution, slopes(some)))  # which are straight for long waves
        found.append(Branch(label, value, np.interp(range(len(k)), some, roots) ** 2))
    return found


def deviation(solution: Solution, slopes: Tensor) -> np.ndarray:
    """That of numbers with these gradients (..., columns, slots, basis.size) in the kernel.

    It is the larger of those under the fit's prior and under a neutral one.
    """
    factors = solution.error_factor, solution.neutral_factor
    each = ((slopes.flatten(-2) @ factor).norm(dim=(-2, -1)) for factor in factors)
    return torch.maximum(*each).numpy()
