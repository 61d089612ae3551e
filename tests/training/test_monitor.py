import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchnlk as nlk
from tests import oracles
from tests.training.problems import short_run
from torchnlk.diagnostics.layer_profiles import Exploration
from torchnlk.report import layers

pytestmark = short_run

OPTIONS = {"horizon": 1.0, "num_basis": 8, "boundary": "zeros"}


def events(logger):
    return EventAccumulator(logger.log_dir, {"images": 0}).Reload()


def test_the_event_file_holds_scalars_figures_and_hyperparameters(trainer, loader, pairs, tmp_path):
    fit = nlk.fit_kernel(*pairs, dx=0.1, ndim=1, **OPTIONS)
    layer = nlk.NonlocalLayer(**OPTIONS)
    board, table = TensorBoardLogger(tmp_path, "board"), CSVLogger(tmp_path, "table")
    monitor = nlk.KernelMonitor(baseline=fit, truth=lambda r: np.exp(-2 * r))
    run = trainer(max_epochs=3, logger=[table, board], callbacks=[monitor])
    run.fit(nlk.OperatorRegression(layer, dx=0.1), loader(*pairs), loader(*pairs))

    log = events(board)
    series = {tag: [event.value for event in log.Scalars(tag)] for tag in log.Tags()["scalars"]}
    assert series["baseline_distance"] == pytest.approx(np.exp([-0.1, -0.2, -0.3]), rel=1e-4)
    assert series["strength"] == pytest.approx([fit.strength] * 3, rel=1e-4)
    assert series["penalty"][-1] == pytest.approx(layer.rkhs_penalty().item(), rel=1e-4)
    assert series["train_loss"][0] == pytest.approx(pairs[1].square().sum().item() * 0.1 / 7)
    error = oracles.distance(layer(pairs[0], 0.1), pairs[1])
    assert series["val_error"][-1] == series["hp_metric"][-1] == pytest.approx(error, rel=1e-4)
    exact = torch.exp(-2 * fit.radii)
    error = oracles.distance(layer.kernel(fit.radii)[0, 0].double(), exact, fit.rho)
    assert series["truth_error"][-1] == pytest.approx(error, rel=1e-4)
    for tag in ("kernel", "spectrum", "fields"):
        assert [image.step for image in log.Images(tag)] == [1, 3]
    content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(content).hparams["lr"].number_value == 0.01
    assert "baseline_distance" in (tmp_path / "table/version_0/metrics.csv").read_text(
        encoding="utf-8"
    )


def test_each_layer_of_a_network_is_drawn(trainer, loader, pairs, tmp_path):
    model = nlk.NonlocalOperator(1, 1, horizon=1, ndim=1, hidden_channels=4, n_layers=2)
    board = TensorBoardLogger(tmp_path)
    for logger in (False, board):
        run = trainer(max_epochs=1, logger=logger, callbacks=[nlk.KernelMonitor()])
        run.fit(nlk.OperatorRegression(model, dx=0.1), loader(*pairs))
    expected = {f"{kind}/blocks.{n}.layer" for kind in ("kernel", "spectrum") for n in (0, 1)}
    assert set(events(board).Tags()["images"]) == expected | {"fields"}


def test_a_layer_alone_yields_its_spectrum_and_exploration(pairs):
    fit = nlk.fit_kernel(*pairs, dx=0.1, ndim=1, noise_u=0, **OPTIONS)
    layer = nlk.NonlocalLayer(**OPTIONS).double()
    layer.calibrate(pairs[0], 0.1)
    np.testing.assert_allclose(layers._spectra(layer)["layer"], fit.eigenvalues, rtol=1e-4)
    np.testing.assert_allclose(Exploration.of(layer.operator(0.1), pairs[0]).rho[0], fit.rho)


def test_without_a_baseline_the_error_is_weighted_by_the_inputs_own_rho(trainer, loader, pairs):
    layer, fit = nlk.NonlocalLayer(**OPTIONS), nlk.fit_kernel(*pairs, dx=0.1, ndim=1, **OPTIONS)
    run = trainer(max_epochs=2, callbacks=[nlk.KernelMonitor(truth=lambda r: np.exp(-2 * r))])
    run.fit(nlk.OperatorRegression(layer, dx=0.1, lr=1), loader(*pairs))
    error = oracles.distance(
        layer.kernel(fit.radii)[0, 0].double(), torch.exp(-2 * fit.radii), fit.rho
    )
    assert run.callback_metrics["truth_error"] == pytest.approx(error, rel=1e-3)
    assert "watcher" not in vars(layer)


def test_a_baseline_that_fits_no_layer_is_refused(trainer, loader, pairs):
    monitor = nlk.KernelMonitor(nlk.fit_kernel(*pairs, dx=0.1, ndim=1, **OPTIONS))
    module = nlk.OperatorRegression(nlk.NonlocalOperator(1, 1, horizon=1, ndim=1), dx=0.1)
    with pytest.raises(ValueError, match="baseline's channels"):
        trainer(max_epochs=1, callbacks=[monitor]).fit(module, loader(*pairs))
