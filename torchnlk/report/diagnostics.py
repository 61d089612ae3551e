"""Drawing what lies behind a kernel: the spectrum, the choice of λ, and the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from torchnlk.fitting.preview import Preview
from torchnlk.fitting.result import KernelFit
from torchnlk.report import style


def draw_spectra(axes: Axes, spectra: Mapping[str, Any]) -> None:
    """Eigenvalues, largest first, by label."""
    entries = []
    for index, (label, values) in enumerate(spectra.items()):
        order = np.arange(1, len(values) + 1)
        line = axes.semilogy(order, values, "o-", color=style.colour(index), markersize=3, lw=1)[0]
        entries.append((label, line))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.minorticks_off()
    style.tidy(axes, "index k", "eigenvalue Λ")
    if len(entries) > 1:
        style.legend(axes, entries)


def curve_kind(fit: KernelFit) -> str:
    """The selector whose curve a fit holds. A given or trained λ comes with the evidence's."""
    return fit.selector if fit.selector in ("lcurve", "gcv") else "evidence"


def draw_selectors(figure: FigureBase, fits: Mapping[int, KernelFit]) -> None:
    """Curves of one kind, with each fit's λ on its own. The keys are places in a comparison."""
    axes, kind, entries = figure.subplots(), curve_kind(next(iter(fits.values()))), []
    for index, fit in fits.items():
        curve, ink = fit.curve, style.colour(index)
        x, y = curve.strength, curve.score - curve.score.min()
        if kind == "lcurve":
            x, y = curve.loss, curve.norm
        handle = axes.plot(x, y, color=ink, linewidth=1.5)[0]
        if fit.strength > 0:
            where = [np.interp(np.log(fit.strength), np.log(curve.strength), a) for a in (x, y)]
            handle = axes.plot(*where, "o", color=ink, markersize=7, mec="white", zorder=3)[0]
        entries.append((f"λ = {fit.strength:.3g}", handle))
    axes.set_xscale("log")
    if kind == "lcurve":
        axes.set_yscale("log")
        style.tidy(axes, "loss", "squared norm")
    else:
        # The minimum is shallow beside the rise towards φ = 0, so the scale is stretched near it.
        name, flat = ("log GCV", 1e-3) if kind == "gcv" else ("−2 log evidence", 10.0)
        top = 2 * max(axes.dataLim.ymax, flat)
        axes.set_yscale("asinh", linear_width=flat / 2)
        axes.set_yticks([0, *flat * 10 ** np.arange(np.log10(top / flat))])
        axes.set_ylim(-0.15 * flat, top)
        axes.minorticks_off()
        style.tidy(axes, "strength λ", f"{name}, from its least")
    style.legend(figure, entries, loc="outside lower center", ncols=2 if len(fits) == 4 else 3)


def draw_data(figure: FigureBase, preview: Preview, sample: int, ink: str) -> None:
    """One sample's u, its f against L[u], and the residual."""
    coordinates = [axis.numpy() for axis in preview.coordinates]
    u, f, prediction = (a[sample].numpy() for a in (preview.u, preview.f, preview.prediction))
    if len(coordinates) == 1:
        _draw_lines(figure, coordinates[0], u, f, prediction, ink)
    else:
        _draw_planes(figure, coordinates, u, f, prediction)


def _draw_lines(
    figure: FigureBase, x: np.ndarray, u: np.ndarray, f: np.ndarray, fitted: np.ndarray, ink: str
) -> None:
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(1, 3, 1))
    size = 1.5 if len(x) > 400 else 3.5
    dots = {"linestyle": "", "marker": "o", "markersize": size, "mew": 0, "color": style.GREY}
    top.plot(x, u, color=style.INK, linewidth=1)
    data = middle.plot(x, f, **dots)[0]
    line = middle.plot(x, fitted, color=ink, linewidth=1.3)[0]
    bottom.axhline(0, color=style.FAINT, linewidth=1)
    bottom.plot(x, f - fitted, **dots)
    style.tidy(top, ylabel="u")
    style.tidy(middle, ylabel="f")
    style.tidy(bottom, "x, from the grid's first point", "f − L[u]")
    style.legend(figure, [("data f", data), ("L[u]", line)], loc="outside lower center", ncols=2)


def _draw_planes(
    figure: FigureBase, xy: list[np.ndarray], u: np.ndarray, f: np.ndarray, fitted: np.ndarray
) -> None:
    residual, shared = f - fitted, _peak(f, fitted)
    planes = [
        ("u", u, _peak(u)),
        ("data f", f, shared),
        ("f − L[u]", residual, _peak(residual)),
        ("L[u]", fitted, shared),
    ]
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for index, (axes, (title, values, peak)) in enumerate(zip(grid.flat, planes, strict=True)):
        mesh = axes.pcolormesh(*xy, values.T, cmap="RdBu_r", vmin=-peak, vmax=peak, rasterized=True)
        axes.set_facecolor(style.GREY)  # shows where f is missing
        bar = figure.colorbar(mesh, ax=axes)
        bar.ax.tick_params(labelsize="small")
        style.tidy(axes, "x" * (index > 1), "y" * (index % 2 == 0), title)


def _peak(*fields: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(fields)).max()) or 1.0
