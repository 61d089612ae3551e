"""A summary in words, for the page and the terminal alike."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchnlk.report.summary import Summary

Tone = Literal["good", "doubt", "neutral"]

_MOST_RANGES = 3


@dataclass(frozen=True)
class Finding:
    """One part of the verdict. `tone` is how far it should put the reader on guard."""

    topic: str
    headline: str
    detail: str
    tone: Tone


def findings(summary: Summary) -> list[Finding]:
    """How well the data is explained, where the kernel is identified, and whether it is stable."""
    return [_explained(summary), _identified(summary), _stable(summary)]


def settings(summary: Summary) -> dict[str, str]:
    """How the kernel was fitted, by topic."""
    dx = " × ".join(f"{step:.6g}" for step in np.atleast_1d(summary["dx"]))
    data = f"{counted(summary['samples'], 'sample')} in {summary['ndim']}-D, dx = {dx}"
    if (summary["in_channels"], summary["out_channels"]) != (1, 1):
        data += ", channels {in_channels} → {out_channels}".format_map(summary)
    kind = "B-splines of degree {degree}" if summary["basis"] == "bspline" else "{basis} functions"
    return {
        "Data": data,
        "Horizon": f"{summary['horizon']:.6g}",
        "Operator": "{boundary} boundary, {quadrature} quadrature".format_map(summary),
        "Basis": ("{num_basis} " + kind + ", identifiable rank {rank}").format_map(summary),
        "Regularizer": summary["regularizer"] + ", adapted to the data" * summary["adapted"],
        "Strength": "λ = {strength:.3g} ({selector})".format_map(summary),
    }


def percent(share: float | None) -> str:
    """A ratio to two digits or so. What falls short of 100% is not rounded up to it."""
    if share is None or not math.isfinite(share):
        return "n/a"
    if 0 < share < 1e-5:
        return "under 0.001%"
    if 0.99 < share < 1 - 1e-12:
        return f"{math.floor(share * 1e4) / 100:g}%"
    return f"{share:.0%}" if share >= 0.095 else f"{float(f'{100 * share:.2g}'):g}%"


def counted(number: int, noun: str) -> str:
    """As in "1 sample" and "2 samples"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _explained(summary: Summary) -> Finding:
    detail = (
        f"The residual is {percent(summary['residual'])} of f. "
        f"Taken as noise, it has deviation {summary['noise']:.3g}."
    )
    # Noise alone can leave much unexplained, and a small residual can still hide a fault.
    doubtful = summary["warnings"] or not summary["explained"]
    tone: Tone = "doubt" if doubtful else "good" if summary["explained"] >= 0.9 else "neutral"
    return Finding("Explained", f"{percent(summary['explained'])} of Σ f²", detail, tone)


def _identified(summary: Summary) -> Finding:
    ranges = [
        f"{low:.3g}" + f" to {high:.3g}" * (high > low) for low, high in summary["identified_radii"]
    ]
    if not ranges:
        detail = "The data determines φ at no radius: the curve is the regularizer's guess."
        return Finding("Identified", "Nowhere", detail, "doubt")
    where = ", ".join(ranges[:_MOST_RANGES]) + " and more" * (len(ranges) > _MOST_RANGES)
    band = summary["band"]
    detail = f"The data determines φ for r = {where}."
    if band is not None:
        detail += f" There the 95% band is {percent(band)} of φ on each side."
    sound = summary["identified"] >= 0.9 and band is not None and band < 0.5
    headline = f"{percent(summary['identified'])} of ρ"
    return Finding("Identified", headline, detail, "good" if sound else "doubt")


def _stable(summary: Summary) -> Finding:
    if summary["stable"] is None:
        detail = "u and f have different numbers of channels, so L drives no waves."
        return Finding("Waves", "Not applicable", detail, "neutral")
    if summary["stable"]:
        return Finding("Waves", "Stable", "No wave mode grows on the data's grid.", "good")
    detail = f"A mode grows: {summary['growing_mode']}. To run waves, fit with --stable."
    return Finding("Waves", "Unstable", detail, "doubt")
