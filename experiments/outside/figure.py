"""The README's picture: a crystal's bonds and forces, and a forecast from noisy frames."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.outside import atoms, equations
from torchnlk.diagnostics.profiles import BAND, profiles
from torchnlk.report import style

ELEMENTS = {11: "Na", 17: "Cl"}
NOISE, SEEN = 0.1, 0.6  # of u, and the share of the frames that the fit gets
CREDIT = (
    "Data: DFT forces of NaCl from phonopy's examples (BSD licence); "
    "Burgers' equation from PySINDy's examples (MIT licence), with noise added."
)


def crystal(constants: Axes, parity: Axes, folder: Path) -> None:
    data, fit, _, (residual, _) = atoms.both(folder / "nacl.npz", atoms.NACL_HORIZON)
    constants.axhline(0, color=style.GREY, linewidth=0.5)
    bonds = [own for own in profiles(fit.solution, fit.radii) if own.name.term == "bond"]
    for index, own in enumerate(bonds):
        label = "–".join(ELEMENTS[number] for number in own.name.species)
        pen = {"color": style.colour(index), "label": label, "capsize": 2, "markersize": 4}
        constants.errorbar(own.r, own.phi, BAND * own.std, fmt="o", **pen)
    constants.legend(frameon=False, fontsize="small")
    style.tidy(constants, "distance, Å", "stiffness, eV/Å²", "NaCl: bonds from 7 snapshots")

    u, f = (np.asarray(field)[-atoms.HELD_OUT :] for field in (data.u, data.f))
    parity.axline((0, 0), slope=1, color=style.GREY, linewidth=0.5)
    parity.plot(f.ravel(), fit.predict(u).ravel(), ".", color=style.colour(0), markersize=2.5)
    title = f"3 other snapshots: residual {residual:.1%}"
    style.tidy(parity, "DFT force, eV/Å", "predicted force", title)


def burgers(axes: Axes, folder: Path) -> None:
    x, t, exact = equations.BURGERS.load(folder)
    u, seen = equations.with_noise(exact, NOISE, 0), int(SEEN * len(t))
    fit = equations.fit(equations.BURGERS, x, t[: seen + 1], u[: seen + 1])
    shown = [0, len(t) - 1]
    for index, frame in enumerate(shown):
        axes.plot(x, u[frame], ".", color=style.colour(index) if index else style.GREY, ms=2.5)
    last = fit.forecast(u[0], t[shown])[-1]
    axes.plot(x, last, color=style.INK, linewidth=1.2, label=f"forecast for t = {t[-1]:g}")
    axes.annotate("t = 0", (x[u[0].argmax()] - 0.8, 0.9), ha="right", color=style.GREY)
    axes.legend(frameon=False, fontsize="small", loc="center right", handlelength=1.2)
    style.tidy(axes, "x", "u", f"Burgers: {NOISE:.0%} noise, fitted up to t = {t[seen]:g}")


def picture(folder: Path) -> Figure:
    figure = style.canvas(11, 3.3)
    grid = {"width_ratios": (1, 1, 1.2), "wspace": 0.08}
    constants, parity, forecast = figure.subplots(1, 3, gridspec_kw=grid)
    crystal(constants, parity, folder)
    burgers(forecast, folder)
    figure.supxlabel(CREDIT, size="x-small", color=style.GREY)
    return figure
