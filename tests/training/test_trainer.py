"""The Trainer's options, callbacks and hooks, as people use them."""

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, Dataset, TensorDataset

import torchnlk as nlk
from tests.oracles import distance
from tests.training.problems import DX, closed_form, gap, new_layer, new_operator


class Doubling(lightning.LightningDataModule):
    def __init__(self, pairs, hook):
        super().__init__()
        self.pairs, self.hook = pairs, hook

    def train_dataloader(self):
        return DataLoader(TensorDataset(*self.pairs), batch_size=3)

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return [2 * field for field in batch] if self.hook == "before" else batch

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [2 * field for field in batch] if self.hook == "after" else batch


class OpenedByWorkers(Dataset):
    """Like a data set whose file each worker opens for itself."""

    def __init__(self, pairs):
        self.closed, self.opened = pairs, None

    def __len__(self):
        return len(self.closed[0])

    def __getitem__(self, index):
        return [field[index] for field in self.opened]


def open_in_worker(_):
    dataset = torch.utils.data.get_worker_info().dataset
    dataset.opened = dataset.closed


class StopAfter(lightning.Callback):
    def __init__(self, batches):
        self.batches = batches

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= self.batches


@pytest.mark.parametrize("hook", ["before", "after"])
def test_a_layer_is_fitted_to_what_the_transfer_hooks_return(trainer, pairs, hook):
    fit = closed_form(*(2 * field for field in pairs))
    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_epochs=1).fit(module, Doubling(pairs, hook))
    assert module.strength == pytest.approx(fit.strength, rel=1e-4)
    assert gap(module.model, fit) < 1e-3


def test_a_network_is_calibrated_on_what_the_transfer_hooks_return(trainer, pairs):
    trained, expected = new_operator().double(), new_operator().double()
    nlk.calibrate(expected, 2 * pairs[0], DX)
    module = nlk.OperatorRegression(trained, dx=DX, strength=1e-12, lr=1e-30)
    trainer(max_steps=1).fit(module, Doubling(pairs, "after"))
    assert nlk.rkhs_penalty(trained).item() == pytest.approx(
        nlk.rkhs_penalty(expected).item(), rel=1e-3
    )


@pytest.mark.parametrize("persistent", [False, True])
def test_a_data_set_that_needs_its_worker_init_fn(trainer, pairs, persistent):
    options = {"num_workers": 1, "worker_init_fn": open_in_worker, "persistent_workers": persistent}
    module, run = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0), trainer(max_epochs=1)
    run.fit(module, DataLoader(OpenedByWorkers(pairs), 3, **options))
    assert run.global_step == 3
    assert gap(module.model, closed_form(*pairs)) < 1e-3


@pytest.mark.parametrize(
    ("options", "loading", "seen"),
    [
        ({"limit_train_batches": 2}, {}, 4),
        ({}, {"drop_last": True}, 6),
        ({}, {"drop_last": True, "shuffle": True}, 7),
    ],
)
def test_only_samples_that_training_can_see_count(trainer, loader, pairs, options, loading, seen):
    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_epochs=1, **options).fit(module, loader(*pairs, batch_size=2, **loading))
    assert gap(module.model, closed_form(*(field[:seen] for field in pairs))) < 1e-3


def test_a_layer_follows_reloaded_data(trainer, loader, pairs):
    class Growing(lightning.LightningDataModule):
        def train_dataloader(self):
            return loader(pairs[0], pairs[1] * (1 + self.trainer.current_epoch))

    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=2.0)
    trainer(max_epochs=3, reload_dataloaders_every_n_epochs=1).fit(module, Growing())
    assert gap(module.model, closed_form(pairs[0], 3 * pairs[1], strength=module.strength)) < 1e-3


