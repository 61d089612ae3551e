"""What all figures share: colours, axes, legends, and the way to PNG and SVG.

Figures are matplotlib's, but pyplot does not know of them, and the global settings stay as they
are. Labels may be a user's text, so nothing is ever parsed as a formula.
"""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from torchnlk._text import plain

INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
FONT = 9  # points
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#8c6d31")
_LONGEST_LABEL = 36
_MANY_DOTS = 400  # more are drawn smaller, and as pixels, which keeps the page small
_FEW_DOTS = 50  # fewer are drawn larger, so that a curve through them does not hide them
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_UNLABELLED = ("_child", "_nolegend_")  # matplotlib's names for artists without a label


class Picture(Figure):
    """A figure that a notebook displays although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def canvas(width: float = 5.4, height: float = 3.4) -> Figure:
    """An empty figure; the size is in inches."""
    return Picture(
        figsize=(width, height), layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.04)
    )


def colour(index: int) -> str:
    """The colour of the kernel with this place in a comparison."""
    return _COLOURS[index % len(_COLOURS)]


def shortened(label: str) -> str:
    """A user's text, short enough for a legend or a title."""
    return plain(label if len(label) <= _LONGEST_LABEL else "…" + label[1 - _LONGEST_LABEL :])


def peak(*fields: np.ndarray) -> float:
    """The largest finite size in these arrays, or 1 if that is 0."""
    return max(float(np.abs(a[np.isfinite(a)]).max(initial=0)) for a in fields) or 1.0


def signed(top: float) -> dict[str, Any]:
    """Colours from blue at −top to red at top, in which 0 is white and NaN grey."""
    return {"cmap": colormaps["RdBu_r"].with_extremes(bad=GREY), "vmin": -top, "vmax": top}


def span(*values: np.ndarray, margin: float = 0.05) -> tuple[float, float]:
    """Limits that show all finite values, with this share of their range to spare on each side."""
    finite = np.concatenate([part[np.isfinite(part)] for part in values])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    spare = max(margin * (high - low), 1e-9 * abs(high)) if high > low else abs(high) or 1.0
    return low - spare, high + spare


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, ink: str = GREY, label: str = "") -> None:
    """Draw points at a size at which they can still be told apart."""
    many, few = len(x) > _MANY_DOTS, len(x) < _FEW_DOTS
    axes.plot(
        x,
        y,
        "o",
        color=ink,
        label=label,
        ms=1.5 if many else 4.5 if few else 3,
        mew=0,
        rasterized=many,
    )


def zero_line(axes: Axes) -> None:
    """Draw y = 0, under the curves."""
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=1.5)


def tidy(axes: Axes, xlabel: str = "", ylabel: str = "", title: str = "") -> None:
    """Label the axes, and keep only the lines that carry information. Set the scales first."""
    text: dict[str, Any] = {"size": FONT, "color": INK, "parse_math": False, "usetex": False}
    axes.set_xlabel(xlabel, **text)
    axes.set_ylabel(ylabel, **text)
    axes.set_title(title, loc="left", y=1, weight="bold", **text)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.minorticks_off()
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=FONT, length=3)
    for axis in (axes.xaxis, axes.yaxis):
        _number(axis)


def colour_bar(axes: Axes, painted: Any, label: str = "") -> None:
    """Put the scale of a map's colours beside it."""
    bar = axes.figure.colorbar(painted, ax=axes, aspect=25, pad=0.03)
    tidy(bar.ax, ylabel=label)
    bar.ax.spines[:].set_visible(False)


def legend(figure: Any) -> None:
    """Put one legend under the panels of a figure or subfigure: each label once, curves first."""
    artists = [line for axes in figure.axes for line in axes.lines]
    areas = [area for axes in figure.axes for area in (*axes.collections, *axes.patches)]
    entries: dict[str, Any] = {}
    for artist in (*artists, *areas):
        if (label := str(artist.get_label())) and not label.startswith(_UNLABELLED):
            entries.setdefault(label, artist)
    if not entries:
        return
    labels, handles = [shortened(label) for label in entries], list(entries.values())
    box = figure.legend(
        handles,
        ["x"] * len(labels),  # matplotlib would hide a label that starts with _
        loc="outside lower center",
        ncols=_legend_columns(labels, figure.bbox.width / figure.dpi),
        frameon=False,
        fontsize=FONT,
        borderpad=0,
        handletextpad=0.5,
        columnspacing=1.3,
    )
    for key in box.get_lines():
        key.set(markersize=4.5, rasterized=False)
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set(text=label, color=INK, parse_math=False, usetex=False)


def png(figure: Figure, dpi: int = 170) -> bytes:
    """Render a figure as pixels."""
    with _rendering() as buffer:
        figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


def svg(figure: Figure) -> bytes:
    """Render a figure for the page. Text stays text, so the browser supplies any script."""
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "svg.image_inline": True}
    with _rendering() as buffer, matplotlib.rc_context(settings):
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return buffer.getvalue()


def defaults() -> AbstractContextManager[None]:
    """Within this block, a user's own matplotlib style, such as a dark one, has no effect."""
    return matplotlib.style.context("default")


@contextmanager
def _rendering() -> Iterator[io.BytesIO]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        yield io.BytesIO()


def _number(axis: Axis) -> None:
    """Few ticks. Powers of ten are plain text, since loading the parser of formulas is slow."""
    locator = axis.get_major_locator()
    if isinstance(locator, ticker.AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])
        axis.set_major_formatter(_WholeNumbers())
    elif axis.get_scale() != "linear":
        low, high = axis.get_view_interval()
        if isinstance(locator, ticker.LogLocator):
            locator.set_params(numticks=7, subs=[1] if high > 30 * low else [1, 2, 5])
        axis.set_major_formatter(_power_of_ten)


class _WholeNumbers(ticker.Formatter):
    """Each label is its whole value. matplotlib's common factor would stand where the title is."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        """All in decimals, or all with an exponent."""
        top, labels = peak(np.asarray(values)), []
        for value in values:
            digits, power = f"{value:.9e}".split("e")
            text = f"{value:.10g}" if 1e-3 <= top < 1e5 else f"{float(digits):.10g}e{int(power)}"
            labels.append("0" if abs(value) < 1e-12 * top else text.replace("-", "−"))
        return labels


def _power_of_ten(value: float, _: Any) -> str:
    if value <= 0:
        return "0"
    power = math.floor(math.log10(value) + 1e-9)
    return f"{value / 10.0**power:.3g}·10{str(power).translate(_RAISED)}".removeprefix("1·")


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    widths = [0.5 + 0.068 * len(label) for label in labels]
    return len(labels) if sum(widths) < inches else max(int(inches / max(widths)), 1)
