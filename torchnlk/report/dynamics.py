"""Figures of a fitted equation in time: its forecast, and its dispersion or decay."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchnlk.diagnostics.branches import branches
from torchnlk.diagnostics.profiles import BAND
from torchnlk.diagnostics.verdict.wording import percent
from torchnlk.fitting.result import KernelFit
from torchnlk.report.style import FAINT, canvas, colour, dots, legend, span, tidy, zero_line

_WAVES, _WAVES_ON_CLOUD = 160, 48
_BEYOND = 2.0  # times the highest excited wavenumber that is drawn, if the points resolve that
_MOST_BRANCHES = 4


def forecast_figure(fit: KernelFit) -> Figure | None:
    """The first, a middle and the last of the held-out frames, under their forecast."""
    if (frames := fit.diagnostics.frames) is None:
        return None
    x, last = frames.x.numpy(), len(frames.t) - 1
    shown = sorted({0, math.ceil(last / 2), last})
    measured, forecast = frames.measured[shown].numpy(), frames.forecast[shown].numpy()
    figure = canvas(10, 2.8)
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    # A forecast that runs away must not flatten the frames.
    near = abs(forecast - np.nan_to_num(measured)) < np.ptp(span(measured))
    panels[0].set_ylim(span(measured, forecast[near]))
    for place, (axes, frame) in enumerate(zip(panels, shown, strict=True)):
        dots(axes, x, measured[place], label="frame")
        axes.plot(x, forecast[place], color=colour(0), label="forecast")
        title = f"After {float(frames.t[frame]):.4g}: error {percent(float(frames.error[frame]))}"
        tidy(axes, "x", "u" * (place == 0), title if frame else "Start")
    legend(figure)
    return figure


def dispersion_figure(fit: KernelFit) -> Figure | None:
    """ω at order 2, or the rate of decay, against k. None for pairs and for nonlinear terms."""
    if fit.order is None:
        return None
    operator, excited = fit.operator(), fit.excited
    top = math.pi / (fit.cloud.step if fit.cloud else operator.rule.spacing[0])
    if excited is not None and excited[1] > 0:
        top = min(top, _BEYOND * excited[1])
    k = np.linspace(0, top, _WAVES_ON_CLOUD if fit.cloud else _WAVES)
    found = branches(operator, fit.solution, k)[:_MOST_BRANCHES]
    if not found:
        return None
    figure = canvas(6.2, 3.3)
    axes, framed = figure.subplots(), [np.zeros(1)]
    zero_line(axes)
    known = np.ones(len(k), bool)
    if excited is not None:
        known = (k >= excited[0]) & (k <= excited[1])
        axes.axvspan(*excited, color=FAINT, alpha=0.7, lw=0, zorder=0, label="excited by the data")
    for index, branch in enumerate(found):
        ink = colour(index)
        values = branch.value + BAND * branch.std * np.array([[-1], [0], [1]])
        low, middle, high = np.sign(values) * np.sqrt(abs(values)) if fit.order == 2 else values
        axes.fill_between(k, low, high, color=ink, alpha=0.2, lw=0, label="95% band")
        axes.plot(k, np.where(known, middle, np.nan), color=ink, label=branch.label or "fit")
        axes.plot(k, middle, ":", color=ink, label="" if known.all() else "a guess")
        framed += [middle, low[known], high[known]]
    axes.set(xlim=(0, top), ylim=span(*framed))
    tidy(axes, "wavenumber k", "frequency ω" if fit.order == 2 else "rate of decay")
    legend(figure)
    return figure
