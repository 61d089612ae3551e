import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import open_data, read_data
from torchnlk.io.interpretation import ordered_array


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.h5"


def octave(file, name, kind, value):
    file[f"{name}/type"], file[f"{name}/value"] = np.bytes_(kind), value
    file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)


@pytest.mark.parametrize("stored", [False, True])
def test_an_octave_range_keeps_its_last_point(stored, path, line):
    with h5py.File(path, "w") as file:
        fields = [(name, float) for name in ("base", "limit", "increment")]
        octave(file, "x", "range", np.array((1000, 1001.3 + stored, 0.1), dtype=fields))
        if stored:
            file["x/value"].attrs["OCTAVE_RANGE_NELEM"] = 14
        for role in "uf":
            octave(file, role, "matrix", getattr(line, role)[:, :14].T)
    assert read_data(path).u.shape == (3, 14)


def test_octave_strings_and_sparse_matrices_are_no_numbers(path, wave):
    with h5py.File(path, "w") as file:
        octave(file, "u", "matrix", wave.u.T)
        octave(file, "x", "matrix", wave.x)
        for name in ("source", "f", "t"):
            octave(file, name, "sq_string", np.frombuffer(b"run_1.dat", np.int8)[:, None])
    data = read_data(path, dt=0.1)
    assert (data.f, data.g, data.dt) == (None, None, 0.1)
    with h5py.File(path, "a") as file:
        octave(file, "g", "sparse matrix", np.ones(16))
    with pytest.raises(ValueError, match=r"g is sparse. Save full"):
        read_data(path, dt=0.1)


def test_a_user_block_and_latin_1_names(path, line, same):
    with h5py.File(path, "w", userblock_size=2**14) as file:
        file.update({"x (µm)".encode("latin-1"): line.x, "u": line.u, "f": line.f})
        file.attrs["Größe".encode("latin-1")] = 2
    with path.open("r+b") as file:
        file.write(b"Recorded on bench 2\n")
    same(path)


def test_labels_scales_and_units_count(path):
    u = np.arange(1.0, 126).reshape(5, 5, 5) ** 2
    with h5py.File(path, "w") as file:
        file.update(u=u.astype(np.int16), t=20 * np.arange(5), dx=0.1)
        file["u"].attrs.update(scale_factor=0.5, add_offset=1, missing_value=4)
        file["t"].attrs["units"] = "ms"
        file["t"].make_scale()
        file["u"].dims[2].attach_scale(file["t"])
        file["u"].dims[0].label, file["u"].dims[1].label = "x", "run"
    data = read_data(path)
    assert_allclose(data.u, np.where(u == 4, np.nan, u / 2 + 1).transpose(1, 2, 0))
    assert data.dt == 0.02


@pytest.mark.parametrize("chunks", [None, (1, 16), (4, 16), (9, 16)])
def test_a_partly_written_trajectory_is_refused(chunks, path, wave):
    with h5py.File(path, "w") as file:
        file.update(x=wave.x, t=wave.t)
        file.create_dataset("u", (9, 16), float, chunks=chunks)[:6] = wave.u[0, :6]
    with pytest.raises(ValueError, match="only partly written"):
        read_data(path)


def test_partly_written_pairs(path, line):
    for fill in (0, -99):
        with h5py.File(path, "w") as file:
            file.update(x=line.x, u=line.u)
            file.create_dataset("f", (3, 21), float, fillvalue=fill)[:2] = line.f[:2]
        with (
            pytest.raises(ValueError, match="missing")
            if fill
            else pytest.warns(KernelWarning, match="partly")
        ):
            read_data(path)


@pytest.mark.parametrize("chunks", [(16, 10), (64, 1), (5, 20)])
@pytest.mark.parametrize("moving", [False, True])
def test_a_pass_reads_each_chunk_once(chunks, moving, path, monkeypatch):
    u = np.random.default_rng(0).normal(size=(64, 20))
    with h5py.File(path, "w") as file:
        file.update(x=np.arange(20), **({"t": np.arange(64)} if moving else {"f": u}))
        file.create_dataset("u", data=u, chunks=chunks, compression="gzip")
    monkeypatch.setattr(ordered_array, "_BATCH_VALUES", 60)
    stream, reads, read = open_data(path), np.zeros(-(-64 // chunks[0])), h5py.Dataset.__getitem__

    def counted(dataset, index):
        if dataset.name == "/u":
            reads[np.unique(np.arange(64)[index[0]] // chunks[0])] += 1
        return read(dataset, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    if moving:
        [recording] = stream.recordings
        batches = [recording.u[start : start + 7][:4, 0] for start in range(0, 60, 4)]
    else:
        batches = [batch[0] for batch in stream]
    assert_array_equal(np.concatenate(batches)[:60, 0], u[:60])
    assert reads.max() <= 1
