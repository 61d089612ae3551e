import numpy as np
import pytest
import torch
from scipy.special import j1

from torchnlk import wave
from torchnlk.nn.layer import NonlocalLayer


def flat(coupling=1.0, channels=1, **options):
    options |= {"horizon": 1.0, "quadrature": "interpolated", "dtype": torch.float64}
    layer = NonlocalLayer(channels, channels, **options)
    layer.set_kernel(lambda r: torch.tensor(coupling).double()[..., None] + 0 * r)
    return layer.requires_grad_(False)


def test_a_flat_kernel_has_its_closed_form():
    k = np.linspace(0.2, 6, 12).reshape(3, 4)
    squared = 2 * (1 - np.sin(k) / k)
    speed = (np.sin(k) / k**2 - np.cos(k) / k) / np.sqrt(squared)
    np.testing.assert_allclose(wave.dispersion(flat(), k, 0.01), squared, rtol=1e-6)
    np.testing.assert_allclose(wave.group_velocity(flat(), k, 0.01), speed, atol=1e-6)


def test_long_waves_lose_no_digits():
    with torch.inference_mode():
        assert wave.group_velocity(flat(), 0, 0.1) == pytest.approx(3**-0.5, rel=1e-9)
    assert wave.dispersion(flat(), 1e-9, 0.1) * 1e18 == pytest.approx(1 / 3, rel=1e-12)


@pytest.mark.parametrize("direction", [None, (3, 4), np.eye(2)[[0, 1, 0]]])
def test_a_flat_disc_is_isotropic(direction):
    k = np.array([0.5, 1.5, 3.0])
    squared = wave.dispersion(flat(ndim=2), k, (0.1, 0.125), direction=direction)
    np.testing.assert_allclose(squared, np.pi * (1 - 2 * j1(k) / k), rtol=5e-4)


def test_coupled_channels_give_one_branch_each():
    k = torch.tensor([0.5, 2.0]).double()
    single, speed = (f(flat(), k, 0.1)[:, None] for f in (wave.dispersion, wave.group_velocity))
    for coupling in ([[2.5, 1.5], [1.5, 2.5]], [[2.0, 1.0], [2.0, 3.0]]):
        layer, factors = flat(coupling, 2), torch.tensor([1, 4])
        torch.testing.assert_close(wave.dispersion(layer, k, 0.1), single * factors)
        torch.testing.assert_close(wave.group_velocity(layer, k, 0.1), speed * factors.sqrt())
    spiral = flat([[1.0, 1.0], [-1.0, 1.0]], 2)
    torch.testing.assert_close(wave.dispersion(spiral, k, 0.1).imag.abs(), single.expand(2, 2))
    assert wave.group_velocity(spiral, k, 0.1).isnan().all()


def test_both_are_differentiable_in_the_kernel():
    layer = flat().requires_grad_()
    for function, power in ((wave.dispersion, 1), (wave.group_velocity, 0.5)):
        value = function(layer, 1.3, 0.1)
        (gradient,) = torch.autograd.grad(value, layer.weight)
        torch.testing.assert_close((gradient * layer.weight).sum(), power * value)  # homogeneity


def test_a_bad_direction_is_refused():
    for direction in ((0, 0), (1, 0, 0)):
        with pytest.raises(ValueError, match="direction"):
            wave.dispersion(flat(ndim=2), 1.0, 0.25, direction=direction)
