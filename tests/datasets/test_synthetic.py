import numpy as np
import pytest
import scipy.integrate

from torchnlk.datasets import synthetic


@pytest.mark.parametrize(("name", "support"), [("sine", 10), ("gaussian", 14), ("fractional", 6)])
def test_f_matches_adaptive_quadrature(name, support):
    data = synthetic(name, dx=0.37, samples=10)

    def u(y):
        return np.cos(5 * y) * (abs(y) <= np.pi)

    for index in (95, 101, 108, 116, 130):
        x = data.x[index]
        kinks = [r for r in (0.1, abs(x - np.pi), abs(x + np.pi)) if r < support]
        expected, _ = scipy.integrate.quad(
            lambda r, x=x: data.kernel(r) * (u(x + r) + u(x - r) - 2 * u(x)),
            *(0, support),
            points=kinks,
            limit=300,
        )
        assert data.f[9, index] == pytest.approx(expected, abs=1e-8)


def test_the_fractional_kernel_has_the_constant_one_over_pi():
    np.testing.assert_allclose(synthetic("fractional", 1.0).kernel([0.05, 1]) * np.pi, [100, 1])


def test_noise_is_relative_to_the_rms_of_f():
    clean, noisy = (synthetic("sine", nsr=nsr).f for nsr in (0, 0.5))
    assert (noisy - clean).std() == pytest.approx(0.5 * np.sqrt(np.mean(clean**2)), rel=0.05)
