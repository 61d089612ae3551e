import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import BOUNDARIES, regression
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.rkhs import explicit, exploration
from torchnlk.rkhs.statistics import collect, project


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("grid", "dx"), [((23,), (0.05,)), ((10, 9), (0.1, 0.12)), ((8, 7, 9), (0.1,) * 3)]
)
def test_statistics_match_explicit_differences(monkeypatch, boundary, grid, dx):
    monkeypatch.setattr(explicit, "_BLOCK", 2000)
    monkeypatch.setattr(exploration, "_BLOCK", 50)
    u = torch.randn(3, 2, *grid, dtype=torch.float64)
    design, _, metric = regression(u.numpy(), dx, 0.3, 4, boundary)
    rule, basis = quadrature_rule("riemann", 0.3, dx), Basis("bspline", 0.3, 4)
    inner = [n - 2 * m * (boundary == "valid") for n, m in zip(grid, rule.reach, strict=True)]
    f = torch.randn(3, 1, *inner, dtype=torch.float64)

    sums, weights = collect(u, f, rule, boundary), torch.from_numpy(rule.weights(basis))

    np.testing.assert_allclose(project(sums.gram[0], weights), design.T @ design, 1e-9, 1e-14)
    moment = (sums.moment.view(2, -1) @ weights.T).flatten()
    np.testing.assert_allclose(moment, design.T @ f.flatten().numpy(), 1e-9, 1e-14)
    rho = sums.exploration[0] / sums.exploration.sum()
    np.testing.assert_allclose(rule.gram(basis, rho.numpy()), metric[:4, :4], atol=1e-14)


def test_smooth_u_on_a_fine_grid_does_not_cancel():
    x = torch.arange(4000, dtype=torch.float64) * 1e-3
    u = (100 + 30 * x + x.sin())[None, None]
    rule = quadrature_rule("riemann", 0.05, (1e-3,))
    r = torch.from_numpy(rule.radii)[:, None]
    exact = -4 * (r / 2).sin() ** 2 * x[50:-50].sin()
    assert_close(collect(u, None, rule, "valid").gram[0], exact @ exact.T, rtol=1e-6, atol=0)


@pytest.mark.parametrize("grid", [(30,), (12, 12)])
def test_statistics_run_on_the_meta_device(grid):
    u = torch.empty(2, 1, *grid, device="meta", dtype=torch.float64)
    rule = quadrature_rule("riemann", 0.2, (0.1,) * len(grid))
    assert all(total.is_meta for total in collect(u, u, rule, "zeros").tensors())
