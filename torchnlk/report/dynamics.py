"""Charts of a fitted equation in time: its forecast, and its dispersion or decay."""

import math

import numpy as np

from torchnlk.diagnostics.branches import branches
from torchnlk.diagnostics.profiles import BAND
from torchnlk.diagnostics.verdict.wording import percent
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.report.chart import (
    FAINT,
    GREY,
    Axis,
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Panel,
    colour,
    zero_line,
)
from torchnlk.report.diagnostics import dot_size
from torchnlk.solver.posterior import Solution
from torchnlk.trajectories.preview import ForecastPreview

_WAVES = 160
_BEYOND = 2.0  # times the highest excited wavenumber that is drawn, if the points resolve that
_MOST_BRANCHES = 4


def forecast_chart(frames: ForecastPreview) -> Chart:
    """The first, a middle and the last of the held-out frames, under their forecast."""
    x, last = frames.x.numpy(), len(frames.t) - 1
    shown = sorted({0, math.ceil(last / 2), last})
    measured = frames.measured[shown].numpy()
    # A forecast that runs away must not flatten the frames.
    span = np.nanmax(measured) - np.nanmin(measured) if np.isfinite(measured).any() else 1.0
    forecast = frames.forecast[shown].numpy()
    near = np.where(abs(forecast - np.nan_to_num(measured)) < span, forecast, np.nan)
    limits = Axis().view([measured.ravel(), near.ravel()])
    panels = []
    for place, frame in enumerate(shown):
        marks = [
            Dots(x, measured[place], GREY, "frame", size=dot_size(len(x))),
            Line(x, forecast[place], colour(0), "forecast"),
        ]
        title = f"After {float(frames.t[frame]):.4g}: error {percent(float(frames.error[frame]))}"
        y = Axis("u" * (place == 0), limits)
        panels.append(Panel(marks, Axis("x"), y, title if frame else "Start"))
    return Chart(panels, columns=len(panels), width=10, heights=(2.6,))


def dispersion_chart(
    solution: Solution,
    where: Quadrature | PointCloud,
    order: int,
    reaction: float,
    excited: tuple[float, float] | None,
) -> Chart | None:
    """ω at order 2, or the rate of decay, against k. `reaction` is the local coefficient of u."""
    top = math.pi / (where.step if isinstance(where, PointCloud) else where.spacing[0])
    if excited is not None and excited[1] > 0:
        top = min(top, _BEYOND * excited[1])
    k = np.linspace(0, top, _WAVES)
    found = branches(solution, where, k)[:_MOST_BRANCHES]
    if not found:
        return None
    known = (k >= excited[0]) & (k <= excited[1]) if excited else np.ones(_WAVES, bool)
    marks: list[Mark] = [zero_line(0, top)]
    framed = [np.zeros(1)]
    for index, branch in enumerate(found):
        values = branch.value - reaction + BAND * branch.std * np.array([[-1], [0], [1]])
        low, middle, high = np.sign(values) * np.sqrt(abs(values)) if order == 2 else values
        ink = colour(index)
        marks += [
            Band(k, low, ink, "95% band", upper=high),
            Line(k, np.where(known, middle, np.nan), ink, branch.label or "fit"),
            Line(k, middle, ink, "" if known.all() else "a guess", dash="dotted"),
        ]
        framed += [middle, low[known], high[known]]
    limits = Axis().view(framed)
    if excited is not None:
        floor, ceiling = (np.full(2, end) for end in limits)
        label = "excited by the data"
        marks.insert(0, Band(np.array(excited), floor, FAINT, label, upper=ceiling, opacity=0.7))
    y = Axis("frequency ω" if order == 2 else "rate of decay", limits)
    return Chart([Panel(marks, Axis("wavenumber k", (0, top)), y)], width=6.2)
