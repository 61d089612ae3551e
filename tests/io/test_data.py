import tracemalloc

import h5py
import numpy as np
import pytest

from torchnlk.io import open_data, read_data, variable
from torchnlk.io.interpretation import ordered_array


def joined(stream):
    u, f, *_ = zip(*stream, strict=True)
    return np.concatenate(u), np.concatenate(f)


def test_description_says_what_was_read(npz, line):
    path = npz(x_mesh=line.x, ux_val=line.u, fx_val=line.f, seed=1)
    assert read_data(path).description.splitlines() == [
        f"{path}: 3 samples on a grid of 21 points, dx = 0.1",
        "  variables: u = ux_val, f = fx_val, x = x_mesh",
        "  not used: seed",
    ]


def test_several_files_are_one_data_set(npz, line, same):
    first = npz("a.npz", x=line.x, u=line.u[0], f=line.f[0])
    same([first, str(npz("b.npz", dx=0.1, u=line.u[1:], f=line.f[1:]))])


def test_files_may_differ_in_grid_size_only_in_a_stream(npz, line):
    paths = [npz("a.npz", **vars(line)), npz("b.npz", dx=0.1, u=line.u[:, 5:], f=line.f[:, 5:])]
    stream = open_data(paths)
    assert (stream.samples, stream.dx) == (6, 0.1)
    assert [u.shape for u, *_ in stream] == [(3, 1, 21), (3, 1, 16)]
    with pytest.raises(ValueError, match="KernelAccumulator"):
        read_data(paths)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"x": 2 * d.x, "u": d.u, "f": d.f}, "dx is 0.2 here and 0.1 there"),
        (lambda d: {"x": d.x, "u": np.stack([d.u] * 2, 1), "f": d.f}, "channels"),
        (lambda d: {"x": d.x, "u": d.u, "dt": 1}, "pairs and the other trajectories"),
    ],
)
def test_files_must_agree(change, message, npz, line):
    with pytest.raises(ValueError, match=rf"b\.npz: .*a\.npz: .*{message}"):
        open_data([npz("a.npz", **vars(line)), npz("b.npz", **change(line))])


def test_a_stream_repeats_and_masks(npz, line, monkeypatch):
    monkeypatch.setattr(ordered_array, "_BATCH_VALUES", 42)
    line.f[2, 5] = np.nan
    stream = open_data(npz(x=line.x, u=line.u.T, f=line.f.T), mask_missing=True)
    for u, f, *_ in stream:
        u[:] = f[:] = 0
    np.testing.assert_array_equal(joined(stream), [line.u[:, None], np.nan_to_num(line.f)[:, None]])
    first, last = (mask for _, _, mask, _ in stream)
    assert first is None
    assert np.argwhere(~last).tolist() == [[0, 0, 5]]
    with pytest.raises(ValueError, match=r"data\.npz: f has .* index \[5, 2\]"):
        list(open_data(npz(x=line.x, u=line.u.T, f=line.f.T)))


def test_hdf5_too_large_to_load_streams_in_little_memory(tmp_path, monkeypatch):
    u, path = np.random.default_rng(0).normal(size=(400, 2000)), tmp_path / "large.h5"
    with h5py.File(path, "w") as file:
        file.update(x=np.arange(2000), u=u, f=-u)
    monkeypatch.setattr(variable, "MAX_ARRAY", u.size // 10)
    monkeypatch.setattr(ordered_array, "_BATCH_VALUES", u.size // 40)
    with pytest.raises(ValueError, match="exceed the limit"):
        read_data(path)
    stream = open_data(path)
    tracemalloc.start()
    total = sum(np.vdot(u, f) for u, f, *_ in stream)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == pytest.approx(-np.vdot(u, u))
    assert peak < u.nbytes / 3


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_trajectories_on_disk_come_as_recordings_of_a_few_runs(order, tmp_path, wave, monkeypatch):
    monkeypatch.setattr(ordered_array, "_BATCH_VALUES", 50)
    with h5py.File(path := tmp_path / "runs.h5", "w") as file:
        file.update(x=wave.x, t=wave.t[order], u=wave.u[:, order].T, g=wave.force[:, order].T)
    stream = open_data(path)
    assert (stream.samples, len(stream.recordings)) == (2, 2)
    for recording, u, g in zip(stream.recordings, wave.u, wave.force, strict=True):
        assert recording.u.shape == recording.g.shape == (9, 1, 1, 16)
        np.testing.assert_array_equal(recording.u[2:5][:, 0, 0], u[2:5])
        np.testing.assert_array_equal(recording.g[6:20][:, 0, 0], g[6:])
