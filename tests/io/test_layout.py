import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchnlk import KernelWarning
from torchnlk.io import read_data
from torchnlk.io.interpretation.coordinates import Coordinate
from torchnlk.io.variable import in_memory

pytestmark = pytest.mark.filterwarnings("error::torchnlk.KernelWarning")

LENGTHS = {"s": 4, "c": 2, "t": 9, "x": 6, "y": 7, "z": 5}
STEPS = {"t": 0.01, "x": 0.1, "y": 0.2, "z": 0.5}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def vectors(letters):
    return {a: STEPS[a] * np.arange(LENGTHS[a]) for a in letters if a in STEPS}


def step_of(points):
    return Coordinate.read("x", in_memory("x", np.asarray(points))).step()


@pytest.mark.parametrize(
    "stored", ["x", "xs", "scx", "sxc", "xy", "sxy", "syx", "yxs", "sxyc", "szyx", "xyzs"]
)
def test_coordinates_tell_the_axes_of_pairs(stored, npz):
    standard = "".join(letter for letter in "scxyz" if letter in stored)
    u = noise(*(LENGTHS[letter] for letter in standard))
    saved = np.einsum(f"{standard}->{stored}", u)
    data = read_data(npz(u=saved, f=-saved, **vectors(stored)))
    np.testing.assert_array_equal(data.u, u if "s" in stored else u[None], strict=True)
    np.testing.assert_array_equal(data.f, -data.u)
    assert np.ravel(data.dx).tolist() == [STEPS[a] for a in standard if a in "xyz"]


@pytest.mark.parametrize("stored", ["tx", "xt", "stx", "tsx", "sxt", "xts", "yxt", "stxy", "tscx"])
def test_coordinates_tell_the_axes_of_trajectories(stored, npz):
    standard = "".join(letter for letter in "stcxyz" if letter in stored)
    u = noise(*(LENGTHS[letter] for letter in standard))
    saved = np.einsum(f"{standard}->{stored}", u)
    data = read_data(npz(u=saved, force=-saved, **vectors(stored)))
    np.testing.assert_array_equal(data.u, u if "s" in stored else u[None], strict=True)
    np.testing.assert_array_equal(data.g, -data.u)
    assert (data.f, data.dt) == (None, 0.01)


def test_trajectories_with_dt_alone(npz):
    u, x = noise(10, 9, 6), vectors("x")
    np.testing.assert_array_equal(read_data(npz(u=u, dt=0.5, **x)).u, u)
    np.testing.assert_array_equal(read_data(npz(u=u[0].T, **x), dt=0.5).u, u[:1])
    with pytest.raises(ValueError, match="ambiguous.*--axes xts"):
        read_data(npz(u=u.T, dt=0.5, **x))
    with pytest.warns(KernelWarning, match="--axes xt"):
        np.testing.assert_array_equal(read_data(npz(u=u[0], dt=0.5, dx=0.1)).u, u[:1])
    with pytest.raises(ValueError, match="fewer than 3 times"):
        read_data(npz(u=u[0, :2], dt=0.5, **x))


@pytest.mark.parametrize("indexing", ["ij", "xy"])
def test_meshgrids_tell_the_axes_of_a_square(indexing, npz):
    x, y = np.arange(6) * 0.1, np.arange(6)[::-1] * 0.2
    X, Y = np.meshgrid(x, y, indexing=indexing)
    data = read_data(npz(X=X, Y=Y, u=X + 10 * Y, f=X))
    np.testing.assert_array_equal(data.u[0], x[:, None] + 10 * y[::-1])
    assert data.dx == (0.1, 0.2)


def test_a_square_grid_is_ambiguous_only_if_its_spacings_differ(npz):
    u, x = noise(3, 8, 8), np.arange(8) * 0.1
    np.testing.assert_array_equal(read_data(npz(u=u, f=u, x=x, y=x)).u, u)
    path = npz(u=u, f=u, x=x, y=2 * x)
    with pytest.raises(ValueError, match="--axes sxy.*--axes syx"):
        read_data(path)
    np.testing.assert_array_equal(read_data(path, axes="syx").u, u.swapaxes(1, 2))


def test_one_vector_serves_a_square_grid_once_ndim_is_given(npz):
    u, x = noise(3, 8, 8), np.arange(8) * 0.1
    for saved in (u, np.moveaxis(u, 0, -1)):
        with pytest.raises(ValueError, match="--ndim"):
            read_data(npz(u=saved, f=saved, x=x))
        data = read_data(npz(u=saved, f=saved, x=x), ndim=2)
        np.testing.assert_array_equal(data.u, u)
        assert data.dx == (0.1, 0.1)
    cube = noise(2, 8, 8, 8)
    np.testing.assert_array_equal(read_data(npz(u=cube, f=cube, x=x), ndim=3).u, cube)


def test_as_many_samples_as_points(npz, line):
    u = noise(21, 21)
    path = npz(x=line.x, u=u, f=u)
    with pytest.raises(ValueError, match=r"ambiguous.*axes='xs' \(--axes xs\)"):
        read_data(path)
    np.testing.assert_array_equal(read_data(path, axes="xs").u, u.T)


@pytest.mark.parametrize("extra", [{"dx": 0.1}, vectors("x")])
def test_an_image_is_not_taken_for_channels(extra, npz):
    u = noise(3, 10, 6)
    with pytest.raises(ValueError, match="--ndim"):
        read_data(npz(u=u, f=u, **extra))
    assert read_data(npz(u=u, f=u, **extra), ndim=1).u.shape == (3, 10, 6)


