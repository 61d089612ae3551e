"""What the guide promises of neuraloperator's Trainer and of checkpoints that hold an FNO."""

import pickle

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

import torchnlk as nlk
from tests.oracles import distance


def test_an_operator_trains_under_its_trainer_and_feels_the_penalty():
    neuralop = pytest.importorskip("neuralop")
    u, f, dx = nlk.datasets.darcy(4, size=8)
    batches = DataLoader([{"x": a, "y": b} for a, b in zip(u, f, strict=True)], batch_size=4)

    def train(weight):
        torch.manual_seed(0)
        model = nlk.NonlocalOperator(1, 1, horizon=0.25, ndim=2, hidden_channels=4, n_layers=1)
        nlk.calibrate(model, batches, dx)
        error, penalty = distance(model(u, dx), f), nlk.rkhs_penalty(model).item()

        def loss(out, y, **_):
            return (out - y).square().mean() + weight * nlk.rkhs_penalty(model) / penalty

        optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, 100)
        neuralop.Trainer(model=model, n_epochs=25, device="cpu").train(
            batches, {8: batches}, optimizer, schedule, None, loss, {"loss": loss}
        )
        return distance(model(u, dx), f) / error, nlk.rkhs_penalty(model).item() / penalty

    (error, free), (_, penalized) = train(0), train(10)
    assert error < 0.7
    assert penalized < free / 10


def test_the_guides_remedy_for_an_fno_in_a_users_module_is_still_needed(trainer, loader, tmp_path):
    models = pytest.importorskip("neuralop.models")

    class Plain(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.fno = models.FNO((4,), 1, 1, 4, conv_module=nlk.fno_conv(horizon=0.25))

        def predict_step(self, batch):
            return self.fno(batch[0])

    run = trainer()
    run.predict(Plain(), loader(torch.randn(1, 1, 16)))
    run.save_checkpoint(tmp_path / "fno.ckpt")
    with pytest.raises((pickle.UnpicklingError, RuntimeError)):
        Plain.load_from_checkpoint(tmp_path / "fno.ckpt")
