"""Figures of waves: a run in space and time, and a model over the exact solution."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchnlk.datasets.bar_packets import Prediction
from torchnlk.datasets.plate import PlateTest
from torchnlk.report.style import GREY, INK, canvas, colour, colour_bar, legend, peak, signed, tidy

_VISIBLE = 0.03  # of the peak displacement
_SNAPSHOTS = 3


def run_figure(
    t: np.ndarray, coordinates: Sequence[np.ndarray], u: np.ndarray, *, scattered: bool
) -> Figure:
    """Draw one field u (frames, *grid or points). A cloud has a vector per coordinate."""
    if not scattered:
        return space_time(t, coordinates, u)
    if len(coordinates) > 1:
        return snapshots(t, np.column_stack(coordinates), u)
    order = coordinates[0].argsort()
    return space_time(t, [coordinates[0][order]], u[:, order])


def snapshots(t: np.ndarray, points: np.ndarray, u: np.ndarray) -> Figure:
    """Draw a few frames of u (frames, n) on points (n, ndim); in 3-D, a slab through its peak."""
    shown, slab = np.arange(len(points)), ""
    if points.shape[1] == 3:
        z = points[np.nan_to_num(abs(u), nan=0, posinf=0).max(0).argmax(), 2]
        depth = abs(points[:, 2] - z)
        shown = np.flatnonzero(depth <= np.quantile(depth, len(points) ** (-1 / 3)))
        slab = f", near z = {z:.4g}"
    figure = canvas(12, 3.7)
    frames = np.unique(np.linspace(0, len(t) - 1, _SNAPSHOTS).round().astype(int))
    size = min(20_000 / len(shown), 200)
    for axes, frame in zip(figure.subplots(1, len(frames), squeeze=False)[0], frames, strict=True):
        x, y, values = *points[shown, :2].T, u[frame, shown]
        dots = axes.scatter(
            x, y, size, values, edgecolors=GREY, linewidths=0.2, **signed(peak(values))
        )
        colour_bar(axes, dots, "u")
        axes.margins(0.08)
        axes.set_aspect("equal", "datalim")
        tidy(axes, "x", "y", f"At t = {t[frame]:.4g}{slab}")
    return figure


def space_time(t: np.ndarray, coordinates: Sequence[np.ndarray], u: np.ndarray) -> Figure:
    """Draw one field u (frames, *grid) over x and t, and its last frame beside that.

    In 2-D and 3-D, the line and the plane drawn pass through the largest displacement.
    """
    size = np.nan_to_num(np.abs(u), nan=0, posinf=0)
    at = np.unravel_index(size.max(0).argmax(), u.shape[1:])
    x, plane = coordinates[0], u[(..., *at[2:])]
    cuts = [f"{a} = {along[i]:.4g}" for a, along, i in zip("xyz", coordinates, at, strict=False)]

    figure = canvas(10, 4)
    history, last = figure.subplots(1, 2)

    def paint(axes: Axes, y: np.ndarray, values: np.ndarray) -> None:
        mesh = axes.pcolormesh(x, y, values, rasterized=True, **signed(peak(values)))
        colour_bar(axes, mesh, "u")

    paint(history, t, u[(..., *at[1:])])
    tidy(history, "x", "t", ", ".join(["Over time", *cuts[1:]]))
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
        axes.plot(prediction.x, exact, color="0.75", linewidth=4, label="exact bar")
        axes.plot(prediction.x, model, color=colour(0), linewidth=1, label="nonlocal model")
        packet = prediction.x[np.abs(exact) >= _VISIBLE * np.abs(exact).max()]
        axes.set_xlim(packet[0], packet[-1])
        tidy(
            axes,
            "x" * (j == 3),
            "u",
            f"Frequency {j}: relative error {prediction.errors[j - 1]:.3f}",
        )
    legend(figure)
    return figure


def plate(test: PlateTest) -> Figure:
    """Draw a learned plate's kernels and dispersion over the exact ones, and a wave in it."""
    figure = canvas(13, 4.1)
    kernels, dispersion, wave = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    for axes, x, curves in (
        (kernels, test.r, test.kernels),
        (dispersion, test.k, test.frequencies),
    ):
        for index, (name, (exact, learned)) in enumerate(curves.items()):
            axes.plot(x, exact, color="0.8", linewidth=5)
            axes.plot(x, learned, color=colour(index), linewidth=1.3, label=name)
        axes.legend(frameon=False, fontsize="small")
    for index, (name, band) in enumerate(test.bands.items()):
        learned = test.kernels[name][1]
        kernels.fill_between(
            test.r,
            learned - band,
            learned + band,
            color=colour(index),
            alpha=0.15,
            linewidth=0,
            zorder=3,
        )
    tidy(kernels, "r (mm)", "r φ(r)", "Learned kernels, with 95% bands")
    tidy(dispersion, "k (1/mm)", "ω (1/µs)", "Dispersion")

    mesh = wave.pcolormesh(test.x, test.x, test.wave.T, cmap="Blues", vmin=0, rasterized=True)
    colour_bar(wave, mesh, "|u|")
    angle = np.linspace(0, 2 * np.pi, 200)
    for (name, (speed, _)), turn in zip(test.speeds.items(), (0.32, 0.0), strict=True):
        front = speed * test.time * np.exp(1j * angle)
        wave.plot(front.real, front.imag, color=INK, linewidth=0.7, linestyle="--")
        label = speed * test.time * np.exp(1j * np.pi * turn)
        shift, side = ((3, 3), "left") if turn else ((-3, -3), "right")
        wave.annotate(
            name, (label.real, label.imag), shift, textcoords="offset points", size=8, ha=side
        )
    wave.set_aspect("equal")
    tidy(wave, "x (mm)", "y (mm)", f"A push along x after {test.time:g} µs, and the exact fronts")
    return figure
