import json

import numpy as np
import pytest
import torch

import torchnlk as nlk
from experiments.darcy import __main__ as darcy
from experiments.darcy import checkpoint as darcy_checkpoint
from experiments.darcy import penalty as darcy_penalty
from experiments.darcy import scattered
from experiments.darcy import training as darcy_training
from experiments.operators import __main__ as operators
from experiments.operators import problems
from experiments.reaction import __main__ as reaction
from tests.oracles import distance


def test_the_darcy_comparison_runs_once_and_is_then_remembered(tmp_path, capsys, monkeypatch):
    pytest.importorskip("neuralop")
    darcy.main(["--quick", "--out", str(tmp_path)])
    table = capsys.readouterr().out
    runs = json.loads((tmp_path / "runs.json").read_text(encoding="utf-8"))
    parameters = {key.split()[1]: scores["parameters"] for key, scores in runs.items()}
    assert 20 * parameters["NonlocalOperator"] < parameters["FNO"]
    monkeypatch.setattr(darcy, "train", None)
    darcy.main(["--quick", "--out", str(tmp_path)])
    assert capsys.readouterr().out == table


def test_the_stored_darcy_set_follows_our_grid_convention(shared):
    problem = darcy_training.stored_problem(shared / "darcy")
    assert problem.train[0].unique().tolist() == [-1, 1]
    assert torch.equal(problem.test_16[1], problem.test_32[1][..., ::2, ::2])


def test_the_penalty_study_tabulates_each_setting(tmp_path, capsys):
    darcy_penalty.main(["--quick", "--out", str(tmp_path)])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["0", "1e-12"]
    assert "nan" not in "".join(rows)


def test_the_darcy_checkpoint_is_rebuilt(tmp_path):
    darcy_checkpoint.main(["--quick", "--out", str(tmp_path / "darcy.ckpt")])
    assert nlk.OperatorRegression.load_from_checkpoint(tmp_path / "darcy.ckpt").dx == 1 / 16


def test_the_reaction_data_agrees_with_the_layer(monkeypatch):
    monkeypatch.setattr(reaction, "NOISE", 0)
    u, f = reaction.observations(0.05, seed=0)
    layer = nlk.NonlocalLayer(horizon=reaction.HORIZON, num_basis=40, boundary="periodic").double()
    layer.set_kernel(reaction.true_kernel)
    assert distance(layer(u, 0.05) + reaction.true_reaction(u), f) < 1e-3


def test_kernel_and_reaction_are_recovered_together(tmp_path):
    reaction.main(["--quick", "--out", str(tmp_path)])
    kernel_error, reaction_error = json.loads(
        (tmp_path / "errors.json").read_text(encoding="utf-8")
    )["RKHS"][0]
    assert kernel_error < 0.4
    assert reaction_error < 0.1


def test_the_scattered_study_trains_every_contender(tmp_path):
    pytest.importorskip("neuralop")
    scattered.main(["--quick", "--out", str(tmp_path)])
    runs = json.loads((tmp_path / "runs.json").read_text(encoding="utf-8"))
    assert len(runs) == 2 * len(scattered.CONTENDERS)
    assert all(0 < scores["256 new points"] < 2 for scores in runs.values())


def test_our_shortcuts_leave_the_result_of_gnoblock_unchanged():
    pytest.importorskip("neuralop")
    from experiments import gno

    block, points, field = gno.Block(3, 2, 0.3), torch.rand(30, 2), torch.randn(2, 30, 3)
    options = {"use_open3d_neighbor_search": False, "use_torch_scatter_reduce": False}
    shipped = gno.GNOBlock(3, 3, 2, 0.3, **options)
    shipped.load_state_dict(block.state_dict())
    torch.testing.assert_close(block(points, field), shipped(points, points, field))


def test_the_comparison_with_the_fno_runs(tmp_path, capsys):
    pytest.importorskip("neuralop")
    operators.main(
        ["--quick", "--problems", "Burgers", "--models", "FNO", "product", "--out", str(tmp_path)]
    )
    assert "| Burgers | product | 0.01 |" in capsys.readouterr().out


def test_the_exact_burgers_solution_matches_small_explicit_steps():
    u, f = (field[0, 0].double().numpy() for field in problems.burgers(1, 0))
    ik, u, steps = 2j * np.pi * np.arange(65), u[::4], 2000
    for _ in range(steps):
        change = problems.BURGERS_VISCOSITY * ik**2 * np.fft.rfft(u) - ik * np.fft.rfft(u**2 / 2)
        u = u + problems.BURGERS_TIME / steps * np.fft.irfft(change)
    assert np.linalg.norm(u - f[::4]) < 2e-3 * np.linalg.norm(u)


def test_the_flow_loses_energy_only_to_viscosity(monkeypatch):
    monkeypatch.setattr(problems, "FLOW_VISCOSITY", 0.0)
    k = np.fft.fftfreq(problems.SQUARE)
    squares = (k[:, None] ** 2 + k**2).ravel()[1:]
    first, last = (field[0, 0].numpy() for field in problems.navier_stokes(1, 0))
    energies = [(abs(np.fft.fft2(w)).ravel()[1:] ** 2 / squares).sum() for w in (first, last)]
    assert energies[1] == pytest.approx(energies[0], rel=1e-3)
    assert np.linalg.norm(last - first) > 0.3 * np.linalg.norm(first)
