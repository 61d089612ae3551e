import numpy as np
import pytest
import torch

from tests.kernel.whole_box import stencil, term_stencils
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.kernel.terms import TERMS, resolve
from torchnlk.operator.bonds import convolution_weights
from torchnlk.operator.plan import plan_of, weights_of

STENCIL_TERMS = ["difference", "bond", "shear", "drift", "convolution", "mean_field"]


def coupling(name, e):
    """M(e) as (parts, size, size, pairs), written out from the definitions."""
    outer, one = e[:, None] * e, np.ones((1, 1, 1, e.shape[1]))
    return {
        "bond": outer[None],
        "shear": (np.eye(len(e))[..., None] - outer)[None],
        "drift": e[:, None, None],
        "mean_field": -e[:, None, None],
    }.get(name, one)


def ball(ndim, nodes=24):
    """Directions, radii and weights of a Gauss rule on the unit ball."""
    t, w = np.polynomial.legendre.leggauss(nodes)
    angle = np.arange(nodes) * 2 * np.pi / nodes
    e, de = np.stack([np.cos(angle), np.sin(angle)]), np.full(nodes, 2 * np.pi / nodes)
    if ndim == 1:
        e, de = np.array([[1.0, -1.0]]), np.ones(2)
    if ndim == 3:
        e = np.concatenate([np.kron(e, np.sqrt(1 - t**2)), np.tile(t, nodes)[None]])
        de = np.kron(de, w)
    r = (t + 1) / 2
    return e.repeat(nodes, 1), np.tile(r, len(de)), np.kron(de, w / 2 * r ** (ndim - 1))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("name", STENCIL_TERMS)
def test_interpolated_stencils_give_the_continuous_symbol(name, ndim):
    spacing, k = (0.25, 0.3, 0.25)[:ndim], np.array([0.7, -0.5, 0.4])[:ndim]
    rule, term = quadrature_rule("interpolated", 1.0, spacing), TERMS[name]
    cone = term_stencils(rule, Basis("bspline", 1.0, 2, degree=1), term)[0]
    offsets = np.moveaxis(np.indices(cone.shape[3:]), 0, -1) - rule.reach
    symbol = np.tensordot(cone, np.exp(1j * (offsets * spacing) @ k), ndim)
    e, r, weights = ball(ndim)
    waves = np.exp(1j * r * (k @ e)) - (name not in ("convolution", "mean_field"))
    exact = coupling(name, e) @ (weights * (1 - r) * waves)
    np.testing.assert_allclose(symbol, exact, atol=1e-3 * abs(exact).max() + 1e-14)


def test_a_sum_of_terms_has_the_weights_of_its_integrands():
    layout = Layout.checked("drift,bond,difference,shear", 2, 2, 2)
    rule, basis = quadrature_rule("riemann", 2.3, (1.0, 0.9)), Basis("bspline", 2.3, 4)
    c, offset = torch.randn(1, layout.slots, 4, dtype=torch.float64), np.array([-1, 2])
    xi = offset * rule.spacing
    r = torch.tensor(np.linalg.norm(xi))
    phi = {t.name: basis.evaluate(layout.select(c, t.name), r).numpy() for t in layout.terms}
    e = xi / float(r)
    along = np.outer(e, e)
    expected = phi["difference"] + phi["drift"] @ e + phi["bond"] * along
    expected += phi["shear"] * (np.eye(2) - along)
    (weights,) = convolution_weights(weights_of(plan_of(layout).linear, c, 1), basis, rule)
    torch.testing.assert_close(weights, stencil(layout, rule, basis, c))
    np.testing.assert_allclose(weights[(..., *(offset + rule.reach))], 0.9 * expected)
    assert weights.sum((2, 3)).abs().max() < 1e-14


@pytest.mark.parametrize("terms", ["difference", "drift,convolution", "bond,drift,mean_field"])
def test_every_kernel_has_a_place_of_its_own(terms):
    layout = Layout.checked(terms, 2, 2, 2, species=["Na", "Cl"])
    places = np.concatenate([layout.places(term).ravel() for term in layout.terms])
    assert sorted(places) == list(range(layout.columns * layout.slots))
    assert layout.pair(("Na", "Cl")) == layout.pair(["Cl", "Na"]) == 1


@pytest.mark.parametrize("boundary", ["free", "valid"])
def test_the_derivative_is_exact_for_a_quartic(boundary):
    x = 0.3 * torch.arange(9, dtype=torch.float64)
    inner = x[2:-2] if boundary == "valid" else x
    torch.testing.assert_close(Grid((0.3,), boundary).derivative(x**4, 0), 4 * inner**3)


def test_functions_keep_their_names_apart_and_come_back_from_their_keys():
    terms = resolve([lambda a, b, xi: b - a, lambda a, b, xi: b * a, "bond"])
    assert [term.name for term in terms] == ["lambda", "lambda_2", "bond"]
    assert [term.key for term in resolve([term.key for term in terms])] == [t.key for t in terms]


@pytest.mark.parametrize(
    ("terms", "ndim", "channels", "message"),
    [
        ("bonds", 2, 2, "unknown. Choose among 'difference'"),
        ((), 2, 2, "empty"),
        ("bond,bond", 2, 2, "twice"),
        ("bond", 3, 2, "needs 3 channels"),
        ("shear", 1, 1, "zero in 1-D"),
    ],
)
def test_bad_terms_are_refused(terms, ndim, channels, message):
    with pytest.raises(ValueError, match=message):
        Layout.checked(terms, ndim, channels, channels)
