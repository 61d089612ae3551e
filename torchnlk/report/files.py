"""The four files that a fit leaves behind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchnlk._text import strict_json
from torchnlk.fitting.result import KernelFit
from torchnlk.report import page
from torchnlk.report.kernels import BAND, Truth
from torchnlk.report.summary import Summary, compare, summarize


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

    `others` are compared with `fit`, on the page and under "others". `extra` joins the summary.
    """
    fits = {label: fit, **(others or {})}
    summary = {**summarize(fit, truth), **(extra or {})}
    if others:
        summary["others"] = compare(fits, truth)[1:]
    fit.save(folder / "kernel.pt")
    (folder / "kernel.csv").write_text(kernel_table(fit), encoding="utf-8")
    (folder / "summary.json").write_text(strict_json(summary) + "\n", encoding="utf-8")
    (folder / "report.html").write_text(page.render(fits, truth), encoding="utf-8")
    return summary


def kernel_table(fit: KernelFit) -> str:
    """A header and numbers: one row per radius, and per pair of channels if there are several."""
    r = fit.radii.numpy()
    phi, std, known = (at(r).numpy() for at in (fit.kernel, fit.kernel_std, fit.identified))
    columns = {
        "r": r,
        "phi": phi,
        "std": std,
        "lower": phi - BAND * std,
        "upper": phi + BAND * std,
        "rho": fit.rho.numpy(),
        "identified": known.astype(int),
    }
    if phi.ndim > 1:
        columns["out_channel"], columns["in_channel"], _ = np.indices(phi.shape)
    values = [np.broadcast_to(column, phi.shape).ravel().tolist() for column in columns.values()]
    rows = [columns, *zip(*values, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)
