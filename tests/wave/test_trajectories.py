import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from torchnlk.wave import period_average, trajectories, trajectory_pairs


def gather(*args, **options):
    return [
        torch.cat(part).numpy() for part in zip(*trajectory_pairs(*args, **options), strict=True)
    ]


@pytest.mark.parametrize(("frame", "ndim"), [((7,), 1), ((2, 7), 1), ((2, 3, 7), 1), ((4, 5), 2)])
def test_f_is_the_acceleration_less_the_force(frame, ndim):
    a, b, g = np.random.default_rng(0).standard_normal((3, *frame))
    t = 0.1 * np.arange(6).reshape(-1, *[1] * len(frame))
    trajectory = a * t**3 + b * t
    u, f = gather(trajectory, g, dt=0.1, dx=1.0, ndim=ndim)
    sample = frame if len(frame) == ndim else frame[1:]
    np.testing.assert_array_equal(u, trajectory[1:-1].reshape(-1, *sample))
    np.testing.assert_allclose(f, (6 * a * t[1:-1] - g).reshape(-1, *sample), atol=1e-12)


def test_a_file_streams_to_the_pairs_of_the_whole_array(tmp_path, monkeypatch):
    u, g = np.random.default_rng(0).standard_normal((2, 12, 3, 20))
    options = {"dt": 0.1, "dx": 0.5, "average": 2.0}
    expected = gather(u, g, **options)
    monkeypatch.setattr(trajectories, "_BATCH_VALUES", 200)
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file["u"], file["g"] = u.swapaxes(0, 1), g.swapaxes(0, 1)
        sizes = [len(f) for _, f in trajectory_pairs(file["u"], time_axis=1, **options)]
        np.testing.assert_allclose(gather(file["u"], file["g"], time_axis=1, **options), expected)
    assert sizes == [9, 9, 9, 3]


def test_the_average_is_two_box_filters():
    u = np.random.default_rng(0).standard_normal((20, 24))
    expected = uniform_filter(uniform_filter(u, (3, 5)), (3, 5))[2:-2, 4:-4]
    np.testing.assert_allclose(period_average(u, 1.5, dx=(0.5, 0.3), ndim=2), expected, atol=1e-14)


@given(st.floats(6, 20), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_average_keeps_a_trend_and_removes_a_growing_ripple(cells, dx):
    index = np.arange(80.0)
    ripple = index / 80 * np.sin(2 * np.pi * index / cells)
    smooth = period_average(index + ripple, cells * dx, dx=dx)
    margin = (80 - len(smooth)) // 2
    np.testing.assert_allclose(smooth, index[margin:-margin], atol=0.015)


@pytest.mark.parametrize(
    ("u", "options", "message"),
    [
        (np.ones(9), {}, "no trajectory"),
        (np.ones((2, 9)), {}, "at least 3 frames"),
        (np.ones((4, 9)), {"g": np.ones((3, 9))}, "same times and points"),
        (np.ones((4, 9)), {"average": 6.0}, "needs 11 points"),
        (np.ones((4, 9)), {"time_axis": 1}, "time_axis"),
        (np.full((4, 9), np.nan), {}, "NaN"),
        (np.ones((4, 9), complex), {}, "complex"),
    ],
)
def test_bad_trajectories_are_refused(u, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gather(u, dt=0.1, dx=1.0, **options)
