"""The HTML report: one file that needs no other, and no network."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from torchnlk._text import plain
from torchnlk.diagnostics.profiles import BAND, Profile, Truth
from torchnlk.diagnostics.verdict import dynamics
from torchnlk.diagnostics.verdict.findings import Summary
from torchnlk.diagnostics.verdict.printout import settings
from torchnlk.diagnostics.verdict.wording import percent, with_band
from torchnlk.fitting.result import KernelFit
from torchnlk.operator.properties import is_vector
from torchnlk.operator.spectral.moduli import VOIGT
from torchnlk.report import style
from torchnlk.report.diagnostics import (
    curve_kind,
    draw_sample,
    draw_selection,
    draw_spectra,
    sample_names,
)
from torchnlk.report.directions import map_figure, speed_figure
from torchnlk.report.dynamics import dispersion_figure, forecast_figure
from torchnlk.report.fields import material_figure
from torchnlk.report.kernels import kernel_figure, title, trace_of

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchnlk.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_MOST_TABULATED = 24, 8  # shells and kernels; kernel.csv has all
_HALF_PAGE = 5.4  # inches
_ALIKE = 0.25  # of the residual: two predictions that differ by less look the same


def render(
    fits: Mapping[str, KernelFit], summaries: Sequence[Summary], truth: Truth | None = None
) -> str:
    """The page for kernels by label, with their summaries from `compare`. The first leads."""
    listed = list(fits.values())
    first, traces = listed[0], [trace_of(fit, label) for label, fit in fits.items()]
    spectra = {label: fit.eigenvalues for label, fit in fits.items()}
    with style.defaults():
        figure, samples = kernel_figure(traces, truth), _samples(listed)
        images = {
            "kernel": _image(figure),
            "map": _image(map_figure(first)),
            "speeds": _image(speed_figure(first)),
            "material": _image(_material(first)),
            "forecast": _image(forecast_figure(first)),
            "dispersion": _image(dispersion_figure(first)),
            "spectrum": _half_page(3.3, draw_spectra, spectra),
            "selectors": _selectors(listed),
        }
    kernels = [
        {**summary, "colour": style.colour(index), "settings": settings(summary), "samples": own}
        for index, (summary, own) in enumerate(zip(summaries, samples, strict=True))
    ]
    page = _TEMPLATES.get_template("report.html").render(
        kernels=kernels,
        cards=_cards(summaries[0]),
        terms=first.solution.layout.terms,
        images=images,
        wide=figure.get_figwidth() > 1.5 * _HALF_PAGE,
        cut=len(figure.axes) < len(traces[0].drawn),
        shells=_shell_table(traces[0].drawn),
        moduli=_moduli_table(first),
        wide_map=first.ndim == 3 or len(first.terms) > 1 or len(first.species) > 1,
        percent=percent,
    )
    return plain(page)


def _cards(summary: Summary) -> list[dict[str, Any]]:
    """The findings. That on the moduli leaves their entries to the table."""
    brief = dynamics.moduli(summary, entries=False)
    return [
        asdict(brief) if brief and finding["topic"] == brief.topic else finding
        for finding in summary["verdict"]["findings"]
    ]


def _moduli_table(fit: KernelFit) -> dict[str, Any] | None:
    """The tensor of the moduli with its bands. In 1-D it is one number, which the verdict gives."""
    limit = fit.limit
    if fit.ndim == 1 or limit is None or limit.value is None or limit.std is None:
        return None
    solid = is_vector(fit.solution.layout)
    heads = ["xyz"[i] + "xyz"[j] for i, j in VOIGT[fit.ndim]] if solid else [*"xyz"[: fit.ndim]]
    # An entry that symmetry forbids is left with round-off in both its value and its band.
    zero = np.maximum(abs(limit.value), limit.std) < 1e-8 * abs(limit.value).max()
    rows = [
        [
            head,
            *(
                "0" if none else with_band(value, BAND * std)
                for value, std, none in zip(*row, strict=True)
            ),
        ]
        for head, *row in zip(heads, limit.value, limit.std, zero, strict=True)
    ]
    return {"corner": "C" if solid else "D", "heads": heads, "rows": rows, "seen": limit.seen}


def _material(fit: KernelFit) -> Figure | None:
    """That of the first sample, if each has its own."""
    if fit.material is None:
        return None
    geometry = fit.geometry()
    a = fit.material.reshape(-1, *fit.material.shape[-geometry.axes :])[0].numpy()
    if fit.cloud is not None:
        return material_figure(list(fit.cloud.points.T), a, scattered=True)
    axes = [
        step * np.arange(size)
        for step, size in zip(np.array(fit.dx, ndmin=1), a.shape, strict=True)
    ]
    return material_figure(axes, a, scattered=False)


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
    table = {"corner": "Radius", "heads": heads, "rows": rows}
    return table if len(rows) <= _MOST_TABULATED[0] else None


def _selectors(fits: Sequence[KernelFit]) -> dict[str, str]:
    """One figure for each of "evidence", "gcv" and "lcurve" that occurs."""
    by_kind: dict[str, dict[int, KernelFit]] = {}
    for index, fit in enumerate(fits):
        by_kind.setdefault(curve_kind(fit), {})[index] = fit
    return {kind: _half_page(3.3, draw_selection, own) for kind, own in by_kind.items()}


def _samples(fits: Sequence[KernelFit]) -> list[list[str]]:
    """For each kernel a sample, unless it would repeat the first kernel's. A lone one gets two."""
    shown = [0, *(i for i in range(1, len(fits)) if not _look_alike(fits[0], fits[i]))]
    return [
        [
            _half_page(
                4.4, draw_sample, fit.preview, sample, style.colour(index), *sample_names(fit)
            )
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


def _half_page(height: float, draw: Callable[..., None], *arguments: Any) -> str:
    figure = style.canvas(_HALF_PAGE, height)
    draw(figure, *arguments)
    return _image(figure)


def _image(figure: Figure | None) -> str:
    """The address of a figure, or "" for none."""
    if figure is None:
        return ""
    return "data:image/svg+xml;base64," + base64.b64encode(style.svg(figure)).decode()
