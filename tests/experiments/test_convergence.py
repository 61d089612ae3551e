import numpy as np
import pytest

from experiments.convergence import dimensions, quadrature
from experiments.plane_waves import PlaneWaves


def rows(folder, table):
    """The cells of one table's body."""
    text = (folder / "tables.md").read_text(encoding="utf-8").split("## ")[1 + table]
    return [line.strip("| ").split(" | ") for line in text.strip().splitlines()[4:]]


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_plane_waves_are_one_field_on_every_grid(ndim):
    waves = PlaneWaves(ndim, period=3, bandwidth=3)
    every_other = (..., *[slice(None, None, 2)] * ndim)
    np.testing.assert_allclose(waves.sample(10)[every_other], waves.sample(5), atol=1e-12)


def test_plane_waves_give_the_integral():
    u, f = PlaneWaves(1, period=3, bandwidth=3).pairs(lambda r: 1 - r, 3000)
    r = np.arange(-1000, 1001)
    direct = ((u[:, r] - u[:, :1]) * (1 - np.abs(r) / 1000)).sum(1) / 1000
    np.testing.assert_allclose(f[:, 0], direct, rtol=1e-4)


def test_the_quick_quadrature_study_shows_the_order_the_limit_and_the_gain(tmp_path):
    quadrature.main(["--quick", "--out", str(tmp_path)])
    assert min(float(row[-1]) for row in rows(tmp_path, 0)) > 3.7
    assert max(float(row[-2]) for row in rows(tmp_path, 1)) < 0.02
    for row in rows(tmp_path, 2):
        riemann, interpolated = map(float, row[-1].split(" / "))
        assert interpolated < riemann
    assert (tmp_path / "quadrature.png").exists()


def test_the_quick_study_of_dimensions_converges(tmp_path):
    dimensions.main(["--quick", "--out", str(tmp_path)])
    rates = [float(row[column]) for row in rows(tmp_path, 0) for column in (4, 6)]
    assert len(rates) == 8
    assert min(rates) > 0
    assert (tmp_path / "dimensions.png").exists()
