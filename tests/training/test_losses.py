import pytest
import torch
from torch import nn

import torchnlk as nlk
from tests.training.problems import DX, closed_form, gap, new_layer


def gain():
    model = nn.Conv1d(1, 1, 1, bias=False)
    nn.init.ones_(model.weight)
    return model


@pytest.fixture
def outlier():
    """f = 2 u in four small samples, and f = 3 u in one large one."""
    u = torch.randn(5, 1, 20) * torch.tensor([1, 1, 1, 1, 100.0]).view(-1, 1, 1)
    return u, u * torch.tensor([2, 2, 2, 2, 3.0]).view(-1, 1, 1)


def sign_of_error(prediction, f):
    return ((prediction - f).abs().mean((1, 2)) / f.abs().mean((1, 2))).mean()


@pytest.mark.parametrize(("loss", "best"), [("squared", 3), ("relative", 2), (sign_of_error, 2)])
def test_each_loss_has_its_own_minimum(trainer, loader, outlier, loss, best):
    module = nlk.OperatorRegression(gain(), dx=DX, loss=loss, lr=0.05)
    trainer(max_steps=130).fit(module, loader(*outlier))
    assert module.model.weight.item() == pytest.approx(best, abs=0.02)


def test_the_relative_loss_is_logged_as_a_mean_over_samples(trainer, loader, outlier):
    module = nlk.OperatorRegression(gain(), dx=DX, loss="relative")
    (metrics,) = trainer().test(module, loader(*outlier, batch_size=2), verbose=False)
    assert metrics["test_loss"] == pytest.approx((4 / 2 + 2 / 3) / 5)


def test_neuraloperators_loss_trains_and_is_asked_for_after_loading(
    trainer, loader, pairs, tmp_path
):
    h1 = pytest.importorskip("neuralop").H1Loss(d=1, reduction="mean")
    module, run = nlk.OperatorRegression(gain(), dx=DX, loss=h1), trainer(max_steps=2)
    run.fit(module, loader(*pairs))
    run.save_checkpoint(path := tmp_path / "h1.ckpt")
    loaded = nlk.OperatorRegression.load_from_checkpoint(path, model=gain())
    assert torch.equal(loaded(pairs[0]), module(pairs[0]))
    with pytest.raises(ValueError, match=r"H1Loss.*loss=\.\.\."):
        trainer().test(loaded, loader(*pairs))
    loaded = nlk.OperatorRegression.load_from_checkpoint(path, model=gain(), loss=h1)
    (metrics,) = trainer().test(loaded, loader(*pairs), verbose=False)
    assert metrics["test_loss"] == pytest.approx(h1(module(pairs[0]), pairs[1].float()).item())


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_single_layer_learns_under_the_relative_loss_in_any_units(trainer, loader, pairs, unit):
    u, f = pairs[0], unit * pairs[1]
    module, run = (
        nlk.OperatorRegression(new_layer(), dx=DX, loss="relative"),
        trainer(max_steps=110),
    )
    run.fit(module, loader(u, f))
    fit = closed_form(u, f)
    squared = nlk.OperatorRegression(fit, dx=DX, loss="relative")
    ours, theirs = (
        run.test(m, loader(u, f), verbose=False)[0]["test_loss"] for m in (module, squared)
    )
    assert ours < theirs
    assert gap(module.model, fit) < 0.2


def test_bad_losses_are_named(trainer, loader, pairs):
    with pytest.raises(ValueError, match="loss='l1' is unknown"):
        nlk.OperatorRegression(gain(), dx=DX, loss="l1")
    with pytest.raises(ValueError, match="returned .7, 1, 60."):
        trainer().test(nlk.OperatorRegression(gain(), dx=DX, loss=torch.sub), loader(*pairs))
    with pytest.raises(ValueError, match="divide by 0"):
        module = nlk.OperatorRegression(gain(), dx=DX, loss="relative")
        trainer().test(module, loader(pairs[0], 0 * pairs[1]))
