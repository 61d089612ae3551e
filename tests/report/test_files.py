import io

import numpy as np
import pytest

from torchnlk.report.files import kernel_table


@pytest.mark.parametrize("channels", [(1, 1), (3, 2)])
def test_the_table_holds_the_kernel_exactly(channels, fitted):
    fit = fitted(channels=channels)
    table = np.genfromtxt(io.StringIO(kernel_table(fit)), delimiter=",", names=True)
    assert table.dtype.names[:7] == ("r", "phi", "std", "lower", "upper", "rho", "identified")
    assert len(table) == len(fit.radii) * np.prod(channels)
    for row in table:
        pair = () if channels == (1, 1) else (int(row["out_channel"]), int(row["in_channel"]))
        phi, std = (at(row["r"])[pair].item() for at in (fit.kernel, fit.kernel_std))
        expected = [phi, std, phi - 1.96 * std, phi + 1.96 * std]
        assert list(row)[1:5] == pytest.approx(expected, rel=1e-10)
        assert row["identified"] == fit.identified(row["r"])[pair]
    assert table["rho"].sum() == pytest.approx(np.prod(channels))
