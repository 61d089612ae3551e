"""A chart as an SVG document. Lengths are in points, from the top left."""

import base64
import io
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from torchnlk.report.chart import (
    DIVERGING,
    GREY,
    INK,
    Axis,
    Band,
    Chart,
    Dots,
    Image,
    Line,
    Mark,
    Panel,
    shortened,
)

Scale = Callable[[Any], np.ndarray]

_INCH, _FONT, _LETTER, _LEGEND_ROW, _KEY = 72, 9, 5.2, 14, 18
_LEFT, _RIGHT, _TOP, _TITLE, _BOTTOM, _LABEL = 54, 10, 6, 13, 18, 14  # around a panel's axes
_TICK_SPACING = 52, 30  # the least, in x and in y
_FAR = 1e4  # points outside the view are moved in to this distance, which renderers can take
_DASHES = {"solid": "none", "dashed": "4 2.5", "dotted": "1.5 2.5"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def svg(chart: Chart) -> bytes:
    """Draw a chart."""
    width, tops = chart.width * _INCH, _INCH * np.cumsum([0, *chart.heights])
    root = Element("svg", xmlns="http://www.w3.org/2000/svg")
    root.set("style", f"font: {_FONT}px system-ui, sans-serif; stroke-linejoin: round")
    for index, panel in enumerate(chart.panels):
        row, column = divmod(index, chart.columns)
        left = column * width / chart.columns
        _panel(root, panel, left, tops[row], left + width / chart.columns, tops[row + 1])
    height = _legend(root, chart.legend(), width, tops[-1])
    root.set("viewBox", f"0 0 {width:.0f} {height:.0f}")
    return tostring(root, encoding="utf-8")


def _panel(
    root: Element, panel: Panel, left: float, top: float, right: float, bottom: float
) -> None:
    edge, base = left, bottom
    left, right = left + _LEFT, right - _RIGHT
    top, bottom = top + _TOP + _TITLE * bool(panel.title), bottom - _BOTTOM
    bottom -= _LABEL * bool(panel.x.label)
    x_view, y_view = panel.view()
    to_x, to_y = _scale(panel.x, x_view, right - left, 0), _scale(panel.y, y_view, 0, bottom - top)
    inside = _add(root, "svg", x=left, y=top, width=right - left, height=bottom - top)  # it clips
    for mark in panel.marks:
        _mark(inside, mark, to_x, to_y)

    frame = f"M{left:.1f} {top:.1f}V{bottom:.1f}H{right:.1f}"
    for value, label in _ticks(panel.x, x_view, (right - left) / _TICK_SPACING[0]):
        x = left + float(to_x(value))
        frame += f"M{x:.1f} {bottom:.1f}v3"
        _text(root, label, x, bottom + 13, "middle")
    for value, label in _ticks(panel.y, y_view, (bottom - top) / _TICK_SPACING[1]):
        y = top + float(to_y(value))
        frame += f"M{left:.1f} {y:.1f}h-3"
        _text(root, label, left - 5, y + 3, "end")
    _add(root, "path", d=frame, fill="none", stroke=GREY, stroke_width=0.8)
    _text(root, panel.title, left, top - 6, "start", font_weight=600)
    _text(root, panel.x.label, (left + right) / 2, base - 5, "middle")
    _text(root, panel.y.label, -(top + bottom) / 2, edge + 9, "middle", transform="rotate(-90)")


def _scale(axis: Axis, view: tuple[float, float], at_high: float, at_low: float) -> Scale:
    low, high = axis.forward(view)

    def scale(values: Any) -> np.ndarray:
        share = (axis.forward(values) - low) / (high - low)
        return np.clip(at_low + share * (at_high - at_low), -_FAR, _FAR)

    return scale


def _mark(parent: Element, mark: Mark, to_x: Scale, to_y: Scale) -> None:
    x, y = to_x(mark.x), to_y(mark.y)
    pen = {"fill": "none", "stroke": mark.colour}
    if isinstance(mark, Line):
        dashes = _DASHES[mark.dash]
        _add(parent, "path", d=_path(x, y), **pen, stroke_width=mark.width, stroke_dasharray=dashes)
    elif isinstance(mark, Band):
        x, y = np.append(x, x[::-1]), np.append(y, to_y(mark.upper)[::-1])
        outline = _path(x[np.isfinite(y)], y[np.isfinite(y)])
        _add(parent, "path", d=outline, fill=mark.colour, opacity=mark.opacity)
    elif isinstance(mark, Dots):
        shown = np.isfinite(x + y)
        if mark.half is not None:
            ends = np.stack([x, to_y(mark.y - mark.half), to_y(mark.y + mark.half)], 1)[shown]
            bars = (f"M{a - 2:.1f} {b:.1f}h4m-2 0V{c:.1f}m-2 0h4" for a, b, c in ends)
            _add(parent, "path", d="".join(bars), **pen)
        dots = "".join(f"M{a:.1f} {b:.1f}h0" for a, b in zip(x[shown], y[shown], strict=True))
        rings = [(mark.colour, mark.size), ("white", mark.size - 2)][: 1 + mark.hollow]
        for ink, size in rings:
            _add(parent, "path", d=dots, stroke=ink, stroke_width=size, stroke_linecap="round")
    elif isinstance(mark, Image):
        box = {"x": x[0], "y": y[-1], "width": x[-1] - x[0], "height": y[0] - y[-1]}
        look = {"preserveAspectRatio": "none", "style": "image-rendering: pixelated"}
        _add(parent, "image", href=_bitmap(mark), **box, **look)


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """A line through the points, broken where one is NaN."""
    shown = np.isfinite(x + y)
    moves = np.where(np.append(False, shown)[:-1], "L", "M")[shown]
    return "".join(map("{}{:.1f} {:.1f}".format, moves, x[shown].tolist(), y[shown].tolist()))


def _bitmap(image: Image) -> str:
    from PIL.Image import fromarray

    stops = np.array([list(bytes.fromhex(stop[1:])) for stop in DIVERGING])
    values = image.values.T[::-1] / image.peak
    rgb = np.stack([np.interp(values, np.linspace(-1, 1, len(stops)), c) for c in stops.T], -1)
    rgb[np.isnan(values)] = list(bytes.fromhex(GREY[1:]))
    buffer = io.BytesIO()
    fromarray(rgb.round().astype(np.uint8)).save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _ticks(axis: Axis, view: tuple[float, float], most: float) -> list[tuple[float, str]]:
    """Round values within the view, with their labels."""
    low, high = view
    if axis.scale != "linear":
        least = low if axis.scale == "log" else 2 * axis.knee
        powers = range(math.ceil(math.log10(least)), math.floor(math.log10(high)) + 1)
        stride = math.ceil(len(powers) / max(1.5 * most, 2)) or 1
        ticks = [(10.0**p, "10" + str(p).translate(_RAISED)) for p in powers if p % stride == 0]
        if axis.scale == "asinh":
            return [(0.0, "0"), *ticks]
        if len(ticks) > 1:
            return ticks
        between = np.outer(10.0 ** np.arange(powers.start - 1, powers.stop), [1, 2, 5]).ravel()
        if len(between := between[(between >= low) & (between <= high)]) > 2:
            return _labelled(between)
    rough = max((high - low) / max(most, 2.5), float(axis.whole))
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= 0.9 * rough)
    return _labelled(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1))


