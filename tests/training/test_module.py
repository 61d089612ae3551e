import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchnlk as nlk
from tests.oracles import distance, loss
from tests.training.problems import DX, closed_form, gap, new_layer


class WithReaction(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = new_layer(**options)
        self.rate = nn.Parameter(torch.zeros(()))

    def forward(self, u, dx):
        return self.layer(u, dx) + self.rate * u**2


@pytest.mark.parametrize(
    ("length", "u_unit", "f_unit"),
    [(1, 1, 1), (1e-6, 1e-9, 1e9), (1e6, 1e9, 1e-9), (1e6, 1e9, 1e9), (1e-6, 1e-9, 1e-9)],
)
def test_defaults_reach_the_closed_form_in_any_units(
    trainer, loader, pairs, length, u_unit, f_unit
):
    u, f = (pairs[0] * u_unit).float(), (pairs[1] * f_unit).float()
    fit = closed_form(u, f, dx=DX * length, horizon=length)
    module = nlk.OperatorRegression(new_layer(length), dx=DX * length)
    trainer(max_steps=80).fit(module, loader(u, f, batch_size=2, shuffle=True))
    assert module.strength == pytest.approx(fit.strength, rel=1e-6, abs=0)
    assert gap(module.model, fit) < 1e-3


@pytest.mark.parametrize("name", ["sine", "gaussian", "fractional"])
def test_the_papers_cases_in_float32(trainer, loader, name):
    case = nlk.datasets.synthetic(name, 0.1, nsr=0.1)
    options = {"horizon": case.horizon, "num_basis": 48, "boundary": "valid"}
    fit = nlk.fit_kernel(case.u, case.f, dx=case.dx, **options)
    module = nlk.OperatorRegression(nlk.NonlocalLayer(**options), dx=case.dx, strength=fit.strength)
    trainer(max_epochs=70).fit(module, loader(torch.tensor(case.u), torch.tensor(case.f)))
    assert gap(module.model, fit) < 2e-3


def test_a_fit_is_already_the_minimum(trainer, loader, pairs):
    fit = closed_form(*pairs, num_basis=None)
    module = nlk.OperatorRegression(fit, dx=DX, lr=1.0)
    trainer(max_steps=2).fit(module, loader(*pairs))
    assert module.strength == fit.strength
    assert gap(module.model, fit) < 1e-7


def test_a_layer_calibrated_on_other_data_keeps_its_norm_and_converges(trainer, loader, pairs):
    u, f = pairs
    layer = closed_form(u[:2] / 100, f[:2] / 100).layer()
    norm = layer.coordinates.norm.clone()
    module = nlk.OperatorRegression(layer, dx=DX, strength=1e-14, lr=1.0, noise_u=0)
    trainer(max_steps=8, accumulate_grad_batches=2).fit(module, loader(u, f, batch_size=2))
    assert torch.equal(layer.coordinates.norm, norm)
    objective = loss(layer, u, f, DX) + 1e-14 * layer.rkhs_penalty()
    assert torch.autograd.grad(objective, layer.weight)[0].norm() < 1e-8 * objective


def test_masked_values_are_ignored(trainer, loader, pairs):
    u, f = pairs
    mask = torch.rand(f.shape) < 0.5
    fit = closed_form(u, f, mask=mask, boundary="valid")
    module = nlk.OperatorRegression(new_layer(boundary="valid"), dx=DX, lr=1.0)
    trainer(max_steps=2).fit(module, loader(u, f.where(mask, torch.nan), mask))
    assert gap(module.model, fit) < 1e-3


def test_groups_share_one_strength(trainer, loader, pairs):
    u, f = (torch.cat([field, field], 1) for field in pairs)
    module = nlk.OperatorRegression(new_layer(in_channels=2, out_channels=2, groups=2), dx=DX, lr=1)
    trainer(max_steps=2).fit(module, loader(u, f))
    assert gap(module.model, closed_form(*pairs)) < 2e-3


def test_a_layer_with_too_many_shells_to_keep_is_summed_in_its_basis(trainer, loader):
    def build():
        return nlk.NonlocalLayer(28, 1, horizon=30.0, num_basis=3, dtype=torch.float64)

    u, truth, layer = torch.randn(2, 28, 400, dtype=torch.float64), build(), build()
    module = nlk.OperatorRegression(layer, dx=DX, strength=0, lr=2)
    trainer(max_steps=1).fit(module, loader(u, truth(u, DX).detach()))
    assert distance(layer.kernel([1.0, 20.0]), truth.kernel([1.0, 20.0])) < 1e-5


def test_a_stream_of_unknown_length_and_a_run_shorter_than_an_epoch(trainer, loader, pairs):
    class Stream(IterableDataset):
        def __iter__(self):
            return zip(*pairs, strict=True)

    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_epochs=2).fit(module, DataLoader(Stream(), 3))
    assert gap(module.model, closed_form(*pairs)) < 1e-3
    module = nlk.OperatorRegression(new_layer(), dx=DX, lr=1.0)
    trainer(max_steps=6).fit(module, loader(*pairs, batch_size=1))
    assert gap(module.model, closed_form(*pairs)) < 0.2


