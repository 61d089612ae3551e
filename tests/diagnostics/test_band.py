import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from torch.testing import assert_close

import torchnlk as nlk
from experiments import study
from experiments.battery import cases, measure, scenes
from tests.diagnostics.scenes import bell, scene
from tests.fitting.quiet import quietly
from tests.oracles import pairwise_sum
from torchnlk.datasets.synthetic import add_noise


@pytest.mark.parametrize("noise", ["uneven", "correlated"])
def test_the_band_is_as_wide_as_the_fits_scatter(noise):
    rough = scene(inputs="smooth", points=300)
    u = rough.fields()
    u *= np.geomspace(0.2, 5, len(u))[:, None, None]
    f, kernels, deviations = rough.lattice_sum(u, scenes.difference), [], []
    options = {"dx": rough.dx, "ndim": 1, "horizon": 1.0, "num_basis": 4, "strength": 0}
    for _ in range(14):
        white = 0.05 * rough.rng.standard_normal(f.shape)
        drawn = {
            "uneven": white * f / f.std(),
            "correlated": 3 * gaussian_filter1d(white, 1.5),
        }
        fit = quietly(nlk.fit_kernel, u, f + 10 * drawn[noise], noise_u=0, **options)
        kernels.append(fit.solution.coefficients.flatten().numpy())
        deviations.append(float(fit.solution.posterior.norm()))
    assert 0.6 < np.mean(deviations) / np.linalg.norm(np.std(kernels, 0)) < 1.8


@pytest.mark.parametrize("options", [{}, {"num_basis": 10}])
def test_an_assessed_layer_has_the_band_of_its_fit(options):
    case = cases.plain(scene(), 0.1)
    accumulator = nlk.KernelAccumulator(**case.options).update(case.u, case.f)
    fit = accumulator.fit(**options)
    for strength in (fit.strength, 0):
        assessed = accumulator.assess(fit.layer(), strength=strength)
        assert_close(assessed.kernel_std(fit.radii), fit.kernel_std(fit.radii), rtol=1e-4, atol=0)
        assert assessed.held_out == pytest.approx(fit.held_out)


def test_only_an_estimated_horizon_has_a_band_past_it():
    case = cases.plain(scene(), 0.3)
    given, found = (measure.fitted(case.changed(horizon=horizon)) for horizon in (1.0, None))
    assert given.kernel_std(1.01) == 0
    r = found.horizon * torch.tensor([1.05, 2.0])
    assert float(bell(float(r[0]))) < 2 * found.kernel_std(r)[0] and found.kernel_std(r)[1] == 0


@pytest.mark.parametrize(("shape", "cells"), [((200,), 12), ((24, 24), 3), ((24, 24), 7)])
def test_a_grid_and_the_cloud_of_its_points_give_the_same_band(shape, cells):
    u, ndim, dx = np.random.default_rng(0).standard_normal((3, 1, *shape)), len(shape), 1 / cells
    f = add_noise(pairwise_sum(lambda r: 1.2 - r, u, (dx,) * ndim, 1.0, "free"), 0.05, 1)
    cloud = nlk.PointCloud(dx * np.indices(shape).reshape(ndim, -1).T, volumes=dx**ndim)
    on_grid = nlk.fit_kernel(u, f, dx=dx, ndim=ndim, horizon=1, boundary="free")
    on_cloud = nlk.fit_kernel(u.reshape(3, -1), f.reshape(3, -1), cloud=cloud, horizon=1)
    r = on_grid.radii
    assert_close(on_cloud.kernel_std(r), on_grid.kernel_std(r), rtol=0.05, atol=0)


def test_the_band_holds_on_exact_data_with_many_shells_in_few_cells():
    u, dx = np.random.default_rng(0).standard_normal((4, 1, 10, 7, 3)), (0.3, 0.28, 0.33)
    f = pairwise_sum(lambda r: 1 / r, u, dx, 0.61, "free")
    fit = nlk.fit_kernel(u, f, dx=dx, ndim=3, horizon=0.61, boundary="free")
    error = (fit.kernel(fit.radii) - 1 / fit.radii).abs()
    assert (error < 4 * fit.kernel_std(fit.radii) + 1e-5).all()


def test_the_band_allows_for_the_place_of_a_jump_in_u():
    data = nlk.datasets.synthetic("sine", dx=0.1, nsr=0.1)
    fit = nlk.fit_kernel(data.u, data.f, dx=data.dx, horizon=data.horizon)
    r = fit.radii.numpy()
    assert study.coverage(fit, r, data.kernel(r), fit.rho.numpy()) > 0.9  # 0.67 without it


def test_the_band_allows_for_the_first_weights_of_a_singular_kernel():
    fit = measure.fitted(cases.singular_kernel(scene(cells=28), 0.01))
    r = fit.radii[:3]
    assert ((fit.kernel(r) - r**-1.5).abs() < 2.5 * fit.kernel_std(r)).all()
