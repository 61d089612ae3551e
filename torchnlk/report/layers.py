"""Figures of a layer that is being trained."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.figure import Figure

from torchnlk.diagnostics.layer_profiles import layer_profiles
from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.profiles import Profile, Truth
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.report.diagnostics import draw_sample, draw_spectra
from torchnlk.report.kernels import Trace, kernel_figure, trace_of
from torchnlk.report.style import canvas, colour

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit

_POINTS = 300
_MOST_GROUPS = 4


@torch.no_grad()
def layer_figures(
    layer: NonlocalLayer,
    explored: Sequence[Profile] = (),
    baseline: "KernelFit | None" = None,
    truth: Truth | None = None,
) -> dict[str, Figure]:
    """The "kernel" and, if the layer is calibrated or has a baseline, the "spectrum".

    ρ is the baseline's, or else that in `explored`.
    """
    if baseline is None:
        traces, spectra = _traces(layer, explored), _spectra(layer) if layer.calibrated else {}
    else:
        closed = trace_of(baseline, "closed form")
        trained = Trace("trained", [_like(own, layer) for own in closed.drawn])
        traces, spectra = [trained, closed], {"closed form": baseline.eigenvalues.numpy()}
    figures = {"kernel": kernel_figure(traces, truth)}
    if spectra:
        figures["spectrum"] = canvas()
        draw_spectra(figures["spectrum"], spectra)
    return figures


def fields_figure(preview: Preview) -> Figure:
    """The first sample's u, its f beside the prediction, and their difference."""
    figure = canvas(5.4, 4.4)
    draw_sample(figure, preview, 0, colour(0), "f")
    return figure


def _like(drawn: Profile, layer: NonlocalLayer) -> Profile:
    """The layer's kernel, where one of a baseline is drawn."""
    own = next(own for own in layer_profiles(layer, drawn.r) if own.name == drawn.name)
    return replace(own, discrete=drawn.discrete)


def _traces(layer: NonlocalLayer, explored: Sequence[Profile]) -> list[Trace]:
    """All kernels; with groups, those of the first channel of each of the first few."""
    r = np.linspace(0, layer.horizon, _POINTS + 1)[1:]
    if layer.groups == 1:
        return [Trace("trained", layer_profiles(layer, r), explored)]
    groups = (layer_profiles(layer, r, group) for group in range(min(layer.groups, _MOST_GROUPS)))
    shown = ([own for own in group if not any(own.name.channels or ())] for group in groups)
    return [Trace(f"group {group}", drawn, explored) for group, drawn in enumerate(shown)]


def _spectra(layer: NonlocalLayer) -> dict[str, np.ndarray]:
    """The variances behind the norm, which calibration sets to the eigenvalues."""
    coordinates, columns = layer.coordinates, layer.layout.columns
    scale, norm = (b[::columns].double().cpu() for b in (coordinates.scale, coordinates.norm))
    variances = (scale / coordinates.volume / norm).square()[:_MOST_GROUPS]
    return {
        f"group {group}" if layer.groups > 1 else "layer": row[row > 0].numpy()
        for group, row in enumerate(variances)
    }
