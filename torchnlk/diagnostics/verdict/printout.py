"""What was fitted, in words, and the one printout of a fit."""

import numpy as np

from torchnlk.diagnostics.verdict.findings import LEFT_SIDES, Summary
from torchnlk.diagnostics.verdict.wording import counted, labelled, listed, with_band


def printout(summary: Summary, *, warnings: bool = True) -> str:
    """The verdict, then the settings, in ASCII. A command has printed the warnings already."""
    verdict = summary["verdict"]
    rows = [
        (finding["topic"], f"{finding['headline']}. {finding['detail']}")
        for finding in (verdict, *verdict["findings"])
    ]
    rows += [("Warning", message) for message in summary["warnings"] if warnings]
    return labelled([*rows, ("", ""), *settings(summary).items()])


def settings(summary: Summary) -> dict[str, str]:
    """How the kernel was fitted, by topic."""
    operator = " + ".join(summary["terms"]) + ", {boundary} boundary".format_map(summary)
    operator += ", harmonics up to order {harmonics}".format_map(summary) * bool(
        summary["harmonics"]
    )
    operator += ", a known material" * summary["material"]
    operator += ", {quadrature} quadrature".format_map(summary) * (summary["points"] is None)
    kind = "B-splines of degree {degree}" if summary["basis"] == "bspline" else "{basis} functions"
    in_u = f"{summary['noise_u']:.3g} in u, corrected for" if summary["noise_u"] else ""
    in_f = f"{summary['noise']:.3g} in f, if the residual is noise" * (summary["order"] is None)
    if summary["method"] != "pairs":
        in_f, in_u = "", f"{summary['noise_u']:.3g} in u, if the residual is noise"
    return {
        "Data": _data(summary),
        "Equation": equation(summary),
        "Operator": operator,
        "Horizon": f"{summary['horizon']:.6g}",
        "Noise": "; ".join(filter(None, [in_f, in_u or "u is taken as exact"])),
        "Basis": ("{num_basis} " + kind + ", identifiable rank {rank}").format_map(summary),
        "Regularizer": summary["regularizer"] + ", adapted to the data" * summary["adapted"],
        "Strength": "λ = {strength:.3g} ({selector})".format_map(summary),
    }


def equation(summary: Summary) -> str:
    """The fitted equation, with the coefficients of its local terms."""
    text = LEFT_SIDES[summary["order"]] + " = L[u]"
    for name, value in summary["local"].items():
        size = with_band(abs(value), summary["local_band"].get(name))
        size = f"({size})" if "±" in size and "(" not in size else size
        text += f" {'−' if value < 0 else '+'} {size}"
        text += f" {name}" * (name != "1")
    return text


def _data(summary: Summary) -> str:
    if summary["points"] is None:
        where = "dx = " + " × ".join(f"{step:.6g}" for step in np.atleast_1d(summary["dx"]))
    else:
        where = f"a cloud of {counted(summary['points'], 'point')}"
    noun = "solution" if summary["method"] == "solutions" else "sample"
    what = "Trajectories" if summary["order"] else counted(summary["samples"], noun)
    parts = [f"{what} in {summary['ndim']}-D", where]
    if summary["species"]:
        parts.append("species " + listed(list(map(str, summary["species"]))))
    if (summary["in_channels"], summary["out_channels"]) != (1, 1):
        parts.append("channels {in_channels} → {out_channels}".format_map(summary))
    if summary["method"] == "rollout":
        parts.append("fitted through the time stepper")
    if summary["average"]:
        parts.append(f"averaged over {summary['average']:g}")
    return ", ".join(parts)
