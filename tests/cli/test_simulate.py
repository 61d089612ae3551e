import json

import numpy as np
import pytest
import torch

import torchnlk as nlk
from torchnlk.cli import main


def saved_kernel(path, ndim=1, sign=1):
    layer = nlk.NonlocalLayer(horizon=0.4, ndim=ndim, boundary="periodic").double()
    layer.set_kernel(lambda r: sign * 50 * (0.5 - r))
    u = torch.randn(4, 1, *[16] * ndim).double()
    options = {"horizon": 0.4, "ndim": ndim, "boundary": "periodic", "num_basis": 3, "strength": 0}
    nlk.fit_kernel(u, layer(u, 0.1).detach(), dx=0.1, **options).save(path / "kernel.pt")
    return str(path / "kernel.pt")


def test_a_standing_wave_from_a_file(tmp_path, capsys):
    kernel, x = saved_kernel(tmp_path), 0.1 * np.arange(20)
    np.savez(tmp_path / "start.npz", x=x, u0=np.cos(np.pi * x), v0=np.sin(np.pi * x))
    arguments = [str(tmp_path / "start.npz"), "--time", "3", "--frames", "12", "--json"]
    assert main(["simulate", kernel, *arguments, "--out", str(tmp_path / "run")]) == 0
    summary, run = json.loads(capsys.readouterr().out), np.load(tmp_path / "run/wave.npz")
    omega = nlk.wave.dispersion(nlk.load(kernel).layer(), np.pi, 0.1).sqrt().item()
    t = run["t"][:, None]
    exact = np.cos(np.pi * x) * np.cos(omega * t) + np.sin(np.pi * x) * np.sin(omega * t) / omega
    np.testing.assert_allclose(run["u"][:, 0, 0], exact, atol=5e-3)
    assert run["t"][-1] == pytest.approx(3) and len(t) <= 12
    assert summary["energy_last"] == pytest.approx(summary["energy_first"], rel=0.01)
    assert (tmp_path / "run/wave.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_read_back_as_a_trajectory_gives_its_kernel(tmp_path):
    kernel = saved_kernel(tmp_path, ndim=2)
    assert main(["simulate", kernel, "--out", str(tmp_path / "run")]) == 0
    data = nlk.read_data(tmp_path / "run/wave.npz")
    u, f = next(nlk.wave.trajectory_pairs(data.u, dt=data.dt, dx=data.dx, ndim=2, time_axis=1))
    torch.testing.assert_close(
        nlk.load(kernel).layer()(u.view(-1, 1, *u.shape[-2:]), 0.1).view_as(f), f
    )


def test_the_folder_of_a_fit_stands_for_its_kernel(tmp_path):
    saved_kernel(tmp_path)
    assert main(["simulate", str(tmp_path), "--steps", "2", "--out", str(tmp_path / "run")]) == 0
    assert len(np.load(tmp_path / "run/wave.npz")["t"]) == 3


@pytest.mark.parametrize(
    ("sign", "arguments", "message"),
    [
        (1, ["--dt", "5"], "stability limit"),
        (1, ["--dt", "1", "--steps", "2", "--time", "3"], "Two of them"),
        (1, ["--steps", "99999999", "--frames", "99999999"], "Lower --frames"),
        (1, ["--dt", "1e-300", "--time", "1e300"], "Shorten the time"),
        (-1, ["--dt", "0.1"], "wavenumber"),
    ],
)
def test_a_refused_run_writes_nothing(tmp_path, capsys, sign, arguments, message):
    kernel = saved_kernel(tmp_path, sign=sign)
    assert main(["simulate", kernel, *arguments, "--out", str(tmp_path / "run")]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_run_that_overflows_on_request_is_still_written(tmp_path, capsys):
    arguments = ["--dt", "5", "--steps", "300", "--allow-unstable", "--json"]
    assert main(["simulate", saved_kernel(tmp_path), *arguments, "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["energy_last"] is None
    assert (tmp_path / "wave.png").exists()


def test_the_wave_demo_predicts_the_packets(tmp_path, capsys):
    assert main(["demo", "wave", "--out", str(tmp_path), "--json"]) == 0
    assert np.less(json.loads(capsys.readouterr().out)["errors"], [0.03, 0.06, 0.16]).all()
    assert nlk.load(tmp_path / "kernel.pt").stable and (tmp_path / "wave.png").exists()
