import itertools

import numpy as np
import pytest
import torch

from tests.kernel.whole_box import stencil
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator

BASIS = Basis("bspline", 2.3, 3, 1)


def operator_of(terms, ndim, channels, coefficients=None, quadrature="riemann", harmonics=0):
    layout = Layout.checked(terms, ndim, channels, channels, harmonics=harmonics)
    if coefficients is None:
        coefficients = torch.randn(layout.columns, layout.slots, 3)
    grid = Grid((1.0, 0.9, 1.1)[:ndim], "periodic")
    return Operator(layout, BASIS, quadrature, torch.as_tensor(coefficients).double(), grid)


def plane_waves(operator, phase, coefficients=None):
    """−L on exp(i k · x), summed over the whole box: (..., waves, outputs, inputs)."""
    layout, rule = operator.layout, operator.rule
    coefficients = operator.coefficients if coefficients is None else coefficients
    box = stencil(layout, rule, operator.basis, coefficients).flatten(-layout.ndim).numpy()
    offsets = np.array(list(itertools.product(*[range(-m, m + 1) for m in rule.reach])))
    return -np.moveaxis(box @ np.exp(1j * offsets @ phase.T), -1, -3)


@pytest.mark.parametrize("quadrature", ["riemann", "interpolated"])
@pytest.mark.parametrize(
    ("terms", "ndim", "channels", "harmonics"),
    [("bond,shear", 3, 3, 0), ("difference,bond,drift", 2, 2, 3), ("convolution,drift", 1, 2, 0)],
)
def test_the_symbol_is_the_sum_over_the_whole_box(terms, ndim, channels, harmonics, quadrature):
    operator = operator_of(terms, ndim, channels, None, quadrature, harmonics)
    phase = np.pi * np.array(list(itertools.product(range(-4, 5), repeat=ndim))) / 4
    expected, symbol = plane_waves(operator, phase), operator.symbol
    sampled = symbol.on_grid([torch.arange(-4, 5)] * ndim, [16] * ndim)
    k = torch.tensor(phase / symbol.spacing)
    np.testing.assert_allclose(symbol.at(k)[:, 0], expected, atol=1e-10)
    np.testing.assert_allclose(
        sampled.flatten(0, -4)[:, 0], plane_waves(operator, phase / 2), atol=1e-10
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_long_waves_lose_no_digits(ndim):
    symbol = operator_of("difference", ndim, 1, harmonics=2 * (ndim > 1)).symbol
    weights, k = symbol.weights.numpy()[0, 0, 0], 1e-9 * np.random.default_rng(0).random((5, ndim))
    xi = (
        np.indices(weights.shape).reshape(ndim, -1).T - np.array(weights.shape) // 2
    ) * symbol.spacing
    expected = (k @ xi.T) ** 2 @ weights.ravel() / 2
    np.testing.assert_allclose(symbol.at(torch.tensor(k)).flatten(), expected, rtol=1e-10)
    np.testing.assert_allclose(symbol.long_waves().flatten(), weights.ravel() @ xi**2 / 2)