def _labelled(values: np.ndarray) -> list[tuple[float, str]]:
    """All in decimals, or all with an exponent."""
    decimal = 1e-3 <= abs(values).max(initial=0) < 1e5

    def label(value: float) -> str:
        digits, power = f"{value:.5e}".split("e")
        text = f"{value + 0:g}" if decimal or not value else f"{float(digits):g}e{int(power)}"
        return text.replace("-", "−")

    return [(value, label(value)) for value in values.tolist()]


def _legend(root: Element, marks: list[Mark], width: float, top: float) -> float:
    """Draw the entries in rows from `top` on, and return where they end."""
    x = math.inf
    for mark in marks:
        label = shortened(mark.label)
        room = _KEY + 16 + _LETTER * len(label)
        if x + room > width + 12:
            x, top = _LEFT, top + _LEGEND_ROW
        ends, level = np.array([x, x + _KEY]), np.full(2, top - 6)
        if isinstance(mark, Band):
            mark = replace(mark, x=ends, y=level - 4, upper=level + 4)
        elif isinstance(mark, Dots):
            mark = replace(mark, x=ends[:1] + _KEY / 2, y=level[:1], half=None, size=5)
        else:
            mark = replace(mark, x=ends, y=level)
        _mark(root, mark, np.asarray, np.asarray)
        _text(root, label, x + _KEY + 4, top - 3, "start")
        x += room
    return top + 2


def _text(root: Element, text: str, x: float, y: float, anchor: str, **more: Any) -> None:
    if text:
        _add(root, "text", x=x, y=y, text_anchor=anchor, fill=INK, **more).text = text


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    values = {
        name.replace("_", "-"): f"{value:.5g}" if isinstance(value, float) else str(value)
        for name, value in attributes.items()
    }
    return SubElement(parent, tag, values)
