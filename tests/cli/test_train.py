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


@pytest.fixture
def undrawn(monkeypatch):
    """Figures take most of a run's time, and the test of the defaults draws them."""
    monkeypatch.setattr(nlk.KernelMonitor, "_draw", lambda *_: None)
    monkeypatch.setattr("torchnlk.report.page.render", lambda *_, **__: "")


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


def noisy_solid():
    rng = np.random.default_rng(0)
    cloud = nlk.PointCloud(rng.uniform(0, 1, (150, 2)), species=rng.integers(1, 3, 150))
    layer = nlk.NonlocalLayer(2, 2, horizon=0.25, ndim=2, terms="bond,shear").double()
    layer.set_kernel(lambda r: 1 - 2 * r, term="bond")
    layer.set_kernel(lambda r: r, term="shear")
    u = rng.standard_normal((6, 2, 150))
    f = layer(torch.tensor(u), cloud).detach().numpy()
    u = u + 0.02 * rng.standard_normal(u.shape)
    arrays = {"points": cloud.points, "species": cloud.species, "u": u.mT, "f": f.mT}
    return arrays, ["--horizon", "0.25", "--terms", "bond,shear", "--noise-u", "0.02"]


def noisy_decay():
    """u_t = L[u] − u / 2, solved mode by mode, with noise and a dead pixel."""
    rng, t = np.random.default_rng(0), np.arange(40) * 0.05
    k = 2 * np.pi * np.fft.rfftfreq(96, 0.1)
    rate = 3 * (np.exp(-((0.3 * k) ** 2) / 4) - 1) - 0.5
    start = np.fft.rfft(rng.standard_normal((3, 96)))
    u = np.fft.irfft(start * np.exp(rate * t[:, None, None]))
    u += 0.002 * rng.standard_normal(u.shape)
    u[:, 0, 7] = np.nan
    flags = ["--horizon", "0.8", "--boundary", "periodic", "--local", "u", "--order", "1"]
    return {"u": u, "t": t, "x": np.arange(96) * 0.1}, flags


@pytest.mark.parametrize("make", [noisy_solid, noisy_decay])
@pytest.mark.usefixtures("undrawn")
def test_train_gives_the_kernel_and_the_band_of_fit(tmp_path, monkeypatch, make):
    monkeypatch.chdir(tmp_path)
    arrays, flags = make()
    np.savez("data.npz", **arrays)
    assert main(["fit", "data.npz", *flags, "--out", "fit"]) == 0
    assert main(["train", "data.npz", *flags, "--lr", "1", "--out", "trained"]) == 0
    fit, trained = nlk.load("fit/kernel.pt"), nlk.load("trained/kernel.pt")
    assert (trained.noise_u, trained.order, trained.local) == (fit.noise_u, fit.order, fit.local)
    assert fit.noise_u > 0
    layer = nlk.OperatorRegression.load_from_checkpoint("trained/last.ckpt").model
    for term in fit.terms:
        which = (fit.radii, term, fit.species or None)
        assert distance(trained.kernel(*which), fit.kernel(*which)) < 1e-5
        assert distance(layer.kernel(*which)[0, 0], fit.kernel(*which)) < 1e-5
        assert distance(trained.kernel_std(*which), fit.kernel_std(*which)) < 1e-5
    assert distance(trained.layer().rkhs_penalty(), fit.layer().rkhs_penalty()) < 1e-5


@pytest.mark.usefixtures("undrawn")
def test_a_short_run_is_described_as_it_is(command, capsys):
    assert main([*command, "--epochs", "1", "--out", "out"]) == 0
    assert "short of the closed form" in capsys.readouterr().err
    data, trained = nlk.read_data("pairs.npz"), nlk.load("out/kernel.pt")
    rim = trained.layer().reach(data.dx)[0]
    residual = distance(trained.predict(data.u), torch.tensor(data.f[:, rim:-rim]))
    assert trained.residual == pytest.approx(residual) == pytest.approx(np.exp(-0.1), abs=0.05)
    assert trained.held_out is None


@pytest.mark.parametrize(("number", "epoch"), [(signal.SIGINT, 0), (signal.SIGTERM, 2)])
@pytest.mark.usefixtures("undrawn")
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
@pytest.mark.usefixtures("undrawn")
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
