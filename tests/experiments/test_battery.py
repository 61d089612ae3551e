import pytest

from experiments.battery.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore::torchnlk.KernelWarning")


def test_the_battery_tells_sound_cases_from_broken_ones(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| plain | 4 | 0 (0.0%) |" in tables
    drift = next(row for row in tables.splitlines() if row.startswith("| drift | 4 |")).split("|")
    named, misnamed, silent = (int(cell.split()[0]) for cell in drift[3:6])
    assert named >= 3 and misnamed == silent == 0  # a drift under the noise does no harm
