"""The study's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper.plan import METHODS, NORMS, Plan
from experiments.paper.tables import rates
from experiments.study import Record, Results, log_axes, panels

_COLORS = {"l2": "#E69F00", "L2": "#009E73", "rkhs": "#0072B2", "default": "#C51B7D"}
_MARKERS = {"l2": "^", "L2": "v", "rkhs": "o", "default": "s"}
_ERROR = "relative error in L²(ρ)"


def draw(plan: Plan, results: Results) -> dict[str, Figure]:
    return {
        "paper-typical": _typical(plan, results),
        "paper-error": _against_dx(plan, results, "error", _ERROR),
        "paper-loss": _against_dx(plan, results, "loss", "loss"),
        "paper-rates": _rates(plan, results),
        "paper-pairs": _pairs(plan, results),
        "paper-lcurves": _lcurves(results["lcurves", "gaussian"]),
    }


def _style(method: str) -> dict:
    return {"color": _COLORS[method], "marker": _MARKERS[method], "ms": 4, "label": METHODS[method]}


def _medians(panel: Axes, x: Sequence[float], records: list[Record], key: str) -> None:
    """Each method's median and quartiles. `key` has a slot for the method."""
    for method in METHODS:
        draws = [record[key.format(method)] for record in records]
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=1)
        panel.fill_between(x, low, high, color=_COLORS[method], alpha=0.15, linewidth=0)
        panel.plot(x, middle, linewidth=1.2, **_style(method))
    log_axes(panel, x)


def _typical(plan: Plan, results: Results) -> Figure:
    figure, axes = panels(len(plan.kernels), len(METHODS), sharex="row", sharey="row")
    for row, name in zip(axes, plan.kernels, strict=True):
        record = results["typical", name]
        row[0].set_ylabel(f"{name} φ(r)")
        for panel, method in zip(row, METHODS, strict=True):
            panel.plot(record["r"], record["kernel"][method], color=_COLORS[method], linewidth=1.2)
            panel.plot(record["r"], record["exact"], "k", linewidth=0.6, label="true kernel")
            panel.set_title(f"{METHODS[method]}: {record['error'][method]:.3f}", size="medium")
        if name == "fractional":
            row[0].set_xscale("log")
    figure.supxlabel("r", size="medium")
    return figure


def _against_dx(plan: Plan, results: Results, quantity: str, label: str) -> Figure:
    sharey = "row" if quantity == "loss" else False  # noise leaves the loss all but flat in dx
    figure, axes = panels(len(plan.kernels), len(plan.levels), sharex=True, sharey=sharey)
    for row, name in zip(axes, plan.kernels, strict=True):
        records = [results["mesh", name, dx] for dx in plan.spacings]
        for panel, nsr in zip(row, plan.levels, strict=True):
            _medians(panel, plan.spacings, records, f"{quantity} {{}} {nsr}")
            panel.set_title(f"{name}, nsr = {nsr}", size="medium")
            panel.tick_params(labelsize="small")
    figure.supxlabel("dx", size="medium")
    figure.supylabel(label, size="medium")
    return figure


def _rates(plan: Plan, results: Results) -> Figure:
    figure, (row,) = panels(1, len(plan.kernels))
    places = np.arange(len(plan.levels))
    for panel, name in zip(row, plan.kernels, strict=True):
        for shift, method in zip(np.linspace(-0.24, 0.24, len(METHODS)), METHODS, strict=True):
            draws = [rates(plan, results, name, method, nsr) for nsr in plan.levels]
            mean, deviation = [d.mean() for d in draws], [d.std() for d in draws]
            panel.errorbar(places + shift, mean, deviation, linestyle="", **_style(method))
        panel.axhline(0, color="0.5", linewidth=0.8)
        panel.set(title=name, xlabel="nsr", xticks=places, xticklabels=plan.levels)
    row[0].set_ylabel("rate in dx")
    return figure


def _pairs(plan: Plan, results: Results) -> Figure:
    figure, (row,) = panels(1, len(plan.kernels))
    for panel, name in zip(row, plan.kernels, strict=True):
        _medians(panel, plan.pairs, [results["pairs", name, n] for n in plan.pairs], "error {} 1")
        panel.set(title=name, xlabel="pairs")
    row[0].set_ylabel(_ERROR)
    return figure


def _lcurves(record: Record) -> Figure:
    figure, (row,) = panels(1, len(NORMS), sharex=True)
    for panel, norm in zip(row, NORMS, strict=True):
        curve = record[norm]
        panel.plot(np.log10(curve["loss"]), np.log10(curve["norm"]), color=_COLORS[norm])
        panel.plot(*np.log10(curve["corner"]), "ko", markersize=5, label="greatest curvature")
        panel.set(title=METHODS[norm], xlabel="log₁₀ loss")
    row[0].set_ylabel("log₁₀ squared norm")
    return figure
