"""Fits of the "state" term, to forces that are the gradient of its energy."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests.nn.dense import lattice
from tests.nn.test_solid import DX, HORIZON, energy, solid
from tests.oracles import distance

SHAPE = (12, 12)
GRID = {"dx": DX, "ndim": 2, "boundary": "free", "horizon": HORIZON, "terms": "state"}
RADII = DX * torch.tensor([1, 2**0.5, 2], dtype=torch.float64)


def body(samples=4, harmonics=0, material=1.0, smooth=0):
    """The true layer, u, and its forces."""
    (layer, ratio), points = solid(2, boundary="free", harmonics=harmonics), lattice(SHAPE, DX)
    u = torch.randn(samples, 2, *SHAPE, dtype=torch.float64)
    for _ in range(smooth):
        u = sum(u.roll(step, axis) for step in (-1, 0, 1) for axis in (2, 3)) / 6
    u.requires_grad_()
    where = points, np.full(len(points), DX**2), material, ratio, [78]
    total = sum(energy(layer, sample.flatten(1), *where) for sample in u)
    return layer, u.detach(), -torch.autograd.grad(total, u)[0] / DX**2


def test_a_free_body_gives_its_kernel_and_its_moduli(tmp_path):
    layer, u, f = body()
    nlk.fit_kernel(u, f, **GRID).save(tmp_path / "kernel.pt")
    fit = nlk.load(tmp_path / "kernel.pt")
    assert fit.held_out < 1e-5 and fit.terms == ("state",) and fit.stable
    assert distance(fit.kernel(RADII), 3 - 10 * RADII) < 1e-5
    shear = float(((3 - 10 * RADII) * RADII**2).sum()) * 4 * DX**2 / 16
    # Bonds alone obey Cauchy's relation on any lattice, so what is left is κ.
    assert float(fit.moduli[0, 1] - fit.moduli[2, 2]) == pytest.approx(shear / 3, rel=1e-4)
    assert distance(fit.layer()(u, DX), f) < 1e-5
    balanced = fit.solve(f)
    assert distance(fit.predict(balanced), f) < 1e-6


def test_a_cloud_with_a_direction_and_a_material():
    material = 1 + torch.rand(144, dtype=torch.float64)
    layer, u, f = body(harmonics=2, material=material)
    cloud = nlk.PointCloud(lattice(SHAPE, DX), volumes=DX**2)
    options = {"horizon": HORIZON, "terms": "state", "harmonics": 2, "material": material}
    f = f + 0.01 * f.std() * torch.randn_like(f)
    fit = nlk.fit_kernel(u.flatten(2), f.flatten(2), cloud=cloud, **options)
    assert fit.held_out < 0.011
    for r, e in zip(RADII, [(1, 0), (1, 1), (0, 1)], strict=True):
        error = fit.kernel(r, direction=e) - layer.kernel(r, direction=e).squeeze()
        assert abs(error) < 4 * fit.kernel_std(r, direction=e) < 0.3


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_noise_in_u_is_corrected():
    _, u, f = body(samples=30, smooth=2)
    noisy, deviation = u + 0.2 * u.std() * torch.randn_like(u), 0.2 * float(u.std())
    plain, corrected = (nlk.fit_kernel(noisy, f, noise_u=s, **GRID) for s in (0, deviation))
    errors = [distance(fit.kernel(RADII), 3 - 10 * RADII) for fit in (plain, corrected)]
    assert errors[1] < min(0.1, errors[0] / 3)


def test_an_accumulator_keeps_the_pairs_and_assesses_a_layer():
    layer, u, f = body()
    f = f + 0.01 * f.std() * torch.randn_like(f)
    first, second = (nlk.KernelAccumulator(**GRID).update(u[s], f[s]) for s in ([0, 1], [2, 3]))
    whole = nlk.fit_kernel(u, f, **GRID)
    assert distance(first.merge(second).fit().kernel(RADII), whole.kernel(RADII)) < 1e-3
    assert first.assess(layer).residual == pytest.approx(distance(layer(u, DX), f), rel=1e-4)


def test_a_calibrated_solid_keeps_its_forces_and_learns():
    true, u, f = body()
    true.calibrate(u, DX)
    assert_close(true(u, DX), f)
    layer = nlk.NonlocalLayer(**true.config(), dtype=torch.float64)
    result = nlk.fit_model(layer, (u, DX), f + 1e-3 * f.std() * torch.randn_like(f))
    assert distance(result.kernel(RADII), 3 - 10 * RADII) < 0.01
