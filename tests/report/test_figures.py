import numpy as np
import pytest

from torchnlk.report import figures, style
from torchnlk.report.kernels import Trace

R = np.linspace(0.1, 1, 10)


def labels(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    "case", [{}, {"grid": (14, 13, 12), "selector": "gcv"}, {"channels": (2, 1)}], ids=str
)
def test_plot_draws_the_kernel_and_a_notebook_can_show_it(case, fitted):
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
    figure = figures.kernel_figure([Trace("a", R, R, np.where(known, 0.1, 1e6), known)])
    (axes,) = figure.axes
    _, solid, dotted = axes.lines
    assert (np.isfinite(solid.get_ydata()) == known).all() and dotted.get_linestyle() == ":"
    assert labels(figure) == ["a", "95% band", "not identified"]
    assert 1.196 < axes.get_ylim()[1] < 2


def test_labels_are_plain_text():
    names = ["_hidden", r"$\notacommand{$", "核"]
    figure = figures.kernel_figure([Trace(name, R, R) for name in names])
    assert labels(figure) == names
    assert style.png(figure, dpi=30)  # a formula would fail to parse here


def test_many_channels_are_cut_to_four_by_four():
    traces = [Trace("many", R, np.ones((9, 2, 10))), Trace("one", R, R)]
    drawn = [len(axes.lines) - 1 for axes in figures.kernel_figure(traces).axes]
    assert drawn == [2, 1, 1, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(("truth", "error"), [(R, TypeError), (lambda r: r[:3], ValueError)])
def test_a_truth_of_the_wrong_kind_is_refused(truth, error):
    with pytest.raises(error, match="truth"):
        figures.kernel_figure([Trace("a", R, R)], truth=truth)
