import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnlk as nlk
from tests.oracles import distance

BLOCKS = pytest.mark.parametrize("block", ["gated", "product"])


def small(ndim=1, horizon=0.25, **options):
    torch.manual_seed(0)
    return nlk.NonlocalOperator(
        2, 3, horizon=horizon, ndim=ndim, hidden_channels=5, n_layers=2, **options
    )


@pytest.mark.parametrize("grid", [(9,), (6, 7), (4, 5, 3)])
@BLOCKS
def test_every_parameter_gets_a_gradient(grid, block):
    model = small(len(grid), block=block)
    out = model(torch.randn(2, 2, *grid), [1 / n for n in grid])
    assert out.shape == (2, 3, *grid)
    out.square().sum().backward()
    assert all(p.grad.abs().max() > 0 for p in model.parameters())


@BLOCKS
def test_refining_the_grid_converges(block):
    model = small(block=block, boundary="periodic", coordinates=False, dtype=torch.float64)

    def at_16_points(n):
        x = 2 * math.pi * torch.arange(n) / n
        return model(torch.stack([x.sin(), (2 * x).cos()])[None], 1 / n)[..., :: n // 16]

    coarse, fine = ((at_16_points(n) - at_16_points(256)).norm() for n in (16, 32))
    assert fine < coarse / 8


@BLOCKS
@given(exponent=st.integers(-6, 6))
def test_the_unit_of_length_does_not_matter(block, exponent):
    unit, u = 10.0**exponent, torch.randn(1, 2, 10)
    scaled = small(horizon=0.25 * unit, block=block)
    torch.testing.assert_close(scaled(u, 0.1 * unit), small(block=block)(u, 0.1))


def test_the_product_block_learns_a_shift_that_the_gated_one_cannot():
    u = torch.fft.irfft(torch.randn(48, 1, 4, dtype=torch.cfloat), 32) * 8

    def error(block):
        torch.manual_seed(0)
        options = {"boundary": "periodic", "coordinates": False, "block": block}
        model = nlk.NonlocalOperator(1, 1, horizon=0.25, ndim=1, n_layers=1, **options)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for _ in range(60):
            optimizer.zero_grad()
            (model(u[:32]) - u[:32].roll(3, -1)).square().mean().backward()
            optimizer.step()
        return distance(model(u[32:]), u[32:].roll(3, -1))

    assert error("product") < 0.15 < 0.7 < error("gated")


def test_products_do_not_overflow_on_large_inputs():
    model = nlk.NonlocalOperator(1, 1, horizon=0.25, ndim=1, block="product")
    assert model(1e6 * torch.randn(2, 1, 32)).abs().max() < 1e9


def test_without_coordinates_a_periodic_network_commutes_with_shifts():
    model, u = small(2, boundary="periodic", coordinates=False), torch.randn(1, 2, 8, 8)
    torch.testing.assert_close(model(u.roll(3, -1), 1 / 8), model(u, 1 / 8).roll(3, -1))


@BLOCKS
def test_config_rebuilds_a_calibrated_network(block):
    model, u = small(block=block, num_basis=4), torch.randn(4, 2, 16)
    nlk.calibrate(model, u, 1 / 16)
    twin = nlk.NonlocalOperator(**model.config())
    twin.load_state_dict(model.state_dict())
    assert torch.equal(twin(u, 1 / 16), model(u, 1 / 16))
    assert nlk.rkhs_penalty(twin) == nlk.rkhs_penalty(model) > 0


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="boundary='valid'"):
        small(boundary="valid")
    with pytest.raises(ValueError, match=r"\(batch, 2, \*grid\)"):
        small()(torch.randn(4, 16), 0.1)


@pytest.mark.parametrize(("periodic", "terms"), [(False, "difference,drift"), (True, "bond")])
@BLOCKS
def test_a_network_gives_the_same_on_a_cloud_that_is_the_grid(periodic, terms, block):
    model = small(2, 0.35, block=block, terms=terms, boundary="periodic" if periodic else "free")
    twin = nlk.NonlocalOperator(**model.config())
    twin.load_state_dict(model.state_dict())
    for each in model.blocks:
        each.layer.quadrature = "riemann"
    points = torch.cartesian_prod(torch.arange(8).double() / 8, torch.arange(5).double() / 10)
    cloud = nlk.PointCloud(points, volumes=1 / 80, cell=(1, 0.5) if periodic else None)
    u = torch.randn(2, 2, 8, 5)
    torch.testing.assert_close(twin(u.flatten(2), cloud), model(u, (1 / 8, 1 / 10)).flatten(2))


def test_without_dx_the_domain_is_1_long_unless_neuraloperators_batch_says_otherwise():
    model, u = small(), torch.randn(2, 2, 16)
    assert torch.equal(model(u), model(u, 1 / 16))
    assert torch.equal(model(x=u, y=u), model(u, 1 / 16))
    assert torch.equal(model(x=u, y=u, dx=torch.full((2,), 0.125)), model(u, 0.125))
    with pytest.raises(ValueError, match="differ in their dx"):
        model(x=u, dx=torch.tensor([0.1, 0.2]))
