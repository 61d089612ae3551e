import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnlk as nlk


def small(ndim=1, horizon=0.25, **options):
    torch.manual_seed(0)
    return nlk.NonlocalOperator(
        2, 3, horizon=horizon, ndim=ndim, hidden_channels=5, n_layers=2, **options
    )


@pytest.mark.parametrize("grid", [(9,), (6, 7), (4, 5, 3)])
def test_every_parameter_gets_a_gradient(grid):
    model = small(len(grid))
    out = model(torch.randn(2, 2, *grid), [1 / n for n in grid])
    assert out.shape == (2, 3, *grid)
    out.square().sum().backward()
    assert all(p.grad.abs().max() > 0 for p in model.parameters())


def test_refining_the_grid_converges():
    model = small(boundary="periodic", coordinates=False, dtype=torch.float64)

    def at_16_points(n):
        x = 2 * math.pi * torch.arange(n) / n
        return model(torch.stack([x.sin(), (2 * x).cos()])[None], 1 / n)[..., :: n // 16]

    coarse, fine = ((at_16_points(n) - at_16_points(256)).norm() for n in (16, 32))
    assert fine < coarse / 8


@given(st.integers(-6, 6))
def test_the_unit_of_length_does_not_matter(exponent):
    unit, u = 10.0**exponent, torch.randn(1, 2, 10)
    torch.testing.assert_close(small(horizon=0.25 * unit)(u, 0.1 * unit), small()(u, 0.1))


def test_without_coordinates_a_periodic_network_commutes_with_shifts():
    model, u = small(2, boundary="periodic", coordinates=False), torch.randn(1, 2, 8, 8)
    torch.testing.assert_close(model(u.roll(3, -1), 1 / 8), model(u, 1 / 8).roll(3, -1))


def test_config_rebuilds_a_calibrated_network():
    model, u = small(num_basis=4), torch.randn(4, 2, 16)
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
def test_a_network_gives_the_same_on_a_cloud_that_is_the_grid(periodic, terms):
    model = small(2, terms=terms, boundary="periodic" if periodic else "free")
    twin = nlk.NonlocalOperator(**model.config())
    twin.load_state_dict(model.state_dict())
    for block in model.blocks:
        block.layer.quadrature = "riemann"
    points = torch.cartesian_prod(torch.arange(8).double() / 8, torch.arange(5).double() / 10)
    cloud = nlk.PointCloud(points, volumes=1 / 80, cell=(1, 0.5) if periodic else None)
    u = torch.randn(2, 2, 8, 5)
    torch.testing.assert_close(twin(u.flatten(2), cloud), model(u, (1 / 8, 1 / 10)).flatten(2))


def test_neuraloperators_call_means_the_unit_domain():
    model, u = small(), torch.randn(2, 2, 16)
    assert torch.equal(model(x=u, y=u), model(u, 1 / 16))
    with pytest.raises(TypeError, match="Pass dx"):
        model(u)
