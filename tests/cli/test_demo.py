import json

import numpy as np
import pytest

import torchnlk as nlk
from torchnlk.cli import main


def test_the_demo_needs_no_arguments_and_runs_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    rows, (plain, corrected) = lines[3:7], lines[11:13]
    assert [row[0] for row in rows] == ["l2", "L2", "rkhs", "default"]
    assert all(0 < float(row[1]) < 0.2 for row in rows)
    assert (plain[0], corrected[0]) == ("plain", "corrected")
    assert float(corrected[1]) < 0.05 < 0.3 < float(plain[1])
    assert (tmp_path / "torchnlk-demo/noise-in-u.html").exists()
    page = (tmp_path / "torchnlk-demo/report.html").read_text(encoding="utf-8")
    assert "4 kernels compared" in page

    monkeypatch.setattr("torchnlk.report.page.render", lambda *_: "")
    assert main(["demo", "--kernel", "sine", "--dx", "0.1", "--nsr-u", "0", "--json"]) == 0
    fit = nlk.load("torchnlk-demo/kernel.pt")
    r, rho = fit.radii.numpy(), fit.rho.numpy()
    true = np.sin(6 * r) * (r <= 10)
    error = np.sqrt(rho @ (fit.kernel(r).numpy() - true) ** 2 / (rho @ true**2))
    assert json.loads(capsys.readouterr().out)["error"] == pytest.approx(error)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--out .", "--force"),
        ("--kernel cubic", "'gaussian'"),
        ("--out a wave", "after"),
        ("--nsr-u -1", "--nsr-u"),
    ],
)
def test_refusals(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kernel.pt").touch()
    assert main(["demo", *line.split()]) == 1
    assert cause in capsys.readouterr().err
