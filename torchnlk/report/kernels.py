"""The figure of kernels over their exploration measures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from torchnlk.diagnostics.profiles import (
    BAND,
    Name,
    Profile,
    Truth,
    profiles,
    profiles_at,
    true_profiles,
)
from torchnlk.report import style
from torchnlk.report.style import FAINT, GREY, INK

if TYPE_CHECKING:
    from torchnlk.fitting.result import KernelFit

_POINTS = 400  # of a curve, and the most bins of ρ
_MOST_CHANNELS = 4  # drawn along each side of a matrix of kernels
_MOST_PANELS = 16
_RHO_HEIGHT = 0.3  # of a panel


@dataclass(frozen=True, eq=False)
class Trace:
    """The kernels of one model. `explored` holds their measures, at the radii of those."""

    label: str
    drawn: Sequence[Profile]
    explored: Sequence[Profile] = ()


def trace_of(fit: "KernelFit", label: str = "learned φ") -> Trace:
    """A fit's kernels: at its shells if the data sees only those, and else as curves."""
    solution, radii = fit.solution, fit.radii
    explored, horizon = profiles(solution, radii), solution.basis.horizon
    if solution.shells is not None:
        return Trace(label, explored, explored)
    # A Riemann sum never evaluates φ below the first distance between points.
    start = min(float(radii[0]), horizon / 2) if fit.quadrature == "riemann" else 0.0
    names = {profile.name for profile in explored}
    curves = profiles_at(solution, np.linspace(start, horizon, _POINTS))
    return Trace(label, [curve for curve in curves if curve.name in names], explored)


def kernel_figure(traces: Sequence[Trace], truth: Truth | None = None) -> Figure:
    """A panel for each kernel, or for the first of very many."""
    figure = style.canvas(*kernels_size(traces))
    draw_kernels(figure, traces, truth)
    return figure


def kernels_size(traces: Sequence[Trace]) -> tuple[float, float]:
    """The width and the height, in inches, that `draw_kernels` needs."""
    names, rows, columns = _arrangement(traces)
    row = 3.2 if len(names) == 1 else 2.5 if rows == 1 else 2.1
    return 6.2 if columns == 1 else 10, rows * row + 0.3


def draw_kernels(figure: FigureBase, traces: Sequence[Trace], truth: Truth | None = None) -> None:
    """Draw `kernel_figure` into an empty figure, or an empty part of one."""
    names, rows, columns = _arrangement(traces)
    widest = max((trace.drawn for trace in traces), key=lambda drawn: drawn[0].r[-1])
    true = _by_name(true_profiles(truth, widest))
    reach = max(own.r[-1] * (1 + 0.06 * own.discrete) for trace in traces for own in trace.drawn)
    grid = figure.add_gridspec(rows, columns)
    for index, name in enumerate(names):
        axes = figure.add_subplot(grid[index], xlim=(0, reach))
        _panel(axes, name, traces, true.get(name))
        lowest, first = index >= len(names) - columns, index % columns == 0
        style.tidy(axes, "radius r" * lowest, "φ(r)" * first, title(name, names))
    style.legend(figure)


def _arrangement(traces: Sequence[Trace]) -> tuple[list[Name], int, int]:
    """The kernels that get a panel, and the numbers of rows and columns."""
    names = list(dict.fromkeys(_key(own.name) for trace in traces for own in trace.drawn))
    names = [name for name in names if max(name.channels or (0,)) < _MOST_CHANNELS][:_MOST_PANELS]
    first_term = [name for name in names if name.term == names[0].term]
    if len({name._replace(channels=None) for name in names}) == 1:
        columns = len({name.channels[1] for name in names if name.channels})
    else:
        columns = len(first_term) if 1 < len(first_term) <= 4 else 2 + (len(names) not in (2, 4))
    return names, math.ceil(len(names) / columns), columns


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
    return style.shortened(", ".join(parts))


def _panel(axes: Axes, name: Name, traces: Sequence[Trace], true: Profile | None) -> None:
    style.zero_line(axes)
    framed: list[Profile] = []
    for index, trace in enumerate(traces):
        if (own := _by_name(trace.drawn).get(name)) is None:
            continue
        if not own.discrete and any(other.std.any() for other in framed):
            own = replace(own, std=0 * own.std)  # several bands would hide each other
        (_shells if own.discrete else _curve)(axes, own, trace.label, style.colour(index))
        framed.append(own)
    if true is not None:
        framed.append(true)
        pen = "o" if true.discrete else "--"
        axes.plot(true.r, true.phi, pen, color=INK, lw=1, ms=2.5, mew=0, zorder=3, label="true φ")
    axes.set_ylim(_limits(framed))
    measures = (_by_name(trace.explored).get(name) for trace in traces)
    if measure := next(filter(None, measures), None):
        _exploration(axes, measure)


def _curve(axes: Axes, own: Profile, label: str, ink: str) -> None:
    axes.plot(own.r, np.where(own.identified, own.phi, np.nan), color=ink, label=label)
    if not own.identified.all():
        axes.plot(own.r, own.phi, ":", color=ink, label="not identified")
    if own.std.any():
        low, high = own.phi - BAND * own.std, own.phi + BAND * own.std
        axes.fill_between(own.r, low, high, color=ink, alpha=0.2, lw=0, label="95% band")


def _shells(axes: Axes, own: Profile, label: str, ink: str) -> None:
    known, pen = own.identified, dict[str, Any](color=ink, ms=4.5, zorder=2.1)
    if own.std.any():
        axes.errorbar(own.r, own.phi, BAND * own.std, fmt="none", color=ink, capsize=2, lw=1)
    axes.plot(own.r[known], own.phi[known], "o", label=label, **pen)
    if not known.all():
        axes.plot(own.r[~known], own.phi[~known], "o", mfc="white", label="not identified", **pen)


def _exploration(axes: Axes, own: Profile) -> None:
    """ρ along the bottom: a bar at each shell, or a density, since radii are unevenly spaced."""
    if own.discrete:
        x = (own.r[:, None] + 0.006 * axes.get_xlim()[1] * np.array([-1, -1, 1, 1])).ravel()
        height = np.outer(own.rho, [0, 1, 1, 0]).ravel()
    else:
        bins = min(round(own.r[-1] / np.append(own.r[own.r > 0], 1)[0]), _POINTS)
        x = np.linspace(0, own.r[-1], max(bins, 1) + 1)
        height = np.diff(np.interp(x, [0, *own.r], [0, *np.cumsum(own.rho)]), prepend=0)
    low, high = axes.get_ylim()
    top = low + _RHO_HEIGHT * (high - low) * height / (height.max() or 1)
    ink = (GREY, 0.25) if own.discrete else FAINT
    axes.fill_between(x, low, top, facecolor=ink, lw=0, zorder=0, label="exploration ρ")


def _limits(framed: Sequence[Profile]) -> tuple[float, float]:
    """Fit the view to the kernels: an unidentified band may be wider by orders of magnitude."""
    parts = [np.zeros(1)]
    for own in framed:
        half, trusted = BAND * own.std, own.identified | ~own.identified.any()
        half = np.where(trusted, half, np.minimum(half, 0.3 * np.ptp(own.phi)))
        parts += [own.phi - half, own.phi + half]
    return style.span(*parts, margin=0.08)
