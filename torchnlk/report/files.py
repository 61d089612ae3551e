"""The four files that a fit leaves behind."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchnlk._errors import warn
from torchnlk._text import plain, strict_json
from torchnlk.diagnostics.profiles import BAND, Name, Truth, profiles
from torchnlk.diagnostics.verdict.findings import Summary, validation_warnings
from torchnlk.fitting.result import KernelFit
from torchnlk.fitting.summary import compare
from torchnlk.kernel.layout import Layout
from torchnlk.report import page

_COLUMNS = ("r", "phi", "std", "lower", "upper", "rho", "identified")
_FORMULA_STARTS = tuple("=+-@")


def write_results(
    folder: Path,
    fit: KernelFit,
    *,
    label: str = "learned φ",
    truth: Truth | None = None,
    others: Mapping[str, KernelFit] | None = None,
    extra: Mapping[str, Any] | None = None,
) -> Summary:
    """Write kernel.pt, kernel.csv, summary.json and report.html, and return the summary.

    `others` are compared with `fit`, on the page and under "others". `extra` joins the summary,
    and its "validation", the residual on other data, enters the verdict.
    """
    fits, extra = {label: fit, **(others or {})}, extra or {}
    summaries = compare(fits, truth, {label: extra.get("validation")})
    summary = {
        key: value for key, value in summaries[0].items() if key not in ("label", "distance")
    }
    summary |= {**extra, **({"others": summaries[1:]} if others else {})}
    for message in validation_warnings(summary):
        warn(message)
    fit.save(folder / "kernel.pt")
    (folder / "kernel.csv").write_text(kernel_table(fit), encoding="utf-8")
    (folder / "summary.json").write_text(strict_json(summary) + "\n", encoding="utf-8")
    (folder / "report.html").write_text(page.render(fits, summaries, truth), encoding="utf-8")
    return summary


def kernel_table(fit: KernelFit) -> str:
    """A header, and a row for each kernel and radius. Columns that would not vary are left out."""
    kernels = profiles(fit.solution, fit.radii, harmonics=True)
    labels = [_labels(kernel.name, fit.solution.layout) for kernel in kernels]
    named = list(dict.fromkeys(key for own in labels for key in own))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_COLUMNS, *named])
    for own, label in zip(kernels, labels, strict=True):
        band = own.phi - BAND * own.std, own.phi + BAND * own.std
        numbers = (own.r, own.phi, own.std, *band, own.rho, own.identified.astype(int))
        cells = [_cell(label.get(key, "")) for key in named]
        writer.writerows([*row, *cells] for row in zip(*(a.tolist() for a in numbers), strict=True))
    return text.getvalue()


def _labels(name: Name, layout: Layout) -> dict[str, Any]:
    labels: dict[str, Any] = {} if layout.plain else {"term": name.term}
    labels |= zip(("species_a", "species_b"), name.species or (), strict=False)
    if layout.harmonics:
        orders, part = layout.term(name.term).order_of(layout.ndim).tolist(), name.axis or 0
        labels |= {"order": orders[part], "harmonic": part - orders.index(orders[part])}
    elif name.axis is not None:
        labels["axis"] = name.axis
    return labels | dict(zip(("out_channel", "in_channel"), name.channels or (), strict=False))


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts as a formula does. An apostrophe prevents that."""
    if not isinstance(value, str):
        return value
    text = plain(value).replace("\n", r"\n")
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text
