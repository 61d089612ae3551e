import json
from pathlib import Path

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
    assert "twice.pt" in Path("both/report.html").read_text()


def test_a_page_is_replaced_only_with_force(monkeypatch):
    monkeypatch.setattr("torchnlk.report.page.render", lambda fits: str(len(fits)))
    assert main(["report", "once", "--out", "page.html"]) == 0
    again = ["report", "once", "once", "--out", "page.html"]
    assert (main(again), Path("page.html").read_text()) == (1, "1")
    assert (main([*again, "--force"]), Path("page.html").read_text()) == (0, "2")


def test_a_file_that_is_no_kernel_gives_one_message(capsys):
    Path("cut.pt").write_bytes(Path("twice.pt").read_bytes()[:500])
    torch.save({**torch.load("twice.pt"), "format_version": 99}, "newer.pt")
    for name, cause in (("cut.pt", "truncated"), ("newer.pt", "Upgrade"), (".", "kernel.pt")):
        assert main(["report", name, "--out", "out"]) == 1
        (message,) = capsys.readouterr().err.splitlines()
        assert cause in message
    assert not Path("out").exists()
