"""A single layer's loss over all the training data: the closed form's, as a function of weight."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchnlk.fitting import KernelAccumulator
from torchnlk.fitting.problem import Problem
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select
from torchnlk.training.objective import Batch


def regressions(
    layer: NonlocalLayer, batches: Iterable[Batch], dx: float | list[float], distributed: bool
) -> list[Regression]:
    """The least-squares problem of each of the layer's groups, from one pass over the batches."""
    names = ("horizon", "ndim", "boundary", "quadrature")
    options = {name: getattr(layer, name) for name in names}
    groups = [KernelAccumulator(dx=dx, **options) for _ in range(layer.groups)]
    for batch in batches:
        for group, part in zip(groups, batch.by_group(layer.groups), strict=True):
            group.update(part.u, part.f, part.observed)
    sums = [(group.all_reduce() if distributed else group)._collector.result() for group in groups]
    return [Problem.of(own, None).regression(layer.basis) for own in sums]


def calibrate_on(layer: NonlocalLayer, problems: Sequence[Regression]) -> None:
    """Give the layer the SIDA-RKHS of these problems."""
    device = layer.weight.device
    spectra = [problem.spectrum for problem in problems]
    spectra = [type(s)(s.values.to(device), s.vectors.to(device)) for s in spectra]
    metric = torch.stack([problem.metric for problem in problems]).to(device)
    layer.rebase(spectra, metric, relative=True)


def choose_strength(problems: Sequence[Regression]) -> float:
    """The λ that the closed form would choose, if the groups have to share one."""
    ridges = [problem.ridge("rkhs") for problem in problems]
    together = Ridge(
        torch.block_diag(*(ridge.directions for ridge in ridges)),
        np.concatenate([ridge.gains for ridge in ridges]),
        np.concatenate([ridge.right for ridge in ridges]),
        sum(ridge.total for ridge in ridges),
        sum(ridge.count for ridge in ridges),
    )
    return select(together, "evidence").strength


class Quadratic:
    """(cᵀ A c − 2 cᵀ b + total + λ · penalty) / total, for a calibrated layer's coefficients c."""

    def __init__(
        self, layer: NonlocalLayer, problems: Sequence[Regression], strength: float
    ) -> None:
        device = layer.weight.device
        self._layer, self._total = layer, sum(problem.total for problem in problems)
        self._strength = strength / self._total
        self._normal = torch.stack([p.normal for p in problems]).to(device) / self._total
        self._right = torch.stack([p.right.T for p in problems]).to(device) / self._total

        coordinates = layer.coordinates
        directions = coordinates.directions.double()
        self._scale = (coordinates.scale.double() / coordinates.volume).view(self._right.shape)
        self._weight_per_amplitude = _reciprocal(self._scale)
        # In amplitudes of the directions, all outputs of a group have one Hessian. It is diagonal
        # if the layer was calibrated on this data, which a layer from an earlier fit may not be.
        norm = coordinates.norm.double().view_as(self._scale)
        stiffness = (norm * self._weight_per_amplitude)[:, 0].square().diag_embed()
        hessian = 2 * (directions.mT @ self._normal @ directions + self._strength * stiffness)
        unit = _reciprocal(hessian.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt())
        balance = unit[:, :, None] * unit[:, None]
        self._inverse = balance * torch.linalg.pinv(balance * hessian, hermitian=True)

    def loss(self) -> Tensor:
        """The value at the layer's present weight, in float64."""
        rows = self._rows()
        misfit = 1 + (rows * (rows @ self._normal - 2 * self._right)).sum()
        return misfit + self._strength * self._layer.rkhs_penalty(torch.float64)

    def newton_step(self, gradient: Tensor) -> Tensor:
        """What to subtract from the weight to cancel this gradient."""
        per_amplitude = self._weight_per_amplitude
        slopes = gradient.double().reshape(per_amplitude.shape) * per_amplitude
        return (slopes @ self._inverse * per_amplitude).view(gradient.shape)

    def distance(self) -> float:
        """How far the layer is from the minimum, as a share of the way there from a weight of 0."""
        weight = self._layer.weight
        with torch.enable_grad():
            step = self.newton_step(torch.autograd.grad(self.loss(), weight)[0])
        scale = self._scale.view(weight.shape)
        return float((step * scale).norm() / ((weight.detach() - step) * scale).norm())

    def _rows(self) -> Tensor:
        return self._layer.coefficients(torch.float64).reshape(self._right.shape)


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)
