"""The HTML report: one file that needs no other, and no network."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from torchnlk._text import plain
from torchnlk.diagnostics.profiles import BAND, Profile, Truth
from torchnlk.diagnostics.verdict.findings import LEFT_SIDES, Summary
from torchnlk.diagnostics.verdict.printout import settings
from torchnlk.diagnostics.verdict.wording import percent, with_band
from torchnlk.fitting.result import KernelFit
from torchnlk.report.chart import Chart, colour
from torchnlk.report.diagnostics import Selection, data_chart, selector_chart, spectrum_chart
from torchnlk.report.dynamics import dispersion_chart, forecast_chart
from torchnlk.report.kernels import kernel_chart, title, trace_of
from torchnlk.report.svg import svg

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchnlk.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_MOST_TABULATED = 24, 8  # shells and kernels; kernel.csv has all
_ALIKE = 0.25  # of the residual: two predictions that differ by less look the same


def render(
    fits: Mapping[str, KernelFit], summaries: Sequence[Summary], truth: Truth | None = None
) -> str:
    """The page for kernels by label, with their summaries from `compare`. The first leads."""
    listed = list(fits.values())
    traces = [trace_of(fit.solution, fit.radii, fit.quadrature, n) for n, fit in fits.items()]
    chart, first = kernel_chart(traces, truth), listed[0]
    kernels = [
        {**summary, "colour": colour(index), "settings": settings(summary), "data_images": images}
        for index, (summary, images) in enumerate(zip(summaries, _samples(listed), strict=True))
    ]
    page = _TEMPLATES.get_template("report.html").render(
        kernels=kernels,
        terms=first.solution.layout.terms,
        kernel_image=_image(chart),
        wide=chart.columns > 1,
        cut=len(chart.panels) < len(traces[0].drawn),
        shells=_shell_table(traces[0].drawn),
        spectrum_image=_image(spectrum_chart({n: fit.eigenvalues for n, fit in fits.items()})),
        selector_images=_selectors(listed),
        percent=percent,
        **_in_time(first),
    )
    return plain(page)


def _in_time(fit: KernelFit) -> dict[str, str | None]:
    frames, waves = fit.diagnostics.frames, None
    if fit.order is not None:
        reaction = fit.local.get("u", 0.0)
        waves = dispersion_chart(fit.solution, fit.discretization, fit.order, reaction, fit.excited)
    return {
        "forecast_image": None if frames is None else _image(forecast_chart(frames)),
        "dispersion_image": None if waves is None else _image(waves),
    }


def _shell_table(kernels: Sequence[Profile]) -> dict[str, Any] | None:
    """φ at each shell, with a column for each kernel."""
    radii = sorted({r for kernel in kernels for r in kernel.r.tolist()})
    if not kernels[0].discrete or len(kernels) > _MOST_TABULATED[1]:
        return None
    columns = [
        {
            r: with_band(phi, BAND * std) if known else "not identified"
            for r, phi, std, known in zip(own.r, own.phi, own.std, own.identified, strict=True)
        }
        for own in kernels
    ]
    names = [kernel.name for kernel in kernels]
    rows = [[f"{r:.5g}", *(column.get(r, "") for column in columns)] for r in radii]
    heads = [title(name, names) or "φ" for name in names]
    return {"heads": heads, "rows": rows} if len(rows) <= _MOST_TABULATED[0] else None


def _selectors(fits: Sequence[KernelFit]) -> dict[str, str]:
    """One figure for each of "evidence", "gcv" and "lcurve" that occurs."""
    by_kind: dict[str, dict[int, Selection]] = {}
    for index, fit in enumerate(fits):
        selection = Selection(fit.selector, fit.curve, fit.strength)
        by_kind.setdefault(selection.kind, {})[index] = selection
    return {kind: _image(selector_chart(selections)) for kind, selections in by_kind.items()}


def _samples(fits: Sequence[KernelFit]) -> list[list[str]]:
    """For each kernel a sample, unless it would repeat the first kernel's. A lone one gets two."""
    shown = [0, *(i for i in range(1, len(fits)) if not _look_alike(fits[0], fits[i]))]
    return [
        [
            _image(data_chart(fit.preview, sample, colour(index), LEFT_SIDES[fit.order]))
            for sample in range(min(len(fit.preview.u), 2 if len(shown) == 1 else 1))
        ]
        if index in shown and fit.preview is not None
        else []
        for index, fit in enumerate(fits)
    ]


def _look_alike(first: KernelFit, second: KernelFit) -> bool:
    one, other = first.preview, second.preview
    if one is None or other is None or not one.f.nan_to_num().equal(other.f.nan_to_num()):
        return False
    residual = (one.f - one.prediction).nan_to_num()
    return bool((one.prediction - other.prediction).norm() <= _ALIKE * residual.norm())


def _image(chart: Chart) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg(chart)).decode()
