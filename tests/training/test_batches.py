"""Batches that bring their own geometry or material."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchnlk as nlk
from tests.oracles import distance
from tests.training.problems import DX, new_layer, new_operator, short_run
from torchnlk.nn.batches import per_sample

R = torch.linspace(0.2, 0.9, 8, dtype=torch.float64)


def exact(**options):
    layer = new_layer(dtype=torch.float64, **options)
    layer.set_kernel(lambda r: 2 - r)
    return layer


def samples(layer, shape, count=3, **keys):
    """Rows {"x", "y", ...} that the layer maps exactly."""
    u = torch.randn(count, 1, *shape, dtype=torch.float64)
    f = layer(u, keys.get("dx", keys.get("cloud")), keys.get("material")).detach()
    return [{"x": a, "y": b} | keys for a, b in zip(u, f, strict=True)]


def line(seed):
    return nlk.PointCloud(np.random.default_rng(seed).uniform(0, 4, 50), volumes=0.08)


def test_an_exact_model_scores_0_on_every_geometry(trainer):
    layer = exact()
    fine, meshes = (
        samples(layer, [80], dx=0.05),
        [samples(layer, [50], cloud=line(n)) for n in (0, 1)],
    )
    stretched = samples(layer, [40], dx=0.1) + samples(layer, [40], dx=0.2)
    loaders = [DataLoader(rows, 4) for rows in (fine, meshes[0] + meshes[1], stretched)]
    module, run = nlk.OperatorRegression(layer, dx=DX), trainer()
    run.test(module, loaders, verbose=False)
    assert max(run.callback_metrics[f"test_error{n}"] for n in ("", "_1", "_2")) < 1e-12
    predicted = torch.cat(run.predict(module, loaders[2]))
    assert_close(predicted, torch.stack([row["y"] for row in stretched]))


def test_a_layer_on_mixed_geometries_ends_at_the_minimum_of_their_mean_loss(trainer):
    truth = exact()
    sets = [samples(truth, [40], 2, dx=0.1), samples(truth, [80], 5, dx=0.05)]
    sets.append(samples(truth, [50], 3, cloud=line(0)))
    for row in sum(sets, []):
        row["y"] = row["y"] + 0.3 * torch.randn_like(row["y"])
    batches = [batch for rows in sets for batch in DataLoader(rows, 4)]
    module = nlk.OperatorRegression(new_layer(dtype=torch.float64), dx=DX, lr=2, noise_u=0)
    trainer(max_epochs=1).fit(module, DataLoader(batches, None))
    layer, total = module.model, 0
    for rows, volume in zip(sets, (0.1, 0.05, 0.08), strict=True):
        for row in rows:
            residual = layer(row["x"][None], row.get("dx", row.get("cloud"))) - row["y"]
            total = total + volume * residual.square().sum() / 10
    total = total + module.strength * layer.rkhs_penalty()
    assert torch.autograd.grad(total, layer.weight)[0].norm() < 1e-7 * total
    assert distance(layer.kernel(R)[0, 0], 2 - R) < 0.1


def test_a_network_is_calibrated_on_each_batchs_geometry(trainer):
    rows = samples(exact(), [80], dx=0.05)
    trained, expected = new_operator().double(), new_operator().double()
    nlk.calibrate(expected, torch.stack([row["x"] for row in rows]), 0.05)
    module = nlk.OperatorRegression(trained, dx=DX, strength=1e-12, lr=1e-30)
    trainer(max_steps=1).fit(module, DataLoader(rows, 3))
    assert_close(nlk.rkhs_penalty(trained), nlk.rkhs_penalty(expected), rtol=1e-3, atol=0)


@short_run
def test_a_grid_of_another_size_with_no_dx_warns_also_after_loading(
    trainer, loader, pairs, tmp_path
):
    module, run = nlk.OperatorRegression(new_layer(), dx=DX), trainer(max_steps=1)
    run.fit(module, loader(*pairs))
    run.save_checkpoint(tmp_path / "layer.ckpt")
    finer = [field.repeat_interleave(2, -1) for field in pairs]
    with pytest.warns(nlk.KernelWarning, match="from 60 to 120 points.*taken to have grown"):
        run.validate(module, loader(*finer), verbose=False)
    loaded = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "layer.ckpt")
    with pytest.warns(nlk.KernelWarning, match="taken to have grown"):
        loaded(finer[0])
    loaded(finer[0], DX)


def test_a_material_in_the_batch_reaches_the_fit_and_the_metrics(trainer):
    truth = exact()
    rows = [samples(truth, [60], 1, dx=DX, material=0.2 + 3 * torch.rand(60))[0] for _ in range(4)]
    module = nlk.OperatorRegression(new_layer(dtype=torch.float64), dx=DX, lr=2, noise_u=0)
    run = trainer(max_epochs=1)
    run.fit(module, DataLoader(rows, 2), DataLoader(rows, 2))
    assert distance(module.model.kernel(R)[0, 0], 2 - R) < 1e-4
    assert run.callback_metrics["val_error"] < 1e-4
    with pytest.raises(TypeError, match="takes none"):
        trainer().test(nlk.OperatorRegression(new_operator(), dx=DX), DataLoader(rows, 2))


@pytest.mark.parametrize(
    ("dx", "expected"),
    [
        (0.5, [0.5, 0.5]),
        ((0.5, 0.25), [(0.5, 0.25)] * 2),
        (torch.tensor([0.5, 0.5]), [0.5, 0.5]),
        ([torch.tensor([0.5, 1.0]), torch.tensor([0.25, 2.0])], [(0.5, 0.25), (1.0, 2.0)]),
        (np.array([[0.5, 0.25], [1.0, 2.0]]), [(0.5, 0.25), (1.0, 2.0)]),
    ],
)
def test_every_way_to_batch_dx(dx, expected):
    assert per_sample(dx, torch.empty(2, 1, 4, 4)) == expected


def test_a_dx_that_could_be_misread_is_refused():
    with pytest.raises(ValueError, match="each axis or for each sample"):
        per_sample(torch.tensor([0.5, 0.25]), torch.empty(2, 1, 4, 4))
    with pytest.raises(ValueError, match="2 samples has 3 values"):
        per_sample([0.1, 0.2, 0.3], torch.empty(2, 1, 4, 4))
