"""The HTML report: one file that needs no other, and no network."""

import base64
from collections.abc import Mapping, Sequence

import jinja2
from matplotlib.figure import Figure

from torchnlk._text import plain
from torchnlk.fitting.result import KernelFit
from torchnlk.report import figures, style, verdict
from torchnlk.report.kernels import Truth, panels
from torchnlk.report.summary import compare

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchnlk.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(fits: Mapping[str, KernelFit], truth: Truth | None = None) -> str:
    """The page for one kernel, or for several by label. The first is the reference."""
    listed = list(fits.values())
    traces = [figures.trace_of(fit, label) for label, fit in fits.items()]
    spectra = {label: fit.eigenvalues for label, fit in fits.items()}
    samples = _data_images(listed)
    kernels = [
        {
            **summary,
            "colour": style.colour(index),
            "findings": verdict.findings(summary),
            "settings": verdict.settings(summary),
            "data_images": samples[index],
        }
        for index, summary in enumerate(compare(fits, truth))
    ]
    page = _TEMPLATES.get_template("report.html").render(
        kernels=kernels,
        kernel_image=_image(figures.kernel_figure(traces, listed[0].radii, listed[0].rho, truth)),
        spectrum_image=_image(figures.spectrum_figure(spectra)),
        selector_images={k: _image(f) for k, f in figures.selector_figures(listed).items()},
        panels=panels(traces),
        percent=verdict.percent,
    )
    return plain(page)


def _data_images(fits: Sequence[KernelFit]) -> list[list[str]]:
    """For each kernel a sample, unless it would repeat the first kernel's. A lone one gets two."""
    shown = [0, *(i for i in range(1, len(fits)) if not _look_alike(fits[0], fits[i]))]
    most = 2 if len(shown) == 1 else 1
    return [
        list(map(_image, figures.data_figures(fit, index, most))) if index in shown else []
        for index, fit in enumerate(fits)
    ]


def _look_alike(first: KernelFit, second: KernelFit) -> bool:
    one, other = first.preview, second.preview
    if one is None or other is None or not one.f.nan_to_num().equal(other.f.nan_to_num()):
        return False
    residual = (one.f - one.prediction).nan_to_num()
    return bool((one.prediction - other.prediction).norm() <= 0.25 * residual.norm())


def _image(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(style.png(figure)).decode()
