"""Figures of a layer that is being trained."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.figure import Figure

from torchnlk.diagnostics.profiles import Profile, Truth, places
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.report.diagnostics import draw_spectra
from torchnlk.report.kernels import Trace, kernel_figure, trace_of
from torchnlk.report.style import canvas

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit

_POINTS = 300
_MOST_GROUPS = 4


@torch.no_grad()
def layer_figures(
    layer: NonlocalLayer, baseline: "KernelFit | None" = None, truth: Truth | None = None
) -> dict[str, Figure]:
    """The "kernel" over ρ and, if the layer is calibrated or has a baseline, the "spectrum"."""
    r = np.linspace(0, layer.horizon, _POINTS + 1)[1:]
    if baseline is None:
        traces, spectra = _traces(layer, r), _spectra(layer) if layer.calibrated else {}
    else:
        closed = trace_of(baseline, "closed form")
        trained = Trace("trained", _like(closed, layer))
        traces, spectra = [trained, closed], {"closed form": baseline.eigenvalues.numpy()}
    figures = {"kernel": kernel_figure(traces, truth)}
    if spectra:
        figures["spectrum"] = canvas()
        draw_spectra(figures["spectrum"], spectra)
    return figures


def _kernels(layer: NonlocalLayer, r: np.ndarray) -> np.ndarray:
    """(groups, kernels, radii), with the kernels in the order of a layout's places."""
    coefficients = (
        layer.coefficients(torch.float64).cpu().reshape(layer.groups, -1, layer.num_basis)
    )
    return layer.basis.evaluate(coefficients, torch.from_numpy(r)).numpy()


def _like(trace: Trace, layer: NonlocalLayer) -> list[Profile]:
    """The layer's kernels, where a baseline's are drawn."""
    indices = {place.name: place.row for place in places(layer.layout)}
    return [
        replace(
            Profile.exact(own.name, own.r, _kernels(layer, own.r)[0, indices[own.name]]),
            discrete=own.discrete,
        )
        for own in trace.drawn
        if own.name in indices
    ]


def _traces(layer: NonlocalLayer, r: np.ndarray) -> list[Trace]:
    """All kernels; with groups, those of the first channel of each of the first few."""
    shown = places(layer.layout)
    if layer.groups > 1:
        shown = [place for place in shown if not any(place.name.channels or ())]
    rho = _exploration(layer, r) if layer.calibrated else None
    traces = []
    for group, kernels in enumerate(_kernels(layer, r)[:_MOST_GROUPS]):
        drawn = [Profile.exact(place.name, r, kernels[place.row]) for place in shown]
        explored = [
            replace(own, rho=rho[place.measure])
            for own, place in zip(drawn, shown, strict=True)
            if rho is not None
        ]
        traces.append(Trace(f"group {group}" if layer.groups > 1 else "trained", drawn, explored))
    return traces


def _exploration(layer: NonlocalLayer, r: np.ndarray) -> np.ndarray:
    """(measures, radii): weights that give each basis function its mean under ρ, kept in B."""
    means = layer.coordinates.metrics.double().mean(0).cpu().numpy() @ layer.basis.constant
    weights, *_ = np.linalg.lstsq(layer.basis.matrix(r).toarray().T, means.T)
    return weights.T.clip(min=0)


def _spectra(layer: NonlocalLayer) -> dict[str, np.ndarray]:
    """The variances behind the norm, which calibration sets to the eigenvalues."""
    coordinates, columns = layer.coordinates, layer.layout.columns
    scale, norm = (b[::columns].double().cpu() for b in (coordinates.scale, coordinates.norm))
    variances = (scale / coordinates.volume / norm).square()[:_MOST_GROUPS]
    return {
        f"group {group}" if layer.groups > 1 else "layer": row[row > 0].numpy()
        for group, row in enumerate(variances)
    }
