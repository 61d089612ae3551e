import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

import torchnlk as nlk
from tests.fitting.test_terms import crystal
from torchnlk.cli import main
from torchnlk.cli.output import FILES

PROBLEM = nlk.datasets.synthetic("gaussian", dx=0.2, nsr=0.01, samples=4)
X, U, F = PROBLEM.x, PROBLEM.u, PROBLEM.f


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("data.npz", x=X, u=U, f=F)


@pytest.fixture
def no_page(monkeypatch):
    """Drawing takes most of a run's time, and has its own tests."""
    monkeypatch.setattr("torchnlk.report.page.render", lambda *_: "")


def fit(line):
    assert main(["fit", *line.split(), "--out", "out"]) == 0
    return nlk.load("out/kernel.pt")


def error(truth):
    table = np.genfromtxt("out/kernel.csv", delimiter=",", names=True)
    true, rho = truth(table["r"]), table["rho"]
    return np.sqrt(rho @ (table["phi"] - true) ** 2 / (rho @ true**2))


def test_a_matlab_file_gives_the_kernel_and_four_files(capsys):
    scipy.io.savemat("data.mat", {"obsInfo": {"x_mesh": X}, "ux_val": U, "fx_val": F})
    result = fit("data.mat --horizon 10")
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(FILES)
    assert error(PROBLEM.kernel) < 0.05
    for text in (
        capsys.readouterr().out,
        result.source,
        Path("out/report.html").read_text(encoding="utf-8"),
    ):
        assert all(fact in text for fact in ("ux_val", "4 samples", "401 points", "dx = 0.2"))


