from types import SimpleNamespace

import numpy as np
import pytest

from torchnlk.io import read_data


@pytest.fixture
def line():
    """Three samples on 21 points. No two values agree, so any mix-up of axes or rows shows."""
    rng = np.random.default_rng(0)
    return SimpleNamespace(
        x=np.linspace(-1, 1, 21), u=rng.normal(size=(3, 21)), f=rng.normal(size=(3, 21))
    )


@pytest.fixture
def same(line):
    """Assert that a file gives `line`."""

    def check(path, rtol=0, **options):
        data = read_data(path, **options)
        np.testing.assert_allclose(data.u, line.u, rtol=rtol, strict=True)
        np.testing.assert_allclose(data.f, line.f, rtol=rtol, strict=True)
        assert (data.dx, data.ndim) == (0.1, 1)
        return data

    return check


@pytest.fixture
def npz(tmp_path):
    def save(name="data.npz", **arrays):
        np.savez(tmp_path / name, **arrays)
        return tmp_path / name

    return save
