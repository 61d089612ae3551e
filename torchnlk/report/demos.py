"""The pictures of `torchnlk demo`: a learned model over the exact solution."""

import numpy as np
from matplotlib.figure import Figure

from torchnlk.datasets.bar_packets import Prediction
from torchnlk.datasets.plate import PlateTest
from torchnlk.report.style import INK, canvas, colour, colour_bar, legend, peak, signed, tidy

_VISIBLE = 0.03  # of the peak displacement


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
        title = f"Frequency {j}: relative error {prediction.errors[j - 1]:.3f}"
        tidy(axes, "x" * (j == 3), "u", title)
    legend(figure)
    return figure


def plate(test: PlateTest) -> Figure:
    """Draw a learned plate's kernels and dispersion over the exact ones, a wave and a load."""
    figure = canvas(10, 7.6)
    (kernels, dispersion), (wave, rest) = figure.subplots(2, 2, height_ratios=(1, 1.25))
    for axes, x, curves in (
        (kernels, test.r, test.kernels),
        (dispersion, test.k, test.frequencies),
    ):
        for index, (name, (exact, learned)) in enumerate(curves.items()):
            axes.plot(x, exact, color="0.8", linewidth=5)
            axes.plot(x, learned, color=colour(index), linewidth=1.3, label=name)
        axes.legend(frameon=False, fontsize="small")
    for index, (name, band) in enumerate(test.bands.items()):
        low, high = test.kernels[name][1] + [-band, band]
        kernels.fill_between(test.r, low, high, color=colour(index), alpha=0.15, lw=0, zorder=3)
    tidy(kernels, "r (mm)", "r φ(r)", "Learned kernels with 95% bands; exact in grey")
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
    tidy(wave, "x (mm)", "y (mm)", f"A push after {test.time:g} µs, and the exact fronts")

    colours = signed(peak(test.stretch))
    mesh = rest.pcolormesh(test.x, test.x, test.stretch.T, rasterized=True, **colours)
    colour_bar(rest, mesh, "u along x (mm)")
    rest.set_aspect("equal")
    tidy(rest, "x (mm)", "y (mm)", "At rest between two forces that pull apart")
    return figure
