"""How far to trust a fit, in words, from the numbers of its summary."""

from collections.abc import Sequence

import numpy as np

from torchnlk.diagnostics.verdict import dynamics
from torchnlk.diagnostics.verdict.statement import Statement, Summary, Tone
from torchnlk.diagnostics.verdict.wording import counted, listed, percent

LEFT_SIDES = {None: "f", 1: "u_t", 2: "u_tt"}  # of the equation, by its order in time

_WELL_EXPLAINED = 0.9  # of Σ f²; noise alone can leave more unexplained, so less is no fault yet
_LITTLE_EXPLAINED = 0.5  # below this, most of f is something that the model does not describe
_MOSTLY_IDENTIFIED = 0.9  # of ρ
_WIDE_BAND = 0.5  # of φ: with more, not even the kernel's size is known to a factor of three
_NARROW_BAND = 0.2  # of φ: with more, its shape is only a sketch
_NARROW_MODULI = 0.1
_DIVERGED = 10  # times the variation of the frame, past which a forecast's error has no meaning
_FAR_ABOVE = 2.0  # times the held-out residual; two recordings of one system seldom differ more
_NEGLIGIBLE = 0.02  # a relative residual or error under this matters to no use of the model
_CLEARLY = 1.25  # the ratio of two forecasts' errors that one frame can tell from chance
_MOST_LISTED = 4


def findings(summary: Summary) -> list[Statement]:
    """How well unseen data is predicted, what the data determines, and what happens in time."""
    parts = [_held_out, _validation, _forecast, dynamics.moduli, _identified]
    parts += [dynamics.wave_speeds, dynamics.stability]
    return [finding for part in parts if (finding := part(summary))]


def overall(summary: Summary, parts: Sequence[Statement]) -> Statement:
    """The verdict in one line."""
    tones = {finding.topic: finding.tone for finding in parts}
    if count := len(summary["warnings"]):
        detail = f"Read the {counted(count, 'warning').removeprefix('1 ')} before you use this fit."
        return Statement("Verdict", "In doubt", detail, "doubt")
    if _explained(summary) < _LITTLE_EXPLAINED:
        detail = f"Most of {_target(summary)} is noise, or something that the model lacks."
        return Statement("Verdict", "Little is explained", detail, "doubt")
    if tones.get("Forecast") == "doubt":
        ending = "diverges" if _diverged(summary["forecast"]) else "does not follow them"
        detail = f"The equation matches the frames, but its forecast {ending}."
        return Statement("Verdict", "Poor forecast", detail, "doubt")
    shapeless = tones["Identified"] == "doubt"
    # Engineers want a solid's moduli first. For a scalar, a rough φ is still the news.
    rough_solid = (
        summary["diffusivity"] is None and not shapeless and summary["band"] >= _NARROW_BAND
    )
    moduli = _moduli_band(summary) if shapeless or rough_solid else None
    if shapeless and moduli is None:
        detail = f"It does determine {known}. " if (known := _still_determined(summary)) else ""
        detail += "Other kernels fit as well, so trust the model only on data like this."
        return Statement("Verdict", "The data does not determine the kernel", detail, "doubt")
    if tones.get("Stability") == "doubt":
        detail = "No check found a fault in the fit, but a long run in time would blow up."
        return Statement("Verdict", "Fits, but is unstable", detail, "doubt")
    known = f"φ is known to {percent(summary['band'])}"
    if moduli is not None:
        what = "moduli are" if summary["diffusivity"] is None else "diffusivity is"
        known = f"the {what} known to {percent(moduli)}"
    if summary["held_out"] is None and summary["validation"] is None:
        detail = "There is no warning, but the fit was judged on its own data alone."
        return Statement("Verdict", f"Not tested on other data: {known}", detail, "neutral")
    if _explained(summary) < _WELL_EXPLAINED:
        detail = "Much is left unexplained, but no check tells it from noise."
        return Statement("Verdict", f"Noisy, with no fault found: {known}", detail, "neutral")
    detail = "The fit predicts data that it has not seen, and no check found a fault."
    if moduli is not None:
        detail += (
            " It leaves the shape of φ open, as a local material or a smooth u does, so trust the "
            "model only for fields as smooth as these."
        )
        return Statement("Verdict", known.capitalize(), detail, "neutral")
    if summary["band"] >= _NARROW_BAND:
        detail += " Data with less noise or shorter waves, or a finer grid, would narrow the band."
        headline = f"Rough: φ is known only to {percent(summary['band'])}"
        return Statement("Verdict", headline, detail, "neutral")
    return Statement("Verdict", f"Sound: {known}", detail, "good")


def validation_warnings(summary: Summary) -> list[str]:
    """A warning if the residual on other data is far above that on the fit's own."""
    other, own = summary["validation"], _residual(summary)
    if other is None or other <= max(min(_FAR_ABOVE * own, max(own, 1.0)), _NEGLIGIBLE):
        return []
    return [
        f"The residual on the other data is {percent(other)}, far above the {percent(own)} on the "
        "data of the fit. Unless the other data is much noisier, the kernel does not carry over "
        "to it. Check that both come from one system, in the same units, and fit them together."
    ]


def _still_determined(summary: Summary) -> str:
    """The numbers that are known although the kernel's shape is not, as a list in words."""
    local = summary["local"]
    numbers = {"the diffusivity": (summary["diffusivity"], summary["diffusivity_band"])}
    for name, half in summary["local_band"].items():
        numbers[f"the coefficient of {name}"] = local[name], half
    known = [
        f"{name} to {percent(half / abs(value))}"
        for name, (value, half) in numbers.items()
        if value and half < _WIDE_BAND * abs(value)
    ]
    return listed(known)


