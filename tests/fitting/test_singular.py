"""Kernels that are powers of r, on sums that are formed without the package."""

import numpy as np
import pytest

import torchnlk as nlk
from experiments.accuracy import kinds
from tests import pinned
from tests.fitting.quiet import quietly
from tests.oracles import distance


@pytest.mark.parametrize(("noise", "bound"), [(0, 0.06), (0.02, 0.35)])
def test_a_power_law_is_recovered_from_smooth_u(noise, bound):
    rng, kernel, points = np.random.default_rng(0), kinds.power(-1.5), pinned.lattice([600], 1 / 28)
    k = 2 * np.pi * np.fft.rfftfreq(600, 1 / 28)
    u = np.fft.irfft(np.fft.rfft(rng.standard_normal((6, 600))) * np.exp(-((k / 10) ** 2)))
    f = u @ pinned.matrix(points, 1 / 28, kernel=kernel, period=600 / 28, horizon=0.99).T
    fit = quietly(nlk.fit_kernel, u, pinned.noisy(rng, f, noise), dx=1 / 28, horizon=0.99)
    r = fit.radii.numpy()
    assert distance(fit.kernel(r).numpy(), kernel(r), fit.rho.numpy()) < bound


def test_close_pairs_do_not_hide_the_horizon():
    rng = np.random.default_rng(2)
    points = rng.uniform(0, 20, (300, 1))
    u = pinned.waves(rng, points, 20, 6, 1)
    f = u @ pinned.matrix(points, 1 / 15, kernel=kinds.power(-2.5)).T
    with pytest.warns(nlk.KernelWarning) as caught:
        fit = nlk.fit_kernel(u, f, cloud=nlk.PointCloud(points, volumes=1 / 15))
    assert any("close neighbour" in str(warning.message) for warning in caught)
    assert fit.horizon > 0.5
