"""Charts as matplotlib `Figure`s, which pyplot does not know of: use `savefig`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.profiles import Truth
from torchnlk.report import style
from torchnlk.report.chart import DIVERGING, GREY, Band, Chart, Dots, Image, Line, Mark, Panel
from torchnlk.report.diagnostics import Selection, data_chart, selector_chart, spectrum_chart
from torchnlk.report.kernels import Trace, kernel_chart

_LEGEND_HEIGHT = 0.35  # inches
_SHADES = LinearSegmentedColormap.from_list("diverging", DIVERGING).with_extremes(bad=GREY)


def figure_of(chart: Chart) -> Figure:
    """One chart."""
    figure = style.canvas(chart.width, sum(chart.heights) + _LEGEND_HEIGHT)
    draw(figure, chart)
    return figure


def overview(
    trace: Trace,
    truth: Truth | None,
    preview: Preview | None,
    eigenvalues: Any,
    selection: Selection,
) -> Figure:
    """The kernels over ρ, a sample against its prediction, the spectrum and the choice of λ."""
    kernels = kernel_chart([trace], truth)
    data = None if preview is None else data_chart(preview, 0, style.colour(0))
    charts = [kernels, data, spectrum_chart({"": eigenvalues}), selector_chart({0: selection})]
    widths, heights = (kernels.width, 5.4), (max(sum(kernels.heights), 4.2), 3)
    figure = style.canvas(sum(widths), sum(heights))
    grid = figure.add_gridspec(2, 2, width_ratios=widths, height_ratios=heights)
    for cell, chart in enumerate(charts):
        if chart is not None:
            draw(figure.add_subfigure(grid[cell]), chart)
    return figure


def draw(figure: FigureBase, chart: Chart) -> None:
    """Draw a chart into an empty figure, or a part of one."""
    grid = figure.add_gridspec(len(chart.heights), chart.columns, height_ratios=chart.heights)
    handles: dict[Mark, Any] = {}
    for index, panel in enumerate(chart.panels):
        axes = figure.add_subplot(grid[index])
        handles |= {mark: _mark(axes, mark, order) for order, mark in enumerate(panel.marks)}
        _frame(axes, panel)
    if entries := [(mark.label, handles[mark]) for mark in chart.legend()]:
        columns = _legend_columns([label for label, _ in entries], chart.width)
        style.legend(figure, entries, loc="outside lower center", ncols=columns)


def _legend_columns(labels: Sequence[str], width: float) -> int:
    return max(int(width / (0.55 + 0.065 * max(map(len, labels)))), 1)


def _mark(axes: Axes, mark: Mark, order: int) -> Any:
    x, y = mark.x, mark.y
    pen: dict[str, Any] = {"color": mark.colour, "zorder": 1 + order / 100}
    if isinstance(mark, Line):
        return axes.plot(x, y, linewidth=mark.width, linestyle=mark.dash, **pen)[0]
    if isinstance(mark, Band):
        return axes.fill_between(x, y, mark.upper, alpha=mark.opacity, linewidth=0, **pen)
    if isinstance(mark, Dots):
        if mark.half is not None and len(x):
            axes.errorbar(x, y, mark.half, fmt="none", capsize=2, linewidth=1, **pen)
        face = {"mfc": "white"} if mark.hollow else {"mew": 0}
        return axes.plot(x, y, "o", markersize=mark.size, **pen | face)[0]
    assert isinstance(mark, Image)
    shades: dict[str, Any] = {"cmap": _SHADES, "vmin": -mark.peak, "vmax": mark.peak}
    return axes.imshow(mark.values.T, origin="lower", extent=(*x, *y), aspect="auto", **shades)


def _frame(axes: Axes, panel: Panel) -> None:
    for axis, scale, ruler in (
        (panel.x, axes.set_xscale, axes.xaxis),
        (panel.y, axes.set_yscale, axes.yaxis),
    ):
        scale(axis.scale, **({"linear_width": axis.knee} if axis.scale == "asinh" else {}))
        if axis.whole:
            ruler.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if axis.scale == "asinh" and axis.limits:
            decades = np.arange(np.log10(axis.limits[1] / (2 * axis.knee)))
            ruler.set_ticks([0, *2 * axis.knee * 10**decades])
    x_view, y_view = panel.view()
    axes.set(xlim=x_view, ylim=y_view)
    axes.minorticks_off()
    style.tidy(axes, panel.x.label, panel.y.label, panel.title)