def test_single_samples_and_channels(npz, line):
    u, f = line.u, line.f
    assert read_data(npz(x=line.x, u=u[0, :, None], f=f[:1])).u.shape == (1, 21)
    assert read_data(npz(dx=0.1, u=u[:, None], f=f[:, None])).u.shape == (3, 21)
    with pytest.warns(KernelWarning, match="--axes scx.*--axes ssx"):
        assert read_data(npz(x=line.x, u=u[None], f=f[None])).u.shape == (1, 3, 21)
    assert read_data(npz(x=line.x, u=u[None], f=f[None]), axes="ssx").u.shape == (3, 21)
    data = read_data(npz(x=line.x, u=np.stack([u, u], axis=1), f=f))
    assert (data.u.shape, data.f.shape) == ((3, 2, 21), (3, 1, 21))


def test_without_coordinates_the_data_has_a_say(npz, line, same):
    same(npz(u=line.u.T, f=line.f.T, dx=0.1))
    smooth = np.sin(np.linspace(0, 3, 30) + 3 * noise(50, 1))
    np.testing.assert_array_equal(read_data(npz(u=smooth, f=smooth, dx=0.1)).u, smooth)
    with pytest.raises(ValueError, match="smoother along its first axis.*--axes xs"):
        read_data(npz(u=smooth.T, f=smooth.T, dx=0.1))
    with pytest.warns(KernelWarning, match="--axes xs"):
        assert read_data(npz(u=noise(50, 30), f=smooth, dx=0.1)).u.shape == (50, 30)


def test_points_in_any_order_and_repeated_per_sample(npz, line, same):
    for order in (np.arange(21)[::-1], np.random.default_rng(0).permutation(21)):
        same(npz(x=line.x[order], u=line.u[:, order], f=line.f[:, order]))
    same(npz(x=np.tile(line.x, (3, 1)), u=line.u, f=line.f))


def test_a_list_of_nodes_with_samples_in_rows(npz):
    u, axes = noise(3, 6, 7), vectors("xy")
    X, Y = np.meshgrid(axes["x"], axes["y"], indexing="ij")
    saved = u.reshape(3, -1)
    for stored in (saved, saved.T):
        data = read_data(npz(x=X.ravel(), y=Y.ravel(), u=stored, f=stored))
        np.testing.assert_array_equal(data.u, u)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"f": d.f[:2]}, r"u \(3, 21\) and f \(2, 21\) differ in shape"),
        (lambda d: {"x": d.x[1:]}, r"u \(3, 21\) does not match.*20 in x"),
        (lambda d: {"x": d.x**3}, "x is not uniform"),
        (lambda d: {"x": np.r_[d.x[:-1], np.nan]}, "x has NaN"),
        (lambda d: {"x": d.x + d.u}, "varies along more than one axis"),
        (lambda d: {"x": np.zeros(21)}, "--dx"),
        (lambda d: {"dx": 0.2}, "x steps by 0.1, but the file also has dx = 0.2"),
        (lambda d: {"dx": 0}, "dx=0.0 is out of range"),
        (lambda d: {"u": d.u.astype(str)}, "array of numbers"),
        (lambda d: {"f": np.where(d.f == d.f[1, 4], np.nan, d.f)}, r"f has a .*NaN.*\[1, 4\]"),
        (lambda d: {"f": d.f * np.inf}, "f is not finite"),
    ],
)
def test_bad_arrays_are_explained(change, message, npz, line):
    with pytest.raises(ValueError, match=rf"data\.npz: .*{message}"):
        read_data(npz(**vars(line) | change(line)))


def test_the_caller_supplies_or_overrides_dx(npz, line, same):
    with pytest.raises(ValueError, match=r"dx= \(--dx\)"):
        read_data(npz(u=line.u, f=line.f))
    same(npz(u=line.u, f=line.f), dx=0.1)
    with pytest.warns(KernelWarning, match="x steps by 1"):
        same(npz(x=np.arange(21), u=line.u, f=line.f), dx=0.1)
    same(npz(x=line.x**3, u=line.u, f=line.f), dx=0.1, names={"x": None})


@given(
    count=st.integers(8, 400),
    start=st.floats(-1, 0),
    length=st.floats(1, 9),
    scale=st.sampled_from([1e-9, 1e-6, 1, 1e6]),
    digits=st.sampled_from([4, 6]),
)
def test_a_rounded_grid_is_uniform_and_one_with_a_gap_is_not(count, start, length, scale, digits):
    exact = scale * length * (start + np.linspace(0, 1, count))
    for points in ([float(f"{x:.{digits}g}") for x in exact], exact.astype(np.float32)):
        assert step_of(points) == pytest.approx(exact[1] - exact[0], rel=1e-3, abs=0)
        with pytest.raises(ValueError, match="not uniform"):
            step_of(np.delete(points, count // 2))


@pytest.mark.parametrize(
    "points", [[0, 1, 3, 4], [0, 0.1, 0.25, 0.3, 0.4], [0, 1, 1, 2], 1e9 + np.r_[0:50, 51:99]]
)
def test_few_digits_do_not_excuse_an_uneven_grid(points):
    with pytest.raises(ValueError, match="not uniform"):
        step_of(points)


def test_a_round_step_comes_back_exactly():
    assert step_of(np.linspace(-10, 10, 201, dtype=np.float32)) == 0.1
    assert step_of(np.arange(-40, 40, 0.0125)) == 0.0125
    assert step_of(np.linspace(0, 1, 31).round(4)) == 1 / 30
    assert step_of(np.linspace(0, 2 * np.pi, 65)) == pytest.approx(np.pi / 32, rel=1e-14)
