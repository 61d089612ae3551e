"""Figures of a layer that is being trained."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchnlk.fitting.result import KernelFit
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.report.figures import Truth, kernel_figure, spectrum_figure, trace_of
from torchnlk.report.kernels import Trace

_POINTS = 300
_MOST_GROUPS = 4


@torch.no_grad()
def layer_figures(
    layer: NonlocalLayer, baseline: KernelFit | None = None, truth: Truth | None = None
) -> dict[str, Figure]:
    """The "kernel" over ρ and, if the layer is calibrated or has a baseline, the "spectrum"."""
    r = np.linspace(0, layer.horizon, _POINTS + 1)[1:]
    if baseline is not None:
        closed_form = trace_of(baseline, "closed form")
        traces = [*_traces(layer, r[r >= closed_form.r[0]]), closed_form]
        return {
            "kernel": kernel_figure(traces, baseline.radii, baseline.rho, truth),
            "spectrum": spectrum_figure({"closed form": baseline.eigenvalues}),
        }
    if not layer.calibrated:
        return {"kernel": kernel_figure(_traces(layer, r), truth=truth)}
    return {
        "kernel": kernel_figure(_traces(layer, r), r, _exploration(layer, r), truth),
        "spectrum": spectrum_figure(_spectra(layer)),
    }


def _traces(layer: NonlocalLayer, r: np.ndarray) -> list[Trace]:
    """The matrix of kernels; with groups, the first kernel of each of the first few."""
    phi = layer.kernel(r).double().cpu().numpy()
    if layer.groups == 1:
        return [Trace("trained", r, phi)]
    firsts = phi[:: len(phi) // layer.groups, 0][:_MOST_GROUPS]
    return [Trace(f"group {group}", r, values) for group, values in enumerate(firsts)]


def _exploration(layer: NonlocalLayer, r: np.ndarray) -> np.ndarray:
    """Weights at r that give each basis function its mean under ρ, which the layer keeps in B."""
    metric = layer._coordinates.metric.double().mean(0).cpu().numpy()
    means = metric @ layer._basis.constant
    weights, *_ = np.linalg.lstsq(layer._basis.matrix(r).toarray().T, means)
    return weights.clip(min=0)


def _spectra(layer: NonlocalLayer) -> dict[str, np.ndarray]:
    """The variances behind the norm, which calibration sets to the eigenvalues."""
    coordinates, outputs = layer._coordinates, layer.out_channels // layer.groups
    scale, norm = (b[::outputs].double().cpu() for b in (coordinates.scale, coordinates.norm))
    variances = (scale / coordinates.volume / norm).square()[:_MOST_GROUPS]
    return {
        f"group {group}" if layer.groups > 1 else "layer": row[row > 0].numpy()
        for group, row in enumerate(variances)
    }
