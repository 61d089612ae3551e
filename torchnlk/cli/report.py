"""`torchnlk report`: the page for saved kernels."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchnlk._text import printable
from torchnlk.cli import console, options
from torchnlk.cli.output import Output
from torchnlk.cli.printing import table
from torchnlk.cli.saved import kernel_file
from torchnlk.cli.startup import loading

if TYPE_CHECKING:
    from torchnlk.fitting import KernelFit

Kernels = Annotated[
    list[Path], Argument(metavar="KERNEL", help="Kernel files, or folders with a kernel.pt.")
]
Out = Annotated[
    Path, Option("--out", "-o", metavar="PATH", help="An .html file, or a folder for report.html.")
]
Data = Annotated[
    list[Path] | None,
    Option("--data", metavar="FILE", help="Score the kernels on this data. May be repeated."),
]


def report(
    kernels: Kernels,
    out: Out = Path("report.html"),
    data: Data = None,
    dx: options.Dx = None,
    dt: options.Dt = None,
    ndim: options.Ndim = None,
    names: options.Names = None,
    axes: options.Axes = None,
    columns: options.Columns = None,
    decimal: options.Decimal = None,
    mask_missing: options.MaskMissing = False,
    force: options.Force = False,
    as_json: options.Json = False,
    material: options.Material = None,
    mask: options.Mask = None,
) -> None:
    """Rebuild a kernel's report, compare kernels, or score them on other data.

    The data of the fit is not needed. In a comparison, distances are to the first kernel.

    \b
    Examples:
      torchnlk report results/mine/kernel.pt --out mine.html
      torchnlk report results/closed results/trained --out results/both
      torchnlk report results/mine --data second-day.mat --out checked.html
    """
    page = out if out.suffix.lower() in (".html", ".htm") else out / "report.html"
    output = Output(page.parent, [page.name], force=force)
    reading = options.reading(
        dx=dx,
        dt=dt,
        ndim=ndim,
        names=names,
        axes=axes,
        columns=columns,
        decimal=decimal,
        mask_missing=mask_missing,
        material=material,
        mask=mask,
    )
    if not data and any(reading.values()):
        raise ValueError("The flags for reading files apply to --data. Pass it, or leave them out.")

    with loading():
        from torchnlk.diagnostics.verdict.printout import printout
        from torchnlk.fitting import load
        from torchnlk.fitting.summary import compare
        from torchnlk.report.page import render

    paths = list(map(kernel_file, kernels))
    fits = dict(zip(_labels(paths), map(load, paths), strict=True))
    summaries = compare(fits, validation=_scores(fits, data, reading) if data else None)
    with output.writing() as scratch:
        (scratch / page.name).write_text(render(fits, summaries), encoding="utf-8")

    for summary in summaries:
        for message in summary["warnings"]:
            console.note(f"Warning: {summary['label']}: {message}")
    text = _comparison(summaries) if len(fits) > 1 else printout(summaries[0], warnings=False)
    console.conclude(
        f"{text}\n\nWrote {printable(page)}", {"report": page, "kernels": summaries}, as_json
    )


def _scores(
    fits: Mapping[str, "KernelFit"], data: Sequence[Path], reading: Mapping[str, Any]
) -> dict[str, float]:
    from torchnlk.cli.data import score
    from torchnlk.io import open_data

    reading = {**reading, "ndim": reading["ndim"] or next(iter(fits.values())).ndim}
    streams = {}  # by boundary, which decides whether a repeated end point is dropped
    for boundary in {fit.boundary for fit in fits.values()}:
        streams[boundary] = open_data(data, **{**reading, "boundary": boundary})
    console.note(f"Read {next(iter(streams.values())).description}\n")
    return {label: score(fit, streams[fit.boundary]) for label, fit in fits.items()}


def _comparison(summaries: Sequence[dict[str, Any]]) -> str:
    from torchnlk.diagnostics.verdict.wording import percent

    heads = {"distance": "Distance", "held_out": "Held out", "validation": "Other data"}
    keys = [key for key in heads if any(summary[key] is not None for summary in summaries)]
    rows = [
        (own["label"], *(percent(own[key]) for key in keys), own["verdict"]["headline"])
        for own in summaries
    ]
    return table([("Kernel", *(heads[key] for key in keys), "Verdict"), *rows])


def _labels(paths: Sequence[Path]) -> list[str]:
    """The shortest kind of name that tells the files apart."""
    named = [path.absolute().parent if path.name == "kernel.pt" else path for path in paths]
    for labels in ([path.name for path in named], [str(path) for path in paths]):
        if len(set(map(printable, labels))) == len(paths):
            return list(map(printable, labels))
    return [f"{printable(path)} ({place})" for place, path in enumerate(paths, start=1)]
