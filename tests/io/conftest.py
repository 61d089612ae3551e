import ast
import re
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


@pytest.fixture
def plate():
    """Two samples of a vector field on 6 x 5 points, also as a shuffled list of nodes."""
    rng = np.random.default_rng(1)
    x, y = 0.5 * np.arange(6), 1 + 0.25 * np.arange(5)
    u, f = rng.normal(size=(2, 2, 2, 6, 5))
    order = rng.permutation(30)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(30, 2)[order]
    nodal_u, nodal_f = (a.reshape(2, 2, 30).mT[:, order] for a in (u, f))
    return SimpleNamespace(x=x, y=y, u=u, f=f, points=points, nodal_u=nodal_u, nodal_f=nodal_f)


@pytest.fixture
def wave():
    """Two runs of 9 frames on the periodic 16-point chain u_tt = u(x+1) - 2 u + u(x-1)."""
    rng = np.random.default_rng(2)
    t, omega = 0.1 * np.arange(9), 2 * np.sin(np.pi * np.arange(9) / 16)
    modes = np.fft.rfft(rng.normal(size=(2, 1, 16))) * np.exp(1j * omega * t[:, None])
    u = np.fft.irfft(modes)
    force = np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)
    return SimpleNamespace(x=0.5 * np.arange(16), t=t, u=u, force=force)


@pytest.fixture
def table(tmp_path):
    """Write columns, or blocks of them, under a header."""

    def save(header, *columns, name="table.csv"):
        rows = np.column_stack(columns)
        np.savetxt(tmp_path / name, rows, "%.17g", ",", header=header, comments="")
        return tmp_path / name

    return save


@pytest.fixture
def remedies():
    """Return the options that a message offers, in its order, as keywords."""

    def offered(message):
        spelled = re.findall(r"\b(\w+)=(\{[^{}]*\}|'[^']*'|True) \(--", str(message))
        return [{option: ast.literal_eval(value)} for option, value in spelled]

    return offered
