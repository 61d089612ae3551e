"""Training with every term, on clouds, with species, and with noise in u."""

import io

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torchnlk as nlk
from tests.oracles import distance
from tests.training.problems import DX, closed_form, gap, new_layer, short_run

RNG = np.random.default_rng(0)
CLOUD = nlk.PointCloud(
    RNG.uniform(0, 1, (70, 2)),
    volumes=RNG.uniform(0.5, 1.5, 70) / 70,
    cell=[[1, 0], [0.2, 1]],
    species=RNG.choice(["Na", "Cl"], 70),
)
BARE = nlk.PointCloud(CLOUD.points, volumes=CLOUD.volumes)


def saturating(u_x, u_y, xi):
    return torch.tanh(u_y - u_x)


CASES = {  # the terms, where, and the shape of a sample
    "drift": (("difference", "drift"), 0.05, (2, 50)),
    "convolution": (("convolution",), 0.05, (1, 50)),
    "mean field": (("mean_field",), 0.05, (1, 50)),
    "solid": (("bond", "shear"), 0.1, (2, 12, 12)),
    "function": ((saturating,), BARE, (1, 70)),
    "species": (("bond", "shear"), CLOUD, (2, 70)),
}


def problem(name):
    """A maker of layers, and noisy pairs from a random one."""
    terms, where, shape = CASES[name]
    ndim = where.ndim if isinstance(where, nlk.PointCloud) else len(shape) - 1
    options = {"horizon": 0.3, "num_basis": 4, "terms": terms, "ndim": ndim, "boundary": "valid"}

    def build():
        species = getattr(where, "species", None)
        return nlk.NonlocalLayer(shape[0], shape[0], species=species, **options).double()

    u = torch.randn(6, *shape, dtype=torch.float64)
    f = build()(u, where).detach()
    return build, u, f + 0.05 * f.std() * torch.randn_like(f), where, options


@pytest.mark.parametrize("name", CASES)
def test_a_layer_reaches_the_closed_form_and_reloads(trainer, tmp_path, name):
    build, u, f, where, options = problem(name)
    geometry = {"cloud" if isinstance(where, nlk.PointCloud) else "dx": where}
    fit = nlk.fit_kernel(u, f, noise_u=0, **geometry, **options)
    module = nlk.OperatorRegression(build(), lr=1.0, noise_u=0, **geometry)
    run = trainer(max_epochs=1, callbacks=[nlk.KernelMonitor(fit)])
    run.fit(module, nlk.OperatorDataModule(u, f, batch_size=2, validation=(u, f)))
    assert module.strength == pytest.approx(fit.strength, rel=1e-4)
    assert distance(module(u), fit.predict(u)) < 1e-6
    metrics = run.callback_metrics
    assert metrics["baseline_distance"] < 1e-6
    assert (metrics["val_loss"], metrics["val_error"]) == pytest.approx((fit.loss, fit.residual))

    run.save_checkpoint(tmp_path / "layer.ckpt")
    functions = [term for term in options["terms"] if callable(term)] or None
    loaded = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "layer.ckpt", terms=functions)
    torch.testing.assert_close(loaded(u), module(u), rtol=1e-12, atol=1e-12)


@short_run
def test_a_checkpoint_holds_a_functions_name_and_no_code(trainer, loader, tmp_path):
    build, u, f, cloud, _ = problem("function")
    module, run = nlk.OperatorRegression(build(), dx=cloud, noise_u=0), trainer(max_steps=1)
    run.fit(module, loader(u, f))
    run.save_checkpoint(path := tmp_path / "layer.ckpt")
    assert torch.load(path, weights_only=True)["torchnlk"]["config"]["terms"] == [
        "function:saturating"
    ]
    loaded = nlk.OperatorRegression.load_from_checkpoint(io.BytesIO(path.read_bytes()))
    assert torch.equal(loaded.model.kernel(0.1), module.model.kernel(0.1))
    with pytest.raises(ValueError, match="'saturating' is a function"):
        loaded(u)
    with pytest.raises(ValueError, match="under the same names"):
        nlk.OperatorRegression.load_from_checkpoint(path, terms=[problem])


@short_run
@pytest.mark.parametrize("baseline", [False, True])
def test_the_monitor_draws_terms_and_species(trainer, loader, tmp_path, baseline):
    build, u, f, cloud, options = problem("species")
    fit = nlk.fit_kernel(u, f, cloud=cloud, noise_u=0, **options) if baseline else None
    board, monitor = TensorBoardLogger(tmp_path), nlk.KernelMonitor(fit, {"bond": np.cos})
    run = trainer(max_steps=1, logger=board, callbacks=[monitor])
    run.fit(nlk.OperatorRegression(build(), cloud=cloud, noise_u=0), loader(u, f))
    images = EventAccumulator(board.log_dir).Reload().Tags()["images"]
    assert set(images) == {"kernel", "spectrum", "fields"}


def test_a_network_trains_on_one_cloud_and_runs_on_another(trainer, loader):
    model = nlk.NonlocalOperator(1, 1, horizon=0.3, ndim=2, hidden_channels=8, n_layers=1)
    u = torch.randn(8, 70)
    module = nlk.OperatorRegression(model, cloud=BARE, strength=1e-12)
    before = distance(module(u)[:, 0], u.abs())
    trainer(max_steps=40).fit(module, loader(u, u.abs()))
    fewer = nlk.PointCloud(BARE.points[:50], volumes=1 / 50)
    assert distance(module(u[:, :50], fewer)[:, 0], u[:, :50].abs()) < before / 2


