"""A fit's residual on other data."""

import math
from collections.abc import Iterable

import torch

from torchnlk.fitting.examples import predict
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.rkhs.batch import Batch
from torchnlk.rkhs.coverage import restricted
from torchnlk.rkhs.nodes import CloudNodes, GridNodes, Nodes


def residual_on(fit: KernelFit, batches: Iterable[Batch]) -> float:
    """‖prediction − f‖ / ‖f‖ over batches that hold the fit's local terms, on any geometry."""
    layout, basis = fit.solution.layout, fit.solution.basis
    kernels = fit.solution.coefficients.flatten(1).T
    local = kernels.new_tensor(list(fit.local.values()))[:, None].expand(-1, layout.columns)
    unknowns, error, size = torch.cat([kernels, local]), 0.0, 0.0
    for batch in batches:
        geometry = batch.geometry
        found = geometry.ndim, batch.u.shape[1], batch.f.shape[1]
        if found != (wanted := (layout.ndim, layout.inputs, layout.outputs)):
            raise ValueError(
                f"The dimension and the channels of u and f are {found} in this data and {wanted} "
                "in the fit. Pass data of the kind that the kernel was fitted to."
            )
        batch = restricted(batch, _nodes(fit, batch), layout)
        weight = 1.0 if isinstance(geometry, Grid) else batch.f.new_tensor(geometry.volumes)
        f = batch.f if batch.observed is None else batch.f * batch.observed
        residual = predict(batch, layout, basis, fit.quadrature, unknowns) - f
        error += float((weight * residual.square()).sum())
        size += float((weight * f.square()).sum())
    if not size:
        raise ValueError("f is 0 or missing wherever this data has an equation. Pass other data.")
    return math.sqrt(error / size)


def _nodes(fit: KernelFit, batch: Batch) -> Nodes:
    if isinstance(batch.geometry, Grid):
        rule = quadrature_rule(fit.quadrature, fit.horizon, batch.geometry.spacing)
        return GridNodes.of(rule, fit.solution.layout)
    return CloudNodes.of(batch.geometry, fit.horizon, fit.solution.layout)
