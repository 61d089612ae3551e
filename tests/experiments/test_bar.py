import json

import numpy as np

import torchnlk as nlk
from experiments.bar import __main__ as bar
from experiments.bar.scores import Model
from experiments.bench import stepper as bench_stepper
from torchnlk.datasets.bar_packets import PacketTest


def test_the_checkpoint_predicts_type_4_and_the_dispersion():
    fit = nlk.load(bench_stepper.CHECKPOINT)
    prediction = PacketTest(0.05, length=75).predict(fit.layer(), averaged=True)
    assert fit.stable
    assert np.less(prediction.errors, [0.03, 0.06, 0.16]).all()
    for dx in (0.05, 0.025):
        assert np.abs(Model("bar.pt", fit.layer(), dx).frequency_error()).max() < 0.002
        assert nlk.wave.dispersion(fit.layer(), np.linspace(0, np.pi / dx, 5000), dx).min() >= 0


def test_the_quick_study(tmp_path):
    bar.main(["--quick", "--out", str(tmp_path)])
    paper, short, longer = json.loads(
        (tmp_path / "scores.json").read_text(encoding="utf-8")
    ).values()
    assert longer[-1]["frequency"] < min(score["frequency"] for score in paper)
    assert all(score["stable"] for score in short + longer)
    assert len(list(tmp_path.glob("*.png"))) == 3 and nlk.load(tmp_path / "bar.pt").stable
