from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import torchnlk as nlk
from tests.report.fits import crystal, decay, fibres, fitted, of_terms, squared, trajectory
from torchnlk.diagnostics.profiles import Name, Profile
from torchnlk.report import style
from torchnlk.report.directions import map_figure, speed_figure
from torchnlk.report.dynamics import dispersion_figure
from torchnlk.report.kernels import Trace, kernel_figure, trace_of
from torchnlk.report.layers import layer_figures

R = np.linspace(0.1, 1, 10)
RAMP = Profile.exact(Name("difference"), R, R)


def panels(fit):
    return {axes.get_title("left"): axes for axes in kernel_figure([trace_of(fit)]).axes}


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    "case", [{}, {"grid": (14, 13, 12), "selector": "gcv"}, {"channels": (2, 1)}], ids=str
)
def test_plot_draws_the_kernel_and_a_notebook_can_show_it(case):
    fit = fitted(**case)
    figure = fit.plot(truth=lambda r: 1)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    learned, true = lines["learned φ"], lines["true φ"]
    r, phi = learned.get_data()
    expected = fit.kernel(r).reshape(-1, len(r))[0].numpy()
    np.testing.assert_allclose(phi[np.isfinite(phi)], expected[np.isfinite(phi)])
    assert np.isfinite(phi).any() and (true.get_ydata() == 1).all()
    assert figure.canvas.manager is None  # pyplot holds no reference
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_unidentified_radii_are_dotted_and_their_band_does_not_set_the_view():
    known = R > 0.35
    profile = replace(RAMP, std=np.where(known, 0.1, 1e6), identified=known)
    figure = kernel_figure([Trace("a", [profile])])
    (axes,) = figure.axes
    _, solid, dotted = axes.lines
    assert (np.isfinite(solid.get_ydata()) == known).all() and dotted.get_linestyle() == ":"
    assert labels(figure) == ["a", "not identified", "95% band"]
    assert 1.196 < axes.get_ylim()[1] < 2


def test_a_crystal_is_drawn_at_the_shells_of_each_pair_and_nowhere_else():
    fit = crystal()
    drawn = panels(fit)
    assert len(drawn) == 6
    for title, radii in (("bond, Cl–Na", [1]), ("bond, Na–Na", [2**0.5, 2])):
        _, low, high, dots = drawn[title].lines
        r, phi = dots.get_data()
        assert r == pytest.approx(radii) and phi == pytest.approx(r**-2, rel=0.05)
        assert (low.get_ydata() < phi).all() and (phi < high.get_ydata()).all()
        assert dots.get_linestyle() == "None"
    assert style.png(fit.plot(), dpi=20)


def test_each_term_and_axis_has_a_panel_in_a_fit_and_in_a_layer():
    fit = of_terms("drift", squared, ndim=2)
    titles = ["drift, along x", "drift, along y", "squared"]
    assert list(panels(fit)) == titles
    for baseline in (fit, None):
        figure = layer_figures(fit.layer(), baseline=baseline)["kernel"]
        assert [axes.get_title("left") for axes in figure.axes] == titles
        r, phi = figure.axes[2].lines[1].get_data()
        np.testing.assert_allclose(phi, fit.kernel(r, squared), atol=1e-8)


def test_a_layer_on_a_crystal_and_a_grouped_layer_are_drawn():
    assert len(layer_figures(crystal().layer(), baseline=crystal())["kernel"].axes) == 6
    grouped = nlk.NonlocalLayer(6, 6, horizon=1, groups=3, terms="difference,convolution")
    figures = layer_figures(grouped)
    assert list(figures) == ["kernel"] and len(figures["kernel"].axes) == 2


def test_the_dispersion_is_the_exact_one_and_a_guess_outside_the_excited_waves():
    figure = dispersion_figure(replace(trajectory(2), excited=(2.0, 12.0)))
    k, omega = figure.axes[0].lines[1].get_data()
    known = np.isfinite(omega)
    assert (k[known].min(), k[known].max()) == pytest.approx((2, 12), abs=0.2)
    assert omega[known] == pytest.approx(decay(k[known]) ** 0.5, rel=0.01)
    assert labels(figure) == ["fit", "a guess", "95% band", "excited by the data"]


@pytest.mark.parametrize("horizon", [2.1, 7.5], ids=["bonds", "rings"])
def test_the_map_shows_the_kernel_where_its_fibres_run(horizon):
    painted = map_figure(fibres(horizon)).axes[0].collections[0]
    xi = painted.get_offsets() if horizon < 3 else painted.get_coordinates()
    exact = 1 + 2 * xi.prod(-1) / (xi**2).sum(-1) * 0.8
    assert abs(painted.get_array() - exact).mean() < 0.03
    assert horizon > 3 or len(xi) == 12
    assert map_figure(fitted()) is None


def test_the_curve_of_speeds_follows_the_second_moment_of_the_kernel():
    curve = speed_figure(fibres(2.1)).axes[0].lines[-1].get_xydata()
    speed = np.linalg.norm(curve, axis=1)
    x, y = curve.T / speed
    assert speed**2 == pytest.approx(7 + 3.2 * x * y, rel=0.01)
    assert speed_figure(fitted(grid=(20, 16))) is None


def test_ticks_give_whole_values_in_any_unit():
    axes = style.canvas().add_subplot(xlim=(300.001, 300.003), ylim=(-2e-9, 2e-9))
    style.tidy(axes)
    assert "300.002" in [text.get_text() for text in axes.get_xticklabels()]
    assert {"−2e−9", "0", "1e−9"} < {text.get_text() for text in axes.get_yticklabels()}


def test_labels_are_plain_text():
    names = ["_hidden", r"$\notacommand{$", "核<b>&"]
    hostile = replace(RAMP, name=Name(names[1]))
    figure = kernel_figure([Trace(name, [hostile]) for name in names])
    assert labels(figure) == names
    assert style.png(figure, dpi=30)  # a formula would fail to parse here
    texts = ElementTree.fromstring(style.svg(figure)).iter("{http://www.w3.org/2000/svg}text")
    assert [text.text for text in texts][-4:] == [names[1], *names]


@pytest.mark.parametrize(
    ("limits", "ticks"), [((1e-2, 1), ["10⁻²", "10⁻¹", "10⁰"]), ((150, 600), ["2·10²", "5·10²"])]
)
def test_a_logarithmic_axis_is_numbered_over_any_range(limits, ticks):
    axes = style.canvas().add_subplot(yscale="log", ylim=limits)
    style.tidy(axes)
    shown = [t for t in axes.get_yticklabels() if limits[0] <= t.get_position()[1] <= limits[1]]
    assert [text.get_text() for text in shown] == ticks


def test_many_channels_are_cut_to_four_by_four():
    many = [replace(RAMP, name=Name("difference", channels=pair)) for pair in np.ndindex(9, 2)]
    figure = kernel_figure([Trace("many", many), Trace("one", [RAMP])])
    assert [len(axes.lines) - 1 for axes in figure.axes] == [2, 1, 1, 1, 1, 1, 1, 1]
    assert figure.axes[0].get_gridspec().ncols == 2


@pytest.mark.parametrize(
    ("truth", "error"), [(R, TypeError), (lambda r: r[:3], ValueError), ({"bond": abs}, ValueError)]
)
def test_a_truth_of_the_wrong_kind_is_refused(truth, error):
    with pytest.raises(error, match="truth"):
        kernel_figure([Trace("a", [RAMP])], truth)
