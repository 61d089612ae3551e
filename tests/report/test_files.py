import csv
import io
import json

import numpy as np
import pytest

import torchnlk as nlk
from tests.report.fits import crystal, fibres, fitted, of_terms, squared
from torchnlk.report.files import kernel_table, write_results


@pytest.mark.parametrize("channels", [(1, 1), (3, 2)])
def test_the_table_holds_the_kernel_exactly(channels):
    fit = fitted(channels=channels)
    table = np.genfromtxt(io.StringIO(kernel_table(fit)), delimiter=",", names=True)
    assert table.dtype.names[:7] == ("r", "phi", "std", "lower", "upper", "rho", "identified")
    assert table.dtype.names[7:] == (() if channels == (1, 1) else ("out_channel", "in_channel"))
    assert len(table) == len(fit.radii) * np.prod(channels)
    for row in table:
        pair = () if channels == (1, 1) else (int(row["out_channel"]), int(row["in_channel"]))
        phi, std = (at(row["r"])[pair].item() for at in (fit.kernel, fit.kernel_std))
        expected = [phi, std, phi - 1.96 * std, phi + 1.96 * std]
        assert list(row)[1:5] == pytest.approx(expected, rel=1e-10)
        assert row["identified"] == fit.identified(row["r"])[pair]
    assert table["rho"].sum() == pytest.approx(np.prod(channels))


def rows(fit):
    return list(csv.DictReader(io.StringIO(kernel_table(fit))))


def test_a_crystal_has_rows_at_the_shells_of_each_pair_and_its_labels_stay_text():
    fit = crystal(('=cmd|"a",b', "Na"))
    table = rows(fit)
    assert len(table) == 2 * (2 + 1 + 2)
    assert {row["species_a"] for row in table} == {'\'=cmd|"a",b', "Na"}
    for row in table:
        pair = row["species_a"].lstrip("'"), row["species_b"].lstrip("'")
        assert (float(row["r"]) == pytest.approx(1)) == (pair[0] != pair[1])
        assert float(row["phi"]) == pytest.approx(fit.kernel(float(row["r"]), row["term"], pair))


def test_the_table_names_terms_and_axes():
    fit = of_terms("drift", squared, ndim=2)
    table = rows(fit)
    kinds = {(row["term"], row["axis"]) for row in table}
    assert kinds == {("drift", "0"), ("drift", "1"), ("squared", "")}
    along_y = [float(row["phi"]) for row in table if row["axis"] == "1"]
    np.testing.assert_allclose(along_y, fit.kernel(fit.radii, "drift")[1], rtol=1e-10)
    at_centre = [row["term"] for row in rows(of_terms("convolution", "drift")) if row["r"] == "0.0"]
    assert at_centre == ["convolution"]


def test_the_table_has_every_harmonic():
    table = [row for row in rows(fibres(2.1)) if float(row["r"]) == pytest.approx(2**0.5)]
    phi = {(row["order"], row["harmonic"]): float(row["phi"]) for row in table}
    assert list(phi) == [("0", "0"), ("2", "0"), ("2", "1")]
    assert (phi["0", "0"], 2**0.5 * phi["2", "1"]) == pytest.approx((1, 0.8), rel=0.02)


def test_a_poor_score_on_other_data_is_warned_of_everywhere(tmp_path):
    with pytest.warns(nlk.KernelWarning, match="far above"):
        write_results(tmp_path, fitted(), extra={"validation": 3.86})
    summary = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    assert summary["validation"] == 3.86 and summary["verdict"]["tone"] == "doubt"
    assert summary["warnings"][0] in (tmp_path / "report.html").read_text(encoding="utf-8")
