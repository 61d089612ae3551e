"""Results as text for the terminal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchnlk.fitting import KernelFit


def describe(fit: "KernelFit", validation: float | None = None) -> str:
    """What `print(fit)` shows, but for the warnings, which were printed when they arose."""
    from torchnlk.diagnostics.verdict.printout import printout
    from torchnlk.fitting.summary import summarize

    return printout(summarize(fit, validation=validation), warnings=False)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Left-aligned columns."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