def test_early_stopping_within_the_first_epoch(trainer, loader, pairs):
    many = [field.repeat(4, 1, 1) for field in pairs]
    stop = callbacks.EarlyStopping("val_error", min_delta=0.3, patience=1)
    run = trainer(max_epochs=9, val_check_interval=0.25, callbacks=[stop])
    module = nlk.OperatorRegression(new_layer(), dx=DX)
    run.fit(module, loader(*many, batch_size=1), loader(*pairs))
    assert run.global_step < len(many[0])
    assert gap(module.model, closed_form(*many)) < 1e-3


@pytest.mark.parametrize("inside_validation", [True, False])
def test_the_last_checkpoint_holds_the_layer_that_stopped_early(
    trainer, loader, pairs, tmp_path, inside_validation
):
    module, batches = nlk.OperatorRegression(new_layer(), dx=DX), loader(*pairs, batch_size=1)
    if inside_validation:
        stop = callbacks.EarlyStopping("val_error", min_delta=0.3, patience=1)
        keep = callbacks.ModelCheckpoint(tmp_path, monitor="val_error", save_last=True)
        options, validation = {"val_check_interval": 2}, loader(*pairs)
    else:
        stop, options, validation = StopAfter(2), {}, None
        keep = callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=1, save_last=True)
    run = trainer(max_epochs=9, callbacks=[stop, keep], enable_checkpointing=True, **options)
    run.fit(module, batches, validation)
    assert run.global_step < len(batches)
    saved = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "last.ckpt")
    assert gap(saved.model, closed_form(*pairs)) < 1e-3


def test_a_loss_that_turns_nan_stops_training(trainer, loader, pairs):
    class Root(torch.nn.Conv1d):
        def forward(self, u):
            return self.weight.sqrt() * u

    model = Root(1, 1, 1, bias=False)
    torch.nn.init.constant_(model.weight, 0.01)
    module = nlk.OperatorRegression(model, dx=DX, lr=1.0)
    with pytest.raises(ValueError, match="loss is nan at step 1.*Lower lr"):
        trainer(max_steps=50).fit(module, loader(pairs[0], -pairs[0]))


def test_a_callback_that_stops_after_one_batch(trainer, loader, pairs):
    module = nlk.OperatorRegression(new_layer(), dx=DX)
    trainer(max_epochs=9, callbacks=[StopAfter(1)]).fit(module, loader(*pairs, batch_size=1))
    assert gap(module.model, closed_form(*pairs)) < 1e-3


@pytest.mark.parametrize("accumulate", [1, 2])
def test_every_batch_moves_the_layer_and_a_short_run_says_so(trainer, loader, pairs, accumulate):
    module = nlk.OperatorRegression(new_layer(), dx=DX)
    run = trainer(max_steps=4 // accumulate, accumulate_grad_batches=accumulate)
    with pytest.warns(nlk.KernelWarning, match="67% short of the closed form"):
        run.fit(module, loader(*pairs, batch_size=1))
    assert gap(module.model, closed_form(*pairs)) == pytest.approx(0.6703, abs=1e-3)  # e^-0.4


def test_a_layer_learns_at_the_rate_that_lr_find_leaves(trainer, loader, pairs, tmp_path):
    module, batches = nlk.OperatorRegression(new_layer(), dx=DX), loader(*pairs, batch_size=1)
    run = trainer(max_epochs=12, default_root_dir=tmp_path)
    Tuner(run).lr_find(module, batches, num_training=30)
    run.fit(module, batches)
    assert gap(module.model, closed_form(*pairs)) < 1e-3


def test_a_network_does_not_take_up_a_rate_at_which_it_stalls(trainer, loader, pairs):
    module, run = nlk.OperatorRegression(new_operator(), dx=DX), trainer(max_steps=12)
    module.lr = module.hparams["lr"] = 7.6e-8  # as lr_find leaves it
    with pytest.warns(nlk.KernelWarning, match="lr_find"):
        run.fit(module, loader(*pairs))
    assert run.optimizers[0].param_groups[0]["lr"] == 0.01


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="new in Lightning 2.6")
@pytest.mark.parametrize("use_buffers", [True, False])
def test_weight_averaging(trainer, loader, pairs, tmp_path, use_buffers):
    def train(model, **options):
        module = nlk.OperatorRegression(model, dx=DX, **options)
        run = trainer(max_epochs=3, callbacks=[callbacks.WeightAveraging(use_buffers=use_buffers)])
        run.fit(module, loader(*pairs, batch_size=3), loader(*pairs))
        run.save_checkpoint(tmp_path / "mean.ckpt")
        loaded = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "mean.ckpt")
        torch.testing.assert_close(loaded(pairs[0]), module(pairs[0]))
        torch.testing.assert_close(nlk.rkhs_penalty(loaded.model), nlk.rkhs_penalty(model))
        return model

    assert gap(train(new_layer(), lr=1.0), closed_form(*pairs)) < 1e-3
    train(new_operator(), strength=1e-12)


