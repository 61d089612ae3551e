import io
import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, TensorDataset

import torchnlk as nlk
from tests.oracles import distance
from tests.training.problems import DX, new_operator, short_run

pytestmark = short_run

ROOT = Path(__file__).parents[2]
MODELS = {
    "layer": lambda: nlk.NonlocalLayer(horizon=np.float32(1), num_basis=np.int64(6)).double(),
    "operator": new_operator,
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
    assert torch.load(path, weights_only=True)["torchnlk"]["version"] == 3
    loaded = nlk.OperatorRegression.load_from_checkpoint(path)
    assert (loaded.dx, loaded.strength) == (DX, module.strength)
    torch.testing.assert_close(loaded(pairs[0]), module(pairs[0]), rtol=0, atol=0)
    assert nlk.rkhs_penalty(loaded.model) == nlk.rkhs_penalty(module.model)


def sampled(pairs, **options):
    samples = TensorDataset(*pairs)
    batches = BatchSampler(DistributedSampler(samples, 1, 0), 3, drop_last=False)
    return DataLoader(samples, batch_sampler=batches, **options)


def shuffled(pairs, **options):
    return DataLoader(TensorDataset(*pairs), 3, shuffle=True, **options)


LOADERS = {
    "shuffled": shuffled,
    "data module": lambda pairs: nlk.OperatorDataModule(*pairs, batch_size=3, validation=0.3),
    "own generator": lambda pairs: shuffled(pairs, generator=torch.Generator().manual_seed(1)),
    "sampler and workers": lambda pairs: sampled(pairs, num_workers=1),
    "persistent workers": lambda pairs: shuffled(pairs, num_workers=1, persistent_workers=True),
}


@pytest.mark.parametrize(
    ("name", "loading"), [("layer", "shuffled"), *(("operator", kind) for kind in LOADERS)]
)
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists")
def test_resuming_is_exact(trainer, pairs, tmp_path, name, loading):
    def train(checkpoint=None):
        module, data = nlk.OperatorRegression(MODELS[name](), dx=DX), LOADERS[loading](pairs)
        keep = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        run = trainer(max_epochs=4, enable_checkpointing=True, callbacks=[keep])
        run.fit(module, data, ckpt_path=checkpoint)
        return module.state_dict()

    straight = train()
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


def test_the_sample_of_format_2_opens():
    def saturating(u_x, u_y, xi):
        return torch.tanh(u_y - u_x)

    path = ROOT / "tests/samples/checkpoint-v2.ckpt"
    module = nlk.OperatorRegression.load_from_checkpoint(path, terms=[saturating])
    r = torch.linspace(0.1, 0.4, 4, dtype=torch.float64)
    for term, expected in (("bond", 3 - r), ("saturating", r)):
        kernel = module.model.kernel(r, term, species=("Na", "Cl"))[0, 0]
        torch.testing.assert_close(kernel, expected, rtol=1e-4, atol=0)
    assert (module.dx, module.noise_u, module.cloud.labels) == (None, 0, ("Cl", "Na"))
    assert module(torch.ones(1, 2, 30)).abs().max() < 1e-12  # a shift of all points costs nothing


def test_the_sample_of_format_3_opens():
    path = ROOT / "tests/samples/checkpoint-v3.ckpt"
    module = nlk.OperatorRegression.load_from_checkpoint(path)
    assert (module.model.block, module.loss) == ("product", "relative")
    wave = torch.sin(2 * torch.pi * torch.arange(32) / 32)[None, None]
    assert distance(module(wave), wave.roll(3, -1)) < 0.03  # the shift that it was trained on


def test_a_checkpoint_of_format_1_resumes(trainer, loader, pairs):
    path = ROOT / "tests/samples/checkpoint-v1.ckpt"
    module = nlk.OperatorRegression.load_from_checkpoint(path)
    before = distance(module(pairs[0]), module(pairs[0]) * 2)
    f = 2 * module(pairs[0]).detach()
    trainer(max_steps=torch.load(path)["global_step"] + 3).fit(
        module, loader(pairs[0], f), ckpt_path=path
    )
    assert distance(module(pairs[0]), f) < 0.8 * before


def test_a_checkpoint_loads_from_a_url_an_open_file_or_an_odd_name(
    trainer, loader, pairs, tmp_path
):
    module, run = nlk.OperatorRegression(MODELS["layer"](), dx=DX), trainer(max_steps=1)
    run.fit(module, loader(*pairs))
    run.save_checkpoint(url := f"memory://{tmp_path.name}/model.ckpt")
    with fsspec.open(url) as file:
        sources = [url, io.BytesIO(file.read())]
    if os.name == "posix":
        sources.append(tmp_path / "a::b.ckpt")
        sources[2].write_bytes(sources[1].getvalue())
    for source in sources:
        loaded = nlk.OperatorRegression.load_from_checkpoint(source)
        assert torch.equal(loaded(pairs[0]), module(pairs[0]))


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


def test_a_checkpoint_with_a_changed_weight_is_refused(saved):
    module, path = saved(nn.Conv1d(1, 1, 9, padding=4))
    weight = module.model.weight.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, bytes(len(weight))))
    with pytest.raises(ValueError, match="checksums"):
        nlk.OperatorRegression.load_from_checkpoint(path, model=nn.Conv1d(1, 1, 9, padding=4))


def test_newer_foreign_and_damaged_files_are_refused(saved):
    _, path = saved(MODELS["layer"]())
    content = torch.load(path, weights_only=True)
    content["torchnlk"] = {"version": 4}
    for other, message in [
        (content, "Upgrade"),
        ({}, "not a checkpoint"),
        (Path(), "plain values"),
    ]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            nlk.OperatorRegression.load_from_checkpoint(path)
