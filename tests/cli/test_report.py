import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchnlk as nlk
from torchnlk.cli import main


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    """A kernel, and the one for twice the f."""
    monkeypatch.chdir(tmp_path)
    problem = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.1)
    for path, factor in (("once/kernel.pt", 1), ("twice.pt", 2)):
        nlk.fit_kernel(problem.u, factor * problem.f, dx=0.2, horizon=10, num_basis=12).save(path)


def test_kernels_and_folders_are_compared(capsys):
    assert main(["report", "once", "twice.pt", "--out", "both", "--json"]) == 0
    kernels = json.loads(capsys.readouterr().out)["kernels"]
    assert [kernel["label"] for kernel in kernels] == ["once", "twice.pt"]
    assert [kernel["distance"] for kernel in kernels] == pytest.approx([0, 1])
    assert "twice.pt" in Path("both/report.html").read_text(encoding="utf-8")


def test_a_page_is_replaced_only_with_force(monkeypatch):
    monkeypatch.setattr("torchnlk.report.page.render", lambda fits, _: str(len(fits)))
    assert main(["report", "once", "--out", "page.html"]) == 0
    again = ["report", "once", "once", "--out", "page.html"]
    assert (main(again), Path("page.html").read_text(encoding="utf-8")) == (1, "1")
    assert (main([*again, "--force"]), Path("page.html").read_text(encoding="utf-8")) == (0, "2")


def test_a_file_that_is_no_kernel_gives_one_message(capsys):
    Path("cut.pt").write_bytes(Path("twice.pt").read_bytes()[:500])
    torch.save({**torch.load("twice.pt"), "format_version": 99}, "newer.pt")
    for name, cause in (("cut.pt", "truncated"), ("newer.pt", "Upgrade"), (".", "kernel.pt")):
        assert main(["report", name, "--out", "out"]) == 1
        (message,) = capsys.readouterr().err.splitlines()
        assert cause in message
    assert not Path("out").exists()


def test_kernels_are_scored_on_other_data(capsys):
    other = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.1, seed=1)
    np.savez("other.npz", u=other.u, f=other.f, dx=0.2)
    assert main(["report", "once", "twice.pt", "--data", "other.npz", "--json"]) == 0
    printed = capsys.readouterr()
    once, twice = json.loads(printed.out)["kernels"]
    predicted = nlk.load("once/kernel.pt").predict(other.u).numpy()
    f = np.asarray(other.f)[:, 50:-50]
    assert once["validation"] == pytest.approx(np.linalg.norm(predicted - f) / np.linalg.norm(f))
    assert once["verdict"]["tone"] != twice["verdict"]["tone"] == "doubt" and not once["warnings"]
    assert "Warning: twice.pt: The residual on the other data" in printed.err
    assert "far above" in Path("report.html").read_text(encoding="utf-8")
    assert main(["report", "once", "--dx", "0.2", "--force"]) == 1
