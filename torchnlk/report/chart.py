"""What a figure shows, as plain data. `svg` draws it for the page, and `figures` in matplotlib.

The page does without matplotlib because importing it and drawing take longer than all else in a
small fit.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np

from torchnlk._text import plain

INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
DIVERGING = ("#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f")
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#8c6d31")
_LONGEST_LABEL = 36
_MARGIN = 0.05  # of an axis's range, on each side


@dataclass(frozen=True, eq=False)
class Mark:
    """Something drawn at the points (x, y). NaN is left out. A label puts it in the legend."""

    x: np.ndarray
    y: np.ndarray
    colour: str = INK
    label: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Mark):
    """A curve. Widths and sizes are in points."""

    width: float = 1.5
    dash: Literal["solid", "dashed", "dotted"] = "solid"


@dataclass(frozen=True, eq=False, kw_only=True)
class Dots(Mark):
    """Points, with error bars of ± `half` if given."""

    size: float = 3.5
    half: np.ndarray | None = None
    hollow: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Band(Mark):
    """The area between y and `upper`. It does not widen the view."""

    upper: np.ndarray
    opacity: float = 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class Image(Mark):
    """`values` (across, up) between the two edges in x and in y, coloured from −peak to peak."""

    values: np.ndarray
    peak: float


@dataclass(frozen=True)
class Axis:
    """An axis. "asinh" is linear up to about `knee`, and logarithmic past it."""

    label: str = ""
    limits: tuple[float, float] | None = None
    scale: Literal["linear", "log", "asinh"] = "linear"
    knee: float = 1.0
    whole: bool = False  # ticks only at integers

    def forward(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        """Positions along the axis, up to a shift and a factor."""
        values = np.asarray(values, float)
        if self.scale == "log":
            return np.log10(np.where(values > 0, values, np.nan))
        return np.arcsinh(values / self.knee) if self.scale == "asinh" else values

    def view(self, data: Sequence[np.ndarray]) -> tuple[float, float]:
        """The limits if there are any, or else those that show these values."""
        if self.limits is not None and self.limits[1] > self.limits[0]:
            return self.limits
        places = self.forward(np.concatenate([np.empty(0), *data]))
        places = places[np.isfinite(places)]
        low, high = (places.min(), places.max()) if len(places) else (0.0, 1.0)
        margin = max(_MARGIN * (high - low), 1e-9 * abs(high)) if high > low else abs(high) or 1.0
        ends = np.array([low - margin, high + margin])
        if self.scale != "linear":
            ends = 10 ** ends.clip(-300, 300) if self.scale == "log" else np.sinh(ends) * self.knee
        return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. Later marks cover earlier ones."""

    marks: Sequence[Mark]
    x: Axis = field(default_factory=Axis)
    y: Axis = field(default_factory=Axis)
    title: str = ""

    def view(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The limits in x and in y."""
        marks = [mark for mark in self.marks if not isinstance(mark, Band)]
        return self.x.view([mark.x for mark in marks]), self.y.view([mark.y for mark in marks])


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels, row by row, over one legend. `width` and each row's height are in inches."""

    panels: Sequence[Panel]
    _: KW_ONLY
    columns: int = 1
    width: float = 5.4
    heights: Sequence[float] = (3.1,)

    def legend(self) -> list[Mark]:
        """The first mark with each label, the topmost first."""
        marks: dict[str, Mark] = {}
        for panel in self.panels:
            for mark in sorted(panel.marks, key=lambda mark: isinstance(mark, Band)):
                marks.setdefault(mark.label, mark)
        return [mark for label, mark in marks.items() if label]


def colour(index: int) -> str:
    """The colour of the kernel with this place in a comparison."""
    return _COLOURS[index % len(_COLOURS)]


def zero_line(low: float, high: float) -> Line:
    """The line y = 0 between two x."""
    return Line(np.array([low, high]), np.zeros(2), GREY, width=0.5)


def shortened(label: str) -> str:
    """A user's text, short enough for a legend or a title."""
    return plain(label if len(label) <= _LONGEST_LABEL else "…" + label[1 - _LONGEST_LABEL :])
