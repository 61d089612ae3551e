"""The optimizer of a single layer, whose loss is quadratic with a Hessian known from u alone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnlk.nn.layer import NonlocalLayer


class EpochNewton(torch.optim.Optimizer):
    """Adds up the gradients of an epoch, then takes one damped Newton step.

    A whole epoch's gradient has no sampling noise, and the Hessian removes units and conditioning.
    So the weight converges at one rate for any data and batch size, with no schedule to plan.
    """

    def __init__(self, layer: NonlocalLayer, lr: float) -> None:
        super().__init__([layer.weight], {"lr": lr})
        self._layer = layer
        self.start_epoch()

    def precondition(self, normal: Tensor, strength: float) -> None:
        """Invert the Hessian of loss + strength · penalty, given A = `normal` (groups, K, K)."""
        coordinates = self._layer._coordinates
        directions = coordinates.directions.to(normal)
        scale = coordinates.scale.to(normal) / coordinates.volume
        self._weight_per_amplitude = _reciprocal(scale).unflatten(0, (len(normal), -1))
        # In amplitudes of the eigenvectors, all outputs of a group have one Hessian. It is diagonal
        # if the layer was calibrated on this data, which a layer from an earlier fit may not be.
        norm = coordinates.norm.to(normal).view_as(self._weight_per_amplitude)
        stiffness = (norm * self._weight_per_amplitude)[:, 0].square()
        hessian = 2 * (directions.mT @ normal @ directions + strength * stiffness.diag_embed())
        unit = _reciprocal(hessian.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt())
        balance = unit[:, :, None] * unit[:, None]
        self._inverse = balance * torch.linalg.pinv(balance * hessian, hermitian=True)

    def start_epoch(self) -> None:
        """Forget the gradients added so far."""
        self._total: Tensor | float = 0.0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Add the present gradient to the epoch's sum."""
        loss = None if closure is None else closure()
        if self._layer.weight.grad is not None:
            self._total = self._total + self._layer.weight.grad.double()
        return loss

    @torch.no_grad()
    def descend(self, factor: float, batches: int) -> None:
        """Move the weight, given that `factor` times the sum is the gradient of the objective."""
        if not isinstance(self._total, Tensor):
            return
        weight, per_amplitude = self._layer.weight, self._weight_per_amplitude
        gradient = factor * self._total.view_as(per_amplitude) * per_amplitude
        newton = (gradient @ self._inverse * per_amplitude).view_as(weight)
        # Each batch leaves e^(−10 lr) of the distance: the pace of SGD with momentum 0.9.
        damping = -math.expm1(-10 * self.param_groups[0]["lr"] * batches)
        weight.sub_(damping * newton)


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)
