import numpy as np
from scipy import integrate

from experiments.inverse import __main__ as inverse
from experiments.inverse import problems


def test_the_study_runs(tmp_path):
    inverse.main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| bell | 1 | 0.0" in text and "nan" not in text


def test_the_snapshots_obey_their_equation():
    data = problems.competition("bell", 0, noise=0)
    shifts = range(-28, 29)
    weights = data.kernel(np.abs(shifts) * problems.DX) * problems.DX
    crowding = sum(w * np.roll(data.u, k, -1) for k, w in zip(shifts, weights, strict=True))
    growth = integrate.simpson(data.growth - crowding[:5], x=data.t[:5], axis=0)
    assert np.allclose(np.log(data.u[4] / data.u[0]), growth, atol=0.01)
