"""Random smooth fields under a bell-shaped kernel, with noise in both u and f."""

import numpy as np

from torchnlk.datasets.synthetic import Problem, add_noise

_SAMPLES, _POINTS, _DX = 8, 800, 0.05
_WIDTH, _HORIZON = 0.5, 1.6  # the bell is under 1e-4 of its peak there
_FINEST = 9.0  # the wavenumber at which the fields' spectrum has fallen by 1 / e


def _bell(r: np.ndarray) -> np.ndarray:
    return np.exp(-((np.asarray(r) / _WIDTH) ** 2))


def smooth_fields(*, nsr: float, nsr_u: float, seed: int) -> Problem:
    """Pairs with f from the continuous operator, and noise as multiples of rms(f) and rms(u)."""
    random, k = np.random.default_rng([seed, 1]), 2 * np.pi * np.fft.rfftfreq(_POINTS, _DX)
    spectrum = np.fft.rfft(random.standard_normal((_SAMPLES, _POINTS))) * np.exp(-k / _FINEST)
    symbol = np.sqrt(np.pi) * _WIDTH * np.expm1(-((k * _WIDTH / 2) ** 2))
    u, f = np.fft.irfft(spectrum), np.fft.irfft(symbol * spectrum)
    u = u + nsr_u * u.std() * random.standard_normal(u.shape)
    return Problem(_DX * np.arange(_POINTS), u, add_noise(f, nsr, seed), _DX, _HORIZON, _bell)
