"""The scripts assert that we agree with each peer. Nothing here depends on a time."""

import pytest

from experiments.accuracy import __main__ as defaults


def test_the_benchmarks_agree_with_their_peers(tmp_path):
    for peer in ("fft_conv_pytorch", "pytikhonov", "neuralop", "pandas"):
        pytest.importorskip(peer, reason='needs pip install ".[bench,fno,formats]"')
    from experiments.bench import __main__ as bench

    bench.main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert all(
        f"## {title}" in text
        for title in ("Layer", "Layer on a cloud", "Closed form", "Stepper", "Threads")
    )


def test_the_study_of_the_defaults_scores_every_method(tmp_path):
    defaults.main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert all(f"`{method}`" in text for method in defaults.METHODS)
    assert "nan" not in text
