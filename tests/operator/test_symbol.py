import itertools

import numpy as np
import pytest
import torch

from torchnlk.operator.symbol import long_wave_limit, omega_squared, omega_squared_on_grid

SHAPES = [(6,), (4, 3), (3, 1, 4)]


def summed_over_all_offsets(stencil, phase):
    offsets = np.array(list(itertools.product(*[range(1 - n, n) for n in stencil.shape])))
    weights = stencil.numpy()[tuple(np.abs(offsets).T)]
    return 2 * np.sin(phase.numpy() @ offsets.T / 2) ** 2 @ weights


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [5.0, 1e-9])
def test_omega_squared_is_the_sum_over_all_offsets(shape, size):
    stencils = torch.rand(2, *shape).double()
    phase = size * torch.randn(7, len(shape)).double()
    expected = [summed_over_all_offsets(stencil, phase) for stencil in stencils]
    np.testing.assert_allclose(omega_squared(stencils, phase), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_grid_and_the_limit_agree_with_that_sum(shape):
    stencil, ndim = torch.randn(shape).double(), len(shape)
    phase = torch.pi * torch.tensor(list(itertools.product(range(7), repeat=ndim))).double() / 6
    sampled = omega_squared_on_grid(stencil, [6] * ndim).flatten()
    np.testing.assert_allclose(sampled, summed_over_all_offsets(stencil, phase), atol=1e-12)
    long_waves = summed_over_all_offsets(stencil, 1e-7 * torch.eye(ndim).double())
    np.testing.assert_allclose(long_wave_limit(stencil, ndim), long_waves / 1e-14, rtol=1e-6)
