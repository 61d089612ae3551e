"""A layer's state defines its kernel, whatever users do to the state."""

import copy
from pathlib import Path

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

import torchnlk as nlk

R = torch.linspace(0, 0.7, 30)


def calibrated(**options):
    layer = nlk.NonlocalLayer(**{"horizon": 0.7, "num_basis": 6, "grading": 2.3} | options)
    layer.calibrate(torch.randn(3, 1, 80), 0.02)
    return layer


def fresh(**options):
    return nlk.NonlocalLayer(**{"horizon": 0.7, "num_basis": 6} | options)


@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (lambda v: v.clone(), 0),
        (lambda v: v.double(), 0),
        (lambda v: v.half(), 5e-3),
        (lambda v: v.bfloat16(), 5e-2),
        (lambda v: torch.stack([v] * 7).mean(0), 1e-5),
        (lambda v: 0.999 * v + 0.001 * v, 1e-5),
    ],
)
def test_the_knots_survive_a_comprehension_that_casts_or_averages(change, tolerance):
    saved, layer = calibrated(), fresh()
    layer.load_state_dict({key: change(value) for key, value in saved.state_dict().items()})
    assert layer.config() == saved.config()
    assert layer.calibrated
    assert_close(layer.kernel(R), saved.kernel(R), rtol=0, atol=tolerance)


def test_a_released_state_loads_with_or_without_its_metadata():
    saved = calibrated()
    state = saved.state_dict()
    del state["_extra_state"]
    state["_coordinates.ready"] = torch.tensor(True)
    state._metadata[""]["basis"] = {"kind": "bspline", "horizon": 0.7, "size": 6}
    state._metadata[""]["basis"] |= {"degree": 2, "grading": 2.3}
    for layer, given in [(fresh(), state), (fresh(grading=2.3), dict(state))]:
        layer.load_state_dict(given, assign=True)
        assert_close(layer.kernel(R), saved.kernel(R))
        assert all(buffer.is_floating_point() for buffer in layer.buffers())
        assert "_extra_state" not in given


def test_a_mean_of_states_with_different_knots_warns():
    a, b = (fresh(grading=grading).state_dict() for grading in (1.0, 3.0))
    with pytest.warns(nlk.KernelWarning, match="average only"):
        fresh().load_state_dict({key: (a[key] + b[key]) / 2 for key in a})


@pytest.mark.parametrize("other", [{"horizon": 2.0}, {"degree": 1}, {"ndim": 2}])
def test_a_state_of_another_kernel_warns(other):
    with pytest.warns(nlk.KernelWarning, match="kernel differs"):
        fresh(**other).load_state_dict(dict(fresh().state_dict()))


@pytest.mark.parametrize("options", [{}, {"multi_avg_fn": get_ema_multi_avg_fn(0.5)}])
def test_an_averaged_model_has_the_mean_kernel_and_the_norm(options):
    layer = fresh()
    averaged = AveragedModel(layer, use_buffers=True, **options)
    layer.calibrate(torch.randn(3, 1, 80), 0.02)
    first = copy.deepcopy(layer)
    averaged.update_parameters(layer)
    layer.weight.data *= 3
    averaged.update_parameters(layer)
    assert_close(averaged.module.kernel(R), 2 * first.kernel(R))
    assert_close(nlk.rkhs_penalty(averaged), 4 * first.rkhs_penalty())


def test_the_sample_of_format_1_gives_its_output():
    saved = torch.load(Path(__file__).parents[1] / "samples/state-v1.pt", weights_only=True)
    layer = nlk.NonlocalLayer(**saved["config"] | {"grading": 1.0})
    layer.load_state_dict(saved["state"])
    cloud = nlk.PointCloud(saved["points"], species=saved["species"])
    assert_close(layer(saved["u"], cloud), saved["out"])
