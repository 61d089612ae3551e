"""Figures of what lies behind a kernel: the spectrum, the choice of λ, and the data.

Each function draws into an empty figure, or an empty part of one.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from torchnlk.diagnostics.preview import Preview
from torchnlk.diagnostics.verdict.findings import LEFT_SIDES
from torchnlk.report.style import GREY, INK, colour, dots, legend, peak, signed, tidy, zero_line

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit


def draw_spectra(figure: FigureBase, spectra: Mapping[str, Any]) -> None:
    """Eigenvalues, largest first, by label."""
    axes = figure.subplots()
    for index, (label, values) in enumerate(spectra.items()):
        pen: dict[str, Any] = {"color": colour(index), "label": label if len(spectra) > 1 else ""}
        axes.plot(np.arange(len(values)) + 1, values, "o-", lw=1, ms=3, mew=0, **pen)
    if any((np.asarray(values) > 0).any() for values in spectra.values()):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True, min_n_ticks=1))
    tidy(axes, "index k", "eigenvalue Λ")
    legend(figure)


def curve_kind(fit: "KernelFit") -> str:
    """Whose curve a fit holds. A given or trained λ comes with the evidence's."""
    return fit.selector if fit.selector in ("lcurve", "gcv") else "evidence"


def draw_selection(figure: FigureBase, fits: Mapping[int, "KernelFit"]) -> None:
    """Curves of one kind, with each fit's λ on its own. The keys are places in a comparison."""
    axes, kind, top = figure.subplots(), curve_kind(next(iter(fits.values()))), 0.0
    for index, fit in fits.items():
        curve = fit.curve
        x, y = curve.strength, curve.score - curve.score.min()
        if kind == "lcurve":
            x, y = curve.loss, curve.norm
        axes.plot(x, y, color=colour(index), label=f"λ = {fit.strength:.3g}")
        if fit.strength > 0:
            at = [np.interp(np.log(fit.strength), np.log(curve.strength), a) for a in (x, y)]
            axes.plot(at[0], at[1], "o", color=colour(index))
        top = max(top, peak(y))
    if kind == "lcurve":
        axes.set(xscale="log", yscale="log")
        tidy(axes, "loss", "squared norm")
    else:
        # The minimum is shallow beside the rise towards φ = 0, so the scale is stretched near it.
        name, flat = ("log GCV", 1e-3) if kind == "gcv" else ("−2 log evidence", 10.0)
        decades = np.log10(2 * max(top / flat, 1))
        axes.set_xscale("log")
        axes.set_yscale("asinh", linear_width=flat / 2)
        axes.set_yticks([0, *flat * 10 ** np.arange(0, decades, 1 + decades // 8)])
        axes.set_ylim(-0.15 * flat, flat * 10**decades)
        tidy(axes, "strength λ", f"{name}, from its least")
    legend(figure)


def sample_names(fit: "KernelFit") -> tuple[str, str]:
    """What a fit's preview predicts, and from what."""
    return ("u", "f") if fit.method == "solutions" else (LEFT_SIDES[fit.order], "u")


def draw_sample(
    figure: FigureBase, preview: Preview, sample: int, ink: str, side: str, given: str = "u"
) -> None:
    """What one sample was `given`, its `side` of the equation against the fit, and the residual."""
    if len(preview.coordinates) == 1:
        _on_line(figure, preview, sample, ink, given, side)
    elif preview.scattered:
        _on_points(figure, preview, sample, ink, side)
    else:
        _on_plane(figure, preview, sample, given, side)
    legend(figure)


def _fields(preview: Preview, sample: int) -> list[np.ndarray]:
    return [field[sample].numpy() for field in (preview.u, preview.f, preview.prediction)]


def _on_line(
    figure: FigureBase, preview: Preview, sample: int, ink: str, given: str, side: str
) -> None:
    x = preview.coordinates[0].numpy()
    x, u, f, fitted = (values[x.argsort()] for values in (x, *_fields(preview, sample)))
    first, both, residual = figure.subplots(3, sharex=True, height_ratios=(1, 2.2, 1))
    first.plot(x, u, color=INK, linewidth=1)
    dots(both, x, f, label=f"data {side}")
    both.plot(x, fitted, color=ink, linewidth=1.3, label="fit")
    zero_line(residual)
    dots(residual, x, f - fitted)
    tidy(first, "", given)
    tidy(both, "", side)
    tidy(residual, "x" if preview.scattered else "x, from the grid's first point", "residual")
    figure.align_ylabels()


def _on_points(figure: FigureBase, preview: Preview, sample: int, ink: str, side: str) -> None:
    _, f, fitted = _fields(preview, sample)
    parity, residual = figure.subplots(2, height_ratios=(2.2, 1))
    ends = np.array([-1, 1]) * peak(f, fitted)
    parity.plot(ends, ends, color=GREY, linewidth=0.5)
    dots(parity, fitted, f, ink)
    zero_line(residual)
    dots(residual, preview.coordinates[0].numpy(), f - fitted)
    tidy(parity, "fit", f"data {side}")
    tidy(residual, "x", "residual")
    figure.align_ylabels()


def _on_plane(figure: FigureBase, preview: Preview, sample: int, given: str, side: str) -> None:
    u, f, fitted = _fields(preview, sample)
    planes = [
        (given, u, peak(u)),
        (f"data {side}", f, peak(f, fitted)),
        ("residual", f - fitted, peak(f - fitted)),
        ("fit", fitted, peak(f, fitted)),
    ]
    extent = [edge for axis in preview.coordinates for edge in _edges(axis.numpy())]
    pixels: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
    panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
    for index, (axes, (name, values, top)) in enumerate(zip(panels, planes, strict=True)):
        axes.imshow(values.T, extent=extent, **pixels, **signed(top))
        tidy(axes, "x" * (index > 1), "y" * (index % 2 == 0), f"{name}, to ±{top:.3g}")


def _edges(centres: np.ndarray) -> tuple[float, float]:
    half = float(np.ptp(centres)) / max(len(centres) - 1, 1) / 2 or 0.5
    return float(centres[0]) - half, float(centres[-1]) + half
