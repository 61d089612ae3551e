"""Sheets and chains that move in 3-D, against the same points as a flat cloud in space."""

import numpy as np
import pytest
import torch

import torchnlk as nlk
from tests.nn.dense import lattice

SPRINGS = {"bond": 2.0, "shear": 0.3}


def springs(ndim):
    layer = nlk.NonlocalLayer(3, 3, horizon=1.5, ndim=ndim, terms=list(SPRINGS), boundary="free")
    for term, value in SPRINGS.items():
        layer.double().set_kernel(lambda r, value=value: value + 0 * r, term=term)
    return layer.requires_grad_(False)


@pytest.mark.parametrize("shape", [(30,), (8, 7)])
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_flat_body_takes_the_vector_terms(shape, on_grid, tmp_path):
    ndim, points = len(shape), lattice(shape, [1.0] * len(shape))
    u = torch.randn(4, 3, len(points)).double()
    f = springs(3)(u, nlk.PointCloud(points @ np.eye(ndim, 3)))
    where = {"cloud": nlk.PointCloud(points)}
    if on_grid:
        u, f = u.unflatten(2, shape), f.unflatten(2, shape)
        where = {"dx": 1.0, "ndim": ndim, "boundary": "free"}
    torch.testing.assert_close(springs(ndim)(u, where.get("cloud", 1.0)), f)
    nlk.fit_kernel(u, f, horizon=1.5, terms="bond,shear", **where).save(tmp_path / "kernel.pt")
    fit = nlk.load(tmp_path / "kernel.pt")
    assert {term: float(fit.kernel(1.0, term)) for term in SPRINGS} == pytest.approx(SPRINGS, 1e-4)
    assert "Sound" in str(fit)
    # The slowest wave moves out of the plane, on the shear springs alone.
    assert fit.wave_speeds["transverse"] ** 2 == pytest.approx(0.3 * (2 * ndim - 1), rel=1e-4)


@pytest.mark.parametrize("shape", [(12,), (6, 5)])
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_free_flat_body_is_solved_out_of_its_plane(shape, on_grid):
    layer, points = springs(len(shape)), lattice(shape, [1.0] * len(shape))
    where, shape = (1.0, shape) if on_grid else (nlk.PointCloud(points), (len(points),))
    u = torch.randn(2, 3, *shape).double()
    u -= u.mean(list(range(2, u.ndim)), keepdim=True)  # "shear" leaves only the shifts free
    torch.testing.assert_close(layer.solve(layer(u, where), where), u)