def test_noise_in_u_is_corrected_as_in_the_closed_form(trainer, loader):
    # Sums of plane waves, on which the continuous operator acts by its symbol.
    x, k = torch.arange(400, dtype=torch.float64) * DX, torch.pi / 20 * torch.arange(1, 100)
    waves = (k[:, None] * x + 7 * torch.rand(16, 99, 1)).sin() / (1 + k[:, None])
    symbol = 0.35 * torch.pi**0.5 * (torch.exp(-((0.35 * k) ** 2) / 4) - 1)
    u, f = waves.sum(1), (symbol[:, None] * waves).sum(1)
    u = u + 0.05 * u.std() * torch.randn_like(u)
    errors = {}
    for noise_u in (None, 0):
        module = nlk.OperatorRegression(new_layer(boundary="valid"), dx=DX, lr=1, noise_u=noise_u)
        run = trainer(max_epochs=2)
        run.fit(module, loader(u, f))
        r = torch.linspace(0.2, 1, 9)
        errors[noise_u] = distance(module.model.kernel(r)[0, 0], torch.exp(-((r / 0.35) ** 2)))
        if noise_u is None:
            fit = closed_form(u, f, boundary="valid")
            assert gap(module.model, fit) < 1e-4
            assert run.callback_metrics["noise_u"] / u.std() == pytest.approx(0.05, rel=0.1)
    assert errors[None] < 0.25 < 0.7 < errors[0]


def test_bad_geometry_and_noise_are_named(trainer, loader):
    for geometry in ({}, {"dx": DX, "cloud": BARE}):
        with pytest.raises(TypeError, match="either dx"):
            nlk.OperatorRegression(new_layer(), **geometry)
    with pytest.raises(TypeError, match="PointCloud"):
        nlk.OperatorRegression(new_layer(), cloud=BARE.points)
    with pytest.raises(ValueError, match="only in a single NonlocalLayer"):
        nlk.OperatorRegression(torch.nn.Conv1d(1, 1, 1), dx=DX, noise_u=0.1)
    module = nlk.OperatorRegression(new_layer(ndim=2), cloud=BARE)
    with pytest.raises(ValueError, match=r"\(samples, channels, points\)"):
        trainer(max_steps=1).fit(module, loader(*torch.randn(2, 3, 70, 2)))


def test_harmonics_and_a_material_reach_the_closed_form_the_monitor_and_the_checkpoint(
    trainer, tmp_path
):
    options = {"horizon": 0.3, "ndim": 2, "num_basis": 3, "harmonics": 2, "boundary": "free"}
    truth, u = nlk.NonlocalLayer(**options).double(), torch.randn(4, 1, 12, 12).double()
    material = 0.5 + torch.rand(4, 12, 12).double()
    f = truth(u, DX, material).detach()
    f = f + 0.01 * f.std() * torch.randn_like(f)
    fit = nlk.fit_kernel(u, f, dx=DX, material=material, noise_u=0, **options)
    rows = [{"x": a, "y": b, "material": c} for a, b, c in zip(u, f, material, strict=True)]
    module = nlk.OperatorRegression(nlk.NonlocalLayer(**options), dx=DX, lr=1, noise_u=0)
    monitor = nlk.KernelMonitor(fit, lambda r: truth.kernel(r))
    run = trainer(max_epochs=1, callbacks=[monitor], logger=TensorBoardLogger(tmp_path))
    run.fit(module, DataLoader(rows, 2))
    assert run.callback_metrics["baseline_distance"] < 1e-3
    assert run.callback_metrics["truth_error"] < 0.02
    run.save_checkpoint(tmp_path / "fibres.ckpt")
    loaded = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "fibres.ckpt")
    assert distance(loaded(u, material=material).double(), truth(u, DX, material)) < 0.01


@pytest.mark.parametrize("loss", ["squared", "relative"])
def test_a_state_based_solid_trains_and_reloads(trainer, loader, tmp_path, loss):
    options = {"horizon": 0.25, "ndim": 2, "num_basis": 3, "terms": "state", "boundary": "free"}
    truth, u = nlk.NonlocalLayer(2, 2, **options).double(), torch.randn(4, 2, 9, 9).double()
    truth.set_kernel(lambda r: 300 * (0.1 + r), poisson=0.2)
    f = truth(u, DX).detach()
    f = f + 0.002 * f.std() * torch.randn_like(f)
    layer = nlk.NonlocalLayer(2, 2, **options)
    module = nlk.OperatorRegression(layer, dx=DX, loss=loss, lr=1e-3)
    monitor = nlk.KernelMonitor(truth=lambda r: 300 * (0.1 + r))
    run = trainer(max_epochs=3, callbacks=[monitor], logger=TensorBoardLogger(tmp_path))
    run.fit(module, loader(u, f))
    assert run.callback_metrics["truth_error"] < 0.01
    run.save_checkpoint(tmp_path / "solid.ckpt")
    loaded, new = nlk.OperatorRegression.load_from_checkpoint(tmp_path / "solid.ckpt"), u.flip(-1)
    assert distance(loaded(new).double(), truth(new, DX)) < 0.005
