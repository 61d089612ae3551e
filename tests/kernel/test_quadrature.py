import math

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnlk as nlk
from tests.oracles import splines
from torchnlk.kernel.basis import Basis

SPHERE = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}
MEAN_OF_WAVE = {1: np.cos, 2: scipy.special.j0, 3: lambda x: np.sinc(x / np.pi)}


@given(degree=st.integers(0, 3), extra=st.integers(1, 20), horizon=st.floats(1e-6, 1e6))
def test_splines_match_scipy(degree, extra, horizon):
    r = horizon * np.append(np.random.default_rng(0).random(30), [0, 1])
    ours = Basis("bspline", horizon, degree + extra, degree).matrix(r).toarray()
    np.testing.assert_allclose(ours, splines(horizon, degree + extra, degree)(r), atol=1e-9)


@pytest.mark.parametrize("size", [1, 6, 1500])
def test_bernstein_polynomials_are_binomial_probabilities(size):
    t = np.linspace(0, 1, 11)
    expected = scipy.stats.binom.pmf(np.arange(size), size - 1, t[:, None])
    np.testing.assert_allclose(
        Basis("bernstein", 2, size).matrix(2 * t).toarray(), expected, 1e-8, 1e-12
    )


def plane_wave_error(ndim, points, horizon, quadrature="interpolated", stretch=1):
    """Relative error on cos(x + y + ...) with φ = 1 + r / horizon, against the exact symbol."""
    options = {"ndim": ndim, "boundary": "periodic", "quadrature": quadrature}
    layer = nlk.NonlocalLayer(horizon=horizon, num_basis=4, **options, dtype=torch.float64)
    layer.set_kernel(lambda r: 1 + r / horizon)
    sizes = [points * stretch] + [points] * (ndim - 1)
    axes = [torch.arange(n, dtype=torch.float64) * 2 * math.pi / n for n in sizes]
    u = sum(torch.meshgrid(*axes, indexing="ij")).cos()[None, None]

    def integrand(r):
        wave = MEAN_OF_WAVE[ndim](math.sqrt(ndim) * r) - 1
        return (1 + r / horizon) * SPHERE[ndim] * r ** (ndim - 1) * wave

    symbol = scipy.integrate.quad(integrand, 0, horizon)[0]
    return float((layer(u, [2 * math.pi / n for n in sizes]) / symbol - u).abs().max().detach())


@pytest.mark.parametrize(("ndim", "stretch"), [(1, 1), (2, 1), (2, 2), (3, 1)])
def test_interpolated_quadrature_is_fourth_order(ndim, stretch):
    coarse, fine = (plane_wave_error(ndim, n, 1.1, stretch=stretch) for n in (24, 48))
    assert math.log2(coarse / fine) > 3.7
    assert fine < plane_wave_error(ndim, 48, 1.1, "riemann", stretch) / 100


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("cells", [0.5, 0.001])
def test_a_horizon_under_one_cell_gives_the_laplacian(ndim, cells):
    assert plane_wave_error(ndim, 32, cells * 2 * math.pi / 32) < 0.01
