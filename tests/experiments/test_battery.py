import pytest

from experiments.battery.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def test_the_battery_tells_sound_cases_from_broken_ones(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| plain | 4 | 0 (0.0%) |" in tables
    assert "| drift | 4 | 4 (100.0%) |" in tables
