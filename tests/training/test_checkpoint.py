from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchnlk as nlk
from tests.oracles import distance

ROOT = Path(__file__).parents[2]
DX = 0.1
MODELS = {
    "layer": lambda: nlk.NonlocalLayer(horizon=np.float32(1), num_basis=np.int64(6)).double(),
    "operator": lambda: nlk.NonlocalOperator(
        1, 1, horizon=1, ndim=1, hidden_channels=4, n_layers=2
    ),
}


@pytest.fixture
def saved(trainer, loader, pairs, tmp_path):
    """Trains a model briefly, and returns its module and its checkpoint's path."""

    def train(model, **options):
        module, run = (
            nlk.OperatorRegression(model, dx=np.float64(DX), **options),
            trainer(max_steps=2),
        )
        run.fit(module, loader(*pairs))
        run.save_checkpoint(tmp_path / "model.ckpt")
        return module, tmp_path / "model.ckpt"

    return train


@pytest.mark.parametrize("name", MODELS)
def test_our_models_load_with_no_other_argument(saved, pairs, name):
    module, path = saved(MODELS[name]())
    assert torch.load(path, weights_only=True)["torchnlk"]["version"] == 1
    loaded = nlk.OperatorRegression.load_from_checkpoint(path)
    assert (loaded.dx, loaded.strength) == (DX, module.strength)
    torch.testing.assert_close(loaded(pairs[0]), module(pairs[0]), rtol=0, atol=0)
    assert nlk.rkhs_penalty(loaded.model) == nlk.rkhs_penalty(module.model)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("data_module", [False, True])
def test_resuming_is_exact(trainer, loader, pairs, tmp_path, name, data_module):
    def train(checkpoint=None, **options):
        module = nlk.OperatorRegression(MODELS[name](), dx=DX)
        data = loader(*pairs, batch_size=3, shuffle=True)
        if data_module:
            data = nlk.OperatorDataModule(*pairs, batch_size=3, validation=0.3)
        trainer(max_epochs=4, **options).fit(module, data, ckpt_path=checkpoint)
        return module.state_dict()

    keep = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    straight = train(enable_checkpointing=True, callbacks=[keep])
    torch.testing.assert_close(train(tmp_path / "epoch=1.ckpt"), straight, rtol=0, atol=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_short_run_that_max_steps_ended_extends_exactly(trainer, loader, pairs, tmp_path, name):
    def train(steps, checkpoint=None):
        torch.manual_seed(0)
        module, run = nlk.OperatorRegression(MODELS[name](), dx=DX), trainer(max_steps=steps)
        run.fit(module, loader(*pairs, batch_size=4), ckpt_path=checkpoint)
        run.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return module.state_dict()

    train(2)
    torch.testing.assert_close(train(6, tmp_path / "2.ckpt"), train(6), rtol=0, atol=0)


def test_resuming_takes_up_the_strength_and_keeps_the_norm(saved, trainer, loader, pairs):
    first, path = saved(MODELS["operator"](), strength=1e-12)
    module = nlk.OperatorRegression(MODELS["operator"](), dx=DX)
    trainer(max_steps=3).fit(module, loader(2 * pairs[0], pairs[1]), ckpt_path=path)
    assert module.strength == 1e-12
    assert all(map(torch.equal, module.buffers(), first.buffers()))


def test_the_sample_of_format_1_opens():
    module = nlk.OperatorRegression.load_from_checkpoint(ROOT / "tests/samples/checkpoint-v1.ckpt")
    r = torch.linspace(0.2, 1, 5, dtype=torch.float64)
    torch.testing.assert_close(module.model.kernel(r)[0, 0], 2 - r, rtol=1e-4, atol=0)
    assert (module.dx, module.strength) == (0.1, 1e-12)


def test_the_shipped_darcy_operator_is_accurate_at_two_resolutions():
    path = ROOT / "checkpoints/darcy.ckpt"
    assert path.stat().st_size < 1e6
    module = nlk.OperatorRegression.load_from_checkpoint(path)
    u, f, dx = nlk.datasets.darcy(12, 32, seed=2)
    assert distance(module(u, dx), f) < 0.08
    assert distance(module(u[..., ::2, ::2]), f[..., ::2, ::2]) < 0.08


def test_an_fno_trains_with_the_penalty_and_reloads(saved, pairs):
    models = pytest.importorskip("neuralop.models")

    def build():
        conv = nlk.fno_conv(horizon=1.0, length=6.0, domain_padding=0.1, num_basis=4)
        return models.FNO((4,), 1, 1, 4, n_layers=2, domain_padding=0.1, conv_module=conv)

    module, path = saved(build(), strength=1e-12)
    loaded = nlk.OperatorRegression.load_from_checkpoint(path, model=build())
    assert torch.equal(loaded(pairs[0]), module(pairs[0]))
    assert nlk.rkhs_penalty(loaded.model) == nlk.rkhs_penalty(module.model) > 0


def test_a_users_model_must_be_passed_and_keeps_float64(saved, pairs):
    module, path = saved(nn.Conv1d(1, 1, 1).double())
    with pytest.raises(ValueError, match=r"'Conv1d'.*model=\.\.\."):
        nlk.OperatorRegression.load_from_checkpoint(path)
    loaded = nlk.OperatorRegression.load_from_checkpoint(path, model=nn.Conv1d(1, 1, 1))
    assert torch.equal(loaded.model.weight, module.model.weight)


def test_newer_foreign_and_damaged_files_are_refused(saved):
    _, path = saved(MODELS["layer"]())
    content = torch.load(path, weights_only=True)
    content["torchnlk"] = {"version": 2}
    for other, message in [
        (content, "Upgrade"),
        ({}, "not a checkpoint"),
        (Path(), "plain values"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            nlk.OperatorRegression.load_from_checkpoint(path)
