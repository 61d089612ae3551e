import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import read_data

pd = pytest.importorskip("pandas")
for module in ("openpyxl", "tables"):
    pytest.importorskip(module)

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path),
    "csv.gz": lambda frame, path: frame.to_csv(path),
    "csv.bz2": lambda frame, path: frame.to_csv(path),
    "csv.xz": lambda frame, path: frame.to_csv(path),
    "zip": lambda frame, path: frame.to_csv(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, merge_cells=False),
    "h5": lambda frame, path: frame.to_hdf(path, key="df", mode="w"),
    "hdf": lambda frame, path: frame.to_hdf(path, key="df", mode="w", format="table"),
}


@pytest.fixture
def frame(line):
    keys = {"sample": np.repeat([1, 2, 10], 21), "x": np.tile(line.x, 3)}
    return pd.DataFrame(keys | {"u": line.u.ravel(), "f": line.f.ravel()})


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("index", [[], ["x"], ["sample", "x"]], ids=len)
def test_a_frame_in_any_format(suffix, index, frame, tmp_path, same):
    frame = frame.set_index(index) if index else frame
    WRITERS[suffix](frame, tmp_path / f"data.{suffix}")
    same(tmp_path / f"data.{suffix}", rtol=1e-15)


def test_a_frame_in_memory_with_pandas_own_types(frame, same):
    frame["sample"] = pd.Categorical("run" + frame["sample"].astype(str))
    same(frame.astype({"u": "Float64"}).sample(frac=1, random_state=0))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "h5", "hdf", None])
@pytest.mark.parametrize("down", ["t", "x"])
def test_pivot_tables(down, suffix, wave, tmp_path):
    pivot = pd.DataFrame(wave.u[0], pd.Index(wave.t, name="t"), pd.Index(wave.x, name="x"))
    pivot = pivot if down == "t" else pivot.T
    if suffix:
        WRITERS[suffix](pivot, tmp_path / f"pivot.{suffix}")
    data = read_data(tmp_path / f"pivot.{suffix}" if suffix else pivot)
    np.testing.assert_allclose(data.u, wave.u[:1], rtol=1e-15)
    assert (data.dx, data.dt) == (0.5, 0.1)


def test_a_pivot_without_names_asks_and_the_answer_works(wave, tmp_path, remedies):
    pd.DataFrame(wave.u[0], wave.t, wave.x).to_csv(path := tmp_path / "pivot.csv")
    with pytest.raises(ValueError, match="rows and columns run over") as error:
        read_data(path)
    times_down, times_across = remedies(error.value)
    assert_array_equal(read_data(path, **times_down).u[0], wave.u[0])
    assert_array_equal(read_data(path, **times_across).u[0], wave.u[0].T)


@pytest.mark.parametrize("index", [False, True])
def test_a_header_that_counts_is_no_sample(index, line, tmp_path, same):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for role in "uf":
            pd.DataFrame(getattr(line, role)).to_csv(tmp_path / f"{role}.csv", index=index)
            pd.DataFrame(getattr(line, role)).to_excel(book, sheet_name=role, index=index)
    same(tmp_path.glob("*.csv"), dx=0.1)
    same(tmp_path / "book.xlsx", rtol=1e-15, dx=0.1)


def test_a_workbook_with_a_sheet_per_sample(frame, tmp_path, same):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["Measured on Monday"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        for number, rows in frame.groupby("sample"):
            rows[["x", "u", "f"]].to_excel(
                book, sheet_name=f"Run {number}", startrow=2, index=False
            )
    same(tmp_path / "book.xlsx", rtol=1e-15)


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_pandas_hdf5_is_never_unpickled(frame, tmp_path, same, monkeypatch):
    frame.assign(note=[{"seed": 1}] * 63).to_hdf(tmp_path / "fixed.h5", key="df")
    labelled = frame.assign(sample="run" + frame["sample"].astype(str))
    labelled.to_hdf(tmp_path / "labels.h5", key="df")
    labelled.to_hdf(tmp_path / "table.h5", key="df", format="table")
    monkeypatch.setattr(pickle, "loads", None)
    same(tmp_path / "fixed.h5")
    with pytest.raises(ValueError, match='sample is pickled.*format="table"'):
        read_data(tmp_path / "labels.h5")
    same(tmp_path / "table.h5")


def test_the_header_of_a_series(line, tmp_path):
    for role in "uf":
        pd.Series(getattr(line, role)[0]).to_csv(tmp_path / f"{role}.csv")
        pd.Series(getattr(line, role)[0]).to_csv(tmp_path / f"{role}.txt", index=False)
    assert_array_equal(read_data(tmp_path.glob("*.csv"), dx=0.1).u, line.u[:1])
    with pytest.warns(KernelWarning, match="header=False"):
        read_data(tmp_path.glob("*.txt"), dx=0.1)


@pytest.mark.parametrize("keys", ["tx", "xt"])
def test_a_pivot_with_three_lines_of_headings(keys, wave, tmp_path):
    rows = pd.DataFrame({"t": wave.t.repeat(16), "x": np.tile(wave.x, 9), "u": wave.u[0].ravel()})
    rows.pivot(index=keys[0], columns=keys[1]).to_csv(tmp_path / "pivot.csv")
    assert_array_equal(read_data(tmp_path / "pivot.csv").u, wave.u[:1])


@pytest.mark.parametrize("index", [[], ["x"]], ids=len)
def test_categories_are_read_by_their_values(index, frame, tmp_path, same):
    frame["sample"] = "run" + frame["sample"].astype(str)
    frame = frame.astype({"sample": "category", "x": "category"})
    WRITERS["hdf"](frame.set_index(index) if index else frame, tmp_path / "data.h5")
    same(tmp_path / "data.h5")


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_blosc(layout, frame, tmp_path, same):
    pytest.importorskip("hdf5plugin")
    frame.to_hdf(tmp_path / "data.h5", key="df", format=layout, complib="blosc", complevel=5)
    same(tmp_path / "data.h5")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "h5", None])
@pytest.mark.parametrize("keys", [("x", "sample"), ("sample", "x")])
def test_columns_with_two_levels(keys, suffix, frame, tmp_path, same):
    wide = frame.pivot(index=keys[0], columns=keys[1])
    if suffix:
        WRITERS[suffix](wide, tmp_path / f"wide.{suffix}")
    same(tmp_path / f"wide.{suffix}" if suffix else wide, rtol=1e-15)
    WRITERS["hdf"](wide, tmp_path / "table.h5")
    with pytest.raises(ValueError, match="MultiIndex.*Parquet"):
        read_data(tmp_path / "table.h5")
