"""`torchnlk report`: the page for saved kernels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchnlk.cli import console, options
from torchnlk.cli.output import Output
from torchnlk.cli.printing import describe, table

Kernels = Annotated[
    list[Path], Argument(metavar="KERNEL", help="Kernel files, or folders with a kernel.pt.")
]
Out = Annotated[
    Path, Option("--out", "-o", metavar="PATH", help="An .html file, or a folder for report.html.")
]


def report(
    kernels: Kernels,
    out: Out = Path("report.html"),
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Rebuild a kernel's report, or compare kernels.

    The data is not needed. In a comparison, distances are to the first kernel.

    \b
    Examples:
      torchnlk report results/mine/kernel.pt --out mine.html
      torchnlk report results/closed results/trained --out results/both
    """
    page = out if out.suffix.lower() in (".html", ".htm") else out / "report.html"
    output = Output(page.parent, [page.name], force=force)

    from torchnlk.fitting import load
    from torchnlk.report.page import render
    from torchnlk.report.summary import compare
    from torchnlk.report.verdict import findings, percent

    paths = [path / "kernel.pt" if path.is_dir() else path for path in kernels]
    fits = dict(zip(_labels(paths), map(load, paths), strict=True))
    with output.writing() as scratch:
        (scratch / page.name).write_text(render(fits), encoding="utf-8")

    summaries = compare(fits)
    rows = [("Kernel", "Distance", *(finding.topic for finding in findings(summaries[0])))]
    for summary in summaries:
        headlines = (finding.headline for finding in findings(summary))
        rows.append((summary["label"], percent(summary["distance"]), *headlines))
        for message in summary["warnings"]:
            console.note(f"Warning: {summary['label']}: {message}")
    text = table(rows) if len(fits) > 1 else describe(*fits.values())
    console.conclude(f"{text}\n\nWrote {page}", {"report": page, "kernels": summaries}, as_json)


def _labels(paths: Sequence[Path]) -> list[str]:
    """The shortest kind of name that tells the files apart."""
    named = [path.absolute().parent if path.name == "kernel.pt" else path for path in paths]
    for labels in ([path.name for path in named], [str(path) for path in paths]):
        if len(set(labels)) == len(paths):
            return labels
    return [f"{path} ({place})" for place, path in enumerate(paths, start=1)]
