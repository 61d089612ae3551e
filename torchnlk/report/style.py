"""What all matplotlib figures share. Nothing here touches pyplot or the global settings."""

import io
import warnings
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from torchnlk.report.chart import GREY, INK, colour, shortened

__all__ = ["GREY", "INK", "canvas", "colour", "legend", "png", "tidy"]


class Picture(Figure):
    """A figure that a notebook displays although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def canvas(width: float = 5.4, height: float = 3.4) -> Figure:
    """An empty figure; the size is in inches."""
    return Picture(figsize=(width, height), layout="constrained")


def png(figure: Figure, dpi: int = 170) -> bytes:
    """Render a figure."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


def tidy(axes: Axes, xlabel: str = "", ylabel: str = "", title: str = "") -> None:
    """Label the axes, and keep only the lines that carry information."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, loc="left", size="medium", color=INK, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize="small")


def legend(owner: Axes | FigureBase, entries: list[tuple[str, Any]], **options: Any) -> None:
    """A legend whose labels stay plain text: $ starts no formula, and _ hides nothing."""
    handles = [handle for _, handle in entries]
    box = owner.legend(handles, ["x"] * len(entries), frameon=False, fontsize="small", **options)
    for text, (label, _) in zip(box.get_texts(), entries, strict=True):
        text.set(text=shortened(label), parse_math=False, usetex=False)
