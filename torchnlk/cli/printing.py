"""Results as text for the terminal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchnlk.fitting import KernelFit


def describe(fit: "KernelFit") -> str:
    """How a kernel was fitted, and the verdict. Its warnings were printed when they arose."""
    from torchnlk.report import verdict
    from torchnlk.report.summary import summarize

    summary = summarize(fit)
    rows = list(verdict.settings(summary).items())
    rows += [(f.topic, f"{f.headline}. {f.detail}") for f in verdict.findings(summary)]
    return table(rows)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Left-aligned columns."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
