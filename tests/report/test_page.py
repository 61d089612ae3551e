from contextlib import nullcontext
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from unittest import mock

import matplotlib
import pytest
import torch

import torchnlk as nlk
from tests.report.fits import crystal, fibres, fitted, of_terms, squared, trajectory
from torchnlk.fitting.summary import compare
from torchnlk.report import page as report


def render(fits, drawn=True):
    """Laying out the figures takes most of a page's time."""
    with nullcontext() if drawn else mock.patch("torchnlk.report.style.svg", lambda _: b""):
        return report.render(fits, compare(fits))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_leads_with_the_verdict():
    html = render({"a": replace(fitted(grid=(20, 16), sign=-1), warnings=("Mind the gap.",))})
    page = Page(html)
    assert page.tags.count("img") == 5
    assert all(link.startswith("data:") for link in page.links)
    assert "url(" not in html and "script" not in page.tags
    top = html.partition("<img")[0]
    assert all(word in top for word in ("Held out", "Identified", "Unstable", "Mind the gap."))


def test_the_page_is_the_same_under_a_users_matplotlib_style():
    fits = {"a": replace(fitted(), preview=None)}
    with matplotlib.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        styled = render(fits)
        assert matplotlib.rcParams["text.usetex"]
    assert styled == render(fits)


def test_unlike_kernels_are_compared_and_names_stay_text():
    name = "<script>$a_{{7*7}}&amp;"
    named = replace(fitted(selector="lcurve"), source=name + "\udcff", warnings=(name,))
    html = render({name: named, "pair": replace(fitted(channels=(2, 1)), preview=None)})
    page = Page(html.encode().decode())
    assert "script" not in page.tags
    assert f"Warning on {name}. {name}" in page.text
    assert "The L-curve" in page.text


@pytest.mark.parametrize(
    ("make", "present", "absent"),
    [
        (crystal, ["e (e · δu)", "no curve is claimed", "bond, Cl–Na"], ["Dispersion"]),
        (lambda: trajectory(2), ["u_tt = L[u]", "Forecast", "Dispersion"], ["Decay"]),
        (lambda: trajectory(1), ["Diffusivity", "Forecast", "Decay"], ["Dispersion"]),
        (lambda: fibres(2.1, True), ["φ(ξ) δu", "∇·(D ∇u)", "by direction", "Material"], []),
        (lambda: of_terms("mean_field"), ["∇·(u (K ∗ u))"], ["Stability"]),
        (lambda: nlk.load(Path(__file__).parents[1] / "samples/kernel-v1.pt"), ["Own data"], []),
    ],
    ids=["crystal", "waves", "diffusion", "fibres", "mean field", "format 1"],
)
def test_the_page_shows_what_the_fit_has(make, present, absent):
    text = Page(render({"a": make()}, drawn="Dispersion" in present or "Material" in present)).text
    assert [word for word in present + absent if word in text] == present


def test_the_moduli_stand_once_on_the_page_and_in_full_in_the_printout():
    fit = fibres(2.1)
    assert "D12 = " in " ".join(str(fit).split())
    text = Page(render({"a": fit}, drawn=False)).text
    assert "D12" not in text and "That D is the mean over directions." in text


def test_the_symbols_of_a_solid_are_explained_under_its_formula():
    layer = nlk.NonlocalLayer(2, 2, horizon=1.5, ndim=2, terms="state", dtype=torch.float64)
    layer.set_kernel(lambda r: 1 + 0 * r, poisson=0.2)
    u = torch.randn(3, 2, 10, 10, generator=torch.Generator().manual_seed(0)).double()
    fit = nlk.fit_kernel(u, layer(u, 1).detach(), dx=1, ndim=2, horizon=1.5, terms="state")
    formula, _, aside = Page(render({"a": fit}, drawn=False)).text.partition("Here ξ")
    assert "κ θ²" in formula and "dilatation" not in formula and "θ = (2 / m)" in aside


def test_a_saved_function_term_is_reported_without_its_code(tmp_path):
    of_terms("drift", squared, ndim=2).save(tmp_path / "kernel.pt")
    html = render({"a": nlk.load(tmp_path / "kernel.pt")}, drawn=False)
    assert "squared(u(x), u(y), ξ)" in Page(html).text
