"""A fit's residual on other data."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.coverage import restricted
from torchnlk.assembly.examples import predict
from torchnlk.assembly.nodes import choose_nodes
from torchnlk.fitting.result import KernelFit


def residual_on(fit: KernelFit, batches: Iterable[Batch]) -> float:
    """‖prediction − f‖ / ‖f‖ over batches that hold the fit's local terms, on any geometry."""
    error = size = 0.0
    for batch in batches:
        errors, sizes = squares(fit, batch)
        error, size = error + float(errors.sum()), size + float(sizes.sum())
    if not size:
        raise ValueError("f is 0 or missing wherever this data has an equation. Pass other data.")
    return math.sqrt(error / size)


def squares(fit: KernelFit, batch: Batch) -> tuple[Tensor, Tensor]:
    """Each sample's Σ (prediction − f)² · volume and Σ f² · volume, over its equations."""
    layout, basis, geometry = fit.solution.layout, fit.solution.basis, batch.geometry
    found = geometry.ndim, batch.u.shape[1], batch.f.shape[1]
    if found != (wanted := (layout.ndim, layout.inputs, layout.outputs)):
        raise ValueError(
            f"The dimension and the channels of u and f are {found} in this data and {wanted} "
            "in the fit. Pass data of the kind that the kernel was fitted to."
        )
    kernels = fit.solution.coefficients.flatten(1).T
    local = kernels.new_tensor(list(fit.local.values()))[:, None].expand(-1, layout.columns)
    batch = restricted(batch, choose_nodes(geometry, layout, fit.horizon, fit.quadrature), layout)
    f = batch.f if batch.observed is None else batch.f * batch.observed
    residual = predict(batch, layout, basis, fit.quadrature, torch.cat([kernels, local])) - f
    volumes = f.new_tensor(geometry.weights(f.shape[2:]).copy())
    return (volumes * residual.square()).flatten(1).sum(1), (volumes * f.square()).flatten(1).sum(1)