def test_every_shared_file_gives_the_kernel_within_5_percent(shared, no_page):
    paths = list((shared / "files").iterdir())
    assert paths
    for path in paths:
        assert main(["fit", str(path), "--horizon", "3.2", "--out", "out", "--force"]) == 0
        assert error(lambda r: scipy.stats.norm.pdf(r, 1.5, 0.4)) < 0.05


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--no-adapt --boundary zeros", {"adapt": False, "boundary": "zeros"}),
        ("--regularizer L2 --selector gcv", {"regularizer": "L2", "selector": "gcv"}),
        ("--num-basis 9 --degree 1 --strength 2", {"num_basis": 9, "degree": 1, "strength": 2}),
        (
            "--basis cosine --quadrature interpolated",
            {"basis": "cosine", "quadrature": "interpolated"},
        ),
        ("--num-basis 9 --wave-speed 3", {"num_basis": 9, "wave_speed": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
def test_flags_mean_what_the_keywords_do(flags, options, no_page):
    result = fit(f"data.npz --horizon 10 {flags}")
    expected = nlk.fit_kernel(U, F, dx=0.2, horizon=10, **options)
    torch.testing.assert_close(result.kernel(result.radii), expected.kernel(result.radii))


def test_several_files_with_other_names_and_gaps_are_one_data_set(no_page):
    gaps = np.where(np.arange(len(X)) % 7 == 0, np.nan, F)
    for name, part in (("a", slice(0, 1)), ("b", slice(1, 4))):
        np.savez(name, left=U[part].T, right=gaps[part].T)
    result = fit(
        "a.npz b.npz --horizon 10 --dx 0.2 --name u=left --name f=right --axes xs --mask-missing"
    )
    expected = nlk.fit_kernel(U, gaps, dx=0.2, horizon=10, mask=~np.isnan(gaps))
    assert result.samples == 4
    assert result.residual == pytest.approx(expected.residual, rel=1e-3)


def test_the_horizon_comes_from_the_file_or_else_the_data(no_page, capsys):
    np.savez("own.npz", x=X, u=U, f=F, horizon=9.4)
    assert fit("own.npz --json").horizon == 9.4
    assert json.loads(capsys.readouterr().out)["horizon_source"] == "file"
    fit("data.npz --json --force")
    assert json.loads(capsys.readouterr().out)["horizon_source"] == "estimated"
    assert error(PROBLEM.kernel) < 0.05


def test_trajectories_give_a_stable_kernel_with_the_bars_wave_speed(no_page):
    waves = nlk.datasets.bar_waves(3, dx=0.05, dt=0.02, duration=6)
    np.savez("bar.npz", x=waves.x, t=waves.t, u=waves.u[:, ::4])
    result = fit("bar.npz --horizon 1.2 --average 0.4 --stable --num-basis 12")
    speed = nlk.wave.group_velocity(result.layer(), np.array([0.1]), 0.05)
    assert result.stable
    assert "averaged" in result.source
    assert speed.item() == pytest.approx(0.4**0.5, rel=0.05)


def test_json_is_alone_on_stdout_and_warnings_are_kept(no_page, capsys):
    result = fit("data.npz --dx 0.1 --horizon 2 --json")
    out, err = capsys.readouterr()
    assert json.loads(out) == json.loads(Path("out/summary.json").read_text(encoding="utf-8"))
    assert err.splitlines() == [f"Warning: {message}" for message in result.warnings]
    assert "dx=0.1" in result.warnings[0] and "cut the kernel off" in err


def test_earlier_results_are_refused_before_the_data_is_read(capsys):
    Path("out").mkdir()
    Path("out/kernel.csv").write_text("earlier", encoding="utf-8")
    assert main(["fit", "absent.npz", "--out", "out"]) == 1
    assert "--force" in capsys.readouterr().err


def test_ctrl_c_while_drawing_leaves_earlier_results_whole(no_page, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fit("data.npz --horizon 10")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    monkeypatch.setattr("torchnlk.report.page.render", interrupt)
    assert main(["fit", "data.npz", "--horizon", "9", "--out", "out", "--force"]) != 0
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({}, "--terms bond,twist", "'twist' is unknown"),
        ({}, "--local u^4", "unknown"),
        ({}, "--order 2", "for trajectories"),
        ({}, "--method rollout", "solutions"),
        ({}, "--noise-u -1", "noise_u"),
        ({"f": np.where(X[9] == X, np.inf, F)}, "", "infinity"),
        ({"f": F[:3]}, "", "shape"),
        ({"u": U + 1j}, "", "complex"),
        ({"u": U[:0], "f": F[:0]}, "", "empty"),
        ({"u": np.ones_like(U)}, "", "constant"),
        ({"x": X**3}, "", "uniform"),
        ({"f": None}, "", "--name f="),
        ({"x": None}, "", "--dx"),
        ({}, "--dx -1", "positive"),
        ({}, "--dx 0,2", "point"),
        ({}, "--dx fine", "spacing"),
        ({}, "--horizon 0", "positive"),
        ({}, "--horizon 41", "interior"),
        ({}, "--num-basis 100000", "limit"),
        ({}, "--name disp", "ROLE=VARIABLE"),
        ({}, "--name u=a --name u=b", "twice"),
        ({}, "absent.npz", "absent.npz"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(changes, flags, cause, capsys):
    arrays = {"x": X, "u": U, "f": F, **changes}
    np.savez("data.npz", **{name: a for name, a in arrays.items() if a is not None})
    assert main(f"fit data.npz --horizon 10 --out out {flags}".split()) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not Path("out").exists()


def test_atoms_give_force_constants_and_a_score_on_another_crystal(no_page, capsys):
    for name, side in (("data", 6), ("other", 8)):
        u, f, cloud = crystal(side)
        arrays = {"points": cloud.points, "cell": cloud.cell, "species": cloud.species}
        np.savez(
            name, u=u.swapaxes(1, 2), f=f.swapaxes(1, 2) * (1 if side == 6 else 1.25), **arrays
        )
    result = fit("data.npz --horizon 1.5 --terms bond,shear --validation other.npz --json")
    assert result.kernel(1.0, "bond", ("Na", "Cl")).item() == pytest.approx(2.0)
    assert json.loads(capsys.readouterr().out)["validation"] == pytest.approx(0.2)


def test_a_material_for_each_sample_and_a_mask_are_read_by_name(no_page):
    rng = np.random.default_rng(0)
    u, stiffness = rng.normal(size=(4, 40)), 1 + rng.random((4, 40))
    bonds = (stiffness + np.roll(stiffness, -1, 1)) / 2 * (np.roll(u, -1, 1) - u)
    f, seen = 3 * (bonds - np.roll(bonds, 1, 1)), np.arange(40) != 7
    np.savez("rod.npz", dx=1, u=u + 9 * ~seen, f=f, a=stiffness, seen=seen)
    result = fit("rod.npz --horizon 1 --boundary periodic --material a --mask seen")
    assert result.kernel(1.0).item() == pytest.approx(3, rel=1e-4)
    np.testing.assert_array_equal(result.material, stiffness)


def test_harmonics_give_springs_that_differ_by_axis(no_page):
    u = np.random.default_rng(0).normal(size=(3, 12, 12))
    f = sum(k * (np.roll(u, 1, k) - 2 * u + np.roll(u, -1, k)) for k in (1, 2))
    np.savez("plate.npz", dx=[1, 1], u=u, f=f)
    result = fit("plate.npz --horizon 1 --boundary periodic --harmonics 2")
    springs = [result.kernel(1.0, direction=axis).item() for axis in np.eye(2)]
    assert springs == pytest.approx([1, 2], rel=1e-3)


def test_loads_with_a_few_sensors_are_fitted_through_solutions(no_page, capsys):
    rng = np.random.default_rng(0)
    matrix, load = 3 * (np.eye(30, k=1) - 2 * np.eye(30) + np.eye(30, k=-1)), rng.random((4, 30))
    u = np.where(np.arange(30) % 3, np.nan, np.linalg.solve(matrix, -load.T).T)
    np.savez("a.npz", dx=1, u=u[:3], load=load[:3])
    np.savez("b.npz", dx=1, u=1.25 * u[3:], load=load[3:])
    result = fit("a.npz --horizon 1 --validation b.npz --json")
    assert (result.method, result.kernel(1.0).item()) == ("solutions", pytest.approx(3, rel=1e-3))
    assert json.loads(capsys.readouterr().out)["validation"] == pytest.approx(0.2, rel=1e-2)
    assert main(["train", "a.npz", "--horizon", "1", "--out", "trained"]) == 1
    assert "through solutions" in capsys.readouterr().err


def diffusion(frames, seed):
    """Exact frames of u_t = 2 (u(x + 1) - 2 u + u(x - 1)), 0.02 apart."""
    rates = -8 * np.sin(np.pi * np.arange(17) / 32) ** 2
    start = np.fft.rfft(np.random.default_rng(seed).normal(size=32))
    return np.fft.irfft(start * np.exp(0.02 * np.arange(frames)[:, None] * rates))


FRAMES = "--dx 1 --dt 0.02 --axes tx --horizon 1 --boundary periodic"


def test_frames_seen_at_sensors_are_fitted_through_the_stepper(no_page):
    u = np.stack([diffusion(40, seed)[::5] for seed in range(2)])
    u[..., ::3] = np.nan
    np.savez("far.npz", x=np.arange(32), t=0.1 * np.arange(8), u=u)
    result = fit(line := "far.npz --horizon 1 --boundary periodic --order 1 --force")
    assert (result.method, result.kernel(1.0).item()) == ("rollout", pytest.approx(2, rel=0.01))
    assert main(["fit", *line.split(), "--method", "weak", "--out", "weak"]) == 1


def test_a_validation_file_may_call_its_array_otherwise(no_page, capsys):
    np.save("monday.npy", diffusion(40, 0))
    np.save("friday.npy", diffusion(50, 1))
    fit(f"monday.npy {FRAMES} --name u=monday --validation friday.npy --json")
    assert json.loads(capsys.readouterr().out)["validation"] < 0.01


def test_the_shared_salt_crystal(shared):
    nacl = fit(f"{shared}/real/nacl.npz --horizon 10 --terms bond,shear")
    assert nacl.held_out < 0.06 and nacl.species == (11, 17)


def test_the_shared_lammps_crystal(shared):
    pytest.importorskip("ase")
    argon = fit(f"{shared}/real/crystal.dump --horizon 1.7 --terms bond,shear")
    assert argon.kernel(1.1225, "bond").item() == pytest.approx(57.15, rel=0.02)


@pytest.mark.parametrize("flags", ["", f"{FRAMES} --local-terms u"], ids=["pairs", "frames"])
def test_two_processes_under_torchrun_give_the_result_of_one(flags, no_page):
    np.savez("a", **({"u": diffusion(40, 0)} if flags else {"x": X, "u": U[:3], "f": F[:3]}))
    np.savez("b", **({"u": diffusion(60, 1)} if flags else {"x": X, "u": U[3:], "f": F[3:]}))
    one = fit(line := f"a.npz b.npz {flags}")
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    command = [sys.executable, *launch.split(), "-m", "torchnlk", "fit", *line.split()]
    printed = subprocess.check_output([*command, "--out", "two", "--json"], timeout=300)
    two = nlk.load("two/kernel.pt")
    assert json.loads(printed)["samples"] == one.samples
    assert (two.horizon, two.held_out) == pytest.approx((one.horizon, one.held_out), abs=1e-7)
    torch.testing.assert_close(two.kernel(one.radii), one.kernel(one.radii))