@pytest.mark.parametrize(
    "options", [{"precision": "64-true"}, {"precision": "bf16-mixed"}, {"gradient_clip_val": 1.0}]
)
def test_precision_and_clipping_leave_the_minimum_where_it_is(trainer, loader, pairs, options):
    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_epochs=10, **options).fit(module, loader(*pairs, batch_size=2))
    assert gap(module.model, closed_form(*pairs)) < 1e-3


def test_another_optimizer_finds_the_same_minimum(trainer, loader, pairs):
    class WithLBFGS(nlk.OperatorRegression):
        def configure_optimizers(self):
            tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
            return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe", **tolerances)

    module = WithLBFGS(new_layer(dtype=torch.float64), dx=DX)
    trainer(max_steps=8).fit(module, loader(*pairs))
    assert gap(module.model, closed_form(*pairs)) < 0.02


def test_every_stage_runs_on_the_data_module(trainer, pairs):
    u, f = (field[:, 0].numpy() for field in pairs)
    data = nlk.OperatorDataModule(u[:4], f[:4], validation=(u[4:5], f[4:5]), test=(u[5:], f[5:]))
    module, run = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0), trainer(max_epochs=2)
    run.fit(module, data)
    expected = module.model(pairs[0].float(), DX).detach()
    torch.testing.assert_close(torch.cat(run.predict(module, data)), expected[5:])
    for stage, call, rows in (("val", run.validate, [4]), ("test", run.test, [5, 6])):
        (metrics,) = call(module, data, verbose=False)
        error = distance(expected[rows].double(), pairs[1][rows])
        assert metrics[f"{stage}_error"] == pytest.approx(error, rel=1e-4)


def test_a_second_validation_loader_has_its_own_metrics(trainer, loader, pairs):
    module, run = nlk.OperatorRegression(new_layer(), dx=DX), trainer()
    run.validate(module, [loader(*pairs), loader(pairs[0], 2 * pairs[1])], verbose=False)
    for name, f in (("val_error", pairs[1]), ("val_error_1", 2 * pairs[1])):
        error = distance(module(pairs[0]).double(), f)
        assert run.callback_metrics[name] == pytest.approx(error, rel=1e-4)


def test_a_dict_may_hold_a_mask(trainer, pairs):
    mask = torch.rand(pairs[1].shape) < 0.6
    rows = zip(pairs[0], pairs[1].where(mask, torch.nan), mask, strict=True)
    batches = DataLoader([{"x": u, "y": f, "mask": seen} for u, f, seen in rows], batch_size=4)
    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_epochs=1).fit(module, batches)
    assert gap(module.model, closed_form(*pairs, mask=mask)) < 1e-3


def test_batches_may_be_dicts(trainer, pairs):
    batches = DataLoader([{"x": u, "y": f} for u, f in zip(*pairs, strict=True)], batch_size=4)
    module, run = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0), trainer(max_epochs=1)
    run.fit(module, batches, batches)
    assert gap(module.model, closed_form(*pairs)) < 1e-3
    torch.testing.assert_close(torch.cat(run.predict(module, batches)), module(pairs[0]))
