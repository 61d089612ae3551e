"""Charts of what lies behind a kernel: the spectrum, the choice of λ, and the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchnlk.diagnostics.preview import Preview
from torchnlk.report.chart import (
    GREY,
    INK,
    Axis,
    Chart,
    Dots,
    Image,
    Line,
    Mark,
    Panel,
    colour,
    zero_line,
)
from torchnlk.solver.strength import Curve

_MANY_POINTS = 400  # more are drawn smaller


class Selection(NamedTuple):
    """A selector's curve, and the λ of the fit."""

    selector: str
    curve: Curve
    strength: float

    @property
    def kind(self) -> str:
        """Whose curve it is. A given or trained λ comes with the evidence's."""
        return self.selector if self.selector in ("lcurve", "gcv") else "evidence"


def spectrum_chart(spectra: Mapping[str, Any]) -> Chart:
    """Eigenvalues, largest first, by label."""
    marks: list[Mark] = []
    for index, (label, values) in enumerate(spectra.items()):
        points = np.arange(1.0, len(values) + 1), np.asarray(values), colour(index)
        marks += [Line(*points, label * (len(spectra) > 1), width=1), Dots(*points, size=3)]
    return Chart([Panel(marks, Axis("index k", whole=True), Axis("eigenvalue Λ", scale="log"))])


def selector_chart(selections: Mapping[int, Selection]) -> Chart:
    """Curves of one kind, with each fit's λ on its own. The keys are places in a comparison."""
    kind = next(iter(selections.values())).kind
    marks: list[Mark] = []
    for index, (_, curve, strength) in selections.items():
        x, y = curve.strength, curve.score - curve.score.min()
        if kind == "lcurve":
            x, y = curve.loss, curve.norm
        marks.append(Line(x, y, colour(index), f"λ = {strength:.3g}"))
        if strength > 0:
            at = [np.interp(np.log([strength]), np.log(curve.strength), a) for a in (x, y)]
            marks.append(Dots(at[0], at[1], colour(index), size=7))
    if kind == "lcurve":
        return Chart([Panel(marks, Axis("loss", scale="log"), Axis("squared norm", scale="log"))])
    # The minimum is shallow beside the rise towards φ = 0, so the scale is stretched near it.
    name, flat = ("log GCV", 1e-3) if kind == "gcv" else ("−2 log evidence", 10.0)
    top = 2 * max(flat, *(mark.y[np.isfinite(mark.y)].max(initial=0) for mark in marks))
    score = Axis(f"{name}, from its least", (-0.15 * flat, top), "asinh", flat / 2)
    return Chart([Panel(marks, Axis("strength λ", scale="log"), score)])


def data_chart(preview: Preview, sample: int, ink: str, side: str = "f") -> Chart:
    """One sample's u, its `side` of the equation against the prediction, and the residual."""
    coordinates = [axis.numpy() for axis in preview.coordinates]
    u, f, fitted = (a[sample].numpy() for a in (preview.u, preview.f, preview.prediction))
    if len(coordinates) == 1:
        order = coordinates[0].argsort()
        along = Axis("x" if preview.scattered else "x, from the grid's first point")
        return _lines(coordinates[0][order], u[order], f[order], fitted[order], ink, side, along)
    if preview.scattered:
        return _parity(coordinates[0], f, fitted, ink, side)
    return _planes(coordinates[0], coordinates[1], u, f, fitted, side)


def dot_size(count: int) -> float:
    """A size at which this many points can still be told apart."""
    return 1.5 if count > _MANY_POINTS else 3.0


def _lines(
    x: np.ndarray, u: np.ndarray, f: np.ndarray, fitted: np.ndarray, ink: str, side: str, at: Axis
) -> Chart:
    size, view = dot_size(len(x)), Axis(limits=Axis().view([x]))
    both = [Dots(x, f, GREY, f"data {side}", size=size), Line(x, fitted, ink, "fit", width=1.3)]
    residual = [zero_line(x[0], x[-1]), Dots(x, f - fitted, GREY, size=size)]
    panels = [
        Panel([Line(x, u, INK, width=1)], view, Axis("u")),
        Panel(both, view, Axis(side)),
        Panel(residual, Axis(at.label, view.limits), Axis("residual")),
    ]
    return Chart(panels, heights=(1.0, 2.0, 1.25))


def _parity(x: np.ndarray, f: np.ndarray, fitted: np.ndarray, ink: str, side: str) -> Chart:
    size, ends = dot_size(len(x)), np.array([-1, 1]) * _peak(f, fitted)
    parity = [Line(ends, ends, GREY, width=0.5), Dots(fitted, f, ink, size=size)]
    residual = [zero_line(x.min(), x.max()), Dots(x, f - fitted, GREY, size=size)]
    panels = [
        Panel(parity, Axis("fit"), Axis(f"data {side}")),
        Panel(residual, Axis("x"), Axis("residual")),
    ]
    return Chart(panels, heights=(2.8, 1.45))


def _planes(
    x: np.ndarray, y: np.ndarray, u: np.ndarray, f: np.ndarray, fitted: np.ndarray, side: str
) -> Chart:
    residual, shared = f - fitted, _peak(f, fitted)
    planes = [
        ("u", u, _peak(u)),
        (f"data {side}", f, shared),
        ("residual", residual, _peak(residual)),
        ("fit", fitted, shared),
    ]
    across, up = _edges(x), _edges(y)
    panels = [
        Panel(
            [Image(np.array(across), np.array(up), values=values, peak=peak)],
            Axis("x" * (index > 1), across),
            Axis("y" * (index % 2 == 0), up),
            f"{title}, to ±{peak:.2g}",
        )
        for index, (title, values, peak) in enumerate(planes)
    ]
    return Chart(panels, columns=2, heights=(2.1, 2.3))


def _edges(centres: np.ndarray) -> tuple[float, float]:
    half = float(np.ptp(centres)) / max(len(centres) - 1, 1) / 2 or 0.5
    return float(centres[0]) - half, float(centres[-1]) + half


def _peak(*fields: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(fields)).max()) or 1.0
