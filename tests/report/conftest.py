import functools

import numpy as np
import pytest
import torch

import torchnlk as nlk


@functools.cache
def _fitted(grid=(120,), channels=(1, 1), sign=1, **options):
    """A fit to the constant kernel `sign` with 5% of noise, and a tenth of f missing."""
    random = np.random.default_rng(0)
    layer = nlk.NonlocalLayer(*channels, horizon=0.4, ndim=len(grid), dtype=torch.float64)
    layer.set_kernel(lambda r: sign + 0 * r)
    u = random.standard_normal((2, channels[0], *grid))
    f = layer(torch.from_numpy(u), 0.1).detach().numpy()
    f = f + 0.05 * f.std() * random.standard_normal(f.shape)
    mask = random.random(grid) > 0.1
    return nlk.fit_kernel(u, f, dx=0.1, horizon=0.4, ndim=len(grid), mask=mask, **options)


@pytest.fixture
def fitted():
    return _fitted


@pytest.fixture
def blind():
    """One frequency in u determines one moment of the kernel and none of its values."""
    u = np.sin(0.05 * np.arange(400))
    f = -0.5 * u + 0.01 * np.random.default_rng(0).standard_normal(400)
    return nlk.fit_kernel(u, f, dx=0.05, horizon=2)
