import json
from dataclasses import replace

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
        (1, ["--export", "ensight"], "paraview"),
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


def heat_kernel(path):
    """Pairs of u_t = u_xx − u / 2, with the second difference for u_xx."""
    u = np.random.default_rng(0).standard_normal((4, 32))
    f = (np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u) / 0.1**2 - u / 2
    fit = nlk.fit_kernel(u, f, dx=0.1, horizon=0.3, boundary="periodic", local="u", noise_u=0)
    replace(fit, order=1).save(path / "kernel.pt")
    return str(path)


def test_a_fit_runs_at_its_own_order_with_its_local_terms(tmp_path, capsys):
    x, out = 0.1 * np.arange(20), ["--out", str(tmp_path / "run"), "--force"]
    np.savez(tmp_path / "start.npz", x=x, u0=np.cos(np.pi * x))
    arguments = [
        heat_kernel(tmp_path),
        str(tmp_path / "start.npz"),
        "--time",
        "0.2",
        "--dt",
        "0.05",
    ]
    assert main(["simulate", *arguments, *out, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["order"] == 1
    with np.load(tmp_path / "run/wave.npz") as run:
        decay = np.exp(-(400 * np.sin(np.pi / 20) ** 2 + 0.5) * np.linspace(0, 0.2, 5))
        np.testing.assert_allclose(run["u"][:, 0, 0], np.outer(decay, np.cos(np.pi * x)), atol=1e-4)
    assert main(["simulate", str(tmp_path), *out]) == 0
    with np.load(tmp_path / "run/wave.npz") as run:
        assert 0.2 < run["u"][-1].max() < 0.7  # the bump has visibly spread
    assert main(["simulate", str(tmp_path), "--order", "2", *out]) == 1
    assert "order 1" in capsys.readouterr().err


def test_a_cloud_runs_and_goes_to_other_programs(tmp_path):
    meshio, xarray = pytest.importorskip("meshio"), pytest.importorskip("xarray")
    rng = np.random.default_rng(0)
    cloud = nlk.PointCloud(6 * rng.random((40, 2)), volumes=0.5 + rng.random(40))
    layer = nlk.NonlocalLayer(2, 2, horizon=2, ndim=2, terms="bond").double().requires_grad_(False)
    layer.set_kernel(lambda r: 3 - r)
    u = torch.randn(4, 2, 40).double()
    nlk.fit_kernel(u, layer(u, cloud), cloud=cloud, horizon=2, terms="bond").save(tmp_path / "k.pt")
    np.savez(tmp_path / "start.npz", u0=u[:1].mT)
    arguments = ["simulate", str(tmp_path / "k.pt"), "--out", str(tmp_path / "run"), "--force"]
    assert main(arguments) == 0
    options = ["--dt", "0.1", "--steps", "3", "--export", "paraview,netcdf"]
    assert main([*arguments, str(tmp_path / "start.npz"), *options]) == 0
    expected = nlk.wave.simulate(layer, u[0], dx=cloud, dt=0.1, steps=3).u
    with xarray.open_dataset(tmp_path / "run/wave.nc") as run:
        np.testing.assert_allclose(run.u[:, 0], expected, atol=1e-3)
    last = meshio.read(tmp_path / "run/wave_frames/wave_3.vtu")
    np.testing.assert_allclose(last.point_data["u"][:, :2].T, expected[-1], atol=1e-3)


def test_the_plate_demo_finds_aluminium_and_solves_a_new_load(tmp_path, capsys):
    assert main(["demo", "plate", "--out", str(tmp_path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["wave_error"] < 0.03 and summary["load_error"] < 0.02
    moduli = {name: pair["learned"] for name, pair in summary["moduli"].items()}
    assert moduli == pytest.approx({"E": 70, "nu": 1 / 3}, rel=0.02)
    speeds = nlk.load(tmp_path / "kernel.pt").wave_speeds
    assert speeds == pytest.approx({"longitudinal": 5.40, "transverse": 3.118}, rel=0.01)
    assert (tmp_path / "plate.png").exists()


def test_the_wave_demo_predicts_the_packets(tmp_path, capsys):
    assert main(["demo", "wave", "--out", str(tmp_path), "--json"]) == 0
    assert np.less(json.loads(capsys.readouterr().out)["errors"], [0.03, 0.06, 0.16]).all()
    assert nlk.load(tmp_path / "kernel.pt").stable and (tmp_path / "wave.png").exists()
