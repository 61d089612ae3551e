"""Jumps in u. Each lies somewhere in its cell, which leaves an error in L[u] that is no fault."""

import math

import numpy as np
import torch

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import GridNodes
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.stencils import unfold
from torchnlk.solver.closed_form import Estimate

# A jump is a step of so many times the typical one, and the four around it together. White noise
# has one in about 100,000 steps.
_LARGE, _ABRUPT = 3.5, 3.0
_NOTABLE = 0.01  # of the squared steps, which those few never reach in a large sample


def uncertainty(batch: Batch) -> np.ndarray | None:
    """How far u's mean over each cell may be from its value, shaped like u. None without jumps."""
    if not isinstance(batch.geometry, Grid) or batch.known is not None:
        return None
    u, deviation = batch.u.numpy(), None
    for axis in (axis for axis in range(2, u.ndim) if u.shape[axis] > 5):
        steps = np.abs(np.diff(np.moveaxis(u, axis, -1)))
        *across, at = np.nonzero(steps[..., 2:-2] > _LARGE * math.sqrt(np.mean(np.square(steps))))
        sizes = steps[(*across, at + 2)]
        abrupt = sizes > _ABRUPT * sum(steps[(*across, at + k)] for k in (0, 1, 3, 4))
        if np.square(sizes[abrupt]).sum() > _NOTABLE * np.square(steps).sum():
            deviation = np.zeros(u.shape) if deviation is None else deviation
            np.moveaxis(deviation, axis, -1)[(*across, at + 2)] += abrupt * sizes / math.sqrt(12)
    return deviation


def energy(estimate: Estimate, batch: Batch) -> float:
    """The squared residual that the jumps can be expected to leave."""
    layout, grid = estimate.problem.sums.layout, batch.geometry
    if not layout.linear or (deviation := uncertainty(batch)) is None:
        return 0.0
    nodes, kernels = estimate.problem.sums.nodes, estimate.kernels.flatten(0, 1)
    assert isinstance(nodes, GridNodes)
    rule = nodes.rule
    weights = (kernels @ torch.from_numpy(rule.weights(estimate.basis))).numpy()
    counts = np.bincount(unfold(rule.shells, (0,) * grid.ndim).ravel() + 1)[1:]
    response = (np.square(weights @ counts) + np.square(weights) @ counts).sum() / layout.inputs
    return float(np.vdot(deviation, deviation) * response) * rule.cell_volume
