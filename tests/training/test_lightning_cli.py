"""LightningCLI from a YAML file, and the paths that its data module needs."""

import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI

import torchnlk as nlk
from tests.training.problems import DX, closed_form, gap, new_layer

CONFIG = """
seed_everything: 0
trainer: {accelerator: cpu, logger: false, enable_progress_bar: false, max_epochs: 2}
model:
  dx: 0.1
  loss: relative
  model:
    class_path: torchnlk.NonlocalOperator
    init_args: {in_channels: 1, out_channels: 1, horizon: 1.0, ndim: 1, n_layers: 1}
data: {u: u.npy, f: f.pt, batch_size: 4, validation: 0.3}
"""


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists")
@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
def test_a_run_from_yaml_resumes_exactly_and_its_checkpoint_loads(pairs, tmp_path, monkeypatch):
    pytest.importorskip("jsonargparse")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that the seed which the run leaves is undone
    np.save("u.npy", pairs[0])
    torch.save(pairs[1], "f.pt")
    (tmp_path / "run.yaml").write_text(CONFIG, encoding="utf-8")

    def run(*more):
        args = ["fit", "--config", "run.yaml", *more]
        classes = nlk.OperatorRegression, nlk.OperatorDataModule
        return LightningCLI(*classes, args=args, save_config_callback=None)

    path = run().trainer.checkpoint_callback.best_model_path
    assert nlk.OperatorRegression.load_from_checkpoint(path).loss == "relative"
    resumed = run("--trainer.max_epochs=4", f"--ckpt_path={path}").model
    torch.testing.assert_close(
        resumed.state_dict(), run("--trainer.max_epochs=4").model.state_dict()
    )


def test_a_file_of_pairs_brings_its_own_spacing(trainer, pairs, tmp_path):
    u, f = (field[:, 0].numpy() for field in pairs)
    np.savez(tmp_path / "pairs.npz", u=u, f=f, dx=DX)
    module, run = nlk.OperatorRegression(new_layer(), dx=7.0, lr=2), trainer(max_epochs=1)
    run.fit(
        module, nlk.OperatorDataModule(tmp_path / "pairs.npz", validation=tmp_path / "pairs.npz")
    )
    assert gap(module.model, closed_form(*pairs)) < 1e-3
    assert run.callback_metrics["val_error"] < 0.06


def test_paths_that_cannot_be_used_are_named(pairs):
    with pytest.raises(ValueError, match=r"u\.mat is not a \.npy"):
        nlk.OperatorDataModule("u.mat", "f.mat")
    with pytest.raises(TypeError, match="both u and f"):
        nlk.OperatorDataModule(pairs[0])
