import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from torchnlk.kernel.stencils import unfold
from torchnlk.operator.properties import round_off
from torchnlk.operator.spectral.brillouin_zone import Zone
from torchnlk.operator.spectral.symbol import Symbol


def symbol_of(stencil, dx):
    """From one orthant (..., channels, channels, *offsets) of an even stencil."""
    weights = torch.tensor(unfold(stencil.double().numpy(), (0,) * len(dx)))
    return Symbol(weights.reshape(-1, *weights.shape[-2 - len(dx) :]), dx)


def growing_mode(stencil, dx):
    symmetric = stencil.shape[-len(dx) - 1] == 1
    return Zone(symbol_of(stencil, dx), symmetric, 2, round_off(stencil.dtype)).growing_mode()


def touching(phase, depth):
    """The stencil with ω² = (1 − cos θ) ((cos θ − cos phase)² − depth)."""
    cosine = np.polynomial.Chebyshev([0, 1])
    series = (1 - cosine) * ((cosine - np.cos(phase)) ** 2 - depth)
    return torch.tensor([0, *(-series.coef[1:] / 2)])


@given(st.floats(0.3, 2.8), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_dip_between_samples_is_found(phase, scale):
    assert growing_mode(scale * touching(phase, 0)[None, None], (0.1,)) is None
    mode = growing_mode(scale * touching(phase, 1e-9)[None, None], (0.1,))
    assert mode.wavevector[0] == pytest.approx(phase / 0.1, rel=1e-3)
    assert mode.omega_squared.real < 0


@pytest.mark.parametrize("axis", [0, 1])
def test_a_negative_long_wave_speed_is_found_on_either_axis(axis):
    stencil = torch.zeros(4, 4).double()
    stencil[:, 0], stencil[0, 1] = touching(0, 1e-8), 1
    mode = growing_mode(stencil.movedim(0, axis)[None, None], (1.0, 1.0))
    assert mode.omega_squared.real < 0 and max(mode.wavevector) < 0.02


def test_rounding_to_float32_is_not_growth():
    for phase in np.linspace(0.5, 2.5, 10):
        assert growing_mode(touching(phase, 0).float()[None, None], (1.0,)) is None
    assert growing_mode(touching(1.0, 1e-3).float()[None, None], (1.0,))


@pytest.mark.parametrize("shape", [(23,), (9, 7), (5, 5, 5)])
@pytest.mark.parametrize("mirrors", [False, True])
def test_the_highest_frequency_is_the_one_that_scipy_finds(shape, mirrors):
    weights, axes = torch.randn(1, 1, 1, *shape).double(), list(range(3, 3 + len(shape)))
    for flipped in [[axis] for axis in axes] if mirrors else [axes]:
        weights = weights + weights.flip(flipped)
    symbol = Symbol(weights, (1.0,) * len(shape))
    starts = 2 * torch.pi * torch.rand(20_000, len(shape)).double()
    start = starts[symbol.at(starts).argmax()]
    best = minimize(lambda x: -symbol.at(torch.tensor(x)[None]).item(), start)
    assert Zone(symbol).highest() == pytest.approx(-best.fun, rel=1e-9)


def test_a_narrow_band_of_complex_eigenvalues_grows():
    stencil = torch.zeros(2, 2, 3).double()
    stencil[0, 0, 1], stencil[1, 1, 1], stencil[1, 1, 2] = 1.2, 0.2, 0.7  # two branches that cross
    stencil[0, 1, 1], stencil[1, 0, 1] = 1e-3, 2e-3
    assert growing_mode(stencil, (1.0,)) is None
    stencil[1, 0, 1] *= -1
    mode = growing_mode(stencil, (1.0,))
    assert mode.omega_squared.imag != 0
    assert mode.wavevector[0] == pytest.approx(np.arccos(1 / 1.4 - 1), abs=0.01)


def test_groups_are_separate_media_and_an_empty_stencil_is_stable():
    stencil = torch.tensor([[[[0, 1.0]]], [[[0, 3.0]]]])
    assert Zone(symbol_of(stencil, (1.0,))).highest() == pytest.approx(12)
    assert growing_mode(stencil * torch.tensor([1, -1])[:, None, None, None], (1.0,))
    assert growing_mode(torch.zeros(1, 1, 1), (1.0,)) is None
