from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import torchnlk as nlk
from tests.report.fits import crystal, decay, fitted, of_terms, squared, trajectory
from torchnlk.diagnostics.profiles import Name, Profile
from torchnlk.report import style
from torchnlk.report.chart import Axis, Band, Chart, Dots, Line, Panel
from torchnlk.report.dynamics import dispersion_chart
from torchnlk.report.figures import figure_of
from torchnlk.report.kernels import Trace, kernel_chart, trace_of
from torchnlk.report.layers import layer_figures
from torchnlk.report.svg import svg

R = np.linspace(0.1, 1, 10)
RAMP = Profile.exact(Name("difference"), R, R)


def chart_of(fit):
    return kernel_chart([trace_of(fit.solution, fit.radii, fit.quadrature)])


def elements(chart, tag):
    return list(ElementTree.fromstring(svg(chart)).iter("{http://www.w3.org/2000/svg}" + tag))


@pytest.mark.parametrize(
    "case", [{}, {"grid": (14, 13, 12), "selector": "gcv"}, {"channels": (2, 1)}], ids=str
)
def test_plot_draws_the_kernel_and_a_notebook_can_show_it(case):
    fit = fitted(**case)
    figure = fit.plot(truth=lambda r: 1)
    _, learned, *_, true = figure.axes[0].lines
    r, phi = learned.get_data()
    expected = fit.kernel(r).reshape(-1, len(r))[0].numpy()
    np.testing.assert_allclose(phi[np.isfinite(phi)], expected[np.isfinite(phi)])
    assert np.isfinite(phi).any() and (true.get_ydata() == 1).all()
    assert figure.canvas.manager is None  # pyplot holds no reference
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_unidentified_radii_are_dotted_and_their_band_does_not_set_the_view():
    known = R > 0.35
    profile = replace(RAMP, std=np.where(known, 0.1, 1e6), identified=known)
    chart = kernel_chart([Trace("a", [profile])])
    (axes,) = figure_of(chart).axes
    _, solid, dotted = axes.lines
    assert (np.isfinite(solid.get_ydata()) == known).all() and dotted.get_linestyle() == ":"
    assert [mark.label for mark in chart.legend()] == ["a", "not identified", "95% band"]
    assert 1.196 < axes.get_ylim()[1] < 2


def test_a_crystal_is_drawn_at_the_shells_of_each_pair_and_nowhere_else():
    fit = crystal()
    panels = {panel.title: panel for panel in chart_of(fit).panels}
    assert len(panels) == 6
    for title, radii in (("bond, Cl–Na", [1]), ("bond, Na–Na", [2**0.5, 2])):
        (dots,) = (mark for mark in panels[title].marks if isinstance(mark, Dots))
        assert dots.x == pytest.approx(radii) and dots.y == pytest.approx(dots.x**-2, rel=0.05)
        assert (dots.half > 0).all()
        assert not any(mark.y.any() for mark in panels[title].marks if isinstance(mark, Line))
    assert style.png(fit.plot(), dpi=20)


def test_each_term_and_axis_has_a_panel_in_a_fit_and_in_a_layer():
    fit = of_terms("drift", squared, ndim=2)
    titles = ["drift, along x", "drift, along y", "squared"]
    assert [panel.title for panel in chart_of(fit).panels] == titles
    for baseline in (fit, None):
        figure = layer_figures(fit.layer(), baseline)["kernel"]
        assert [axes.get_title("left") for axes in figure.axes] == titles
        r, phi = figure.axes[2].lines[1].get_data()
        np.testing.assert_allclose(phi, fit.kernel(r, squared), atol=1e-8)


def test_a_layer_on_a_crystal_and_a_grouped_layer_are_drawn():
    assert len(layer_figures(crystal().layer(), crystal())["kernel"].axes) == 6
    grouped = nlk.NonlocalLayer(6, 6, horizon=1, groups=3, terms="difference,convolution")
    figures = layer_figures(grouped)
    assert list(figures) == ["kernel"] and len(figures["kernel"].axes) == 2


def test_the_dispersion_is_the_exact_one_and_a_guess_outside_the_excited_waves():
    fit = trajectory(2)
    (panel,) = dispersion_chart(fit.solution, fit.discretization, 2, 0.0, (2.0, 12.0)).panels
    marks = {mark.label: mark for mark in panel.marks}
    known = np.isfinite(marks["fit"].y)
    k = marks["fit"].x[known]
    assert (k.min(), k.max()) == pytest.approx((2, 12), abs=0.2) and not known.all()
    assert marks["fit"].y[known] == pytest.approx(decay(k) ** 0.5, rel=0.01)
    assert isinstance(marks["excited by the data"], Band) and "a guess" in marks


def test_labels_are_plain_text():
    names = ["_hidden", r"$\notacommand{$", "核<b>&"]
    hostile = replace(RAMP, name=Name(names[1]))
    chart = kernel_chart([Trace(name, [hostile]) for name in names])
    figure = figure_of(chart)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == names
    assert style.png(figure, dpi=30)  # a formula would fail to parse here
    assert [text.text for text in elements(chart, "text")[-3:]] == names


@pytest.mark.parametrize("scale", ["linear", "log", "asinh"])
def test_the_page_puts_a_point_at_the_tick_of_its_value(scale):
    point = Dots(np.array([-4.0, np.nan]), np.array([100.0, 1.0]))
    chart = Chart([Panel([point], Axis(limits=(-10, 2)), Axis("", (0.5, 230), scale, 0.5))])
    texts = {text.text: text.attrib for text in elements(chart, "text")}
    inside = elements(chart, "svg")[1]
    x, y = map(float, inside[0].get("d").removeprefix("M").removesuffix("h0").split())
    tick = texts["100" if scale == "linear" else "10²"]
    assert x + float(inside.get("x")) == pytest.approx(float(texts["−4"]["x"]), abs=0.1)
    assert y + float(inside.get("y")) == pytest.approx(float(tick["y"]) - 3, abs=0.1)


def test_many_channels_are_cut_to_four_by_four():
    many = [replace(RAMP, name=Name("difference", channels=pair)) for pair in np.ndindex(9, 2)]
    chart = kernel_chart([Trace("many", many), Trace("one", [RAMP])])
    assert [len(panel.marks) - 1 for panel in chart.panels] == [2, 1, 1, 1, 1, 1, 1, 1]
    assert chart.columns == 2


@pytest.mark.parametrize(
    ("truth", "error"), [(R, TypeError), (lambda r: r[:3], ValueError), ({"bond": abs}, ValueError)]
)
def test_a_truth_of_the_wrong_kind_is_refused(truth, error):
    with pytest.raises(error, match="truth"):
        kernel_chart([Trace("a", [RAMP])], truth)
