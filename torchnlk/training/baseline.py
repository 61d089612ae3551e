"""Training from φ = 0 on the very loss that a closed-form fit minimized."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.diagnostics.record import Diagnostics
from torchnlk.fitting import KernelFit
from torchnlk.fitting.validation import squares
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.training.module import OperatorRegression
from torchnlk.training.monitor import distance_to
from torchnlk.training.quadratic import Quadratic

_SAME = 1e-5  # within this distance of the baseline, what was checked of it holds for the layer


class BaselineRegression(OperatorRegression):
    """Takes the basis, norm, λ and loss from a fit, and its batches as that fit's equations.

    So it serves whatever the fit does: trajectories, gaps, several clouds. Local terms keep the
    fit's coefficients. Its checkpoints are those of an `OperatorRegression` of the layer.
    """

    model: NonlocalLayer

    def __init__(self, baseline: KernelFit, lr: float) -> None:
        layer = baseline.layer()
        torch.nn.init.zeros_(layer.weight)
        super().__init__(
            layer,
            dx=baseline.dx,
            cloud=baseline.cloud,
            strength=baseline.strength,
            lr=lr,
            noise_u=baseline.noise_u,
        )
        self._baseline, self._noise_found = baseline, baseline.noise_u

    def transfer_batch_to_device(self, batch: Batch, device: Any, dataloader_idx: int) -> Batch:
        """Leave the equations on the CPU, where the run is."""
        return batch

    def preview(self, batch: Batch) -> None:
        """The report draws the fit's equations, which need not be pairs."""

    def result(self, batches: Iterable[Batch]) -> KernelFit:
        """The baseline with the trained kernel. The band is the data's, and so stays."""
        fit = replace(self._present_fit(), selector="trained")
        if distance_to(self._baseline, self.model) <= _SAME:
            return fit
        error, size = torch.cat([torch.stack(squares(fit, b)) for b in batches], 1).mean(1).tolist()
        fit = replace(fit, loss=error, residual=math.sqrt(error / size))
        return replace(fit, held_out=None, preview=None, diagnostics=Diagnostics())

    def _prepare(self) -> None:
        own = self._baseline.solution
        assert own.right is not None
        equations = Equations(own.normal, own.right, own.total, count=math.nan)
        self._minimize(Quadratic(self.model, [equations], self._baseline.strength))

    def _measure(self, batch: Batch) -> Tensor:
        errors, sizes = squares(self._present_fit(), batch)
        return torch.stack([errors, errors, sizes], 1)

    @torch.no_grad()
    def _present_fit(self) -> KernelFit:
        solution, coordinates = self._baseline.solution, self.model.coordinates
        solution = replace(solution, coefficients=self.model.coefficients(torch.float64))
        if solution.amplitudes is not None:
            amplitudes = self.model.weight.flatten(1) * coordinates.scale / coordinates.volume
            solution = replace(solution, amplitudes=amplitudes.T[: len(solution.amplitudes)])
        return replace(self._baseline, solution=solution)
