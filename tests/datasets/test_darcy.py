import numpy as np
import pytest
import torch

from torchnlk.datasets.darcy import _SOURCE, _pressure, darcy


def test_uniform_medium_matches_the_fourier_series():
    x = np.linspace(0, 1, 33)
    k = np.pi * np.arange(1, 200, 2)
    sines = np.sin(k[:, None] * x) / k[:, None]
    exact = _SOURCE / 3 * 16 * sines.T @ (1 / (k[:, None] ** 2 + k**2)) @ sines
    np.testing.assert_allclose(_pressure(np.full((33, 33), 3.0)), exact, atol=1e-3 * exact.max())


def test_flux_out_of_each_cell_equals_the_source():
    a = np.random.default_rng(0).uniform(1, 12, (9, 9))
    p = _pressure(a)
    for i, j in np.ndindex(7, 7):
        here = (i + 1, j + 1)
        around = [(i, j + 1), (i + 2, j + 1), (i + 1, j), (i + 1, j + 2)]
        flux = sum(2 * a[here] * a[n] / (a[here] + a[n]) * (p[here] - p[n]) for n in around)
        assert flux == pytest.approx(_SOURCE / 8**2)


def test_a_coarse_set_is_a_stride_of_a_fine_one():
    coarse, fine = darcy(2, 16, seed=3), darcy(2, 32, seed=3)
    assert coarse.dx == 2 * fine.dx == 1 / 16
    assert torch.equal(coarse.u, fine.u[..., ::2, ::2])
    assert torch.equal(coarse.f, fine.f[..., ::2, ::2])
    assert not torch.equal(coarse.u, darcy(2, 16, seed=4).u)


def test_size_must_divide_the_solver_grid():
    with pytest.raises(ValueError, match="size=20"):
        darcy(1, 20)
