"""Figures of waves: a run in space and time, and a model over the exact solution."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchnlk.datasets.bar_packets import Prediction
from torchnlk.report.style import canvas, colour, legend, tidy

_VISIBLE = 0.03  # of the peak displacement


def space_time(t: np.ndarray, coordinates: Sequence[np.ndarray], u: np.ndarray) -> Figure:
    """Draw one field u (frames, *grid) over x and t, and its last frame beside that.

    In 2-D and 3-D, the line and the plane drawn pass through the largest displacement.
    """
    size = np.nan_to_num(np.abs(u), nan=0, posinf=0)
    peak = np.unravel_index(size.max(0).argmax(), u.shape[1:])
    x, plane = coordinates[0], u[(..., *peak[2:])]
    cuts = [f"{a} = {along[i]:.4g}" for a, along, i in zip("xyz", coordinates, peak, strict=False)]

    figure = canvas(10, 4)
    history, last = figure.subplots(1, 2)

    def paint(axes: Axes, y: np.ndarray, values: np.ndarray) -> None:
        top = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
        mesh = axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-top, vmax=top, rasterized=True)
        figure.colorbar(mesh, ax=axes, label="u")

    paint(history, t, u[(..., *peak[1:])])
    tidy(history, "x", "t", ", ".join(["Displacement", *cuts[1:]]))
    if len(coordinates) == 1:
        last.plot(x, u[-1], color=colour(0), linewidth=1)
    else:
        paint(last, coordinates[1], plane[-1].T)
    tidy(last, "x", "y" if cuts[1:] else "u", ", ".join([f"At t = {t[-1]:.4g}", *cuts[2:]]))
    return figure


def packets(prediction: Prediction, title: str) -> Figure:
    """Draw the nonlocal wave over the exact one, each packet where it has got to."""
    figure = canvas(9, 6)
    figure.suptitle(title)
    rows = zip(figure.subplots(3), prediction.exact, prediction.model, strict=True)
    for j, (axes, exact, model) in enumerate(rows, start=1):
        (bar,) = axes.plot(prediction.x, exact, color="0.75", linewidth=4)
        (ours,) = axes.plot(prediction.x, model, color=colour(0), linewidth=1)
        packet = prediction.x[np.abs(exact) >= _VISIBLE * np.abs(exact).max()]
        axes.set_xlim(packet[0], packet[-1])
        tidy(axes, "", "u", f"Frequency {j}: relative error {prediction.errors[j - 1]:.3f}")
    legend(figure.axes[0], [("exact bar", bar), ("nonlocal model", ours)], loc="upper left")
    figure.axes[-1].set_xlabel("x")
    return figure
