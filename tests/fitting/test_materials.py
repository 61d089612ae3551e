"""Fits of kernels with a direction, and with a material that varies."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests.nn.dense import cubic, lattice
from tests.nn.test_contract import CLOUDS, case
from tests.oracles import BOUNDARIES, distance
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.sums import Collector, Model

pytestmark = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def fibres(r, e, strength=0.8):
    along = e[..., 0] * np.cos(0.5) + e[..., 1] * np.sin(0.5)
    return np.exp(-((r / 2.5) ** 2)) * (1 + 2 * strength * (along**2 - 0.5) * r**2 / (1 + r**2))


def plate(points, material=1.0, strength=0.8, samples=6):
    """Rough displacements, and their bond forces with 1% of noise."""
    rng, xi = np.random.default_rng(0), points[None] - points[:, None]
    r = np.linalg.norm(xi, axis=-1)
    e = xi / np.where(r > 0, r, 1)[..., None]
    a = np.broadcast_to(material, (samples, len(points)))
    w = fibres(r, e, strength) * (r <= 3.2) * (a[:, None] + a[:, :, None]) / 2
    u = rng.normal(size=(samples, 2, len(points)))
    stretch = np.einsum("xya,saxy->sxy", e, u[:, :, None] - u[..., None])
    f = np.einsum("sxy,xya->sax", w * stretch, e)
    return u, f + 0.01 * f.std() * rng.normal(size=f.shape)


def on_grid(u, f, **options):
    fields = (field.reshape(len(u), 2, 14, 14) for field in (u, f))
    where = {"dx": 1, "ndim": 2, "boundary": "free", "horizon": 3.2, "terms": "bond"}
    return nlk.fit_kernel(*fields, **where, **options)


@pytest.mark.parametrize("where", BOUNDARIES + CLOUDS)
def test_the_sums_hold_the_loss_of_the_layer(where):
    terms = ("difference", "bond", "drift", "convolution", "mean_field", cubic)
    layer, u, dx, _ = case(terms, where, 2, harmonics=3)
    material, geometry = 0.5 + torch.rand_like(u[:, :1]), layer.geometry(dx)
    value = layer(u, dx, material).detach()
    f = torch.randn_like(value)
    model = Model(layer.layout.terms, layer.horizon, "riemann")
    batch = Batch(u, f, geometry, material=material)
    sums = Collector(model, layer.basis, noise=False).add([batch]).result().in_basis(layer.basis)
    loss = ((value - f).square().numpy() * geometry.weights(f.shape[2:])).sum()
    assert sums.equations.loss(layer.coefficients().detach().view(-1, 1)) == pytest.approx(loss)


def test_a_fit_finds_the_kernel_in_each_direction_within_its_band(tmp_path):
    fit = on_grid(*plate(lattice((14, 14), 1.0)), harmonics=4)
    fit.save(tmp_path / "kernel.pt")
    fit, errors = nlk.load(tmp_path / "kernel.pt"), []
    for xi in [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (-1, 2), (0, 3), (2, 2)]:
        r = np.hypot(*xi)
        error = float(fit.kernel(r, direction=xi)) - fibres(r, np.divide(xi, r))
        assert abs(error) < 0.01
        errors.append(error / float(fit.kernel_std(r, direction=xi)))
    assert 0.2 < np.sqrt(np.mean(np.square(errors))) < 2
    r = fit.radii
    assert_close(fit.layer().kernel(r, direction=(1, 2))[0, 0], fit.kernel(r, direction=(1, 2)))


def test_orders_that_the_data_does_not_need_shrink_away():
    u, f = plate(lattice((14, 14), 1.0), strength=0)
    fit, r = on_grid(u, f, harmonics=4), torch.tensor([1.0, 2.0, 3.0])
    for direction in [(1, 0), (1, 2), (3, -1)]:
        assert distance(fit.kernel(r, direction=direction), torch.exp(-((r / 2.5) ** 2))) < 0.01


def test_rotating_the_data_rotates_the_kernel():
    points = lattice((10, 10), 1.0) + np.random.default_rng(1).uniform(-0.3, 0.3, (100, 2))
    (u, f), turn = plate(points), np.array([[0.8, -0.6], [0.6, 0.8]])
    options, r = {"terms": "bond", "horizon": 3.2, "harmonics": 4}, [1.0, 2.0, 3.0]
    fit = nlk.fit_kernel(u, f, cloud=nlk.PointCloud(points), **options)
    turned = nlk.fit_kernel(turn @ u, turn @ f, cloud=nlk.PointCloud(points @ turn.T), **options)
    for e in np.array([(1.0, 0), (1, 2)]):
        assert distance(turned.kernel(r, direction=turn @ e), fit.kernel(r, direction=e)) < 1e-6


@pytest.mark.parametrize("shape", [(196,), (6, 196)], ids=["shared", "one in each sample"])
def test_a_known_material_gives_the_kernel_and_stays_with_the_fit(shape, tmp_path):
    material = np.random.default_rng(2).uniform(0.5, 3, shape)
    u, f = plate(lattice((14, 14), 1.0), material, strength=0)
    on_grid(u, f, material=material.reshape(*shape[:-1], 14, 14)).save(tmp_path / "kernel.pt")
    fit, u = nlk.load(tmp_path / "kernel.pt"), u.reshape(6, 2, 14, 14)
    assert distance(fit.kernel(fit.radii), torch.exp(-((fit.radii / 2.5) ** 2))) < 0.005
    assert distance(fit.predict(u).flatten(2), f) < 0.012
    assert_close(fit.predict(u, material=2), 2 * fit.layer()(torch.from_numpy(u), 1))
    with pytest.raises(ValueError, match="material=1 for a uniform body"):
        fit.predict(u[..., :9])


def test_a_jump_in_the_material_is_left_out_only_if_the_data_there_disobeys():
    rng, dx = np.random.default_rng(0), 0.1
    material = 1 + 2.0 * (abs(np.arange(200) - 100) < 30)
    u = rng.normal(size=(8, 200))
    left, right = material, np.roll(material, -1)
    options = {"dx": dx, "horizon": 0.25, "boundary": "periodic", "material": material}
    for bonds, checks in [((left + right) / 2, []), (np.minimum(left, right), ["interface"])]:
        flux = bonds * (np.roll(u, -1, 1) - u)
        f = flux - np.roll(flux, 1, 1) + 0.01 * rng.normal(size=u.shape)
        fit = nlk.fit_kernel(u, f, **options)
        assert [finding.check for finding in fit.diagnostics.findings] == checks
        assert float(fit.kernel(dx)) * dx == pytest.approx(1, abs=2e-3)
