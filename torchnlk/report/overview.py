"""The figure of `fit.plot`: the page's main figures side by side."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from torchnlk.diagnostics.profiles import Truth
from torchnlk.report.diagnostics import draw_sample, draw_selection, draw_spectra, sample_names
from torchnlk.report.kernels import draw_kernels, kernels_size, trace_of
from torchnlk.report.style import canvas, colour

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit


def overview(fit: "KernelFit", truth: Truth | None = None) -> Figure:
    """The kernels over ρ, a sample against its prediction, the spectrum and the choice of λ."""
    traces = [trace_of(fit)]
    width, height = kernels_size(traces)
    widths, heights = (width, 5.4), (max(height, 4.2), 3)
    figure = canvas(sum(widths), sum(heights))
    grid = figure.add_gridspec(2, 2, width_ratios=widths, height_ratios=heights)
    draw_kernels(figure.add_subfigure(grid[0]), traces, truth)
    if fit.preview is not None:
        draw_sample(figure.add_subfigure(grid[1]), fit.preview, 0, colour(0), *sample_names(fit))
    draw_spectra(figure.add_subfigure(grid[2]), {"": fit.eigenvalues})
    draw_selection(figure.add_subfigure(grid[3]), {0: fit})
    return figure
