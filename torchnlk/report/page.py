"""The HTML report: one file that needs no other, and no network."""

import base64
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torchnlk._text import plain
from torchnlk.report import figures, style, verdict
from torchnlk.report.kernels import Truth, panels
from torchnlk.report.summary import compare
from torchnlk.solver.fit import KernelFit

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchnlk.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(fits: Mapping[str, KernelFit], truth: Truth | None = None) -> str:
    """The page for one kernel, or for several by label. The first is the reference."""
    summaries = compare(fits, truth)
    traces = [figures.trace_of(fit, label) for label, fit in fits.items()]
    first = next(iter(fits.values()))
    spectra = {label: fit.eigenvalues for label, fit in fits.items()}
    kernels: list[dict[str, Any]] = [
        {
            **summary,
            "colour": style.colour(index),
            "findings": verdict.findings(summary),
            "settings": verdict.settings(summary),
            "selector_image": _image(figures.selector_figure(fit, index)),
            "data_images": [
                _image(figure)
                for figure in figures.data_figures(fit, index, most=2 if len(fits) == 1 else 1)
            ],
        }
        for index, (fit, summary) in enumerate(zip(fits.values(), summaries, strict=True))
    ]
    page = _TEMPLATES.get_template("report.html").render(
        kernels=kernels,
        kernel_image=_image(figures.kernel_figure(traces, first.radii, first.rho, truth)),
        spectrum_image=_image(figures.spectrum_figure(spectra)),
        panels=panels(traces),
        percent=verdict.percent,
    )
    return plain(page)


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.png(figure)).decode()
