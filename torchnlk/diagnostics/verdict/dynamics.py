"""What the fitted operator does to long waves and in time, in words."""

import numpy as np

from torchnlk.diagnostics.verdict.statement import Statement, Summary, Tone
from torchnlk.diagnostics.verdict.wording import listed, with_band

_VOIGT = {2: "xx, yy, xy", 3: "xx, yy, zz, yz, xz, xy"}


def moduli(summary: Summary, entries: bool = True) -> Statement | None:
    """The local limit. Pairs that had no long waves get none, as it would be an extrapolation.

    `entries` lists those of an anisotropic tensor. A page has a table of them.
    """
    if summary["moduli"] is None or not (summary["long_waves"] or summary["order"] == 1):
        return None
    constants, bands, ndim = summary["constants"], summary["constants_band"], summary["ndim"]
    quoted = {name: with_band(value, bands[name]) for name, value in constants.items()}
    if "D" in constants:
        topic = "Diffusivity" if summary["order"] == 1 else "Modulus"
        headline = f"D = {quoted['D']}"
        detail = f"On long scales, L[u] acts as {'D u_xx' if ndim == 1 else 'div(D grad u)'}."
        detail += " The data does not tell D from 0." * (bands["D"] >= abs(constants["D"]))
        if not summary["isotropic"]:
            detail += " That D is the mean over directions"
            detail += f": {_entries(summary, 'D')}." if entries else "."
    else:
        topic, headline, detail = "Moduli", "Anisotropic", "On long scales, L is an elastic bar."
        if summary["isotropic"]:
            names = {"E": "E", "nu": "ν"}
            headline = ", ".join(f"{names[key]} = {quoted[key]}" for key in names if key in quoted)
        if ndim > 1:
            detail = f"On long scales, L is an elastic solid{' in plane stress' * (ndim == 2)}"
            if summary["isotropic"]:
                detail += (
                    f", with bulk modulus {quoted['bulk']} and shear modulus {quoted['shear']}."
                )
            elif entries:
                detail += f". In Voigt's order ({_VOIGT[ndim]}), {_entries(summary, 'C')}."
            else:
                detail += ". Its stiffness is in the table below."
    if "shear" in summary["terms"] and summary["points"] is None:
        detail += ' The shear term resists rotation: for a body that bends, fit terms="state".'
    detail += " That is where the material is 1." * summary["material"]
    detail += " The data has no long waves, so this is an extrapolation." * (
        not summary["long_waves"]
    )
    return Statement(topic, headline or "None", detail, "neutral")


def wave_speeds(summary: Summary) -> Statement | None:
    """Those of long waves, if the data had any."""
    if not (speeds := summary["wave_speeds"]):
        return None
    headline = ", ".join(f"{speed:.4g}" for speed in speeds.values())
    kinds = "Of" if "speed" in speeds else f"Of the {listed(list(speeds))}"
    kinds = "Of each branch of" if "branch" in kinds else kinds
    along = " along the first axis" * (summary["ndim"] > 1)
    density = "with the given masses" if summary["masses"] else "at unit density"
    detail = f"{kinds} long waves of u_tt = L[u]{along}, {density}."
    if len(speeds) < min(summary["in_channels"], 2):
        detail += " The other long waves do not travel in this fit."
    return Statement("Wave speed" + "s" * (len(speeds) > 1), headline, detail, "neutral")


def stability(summary: Summary) -> Statement | None:
    """Whether small disturbances grow, and what to do about it."""
    if summary["stable"] is None:
        return None
    if summary["stable"]:
        detail = "No mode grows in time."
        if not summary["stability_complete"]:
            detail = "No plane wave grows in time. Modes at edges or defects were not searched."
        return Statement("Stability", "Stable", detail, "good")
    grows = f"A mode grows: {summary['growing_mode']}."
    if summary["saturates"]:
        detail = f"{grows} The nonlinear terms may stop that, as when a pattern forms."
        return Statement("Stability", "Small disturbances grow", detail, "neutral")
    if summary["growth_cause"] == "local":
        detail = (
            f"{grows} That comes of the local terms and not of the kernel, and may well be real."
        )
        return Statement("Stability", "Grows by its local terms", detail, "neutral")
    grows += " It sits at the edges: plane waves are stable." * (summary["growth_cause"] == "edges")
    detail = f"{grows} If nothing grows in your system, fit with stable=True (--stable)."
    # Pairs need not come from anything that moves, so for them growth is no fault.
    tone: Tone = "doubt" if summary["order"] else "neutral"
    return Statement("Stability", "Unstable", detail, tone)


def _entries(summary: Summary, symbol: str) -> str:
    """The upper triangle of the moduli, without the entries that may be 0."""
    values, bands = np.array(summary["moduli"]), np.array(summary["moduli_band"])
    clear = np.abs(values) > np.maximum(bands, 1e-6 * np.abs(values).max())
    shown = np.argwhere(np.triu(clear | np.eye(len(values), dtype=bool)))
    return listed(
        [f"{symbol}{i + 1}{j + 1} = {with_band(values[i, j], bands[i, j])}" for i, j in shown]
    )
