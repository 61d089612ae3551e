"""Whole figures. They are matplotlib `Figure`s that pyplot does not know of: use `savefig`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchnlk.fitting.result import KernelFit
from torchnlk.report import style
from torchnlk.report.diagnostics import curve_kind, draw_data, draw_selectors, draw_spectra
from torchnlk.report.kernels import Trace, Truth, draw_kernels, panels, true_trace

_POINTS = 600


def trace_of(fit: KernelFit, label: str = "learned φ") -> Trace:
    """A fit's kernel, band and identified radii."""
    # A Riemann sum never evaluates φ below the first distance between grid points.
    start = min(float(fit.radii[0]), fit.horizon / 2) if fit.quadrature == "riemann" else 0.0
    r = np.linspace(start, fit.horizon, _POINTS)
    return Trace(label, r, *(at(r).numpy() for at in (fit.kernel, fit.kernel_std, fit.identified)))


def kernel_figure(
    traces: Sequence[Trace], radii: Any = None, rho: Any = None, truth: Truth | None = None
) -> Figure:
    """Kernels over ρ, which is given at `radii`. Of many channels, the first four are drawn."""
    rows, columns = panels(traces)
    figure = style.canvas(3.6 + 2.2 * columns, 1.9 + 1.8 * rows)
    widest = max(traces, key=lambda trace: trace.r[-1])
    draw_kernels(figure, traces, radii, rho, true_trace(truth, widest.r))
    return figure


def spectrum_figure(spectra: Mapping[str, Any]) -> Figure:
    """Arrays of eigenvalues, largest first, by label."""
    figure = style.canvas()
    draw_spectra(figure.subplots(), spectra)
    return figure


def selector_figures(fits: Sequence[KernelFit]) -> dict[str, Figure]:
    """The selectors' curves: one figure for each of "evidence", "gcv" and "lcurve" that occurs."""
    figures = {curve_kind(fit): style.canvas() for fit in fits}
    for kind, figure in figures.items():
        draw_selectors(figure, {i: fit for i, fit in enumerate(fits) if curve_kind(fit) == kind})
    return figures


def data_figures(fit: KernelFit, index: int = 0, most: int = 2) -> list[Figure]:
    """Data against prediction, by sample. `index`, a place in a comparison, sets the colour."""
    if fit.preview is None:
        return []
    figures = [style.canvas(height=4.4) for _ in fit.preview.u[:most]]
    for sample, figure in enumerate(figures):
        draw_data(figure, fit.preview, sample, style.colour(index))
    return figures


def overview(fit: KernelFit, truth: Truth | None = None) -> Figure:
    """The kernel over ρ, a sample against its prediction, the spectrum and the selector's curve."""
    trace = trace_of(fit)
    rows, columns = panels([trace])
    width, height = 3.6 + 2.2 * columns, 2.8 + 1.4 * rows
    figure = style.canvas(width + 5.4, height + 3)
    grid = figure.add_gridspec(2, 2, width_ratios=(width, 5.4), height_ratios=(height, 3))
    kernel, data, spectrum, selector = (figure.add_subfigure(grid[cell]) for cell in range(4))
    draw_kernels(kernel, [trace], fit.radii, fit.rho, true_trace(truth, trace.r))
    if fit.preview is not None:
        draw_data(data, fit.preview, 0, style.colour(0))
    draw_spectra(spectrum.subplots(), {trace.label: fit.eigenvalues})
    draw_selectors(selector, {0: fit})
    return figure
