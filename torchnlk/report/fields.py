"""Pictures of fields: a run in space and time, the response to a load, and a material.

`coordinates` holds a vector for each axis of a grid, or for each coordinate of `scattered` points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchnlk.report.style import GREY, canvas, colour, colour_bar, legend, peak, signed, tidy

_SIZES = colormaps["YlGnBu"].with_extremes(bad=GREY)
_SNAPSHOTS = 3
_MOST_CHANNELS = 3
_DEFORMATION = 0.1  # the largest displacement is drawn as this share of the body's length


def run_figure(
    t: np.ndarray, coordinates: Sequence[np.ndarray], u: np.ndarray, *, scattered: bool
) -> Figure:
    """Draw one field u (frames, *points) over x and t and at its end, or in a few snapshots.

    In 2-D and 3-D, the line and the plane drawn pass through the largest value.
    """
    size = np.nan_to_num(abs(u), nan=0, posinf=0).max(0)
    if scattered and len(coordinates) > 1:
        plane, figure = _Plane(coordinates, size, scattered), canvas(12, 3.7)
        frames = np.unique(np.linspace(0, len(t) - 1, _SNAPSHOTS).round().astype(int))
        for axes, i in zip(figure.subplots(1, len(frames), squeeze=False)[0], frames, strict=True):
            plane.paint(axes, u[i], f"u at t = {t[i]:.4g}")
        return figure
    at = np.unravel_index(size.argmax(), size.shape)
    cuts = [f"{a} = {along[i]:.4g}" for a, along, i in zip("xyz", coordinates, at, strict=False)]
    order = coordinates[0].argsort()
    x, line = coordinates[0][order], u[(..., *at[1:])][:, order]
    figure = canvas(10, 4)
    history, last = figure.subplots(1, 2)
    colour_bar(history, history.pcolormesh(x, t, line, rasterized=True, **signed(peak(line))))
    tidy(history, "x", "t", ", ".join(["u over time", *cuts[1:]]))
    if len(coordinates) == 1:
        last.plot(x, line[-1], color=colour(0), linewidth=1)
        tidy(last, "x", "u", f"At t = {t[-1]:.4g}")
    else:
        _Plane(coordinates, size, scattered).paint(last, u[-1], f"u at t = {t[-1]:.4g}")
    return figure


def solution_figure(
    coordinates: Sequence[np.ndarray],
    f: np.ndarray,
    u: np.ndarray,
    *,
    scattered: bool,
    vector: bool,
) -> Figure:
    """Draw f and u (channels, *points), and the deformed body if u is a `vector`.

    f is NaN where u is held.
    """
    if len(coordinates) == 1:
        return _on_line(coordinates[0], f, u)
    size = np.linalg.norm(u, axis=0)
    plane = _Plane(coordinates, size, scattered)
    if vector:
        maps = [("|f|", np.linalg.norm(f, axis=0))]
        maps += [(f"u along {axis}", part) for axis, part in zip("xyz", u, strict=False)]
    else:
        shown = range(min(len(u), _MOST_CHANNELS))
        maps = [(n + f"[{i}]" * (len(u) > 1), a[i]) for i in shown for n, a in (("f", f), ("u", u))]
    rows = -(-(len(maps) + vector) // 2)
    width, height = np.ptp(plane.x), np.ptp(plane.y)
    figure = canvas(10, rows * (0.9 + 3.2 * np.clip(height / (width or 1), 0.35, 1)))
    for place, (title, values) in enumerate(maps, start=1):
        grey = " (grey where u is held)" * bool(np.isnan(values).any())
        plane.paint(figure.add_subplot(rows, 2, place), values, title + grey, title == "|f|")
    if vector:
        factor = float(f"{_DEFORMATION * max(width, height) / peak(size):.1g}")
        axes = figure.add_subplot(rows, 2, len(maps) + 1)
        plane.paint(axes, size, f"|u|, on the body deformed × {factor:g}", True, factor * u)
    return figure


def material_figure(coordinates: Sequence[np.ndarray], a: np.ndarray, *, scattered: bool) -> Figure:
    """Draw a material (*points)."""
    figure = canvas(6.2, 2.4 if len(coordinates) == 1 else 3.8)
    axes = figure.subplots()
    if len(coordinates) == 1:
        order = coordinates[0].argsort()
        axes.plot(coordinates[0][order], a[order], color=colour(0))
        axes.set_ylim(bottom=0)
        tidy(axes, "x", "material a")
    else:
        _Plane(coordinates, a, scattered).paint(axes, a, "material a", size=True)
    return figure


def _on_line(x: np.ndarray, f: np.ndarray, u: np.ndarray) -> Figure:
    figure, order = canvas(8, 4.6), x.argsort()
    for axes, name, field in zip(figure.subplots(2, sharex=True), "fu", (f, u), strict=True):
        for index, values in enumerate(field[:_MOST_CHANNELS]):
            label = f"channel {index}" * (len(field) > 1)
            axes.plot(x[order], values[order], color=colour(index), label=label)
        tidy(axes, "x" * (name == "u"), name)
    legend(figure)
    return figure


class _Plane:
    """The points of a body in 2-D, or in 3-D those near the height at which `size` is largest."""

    def __init__(
        self, coordinates: Sequence[np.ndarray], size: np.ndarray, scattered: bool
    ) -> None:
        x, y, *z = coordinates if scattered else np.meshgrid(*coordinates, indexing="ij")
        self.shown: Any = ...
        self.cut = ""
        if z:
            at = np.unravel_index(size.argmax(), size.shape)
            depth = abs(z[0] - z[0][at])
            slab = depth <= np.quantile(depth, depth.size ** (-1 / 3))
            self.shown, self.cut = slab if scattered else (..., at[-1]), f", at z ≈ {z[0][at]:.4g}"
        self.x, self.y = x[self.shown], y[self.shown]

    def paint(
        self, axes: Axes, values: np.ndarray, title: str, size: bool = False, shift: Any = None
    ) -> None:
        """Colour the points, moved by `shift` (ndim, *points). A `size` has no sign."""
        x, y, values = self.x, self.y, values[self.shown]
        look: dict[str, Any] = signed(peak(values)) | {"rasterized": True}
        if size:
            look |= {"cmap": _SIZES, "vmin": 0}
        if shift is not None:
            x, y = x + shift[0][self.shown], y + shift[1][self.shown]
        if x.ndim == 1:
            look |= {"edgecolors": GREY, "linewidths": 0.2, "plotnonfinite": True}
            painted: Any = axes.scatter(x, y, min(20_000 / len(x), 200), values, **look)
            axes.margins(0.08)
        else:
            smooth = shift is not None  # moved points are the corners of cells, not their centres
            painted = axes.pcolormesh(x, y, values, shading="gouraud" if smooth else "auto", **look)
        axes.set_aspect("equal", "datalim")
        colour_bar(axes, painted)
        tidy(axes, "x", "y", title + self.cut)
