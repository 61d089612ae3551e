"""The "state" term, against the gradient of its energy written out pair by pair."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests.nn.dense import lattice
from tests.nn.test_contract import build

HORIZON, DX = 0.21, 0.1


def energy(layer, u, points, volumes, material, ratio, bulk, period=None):
    """For u (ndim, points), and κ = ratio · μ. m₀ is the mean of m over the `bulk` points."""
    xi, ndim = points[None] - points[:, None], points.shape[1]
    xi = xi if period is None else xi - period * np.round(xi / period)
    x, y = np.nonzero((np.linalg.norm(xi, axis=-1) <= HORIZON) & xi.any(-1))
    r, bonds = np.linalg.norm(xi[x, y], axis=1), torch.from_numpy(xi[x, y])
    offsets, place = np.unique(xi[x, y].round(12), axis=0, return_inverse=True)
    radial = layer.kernel(r).flatten().detach() * torch.from_numpy(volumes[y])
    directed = radial
    if layer.harmonics:
        each = [layer.kernel(np.linalg.norm(own), direction=own).flatten() for own in offsets]
        directed = torch.cat(each).detach()[place] * torch.from_numpy(volumes[y])

    def integral(values):
        return values.new_zeros(len(points)).index_add(0, torch.from_numpy(x), values)

    stretch = ((u[:, y] - u[:, x]) * bonds.T).sum(0) / bonds.norm(dim=1)
    m = integral(radial * bonds.square().sum(1))
    m0 = m[bulk].mean()
    theta = ndim / m * integral(radial * bonds.norm(dim=1) * stretch)
    kappa = ratio * m0 / (2 * ndim * (ndim + 2))
    density = m0 / m * integral(directed * stretch**2) / 4 + kappa * theta**2 / 2
    return (torch.from_numpy(volumes) * material * density).sum()


def solid(ndim, **options):
    """A layer with Poisson's ratio 0.4 and, if it has harmonics, a direction; and its κ / μ."""
    layer = build("state", ndim, horizon=HORIZON, **options)
    random = layer.weight.detach().clone()
    layer.set_kernel(lambda r: 3 - 10 * r, poisson=0.4)
    layer.weight.data[:, 1:-1] = 0.02 * random[:, 1:-1]
    return layer, {2: 1 / 3, 3: 3}[ndim]


def check(layer, u, where, material, expected):
    shape = u.shape[2:]
    assert_close(layer(u, where, material), expected, rtol=0, atol=1e-10)
    with torch.no_grad():
        assert_close(layer.bind(shape, where, material)(u), expected, rtol=0, atol=1e-10)
    matrix = layer.operator(where, material=material[None, None]).matrix(shape)
    np.testing.assert_allclose(
        matrix @ u.detach().flatten().numpy(), expected.flatten(), atol=1e-10
    )


@pytest.mark.parametrize(
    ("boundary", "ndim", "harmonics"),
    [("free", 2, 4), ("periodic", 2, 2), ("zeros", 2, 0), ("valid", 2, 2), ("free", 3, 0)],
)
def test_on_a_grid_it_is_minus_the_gradient_of_the_energy(boundary, ndim, harmonics):
    (layer, ratio), shape = solid(ndim, boundary=boundary, harmonics=harmonics), (10, 9)
    shape, pad = shape if ndim == 2 else (5, 5, 5), 4 * (boundary == "zeros")
    u = torch.randn(1, ndim, *shape, dtype=torch.float64, requires_grad=True)
    material = 1 + torch.rand(shape, dtype=torch.float64)
    if pad:  # outside, the material goes on as it is at the edge
        material = torch.nn.functional.pad(material[None, 3:-3, 3:-3], [3] * 4, value=2)[0]
    wide = torch.nn.functional.pad(u[0], [pad] * 2 * ndim)
    factors = torch.nn.functional.pad(material, [pad] * 2 * ndim, value=2).flatten()
    points, period = lattice(wide.shape[1:], DX), np.multiply(shape, DX)
    middle = [np.ravel_multi_index([n // 2 for n in wide.shape[1:]], wide.shape[1:])]
    body = points, np.full(len(points), DX**ndim), factors, ratio, middle
    total = energy(layer, wide.flatten(1), *body, period if boundary == "periodic" else None)
    expected = -torch.autograd.grad(total, u)[0] / DX**ndim
    check(layer, u, DX, material, expected[..., 4:-4, 4:-4] if boundary == "valid" else expected)


def test_on_scattered_points_it_is_minus_the_gradient_of_the_energy():
    rng, (layer, ratio) = np.random.default_rng(0), solid(2)
    points = lattice((6, 6), DX) + rng.uniform(-0.03, 0.03, (36, 2))
    cloud = nlk.PointCloud(points, volumes=0.01, cell=(0.6, 0.6))
    u = torch.randn(1, 2, 36, dtype=torch.float64, requires_grad=True)
    material = 1 + torch.rand(36, dtype=torch.float64)
    total = energy(layer, u[0], points, np.full(36, 0.01), material, ratio, slice(None), 0.6)
    check(layer, u, cloud, material, -torch.autograd.grad(total, u)[0] / 0.01)


def test_a_cloud_with_a_hole_finds_its_bulk_and_is_free_to_rotate():
    layer, points = solid(2, boundary="free")[0], lattice((13, 9), DX)
    u = torch.randn(1, 2, 13, 9, dtype=torch.float64)
    whole = nlk.PointCloud(points, volumes=DX**2)
    assert_close(layer(u.flatten(2), whole), layer(u, DX).flatten(2))
    kept = np.linalg.norm(points - (0.9, 0.4), axis=1) > 0.15
    holed = nlk.PointCloud(points[kept], volumes=DX**2)
    far = torch.from_numpy(points[:, 0] < 0.25)
    value = layer(u.flatten(2)[..., kept], holed)[..., far[kept]]
    assert_close(value, layer(u, DX).flatten(2)[..., far])
    rotation = torch.from_numpy(holed.points @ [[0, 1], [-1, 0]]).T[None]
    assert layer(rotation, holed).abs().max() < 1e-12


@pytest.mark.parametrize("where", ["free", "zeros", "cloud"])
def test_gradients_reach_the_kernel_kappa_the_field_and_the_material(where):
    layer = solid(2, boundary="free" if where == "cloud" else where, harmonics=2)[0]
    dx = nlk.PointCloud(lattice((5, 5), DX), volumes=0.01) if where == "cloud" else DX
    u = torch.randn(1, 2, *((25,) if where == "cloud" else (5, 5)), dtype=torch.float64)

    def function(u, weight, material):
        return torch.func.functional_call(layer, {"weight": weight}, (u, dx, material))

    inputs = u.requires_grad_(), layer.weight, (1 + torch.rand_like(u[0, 0])).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)


def test_doubtful_and_impossible_solids_are_named():
    with pytest.warns(nlk.KernelWarning, match="thinner than two horizons"):
        solid(2)[0](torch.zeros(1, 2, 20).double(), nlk.PointCloud(lattice((10, 2), DX)))
    for call, message in [
        (lambda: build("state,bond", 2), "alone"),
        (lambda: build("state", 2, groups=2), "groups=1"),
        (lambda: build("state", 2, channels=(1, 1)), "needs 2 channels"),
        (lambda: build("bond", 2).set_kernel(lambda r: r, poisson=0.3), 'terms="state"'),
        (lambda: build("state", 3).set_kernel(lambda r: r, poisson=0.5), "between -1 and 0.5"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