def test_a_users_model_learns_what_the_layer_cannot(trainer, loader, pairs):
    u, f = pairs
    module = nlk.OperatorRegression(WithReaction(), dx=DX, strength=1e-12, lr=0.05)
    trainer(max_steps=120).fit(module, loader(u, f + 0.3 * u**2))
    assert module.model.layer.calibrated
    assert module.model.rate.item() == pytest.approx(0.3, abs=0.01)


def test_an_operator_trains_at_one_resolution_and_runs_at_another(trainer):
    def sample(points):
        phase = torch.linspace(0, 6, 32)[:, None, None]
        amplitude = torch.linspace(0.5, 1.5, 32)[torch.randperm(32), None, None]
        u = amplitude * (2 * torch.pi * torch.arange(points) / points + phase).sin()
        return u, u.abs() * amplitude  # the amplitude cannot be read off one point

    # Lengths in cells are far from unit size, which must not disturb the optimizer.
    model = nlk.NonlocalOperator(1, 1, horizon=8, ndim=1, n_layers=2, boundary="periodic")
    module = nlk.OperatorRegression(model, dx=1)
    trainer(max_epochs=150).fit(module, nlk.OperatorDataModule(*sample(32), batch_size=32))
    u, f = sample(64)
    assert distance(module(u, 0.5), f) < 0.1


def test_metrics_and_predictions_match_a_direct_computation(trainer, loader, pairs):
    u, f = pairs
    layer = new_layer(boundary="valid", dtype=torch.float64)
    module, batches = nlk.OperatorRegression(layer, dx=DX), loader(u, f, batch_size=3)
    prediction = layer(u, DX).detach()
    rim = layer.reach(DX)[0]
    inner = f[..., rim:-rim]
    for stage, run in (("val", trainer().validate), ("test", trainer().test)):
        (metrics,) = run(module, batches, verbose=False)
        assert metrics[f"{stage}_loss"] == pytest.approx(loss(layer, u, inner, DX).item())
        assert metrics[f"{stage}_error"] == pytest.approx(distance(prediction, inner))
    torch.testing.assert_close(torch.cat(trainer().predict(module, batches)), prediction)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, f: (u, f[..., 1:]), "f has shape"),
        (lambda u, f: (u, f * torch.nan), "f has NaN"),
        (lambda u, f: (u, 0 * f), "f is 0 everywhere"),
        (lambda u, f: (u,), r"not \(u, f\)"),
        (lambda u, f: (u, f, f), "boolean mask"),
    ],
)
def test_bad_batches_are_named(trainer, loader, pairs, change, message):
    module = nlk.OperatorRegression(new_layer(), dx=DX, strength=0)
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(max_steps=1).fit(module, loader(*change(*pairs)))


def test_units_that_overflow_float32_are_refused(trainer, loader, pairs):
    module = nlk.OperatorRegression(new_layer(1e-12), dx=1e-13, strength=0)
    with (
        pytest.warns(nlk.KernelWarning, match="overflows"),
        pytest.raises(ValueError, match=r"model\.double\(\)"),
    ):
        trainer(max_steps=1).fit(module, loader(1e-15 * pairs[0], pairs[1]))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="strength=-1"):
        nlk.OperatorRegression(new_layer(), dx=DX, strength=-1)
    with pytest.raises(ValueError, match="holds no NonlocalLayer"):
        nlk.OperatorRegression(nn.Conv1d(1, 1, 1), dx=DX, strength=1e-3)


def test_an_operator_warns_of_data_far_from_unit_size(trainer, loader, pairs):
    module = nlk.OperatorRegression(nlk.NonlocalOperator(1, 1, horizon=1, ndim=1), dx=DX)
    with pytest.warns(nlk.KernelWarning, match="f has a root mean square"):
        trainer(max_steps=1).fit(module, loader(pairs[0], 1e6 * pairs[1]))
