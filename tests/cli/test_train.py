import json
import os
import signal

import numpy as np
import pytest
import torch

import torchnlk as nlk
from tests.oracles import distance
from torchnlk.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    problem = nlk.datasets.synthetic("gaussian", 0.2, nsr=0.1)
    np.savez(tmp_path / "pairs.npz", x=problem.x, u=problem.u, f=problem.f)
    monkeypatch.chdir(tmp_path)
    return ["train", "pairs.npz", "--horizon", "10"]


def test_defaults_reach_the_closed_form_and_leave_every_file(command, capsys, tmp_path):
    assert main([*command, "--validation", "pairs.npz", "--out", "out", "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    data = nlk.read_data("pairs.npz")
    fit, trained = nlk.fit_kernel(data.u, data.f, dx=data.dx, horizon=10), nlk.load("out/kernel.pt")
    assert distance(trained.kernel(fit.radii), fit.kernel(fit.radii), fit.rho) < 1e-5
    assert json.loads(printed.out)["val_error"] == pytest.approx(fit.residual, rel=1e-4)
    layer = nlk.OperatorRegression.load_from_checkpoint("out/last.ckpt").model
    torch.testing.assert_close(layer.kernel(fit.radii)[0, 0], trained.kernel(fit.radii))
    assert list(tmp_path.glob("out/tensorboard/*/events.*"))

    assert main([*command, "--out", "out"]) == 1
    assert "--force" in capsys.readouterr().err
    assert main([*command, "--out", "out", "--resume", "--num-basis", "9"]) == 1
    assert "other data or options" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("number", "epoch"), [(signal.SIGINT, 0), (signal.SIGINT, 2), (signal.SIGTERM, 1)]
)
def test_a_signal_leaves_a_checkpoint_that_resumes_exactly(
    command, capsys, monkeypatch, number, epoch
):
    command += ["--epochs", "3", "--out", "out"]
    step = nlk.OperatorRegression.training_step

    def interrupted(self, *arguments):
        if self.current_epoch == epoch:
            # A job in the background ignores SIGINT, so the handler is called as Python would.
            handle = signal.default_int_handler if number == signal.SIGINT else None
            (handle or signal.getsignal(number))(number, None)
        return step(self, *arguments)

    handler = signal.getsignal(number)
    with monkeypatch.context() as patch:
        patch.setattr(nlk.OperatorRegression, "training_step", interrupted)
        assert main(command) == 128 + number
    assert "--resume" in capsys.readouterr().err
    assert signal.getsignal(number) == handler
    assert main([*command, "--resume", "--json"]) == 0
    # Three epochs of one batch, each of which leaves e^-0.1 of the distance.
    assert json.loads(capsys.readouterr().out)["baseline_distance"] == pytest.approx(np.exp(-0.3))


@pytest.mark.skipif(os.name != "posix", reason="Windows allows no colon in a name")
def test_inside_a_cluster_job_and_with_a_folder_that_looks_like_a_url(
    command, monkeypatch, tmp_path
):
    for name, value in {"NTASKS": "4", "JOB_NAME": "fit", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    command += ["--out", "a::b", "--lr", "1"]
    assert main([*command, "--epochs", "1"]) == 0
    assert main([*command, "--epochs", "2", "--resume"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a::b", "pairs.npz"]
    assert len(list(tmp_path.glob("a::b/tensorboard/*/events.*"))) >= 2
    assert torch.load(tmp_path / "a::b/last.ckpt")["global_step"] == 2


def test_resume_needs_a_checkpoint(command, capsys, tmp_path):
    assert main([*command, "--out", "out", "--resume"]) == 1
    assert "last.ckpt" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
