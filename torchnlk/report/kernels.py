"""The chart of kernels over their exploration measures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchnlk.diagnostics.profiles import (
    BAND,
    Name,
    Profile,
    Truth,
    profiles,
    profiles_at,
    true_profiles,
)
from torchnlk.report.chart import (
    FAINT,
    GREY,
    INK,
    Axis,
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Panel,
    colour,
    shortened,
    zero_line,
)
from torchnlk.solver.posterior import Solution

_POINTS = 400  # of a curve, and the most bins of ρ
_MOST_CHANNELS = 4  # drawn along each side of a matrix of kernels
_MOST_PANELS = 16
_RHO_HEIGHT = 0.3  # of a panel
_RHO = "exploration ρ"


@dataclass(frozen=True, eq=False)
class Trace:
    """The kernels of one model. `explored` holds their measures, at the radii of those."""

    label: str
    drawn: Sequence[Profile]
    explored: Sequence[Profile] = ()


def trace_of(solution: Solution, radii: Tensor, quadrature: str, label: str = "learned φ") -> Trace:
    """A fit's kernels: at its shells if the data sees only those, and else as curves."""
    explored, horizon = profiles(solution, radii), solution.basis.horizon
    if solution.shells is not None:
        return Trace(label, explored, explored)
    # A Riemann sum never evaluates φ below the first distance between points.
    start = min(float(radii[0]), horizon / 2) if quadrature == "riemann" else 0.0
    names = {profile.name for profile in explored}
    curves = profiles_at(solution, np.linspace(start, horizon, _POINTS))
    return Trace(label, [curve for curve in curves if curve.name in names], explored)


def kernel_chart(traces: Sequence[Trace], truth: Truth | None = None) -> Chart:
    """A panel for each kernel, or for the first of very many."""
    names = list(dict.fromkeys(_key(own.name) for trace in traces for own in trace.drawn))
    names = [name for name in names if max(name.channels or (0,)) < _MOST_CHANNELS][:_MOST_PANELS]
    first_term = [name for name in names if name.term == names[0].term]
    if len({name._replace(channels=None) for name in names}) == 1:
        columns = len({name.channels[1] for name in names if name.channels})
    else:
        columns = len(first_term) if 1 < len(first_term) <= 4 else 2 + (len(names) not in (2, 4))
    rows = math.ceil(len(names) / columns)
    widest = max((trace.drawn for trace in traces), key=lambda drawn: drawn[0].r[-1])
    true = _by_name(true_profiles(truth, widest))
    reach = max(own.r[-1] * (1 + 0.06 * own.discrete) for trace in traces for own in trace.drawn)
    panels = []
    for index, name in enumerate(names):
        marks, limits = _marks(name, traces, true.get(name), reach)
        x = Axis("radius r" * (index >= len(names) - columns), (0, reach))
        y = Axis("φ(r)" * (index % columns == 0), limits)
        panels.append(Panel(marks, x, y, title(name, names)))
    heights = [3.3 if len(names) == 1 else 2.6 if rows == 1 else 2.2] * rows
    return Chart(panels, columns=columns, width=6.2 if columns == 1 else 10, heights=heights)


def _key(name: Name) -> Name:
    """A lone kernel shares its panel with the first of a matrix."""
    return name._replace(channels=name.channels or (0, 0))


def _by_name(some: Sequence[Profile]) -> Mapping[Name, Profile]:
    return {_key(profile.name): profile for profile in some}


def title(name: Name, names: Sequence[Name]) -> str:
    """What tells a kernel from the others; nothing for the released operator in one channel."""
    parts = [name.term] * any(other.term != "difference" for other in names)
    if name.species is not None:
        parts.append("–".join(map(str, name.species)))
    if name.axis is not None:
        parts.append(f"along {'xyz'[name.axis]}")
    if name.channels and any(o.term == name.term and o.channels != (0, 0) for o in names):
        parts.append("u[{1}] → f[{0}]".format(*name.channels))
    return shortened(", ".join(parts))


def _marks(
    name: Name, traces: Sequence[Trace], true: Profile | None, reach: float
) -> tuple[list[Mark], tuple[float, float]]:
    marks: list[Mark] = [zero_line(0, reach)]
    framed: list[Profile] = []
    for index, trace in enumerate(traces):
        if (own := _by_name(trace.drawn).get(name)) is None:
            continue
        if not own.discrete and any(other.std.any() for other in framed):
            own = replace(own, std=0 * own.std)  # several bands would hide each other
        marks += (_points if own.discrete else _curve)(own, trace.label, colour(index))
        framed.append(own)
    if true is not None:
        framed.append(true)
        marks.append(
            Dots(true.r, true.phi, INK, "true φ", size=2.5)
            if true.discrete
            else Line(true.r, true.phi, INK, "true φ", width=1, dash="dashed")
        )
    limits = _limits(framed)
    measures = (_by_name(trace.explored).get(name) for trace in traces)
    if measure := next(filter(None, measures), None):
        marks.insert(0, _exploration(measure, limits, reach))
    return marks, limits


def _curve(own: Profile, label: str, ink: str) -> list[Mark]:
    marks: list[Mark] = [Line(own.r, np.where(own.identified, own.phi, np.nan), ink, label)]
    if not own.identified.all():
        marks.append(Line(own.r, own.phi, ink, "not identified", dash="dotted"))
    if own.std.any():
        half = BAND * own.std
        marks.insert(0, Band(own.r, own.phi - half, ink, "95% band", upper=own.phi + half))
    return marks


def _points(own: Profile, label: str, ink: str) -> list[Mark]:
    return [
        Dots(own.r[at], own.phi[at], ink, text, size=5, half=BAND * own.std[at], hollow=hollow)
        for at, text, hollow in (
            (own.identified, label, False),
            (~own.identified, "not identified", True),
        )
        if at.any() or not hollow
    ]


def _exploration(own: Profile, limits: tuple[float, float], reach: float) -> Band:
    """ρ along the bottom: a bar at each shell, or a density, since radii are unevenly spaced."""
    if own.discrete:
        x = (own.r[:, None] + 0.006 * reach * np.array([-1, -1, 1, 1])).ravel()
        height = np.outer(own.rho, [0, 1, 1, 0]).ravel()
    else:
        bins = min(round(own.r[-1] / np.append(own.r[own.r > 0], 1)[0]), _POINTS)
        x = np.linspace(0, own.r[-1], max(bins, 1) + 1)
        height = np.diff(np.interp(x, [0, *own.r], [0, *np.cumsum(own.rho)]), prepend=0)
    low, high = limits
    top = low + _RHO_HEIGHT * (high - low) * height / (height.max() or 1)
    ink, opacity = (GREY, 0.25) if own.discrete else (FAINT, 1.0)
    return Band(x, np.full_like(x, low), ink, _RHO, upper=top, opacity=opacity)


def _limits(framed: Sequence[Profile]) -> tuple[float, float]:
    """Fit the view to the kernels: an unidentified band may be wider by orders of magnitude."""
    parts = [np.zeros(1)]
    for own in framed:
        half, trusted = BAND * own.std, own.identified | ~own.identified.any()
        half = np.where(trusted, half, np.minimum(half, 0.3 * np.ptp(own.phi)))
        parts += [own.phi - half, own.phi + half]
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    margin = 0.08 * float(np.ptp(values)) or 1.0
    return float(values.min()) - margin, float(values.max()) + margin
