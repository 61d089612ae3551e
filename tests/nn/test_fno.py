import pickle
import sys

import pytest
import torch

import torchnlk as nlk


def build(padding=None, conv=None, **options):
    models = pytest.importorskip("neuralop.models")
    conv = nlk.fno_conv(horizon=0.3, num_basis=4, domain_padding=padding, **conv or {})
    return models.FNO(
        (4, 4), 1, 1, 4, n_layers=2, domain_padding=padding, conv_module=conv, **options
    )


@pytest.mark.parametrize("padding", [None, 0.25, [0.1, 0.3]])
@pytest.mark.parametrize("grid", [(8, 8), (13, 10)])
def test_the_layer_gets_the_spacing_of_the_unpadded_grid(padding, grid):
    model, seen = build(padding, {"length": (2.0, 1.0)}), []
    model.fno_blocks.convs[1].layer.register_forward_pre_hook(lambda _, args: seen.append(args[1]))
    assert model(torch.randn(2, 1, *grid)).shape == (2, 1, *grid)
    assert seen == [[2 / grid[0], 1 / grid[1]]]


def test_the_penalty_reaches_every_block():
    model = build(0.25)
    nlk.calibrate(model, torch.randn(4, 1, 8, 8), 1 / 8)
    nlk.rkhs_penalty(model).backward()
    assert all(conv.layer.weight.grad.abs().max() > 0 for conv in model.fno_blocks.convs)


def test_the_fno_can_change_its_modes_and_its_output_grid():
    model, u = build(), torch.randn(1, 1, 8, 8)
    before = model(u)
    model.n_modes = (2, 2)
    assert torch.equal(model(u), before)
    assert model(u, output_shape=(12, 10)).shape == (1, 1, 12, 10)
    assert build(resolution_scaling_factor=[2, 1])(u).shape == (1, 1, 16, 16)


def test_separable_gives_one_kernel_per_channel():
    assert build(separable=True).fno_blocks.convs[0].layer.weight.shape == (4, 1, 4)


def test_lengths_may_be_an_array():
    model = build(conv={"length": torch.tensor([1.0, 2.0]).numpy()})
    assert model.fno_blocks.convs[0].lengths == [1.0, 2.0]


def test_pickle_and_the_fnos_own_checkpoint_reload(tmp_path):
    model, u = build(0.25), torch.randn(4, 1, 8, 8)
    nlk.calibrate(model, u)
    model.save_checkpoint(tmp_path, "model")
    for twin in (pickle.loads(pickle.dumps(model)), type(model).from_checkpoint(tmp_path, "model")):
        assert torch.equal(twin(u), model(u))


def test_what_an_fno_cannot_do_is_refused():
    with pytest.raises(ValueError, match="shrinks"):
        build(conv={"boundary": "valid"})
    with pytest.raises(ValueError, match="complex_data"):
        build(complex_data=True)
    with pytest.raises(ValueError, match="length has 3 values"):
        build(conv={"length": (1, 1, 1)})


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "neuralop", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[fno\]"'):
        nlk.fno_conv(horizon=0.3)
