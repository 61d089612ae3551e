"""Drawing kernels over the exploration measure, from plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from torchnlk.report import style

Truth = Callable[[np.ndarray], Any]

BAND = 1.96  # standard deviations on each side of a 95% band
_MOST_CHANNELS = 4  # drawn along each side of a matrix of kernels
_MOST_BINS = 400


@dataclass(frozen=True, eq=False)
class Trace:
    """One kernel to draw. `phi`, `std` and `identified` are (radii,) or (out, in, radii)."""

    label: str
    r: np.ndarray
    phi: np.ndarray
    std: np.ndarray | None = None
    identified: np.ndarray | None = None

    def at(self, row: int, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """φ, the half width of its band and where it is identified, for one pair of channels."""
        std = 0.0 if self.std is None else self.std
        known = True if self.identified is None else self.identified
        phi, half, known = (
            np.broadcast_to(a, (*self.channels, len(self.r)))[row, column]
            for a in (self.phi, BAND * std, known)
        )
        return phi, half, known

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of output and input channels."""
        return (1, 1) if self.phi.ndim == 1 else (self.phi.shape[0], self.phi.shape[1])


def true_trace(truth: Truth | None, r: np.ndarray) -> Trace | None:
    """A known kernel, given as a function of an array of radii."""
    if truth is None:
        return None
    if not callable(truth):
        raise TypeError(f"truth={truth!r:.40} is not a function. Pass a function of r.")
    with np.errstate(divide="ignore", invalid="ignore"):  # a singular kernel, at r = 0
        values = truth(r)
    values = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, float)
    if values.shape[-1:] not in ((), r.shape) or values.ndim not in (0, 1, 3):
        raise ValueError(
            f"truth gave shape {values.shape} for {len(r)} radii. "
            "Return one value per radius, or (out_channels, in_channels, radii)."
        )
    return Trace("true φ", r, values * np.ones_like(r))


def panels(traces: Sequence[Trace]) -> tuple[int, int]:
    """The rows and columns that these kernels take."""
    rows, columns = np.minimum(np.max([trace.channels for trace in traces], 0), _MOST_CHANNELS)
    return int(rows), int(columns)


def draw_kernels(
    figure: FigureBase, traces: Sequence[Trace], radii: Any, rho: Any, truth: Trace | None
) -> None:
    """One panel per pair of channels, with a common legend below."""
    shape = panels(traces)
    for (row, column), axes in np.ndenumerate(figure.subplots(*shape, sharex=True, squeeze=False)):
        entries = _draw_panel(axes, (row, column), traces, truth)
        if rho is not None:
            entries.append(("exploration ρ", _shade(axes, np.asarray(radii), np.asarray(rho))))
        axes.set_xlim(0, max(trace.r[-1] for trace in traces))
        title = f"u[{column}] → f[{row}]" if shape != (1, 1) else ""
        style.tidy(axes, "radius r" * (row == shape[0] - 1), "φ(r)" * (column == 0), title)
        if row == column == 0:  # the one panel that every kernel has
            ncols = 4 if max(len(label) for label, _ in entries) < 16 else 2
            style.legend(figure, entries, loc="outside lower center", ncols=ncols)


def _draw_panel(
    axes: Axes, place: tuple[int, int], traces: Sequence[Trace], truth: Trace | None
) -> list[tuple[str, Any]]:
    """Draw the kernels of one pair of channels, and return the entries of a legend."""
    # Several bands would hide each other.
    banded = next((trace for trace in traces if trace.std is not None), None)
    lines, framed = [], []
    keys: dict[str, Any] = {}
    axes.axhline(0, color=style.GREY, linewidth=0.5, zorder=1)
    for index, trace in enumerate(traces):
        if not np.less(place, trace.channels).all():
            continue
        phi, half, known = trace.at(*place)
        pen: dict[str, Any] = {"color": style.colour(index), "zorder": 2 + 1 / (2 + index)}
        lines.append((trace.label, axes.plot(trace.r, np.where(known, phi, np.nan), **pen)[0]))
        if trace is banded:
            low, high = phi - half, phi + half
            keys["95% band"] = axes.fill_between(trace.r, low, high, fc=pen["color"], alpha=0.2)
        if not known.all():
            keys.setdefault("not identified", axes.plot(trace.r, phi, ":", **pen)[0])
        framed.append((phi, half * (trace is banded), known))
    if truth is not None and np.less(place, truth.channels).all():
        framed.append(truth.at(*place))
        line = axes.plot(truth.r, framed[-1][0], "--", color=style.INK, linewidth=1, zorder=3)[0]
        lines.append((truth.label, line))
    _frame(axes, framed)
    return [*lines, *keys.items()]


def _shade(axes: Axes, radii: np.ndarray, rho: np.ndarray) -> Any:
    """Draw ρ as a density along the bottom: in 2-D and 3-D the radii are unevenly spaced."""
    edges = np.linspace(0, radii[-1], min(round(radii[-1] / radii[0]), _MOST_BINS) + 1)
    density = np.diff(np.interp(edges, [0, *radii], [0, *np.cumsum(rho)]))
    return axes.fill_between(
        edges,
        0.3 * np.append(0, density) / density.max(),
        transform=axes.get_xaxis_transform(),
        color=style.FAINT,
        linewidth=0,
        zorder=0,
    )


def _frame(axes: Axes, curves: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
    """Fit the view to the kernels: an unidentified band may be wider by orders of magnitude."""
    parts = [np.zeros(1)]
    for phi, half, known in curves:
        half = np.where(known | ~known.any(), half, np.minimum(half, 0.3 * np.ptp(phi)))
        parts += [phi - half, phi + half]
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    if margin := 0.08 * np.ptp(values):
        axes.set_ylim(values.min() - margin, values.max() + margin)
