"""The sums, against a design that the layer computes one basis function at a time."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests.oracles import BOUNDARIES, regression
from torchnlk.assembly import absolute_differences, design, exploration
from torchnlk.assembly.batch import Batch, NoiseTransfer
from torchnlk.assembly.coverage import restricted
from torchnlk.assembly.nodes import GridNodes
from torchnlk.assembly.sums import Collector, Model
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import quadrature_rule
from torchnlk.operator.core import Operator

BASIS = Basis("bspline", 0.25, 3)


def cubic(u_x, u_y, xi):
    return (u_y - u_x) ** 3 * xi[0]


def sums_of(batch, layout, quadrature="riemann", basis=BASIS, in_basis=False):
    model = Model(layout.terms, basis.horizon, quadrature)
    known = in_basis or isinstance(batch.geometry, nlk.PointCloud)
    sums = Collector(model, basis if known else None).add([batch]).result()
    return sums.in_basis(basis), sums.nodes


def dense_design(u, geometry, layout, quadrature="riemann"):
    """(unknowns, samples, outputs of a column, *points)."""
    size, rows = layout.slots * BASIS.size, layout.outputs // layout.columns
    units = torch.eye(size, dtype=torch.float64).view(size, 1, layout.slots, -1)
    units = units.expand(-1, layout.columns, -1, -1)
    operators = (Operator(layout, BASIS, quadrature, c, geometry).apply for c in units)
    return torch.stack([operator(u)[:, :rows] for operator in operators])


def assert_equations(equations, columns, f, weight):
    columns, f = columns * weight**0.5, f * weight**0.5
    rows = columns.flatten(1)
    targets = f.flatten()[:, None] if columns.shape[2] > 1 else f.movedim(1, -1).flatten(0, -2)
    tolerance = {"rtol": 1e-9, "atol": 1e-11 * float(rows.norm() * (rows.norm() + f.norm()))}
    assert_close(equations.normal, rows @ rows.T, **tolerance)
    assert_close(equations.right, rows @ targets, **tolerance)
    assert equations.total == pytest.approx(float(f.square().sum()))


def cloud_of(kind):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 0.4, (14, 2))
    if kind == "lattice":
        points = 0.1 * np.indices((4, 4)).reshape(2, -1).T
    cell = None if kind == "open" else [[0.4, 0], [0.2 * (kind != "lattice"), 0.4]]
    volumes, species = rng.uniform(1, 2, len(points)), np.arange(len(points)) % 2
    return nlk.PointCloud(points, volumes=volumes, cell=cell, species=species)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("grid", "dx"), [((23,), (0.05,)), ((10, 9), (0.1, 0.12)), ((8, 7, 9), (0.1,) * 3)]
)
def test_statistics_match_explicit_differences(monkeypatch, boundary, grid, dx):
    monkeypatch.setattr(absolute_differences, "_BLOCK", 50)
    u, basis = torch.randn(3, 2, *grid, dtype=torch.float64), Basis("bspline", 0.3, 4)
    columns, normal, metric = regression(u.numpy(), dx, 0.3, 4, boundary)
    inner = [
        n - 2 * int(0.3 / h + 1e-9) * (boundary == "valid") for n, h in zip(grid, dx, strict=True)
    ]
    f = torch.randn(3, 1, *inner, dtype=torch.float64)
    layout = Layout.checked("difference", len(grid), 2, 1)
    sums, nodes = sums_of(Batch(u, f, Grid(dx, boundary)), layout, basis=basis)
    np.testing.assert_allclose(sums.equations.normal / 3, normal, 1e-9, 1e-14)
    moment = np.prod(dx) * columns.T @ f.flatten().numpy()
    np.testing.assert_allclose(sums.equations.right[:, 0], moment, 1e-9, 1e-14)
    np.testing.assert_allclose(nodes.gram(basis, sums.rho[0].numpy()), metric[:4, :4], atol=1e-14)


@pytest.mark.parametrize("quadrature", ["riemann", "interpolated"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "terms",
    ["bond,shear", "drift,convolution", ("mean_field", "difference", cubic), ("bond", cubic)],
)
def test_every_term_has_the_equations_of_its_layer(monkeypatch, terms, boundary, quadrature):
    monkeypatch.setattr(design, "_TILE", 500)
    monkeypatch.setattr(design, "_GROUP", 20_000)
    grid, layout = Grid((0.1, 0.12), boundary), Layout.checked(terms, 2, 2, 2)
    u = torch.randn(5, 2, 33, 16, dtype=torch.float64)
    columns = dense_design(u, grid, layout, quadrature)
    f = torch.randn(5, 2, *columns.shape[3:], dtype=torch.float64)
    batch = Batch(u, f, grid, groups=np.array([0, 1, 0, 0, 0]))
    sums, _ = sums_of(batch, layout, quadrature, in_basis=quadrature == "interpolated")
    assert_equations(sums.equations, columns, f, 0.012)
    assert_equations(sums.folds[1], columns[:, 1:2], f[1:2], 0.012)


@pytest.mark.parametrize("kind", ["open", "slanted", "lattice"])
@pytest.mark.parametrize("terms", ["bond,shear", "drift,convolution", ("difference", cubic)])
def test_a_cloud_has_the_equations_of_its_layer(terms, kind):
    cloud = cloud_of(kind)
    layout = Layout.checked(terms, 2, 2, 2, cloud.labels)
    u, f = torch.randn(2, 3, 2, len(cloud), dtype=torch.float64)
    observed = torch.rand(3, 1, len(cloud)) < 0.8
    sums, nodes = sums_of(Batch(u, f, cloud, observed), layout)
    assert nodes.pointwise == (kind == "lattice")
    weight = observed * torch.tensor(cloud.volumes)
    assert_equations(sums.equations, dense_design(u, cloud, layout), f, weight)
    assert sums.equations.count == 2 * observed.sum()


@pytest.mark.parametrize("where", [*BOUNDARIES, "small period", "open", "slanted", "lattice"])
@pytest.mark.parametrize("terms", ["bond,shear,drift", "difference,convolution"])
def test_the_noise_term_is_the_sum_over_unit_impulses(terms, where):
    shape, geometry = (7, 6), Grid((0.1, 0.12), where)
    if where == "small period":
        shape, geometry = (3, 4), replace(geometry, boundary="periodic")
    elif where not in BOUNDARIES:
        geometry = cloud_of(where)
        shape = (len(geometry),)
    layout = Layout.checked(terms, 2, 2, 2, getattr(geometry, "labels", ()))
    impulses = torch.eye(2 * np.prod(shape), dtype=torch.float64).view(-1, 2, *shape)
    transfer = NoiseTransfer(np.array([[1, -3], [-3, 9.0]]))
    sums, _ = sums_of(Batch(impulses, -3 * impulses, geometry, noise=transfer), layout)
    expected, found = sums.equations, sums.noise.scaled(1 / len(impulses))
    assert_close(found.normal, expected.normal)
    assert_close(found.right, expected.right)
    assert found.total == pytest.approx(expected.total)


def test_the_noise_term_follows_a_filter_and_a_derivative():
    grid, layout = Grid((0.1,), "periodic"), Layout.checked("difference,drift", 1, 1, 1)
    impulses = torch.eye(20, dtype=torch.float64)[:, None]
    u = impulses + 0.5 * impulses.roll(1, -1)
    f = 2 * u + 0.3 * grid.derivative(u, 0)
    covariance = np.array([[1.25, 2.5], [2.5, float(f[0].square().sum())]])
    transfer = NoiseTransfer(covariance, (np.array([1, 0.4]),), slope=np.array([0.3]))
    sums, _ = sums_of(Batch(u, f, grid, noise=transfer), layout)
    assert_close(sums.noise.normal / 20, sums.equations.normal)
    assert_close(sums.noise.right / 20, sums.equations.right, rtol=0.05, atol=0)


def test_each_term_explores_by_its_own_integrand():
    cloud = nlk.PointCloud(0.1 * np.indices((5, 4)).reshape(2, -1).T)
    layout = Layout.checked("bond,shear,drift,convolution", 2, 2, 2)
    u = torch.randn(2, 2, 20, dtype=torch.float64)
    xi = (cloud.points - cloud.points[:, None]).transpose(2, 0, 1)
    r = np.linalg.norm(xi, axis=0)
    e, there = xi / np.where(r > 0, r, 1), u.numpy()[:, :, None]
    change = there - u.numpy()[..., None]
    stretch = (e * change).sum(1, keepdims=True)
    sizes = [abs(stretch), np.linalg.norm(change - e * stretch, axis=1, keepdims=True)]
    sizes += [abs(e[0] * change), abs(e[1] * change), abs(there + 0 * change)]
    on_grid = Batch(u.view(2, 2, 5, 4), u.view(2, 2, 5, 4), Grid((0.1, 0.1), "zeros"))
    for batch in (Batch(u, u, cloud), on_grid):
        sums, nodes = sums_of(batch, layout)
        rho = np.array(
            [[g[..., abs(r - shell) < 1e-9].sum() for shell in nodes.radii] for g in sizes]
        )
        np.testing.assert_allclose(sums.rho, rho / rho.sum(1, keepdims=True), atol=1e-13)


def test_sampled_centres_give_nearly_the_whole_exploration_measure(monkeypatch):
    u = torch.randn(2, 1, 60, 60, dtype=torch.float64).cumsum(2)
    arguments = Batch(u, u, Grid((0.05, 0.05), "valid")), Layout.checked("difference", 2, 1, 1)
    whole = sums_of(*arguments)[0].exploration
    for name, value in [("_ALL_DIFFERENCES", 0), ("_ALL_PAIRS", 0), ("_SAMPLED_PAIRS", 60_000)]:
        monkeypatch.setattr(exploration, name, value)
    sampled = sums_of(*arguments)[0].exploration
    assert_close(sampled, whole, rtol=0.05, atol=0)
    assert not sampled.equal(whole)


@pytest.mark.parametrize("terms", ["difference", "mean_field"])
@pytest.mark.parametrize("boundary", ["periodic", "valid"])
def test_a_gap_takes_out_the_equations_that_it_enters_and_few_more(terms, boundary):
    grid, layout = Grid((0.1, 0.12), boundary), Layout.checked(terms, 2, 1, 1)
    u = torch.randn(1, 1, 22, 20, dtype=torch.float64)
    known = torch.ones_like(u, dtype=torch.bool)
    known[..., [1, 11], [19, 9]] = False
    changed = dense_design(u, grid, layout) - dense_design(u * known, grid, layout)
    entered = changed.abs().amax(0) > 1e-12
    nodes = GridNodes.of(quadrature_rule("riemann", 0.25, grid.spacing), layout)
    left_out = ~restricted(Batch(u * known, u, grid, known=known), nodes, layout).observed
    assert left_out[entered].all()
    assert left_out.sum() <= entered.sum() * (1.3 if layout.margin else 1)


def test_smooth_u_on_a_fine_grid_does_not_cancel():
    x = torch.arange(4000, dtype=torch.float64) * 1e-3
    u = (100 + 30 * x + x.sin())[None, None]
    layout, basis = Layout.checked("difference", 1, 1, 1), Basis("bspline", 0.05, 50, degree=0)
    sums, nodes = sums_of(Batch(u, u, Grid((1e-3,), "valid")), layout, basis=basis)
    exact = -4e-3 * (torch.from_numpy(nodes.radii)[:, None] / 2).sin() ** 2 * x[50:-50].sin()
    assert_close(sums.equations.normal, 1e-3 * exact @ exact.T, rtol=1e-6, atol=0)


@pytest.mark.parametrize("boundary", ["zeros", "free"])
def test_the_design_stays_on_the_device_of_the_data(boundary):
    u = torch.empty(2, 2, 12, 12, device="meta", dtype=torch.float64)
    layout = Layout.checked("difference,bond,mean_field", 2, 2, 2)
    nodes = GridNodes.of(quadrature_rule("riemann", 0.2, (0.1, 0.1)), layout)
    (block,) = design.blocks(Batch(u, u, Grid((0.1, 0.1), boundary)), nodes, layout)
    assert all(term.is_meta for term in block.terms)