def _moduli_band(summary: Summary) -> float | None:
    """The relative band of the moduli, if the data had long waves and has made it narrow."""
    if summary["moduli"] is None or not summary["long_waves"]:
        return None
    size, band = (np.linalg.norm(summary[key]) for key in ("moduli", "moduli_band"))
    return float(band / size) if band < _NARROW_MODULI * size else None


def _target(summary: Summary) -> str:
    """What the residual is a share of."""
    return LEFT_SIDES[summary["order"]] if summary["method"] == "pairs" else "the measured u"


def _diverged(forecast: Summary) -> bool:
    return not forecast["error"] < _DIVERGED


def _residual(summary: Summary) -> float:
    return summary["residual"] if summary["held_out"] is None else summary["held_out"]


def _explained(summary: Summary) -> float:
    return max(1 - _residual(summary) ** 2, 0.0)


def _held_out(summary: Summary) -> Statement:
    explained, side = _explained(summary), _target(summary)
    # Noise alone can leave much unexplained, and a small residual can still hide a fault.
    tone: Tone = "good" if explained >= _WELL_EXPLAINED and not summary["warnings"] else "neutral"
    tone = "doubt" if explained < _LITTLE_EXPLAINED else tone
    headline = f"{percent(_residual(summary))} residual"
    share = f"the fit explains {percent(explained)} of the sum of squares of {side}."
    if summary["held_out"] is None:
        return Statement("Own data", headline, f"Nothing was held out. Here {share}", tone)
    own = f"On its own data the residual is {percent(summary['residual'])}."
    return Statement("Held out", headline, f"On data that it has not seen, {share} {own}", tone)


def _validation(summary: Summary) -> Statement | None:
    if summary["validation"] is None:
        return None
    headline, own = f"{percent(summary['validation'])} residual", percent(_residual(summary))
    if validation_warnings(summary):
        detail = f"That is far above the {own} on the data of the fit."
        return Statement("Other data", headline, detail, "doubt")
    good = 1 - summary["validation"] ** 2 >= _WELL_EXPLAINED
    detail = f"The data of the fit gives {own}."
    return Statement("Other data", headline, detail, "good" if good else "neutral")


def _forecast(summary: Summary) -> Statement | None:
    if (forecast := summary["forecast"]) is None:
        return None
    error, unchanged, noise = (forecast[key] for key in ("error", "unchanged", "noise"))
    span = f"a time of {forecast['time']:.4g}, in {forecast['frames']}"
    if _diverged(forecast):
        return Statement("Forecast", "Diverges", f"It blows up within {span}.", "doubt")
    detail = f"That is over {span}. Leaving u as it started gives {percent(unchanged)}"
    detail += f", and the noise alone {percent(noise)}." if noise else "."
    if (local := forecast["diffusion"]) is not None:
        model = "Plain diffusion" + " with the same local terms" * bool(summary["local"])
        detail += f" {model} {f'gives {percent(local)}' if local < _DIVERGED else 'diverges'}"
        needed = not local <= max(_CLEARLY * error, _NEGLIGIBLE)
        detail += "." if needed else ", so this forecast shows no need for a nonlocal kernel."
    floor = max(_FAR_ABOVE * noise, _NEGLIGIBLE)
    tone: Tone = "good" if error <= max(floor, unchanged / 4) else "neutral"
    tone = "doubt" if error > max(floor, unchanged / _CLEARLY) else tone
    return Statement("Forecast", f"{percent(error)} error", detail, tone)


def _identified(summary: Summary) -> Statement:
    band, share = summary["band"], summary["identified"]
    if summary["warnings"] and (band is None or band >= _WIDE_BAND or share < _MOSTLY_IDENTIFIED):
        detail = "Even if the model were right, the data would not determine the kernel's shape."
        detail += f" It would determine {known}." if (known := _still_determined(summary)) else ""
        return Statement("Identified", "In doubt" if share else "Nowhere", detail, "doubt")
    if not share or band is None:
        detail = (
            "The data determines φ at no radius: what is drawn is a guess, from smoothness alone."
        )
        return Statement("Identified", "Nowhere", detail, "doubt")
    width = f"the 95% band is {percent(band)} of φ on each side"
    if summary["warnings"]:
        detail = f"Taking the model to be right, {width}. The true error may be far larger."
        return Statement("Identified", "In doubt", detail, "doubt")
    if _explained(summary) < _LITTLE_EXPLAINED:
        detail = f"If all that the fit leaves unexplained is noise, {width}."
        return Statement("Identified", "Only if the rest is noise", detail, "doubt")
    if band >= _WIDE_BAND:
        detail = f"Even where the data narrows φ down, {width}."
        return Statement("Identified", "Roughly at best", detail, "doubt")
    sound, headline = share >= _MOSTLY_IDENTIFIED, f"At {percent(share)} of the distances"
    if shells := summary["shells"]:
        count = "1 radius" if len(shells) == 1 else f"{len(shells)} radii"
        detail = f"The data sees φ at {count}, and says nothing of it elsewhere."
        detail += f" {'There' if share == 1 else 'Where it is identified,'} {width}."
        headline = f"At {count}" if sound and share == 1 else headline
    else:
        spans = [f"{a:.3g}" + f" to {b:.3g}" * (b > a) for a, b in summary["identified_radii"]]
        where = ", ".join(spans[:_MOST_LISTED]) + " and more" * (len(spans) > _MOST_LISTED)
        where = f"φ for r = {where}" if spans else "only some of the kernels at each radius"
        detail = f"The data determines {where}. There {width}."
        headline = "Everywhere" if share == 1 else headline
    if summary["coarse"]:
        detail += (
            " That holds for a sum over this grid. The kernel spans only a few cells, so that of "
            "an integral may differ by 10% or more."
        )
    return Statement("Identified", headline, detail, "good" if sound else "doubt")
