"""What each release promised: its names, arguments and flags, its files and its results."""

import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchnlk as nlk
from tests import surface

SAMPLES = Path(__file__).parent / "samples"
SURFACES = sorted(SAMPLES.glob("surface-*.json"))
OUTPUTS = torch.load(SAMPLES / "outputs-0.1.0.pt", weights_only=True)
# Lightning's hooks are its interface, and may come and go.
HOOK = ("on_", "_step", "configure_optimizers", "state_dict")


def accepts(now, then):
    """Whether every call that suited the parameters `then` means the same with those `now`."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if name not in by_name:
            return False
        new_place, new_kind, new_default = by_name.pop(name)
        if kind == "POSITIONAL_OR_KEYWORD" and (new_place, new_kind) != (place, kind):
            return False
        if default not in (None, new_default):
            return False
    return all(default or kind.startswith("VAR") for _, kind, default in by_name.values())


@pytest.mark.parametrize("path", SURFACES, ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_remain(path):
    names, flags, broken = surface.names(), surface.flags(), []
    for key, then in json.loads(path.read_text(encoding="utf-8")).items():
        member = key.rpartition(".")[2]
        if "." not in key:
            broken += [f"{key} {flag}" for flag in then if flag not in flags.get(key, ())]
        elif member.startswith(HOOK) or member.endswith(HOOK):
            continue
        elif key not in names or (then is not None and not accepts(names[key] or [], then)):
            broken.append(key)
    assert broken == []


@pytest.mark.parametrize("name", OUTPUTS["states"])
def test_a_released_state_dict_gives_the_same_output(name):
    saved = OUTPUTS["states"][name]
    model = getattr(nlk, saved["model"])(**saved["config"], dtype=torch.float64)
    model.load_state_dict(saved["state"])
    assert_close(model(saved["u"], saved["dx"]), saved["f"], rtol=1e-9, atol=1e-11)
    if saved["penalty"] is not None:
        assert nlk.rkhs_penalty(model).item() == pytest.approx(saved["penalty"])


def test_the_released_kernel_file_gives_the_same_kernel_band_and_layer():
    fit, saved = nlk.load(SAMPLES / "kernel-v1.pt"), OUTPUTS["kernel_file"]
    for name in ("kernel", "kernel_std", "identified", "eigenfunctions"):
        assert_close(getattr(fit, name)(saved["r"]), saved[name])
    layer = fit.layer("zeros")
    assert_close(layer(saved["u"], fit.dx), saved["f"])
    assert layer.rkhs_penalty().item() == pytest.approx(saved["penalty"])


def test_the_released_checkpoint_gives_the_same_output():
    module = nlk.OperatorRegression.load_from_checkpoint(SAMPLES / "checkpoint-v1.ckpt")
    saved = OUTPUTS["checkpoint"]
    assert_close(module(saved["u"]), saved["f"])
    assert module.strength == saved["strength"]


@pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")
@pytest.mark.parametrize("name", OUTPUTS["fits"])
def test_exact_u_gives_the_released_fit(name):
    saved = OUTPUTS["fits"][name]
    fit = nlk.fit_kernel(saved["u"], saved["f"], **saved["options"])
    assert fit.horizon == pytest.approx(saved["horizon"])
    assert fit.strength == pytest.approx(saved["strength"], rel=1e-4)
    scale = float(saved["kernel"].abs().max())
    assert_close(fit.kernel(saved["radii"]), saved["kernel"], rtol=0, atol=1e-6 * scale)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("modules-*.pt")), ids=lambda path: path.stem)
def test_released_pickles_of_whole_modules_give_the_same_output(path):
    for module, u, dx, f in torch.load(path, weights_only=False).values():
        assert_close(module(u, dx), f, rtol=1e-9, atol=1e-11)
