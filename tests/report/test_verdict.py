from dataclasses import replace

import pytest

from torchnlk.report.summary import compare, summarize
from torchnlk.report.verdict import findings, percent


def tones(fit):
    return [finding.tone for finding in findings(summarize(fit))]


def test_a_sound_fit_is_called_sound(fitted):
    summary = summarize(fitted(), truth=lambda r: 1)
    assert summary["explained"] == pytest.approx(1 - 0.05**2, abs=1e-3)
    assert summary["identified_radii"] == [pytest.approx([0.1, 0.4])]
    assert summary["error"] < summary["band"] < 0.2
    assert tones(fitted()) == ["good", "good", "good"]


def test_each_fault_shows_in_its_own_finding(fitted, blind):
    assert tones(replace(fitted(), warnings=("Cut off.",))) == ["doubt", "good", "good"]
    assert tones(blind)[:2] == ["good", "doubt"]
    assert findings(summarize(blind))[1].headline == "Nowhere"
    assert tones(fitted(sign=-1)) == ["good", "good", "doubt"]


def test_only_kernels_of_one_kind_have_a_distance(fitted):
    fits = {"a": fitted(), "b": fitted(sign=-1), "c": fitted(grid=(20, 16), sign=-1)}
    distances = [summary["distance"] for summary in compare(fits)]
    assert distances == [0, pytest.approx(2, abs=0.05), None]


def test_percentages_do_not_round_a_shortfall_away():
    shares = [1.0, 0.9999999, 0.5, 0.0123, 1e-9, 0.0, None]
    expected = ["100%", "99.99%", "50%", "1.2%", "under 0.001%", "0%", "n/a"]
    assert list(map(percent, shares)) == expected
