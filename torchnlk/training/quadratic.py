"""A single layer's loss over all the training data: the closed form's, as a function of weight."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk._errors import warn
from torchnlk.assembly import batch as rkhs
from torchnlk.assembly import inputs
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.nodes import WIDE
from torchnlk.assembly.sums import Collector, Model, Sums
from torchnlk.fitting.linearized import linearized_sums
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.solver.options import Options
from torchnlk.solver.problem import Problem
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select
from torchnlk.training.objective import Batch, Loss


@dataclass(frozen=True)
class _LayerModel(Model):
    """Keeps the coefficients in the layer's order, which a fit with local terms has stacked."""

    stacked: bool = False

    def layout(self, batch: rkhs.Batch) -> Layout:
        return replace(super().layout(batch), stacked=self.stacked)


def is_quadratic(model: torch.nn.Module, loss: Loss) -> bool:
    """Whether the loss is a quadratic function of a single layer's weight, and of nothing else."""
    if not isinstance(model, NonlocalLayer) or loss != "squared":
        return False
    return not any(p.requires_grad for p in model.parameters() if p is not model.weight)


def regressions(
    layer: NonlocalLayer,
    epoch: Callable[[], Iterable[Batch]],
    noise_u: float | None,
    distributed: bool,
) -> tuple[list[Regression], float]:
    """Each group's least-squares problem, and the most noise in u that one has.

    That takes one pass over the data. The problem of "state" is its tangent at the closed form,
    which takes one for each Gauss–Newton step.
    """
    layout, settings = layer.layout, (layer.horizon, layer.quadrature)
    model = _LayerModel(layout.terms, *settings, species=layout.species, stacked=layout.stacked)

    def summed(model: Model) -> Sums:
        (sums,), *others = _summed(layer, model, epoch(), noise_u, distributed)
        if others:
            raise ValueError(
                'A single layer with the "state" term trains on one spacing, or on clouds. Give '
                "each grid as a PointCloud with its cell volume."
            )
        return sums

    if layout.state:
        own = layer.basis.kind, layer.num_basis, layer.degree
        options = Options(*own, adapt=False, noise_u=noise_u)
        by_geometry = [[linearized_sums(model, summed, options)]]
    else:
        by_geometry = _summed(layer, model, epoch(), noise_u, distributed)
    problems = [[Problem.of(sums, noise_u) for sums in groups] for groups in by_geometry]
    found = max(problem.noise_u for problem in chain(*problems))
    if found and not layer.layout.linear:
        warn(
            f"u has noise of deviation {found:.3g}, and the layer need not be linear in u, so its "
            "kernel is corrected to first order only and may be biased."
        )
    return [_mean(group, layer.basis) for group in zip(*problems, strict=True)], found


def _summed(
    layer: NonlocalLayer,
    model: Model,
    batches: Iterable[Batch],
    noise_u: float | None,
    distributed: bool,
) -> list[list[Sums]]:
    """The sums of each group: for each grid, and for all clouds together."""

    @cache
    def collectors(grid: Grid | None) -> list[Collector]:
        rule = quadrature_rule(layer.quadrature, layer.horizon, grid.spacing) if grid else None
        wide = rule is not None and layer.layout.slots * rule.num_shells > WIDE
        basis = layer.basis if noise_u == 0 or wide else None  # shells tell noise from signal best
        return [Collector(model, basis, noise=noise_u != 0) for _ in range(layer.groups)]

    grids: dict[Grid | None, None] = {}  # in a fixed order
    for batch in batches:
        geometry = layer.geometry(batch.where[0])
        grids[grid := geometry if isinstance(geometry, Grid) else None] = None
        for group, part in zip(collectors(grid), batch.by_group(layer.groups), strict=True):
            group.add(inputs.batches(part.u, part.f, part.observed, geometry, (), part.material))
    if distributed:
        everyone: list[Any] = [None] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(everyone, list(grids))
        grids = dict.fromkeys(chain(*everyone))
        for group in chain(*map(collectors, grids)):
            group.all_reduce()
    return [[group.result() for group in collectors(grid)] for grid in grids]


def _mean(problems: Sequence[Problem], basis: Basis) -> Regression:
    """The problem of all their samples."""
    samples = sum(problem.sums.samples for problem in problems)
    parts = [(problem.regression(basis), problem.sums.samples / samples) for problem in problems]
    equations = reduce(add, (part.scaled(share) for part, share in parts))
    metric = reduce(add, (part.metric * share for part, share in parts))
    return Regression.of(equations, metric, problems[0].sums.layout)


def calibrate_on(
    layer: NonlocalLayer, problems: Sequence[Regression], size: float | None = None
) -> None:
    """Give the layer the SIDA-RKHS of these problems."""
    metric = torch.stack([problem.metric for problem in problems])
    layer.rebase([problem.spectrum for problem in problems], metric, relative=True, size=size)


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
        self, layer: NonlocalLayer, problems: Sequence[Equations], strength: float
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
        weight, step = self._layer.weight, self._whole_step()
        scale = self._scale.view(weight.shape)
        return float((step * scale).norm() / ((weight.detach() - step) * scale).norm())

    @torch.no_grad()
    def minimize(self) -> None:
        """Move the layer to the minimum."""
        self._layer.weight.sub_(self._whole_step())

    @torch.enable_grad()
    def _whole_step(self) -> Tensor:
        return self.newton_step(torch.autograd.grad(self.loss(), self._layer.weight)[0])

    def _rows(self) -> Tensor:
        return self._layer.coefficients(torch.float64).reshape(self._right.shape)


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)
