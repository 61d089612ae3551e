import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk import KernelWarning
from torchnlk.geometry.cloud import PointCloud
from torchnlk.io import open_data, read_data, read_state


def listed(plate, **others):
    return {"points": plate.points, "u": plate.nodal_u, "f": plate.nodal_f} | others


def scattered(plate, seed=0):
    return plate.points + 0.05 * np.random.default_rng(seed).normal(size=plate.points.shape)


def test_scattered_points_are_a_cloud(npz, plate):
    own = {"volumes": np.linspace(1, 2, 30), "cell": [[3, 0], [1, 2]], "species": ["Na", "Cl"] * 15}
    data = read_data(npz(**listed(plate, points=scattered(plate), **own)))
    assert (data.dx, data.ndim, data.boundary) == (None, 2, "periodic")
    assert_array_equal(data.u, plate.nodal_u.mT)
    assert_array_equal(data.f, plate.nodal_f.mT)
    assert_array_equal(data.cloud.points, scattered(plate))
    for name, values in own.items():
        assert_array_equal(getattr(data.cloud, name), values)


@pytest.mark.parametrize("shape", [(30,), (4, 30), (30, 4), (4, 30, 1), (30, 30, 1), (4, 1, 30)])
def test_a_scalar_on_a_cloud_keeps_its_channel_axis(shape, npz, plate):
    u = np.random.default_rng(0).normal(size=shape)
    data = read_data(npz(points=scattered(plate), u=u, f=u))
    assert_array_equal(data.u, (u.T if shape == (30, 4) else u).reshape(-1, 1, 30), strict=True)


@pytest.mark.parametrize("name", ["points", "coords", "X", "positions"])
@pytest.mark.parametrize(
    "own", [{}, {"volumes": 0.125}, {"species": np.ones(30, int)}, {"cell": [3, 1.25]}]
)
def test_a_full_lattice_is_a_grid(name, own, npz, plate):
    data = read_data(npz(**{name: plate.points}, u=plate.nodal_u, f=plate.nodal_f, **own))
    assert (data.cloud, data.dx) == (None, (0.5, 0.25))
    assert data.boundary == ("periodic" if "cell" in own else None)
    assert_array_equal([data.u, data.f], [plate.u, plate.f])


@pytest.mark.parametrize(
    "own",
    [
        {"volumes": 1.0},
        {"volumes": np.linspace(0.1, 0.15, 30)},
        {"species": np.arange(30) % 2},
        {"cell": [[3, 0], [0.5, 1.25]]},
        {"cell": [4, 1.25]},
    ],
)
def test_a_lattice_stays_a_cloud_if_a_grid_would_mean_something_else(own, npz, plate):
    assert_array_equal(read_data(npz(**listed(plate, **own))).cloud.points, plate.points)


def test_a_crystal_is_no_grid_with_gaps(table):
    points = np.argwhere(np.indices((6, 6, 6)).sum(axis=0) % 2 == 0)
    assert len(read_data(table("x,y,z,u,f", points, points[:, :2])).cloud) == 108


def test_a_flat_cloud_loses_its_third_axis(npz, plate):
    u, f, points = (
        np.insert(a, 1, 0, axis=-1) for a in (plate.nodal_u, plate.nodal_f, scattered(plate))
    )
    data = read_data(npz(points=points, u=u, f=f, cell=[4, 1, 2]))
    assert_array_equal(data.u, plate.nodal_u.mT)
    assert_array_equal(data.cloud.cell, [[4, 0], [0, 2]])
    u[1, 7, 1] = 0.1
    assert read_data(npz(points=points, u=u, f=f)).u.shape == (2, 3, 30)


def test_a_specimen_with_a_hole_is_a_grid_with_gaps(table, plate):
    kept = (plate.points != [1, 1.5]).any(axis=1)
    path = table(
        "x,y,ux,uy,fx,fy", *(a[kept] for a in (plate.points, plate.nodal_u[0], plate.nodal_f[0]))
    )
    data = read_data(path)
    plate.u[..., 2, 2] = np.nan
    assert_array_equal(data.u, plate.u[:1])
    assert_array_equal(data.mask, ~np.isnan(plate.u[:1]))
    [(u, f, mask, _)] = open_data(path)
    assert_array_equal(u, data.u)
    assert_array_equal(f, np.where(mask, plate.f[:1], 0))


def test_a_gap_in_u_masks_f_there(npz, line):
    line.u[1, 4] = line.u[2, 6] = line.f[2, 6] = np.nan
    data = read_data(npz(**vars(line)))
    assert np.argwhere(~data.mask).tolist() == [[1, 4], [2, 6]]
    with pytest.raises(ValueError, match="every value of u is missing"):
        read_data(npz(**vars(line) | {"u": line.u * np.nan}))


def test_the_remedies_for_uneven_rows_lead_to_the_data(table, line, remedies):
    x, u, f = (np.delete(a, 7) for a in (line.x, line.u[0], line.f[0]))
    with pytest.raises(ValueError, match="x is not uniform.*volumes") as error:
        read_data(table("x,u,f", x, u, f))
    data = read_data(table("x,u,f", x, u, f), **remedies(error.value)[0])
    assert_array_equal(data.u[0], np.insert(u, 7, np.nan))
    cloud = read_data(table("x,u,f,volumes", x, u, f, np.gradient(x))).cloud
    assert_array_equal(cloud.volumes, np.gradient(x))


def test_an_uneven_axis_with_volumes_is_a_cloud(npz, line):
    data = read_data(npz(**vars(line) | {"x": line.x**3}, volumes=np.gradient(line.x**3)))
    assert_array_equal(data.u[:, 0], line.u)


def test_dx_never_puts_listed_points_on_a_line(table, npz, plate, remedies):
    columns = plate.points, plate.nodal_u[0, :, 0], plate.nodal_f[0, :, 0]
    with pytest.warns(KernelWarning, match="used as given"):
        assert read_data(table("Points:0,Points:1,u,f", *columns), dx=2).u.shape == (1, 6, 5)
    with pytest.raises(ValueError, match="east looks like a coordinate") as error:
        read_data(table("east,north,u,f", *columns), dx=0.5)
    names = remedies(error.value)[0]["names"] | {"y": "north"}
    assert_array_equal(read_data(table("east,north,u,f", *columns), names=names).u, plate.u[:1, 0])
    with pytest.raises(ValueError, match="Leave out dx"):
        read_data(npz(**listed(plate, points=scattered(plate))), dx=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"points": p.points[1:]}, "no axis of u .* 29 points"),
        (lambda p: {"points": np.stack([p.points, -p.points])}, "not by u"),
        (lambda p: {"points": np.r_[p.points[1:], [[np.nan, 0]]]}, "NaN"),
        (lambda p: {"points": np.r_[p.points[1:], p.points[-1:]]}, "28 and 29 coincide"),
        (lambda p: {"volumes": -np.ones(30)}, "volumes"),
        (lambda p: {"volumes": np.ones(7)}, "volumes"),
        (lambda p: {"cell": np.ones((2, 2))}, "cell"),
        (lambda p: {"species": np.arange(7)}, "species"),
    ],
)
def test_a_bad_cloud_is_explained(change, message, npz, plate):
    with pytest.raises(ValueError, match=rf"data\.npz: .*{message}"):
        read_data(npz(**listed(plate) | change(plate)))


def test_files_with_different_clouds_are_parts(npz, plate):
    paths = [npz("a.npz", **listed(plate, points=scattered(plate))), npz("b.npz", **listed(plate))]
    stream = open_data(paths)
    assert_array_equal(
        [part.cloud.points for part in stream.parts], [scattered(plate), plate.points]
    )
    assert_array_equal(next(iter(stream.parts[1]))[0], plate.nodal_u.mT)
    with pytest.raises(ValueError, match="different clouds"):
        list(stream)
    with pytest.raises(ValueError, match="points differ"):
        read_data(paths)


@pytest.mark.parametrize("timed", [{"t": [0, 1, 3, 4]}, {"dt": 1}])
@pytest.mark.parametrize("runs", [(), (1,), (2,)])
def test_trajectories_on_a_cloud(timed, runs, npz, plate):
    u = np.random.default_rng(0).normal(size=(*runs, 4, 30, 2))
    path = npz(points=scattered(plate), u=u, **timed)
    data = read_data(path)
    assert_array_equal(data.u, u.reshape(-1, 4, 30, 2).mT)
    assert (data.dt, data.t.tolist()) == (timed.get("dt"), timed.get("t", [0, 1, 2, 3]))
    [recording] = open_data(path).recordings
    assert recording.u.shape == (4, *(runs or (1,)), 2, 30)
    assert_array_equal(recording.u[1:3], data.u.swapaxes(0, 1)[1:3])


def test_a_state_on_a_cloud(npz, tmp_path, plate):
    state = read_state(npz(points=scattered(plate), u0=plate.nodal_u[0], v0=plate.nodal_u[1]))
    assert_array_equal(np.r_[state.u0, state.v0], plate.nodal_u.mT)
    assert_array_equal(state.coordinates, scattered(plate).T)
    np.save(tmp_path / "kick.npy", plate.nodal_u[0])
    state = read_state(tmp_path / "kick.npy", cloud=PointCloud(plate.points, volumes=0.125))
    assert_array_equal(state.u0, plate.nodal_u[:1].mT)
    assert (state.dx, state.cloud.volumes[0]) == (None, 0.125)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("lattices") / "data.npz"


@given(
    shape=st.lists(st.integers(4, 9), min_size=1, max_size=3),
    step=st.sampled_from([1e-6, 0.1, 1 / 3, 700]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 99),
)
def test_any_lattice_in_any_order_gives_its_grid(scratch, shape, step, dtype, seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(2, *shape))
    indices = rng.permutation(np.argwhere(np.ones(shape)))
    points = step * (indices - 2.5) * (1 + 1e-15 * rng.normal(size=indices.shape))
    nodal = u[:, *indices.T, None]
    np.savez(scratch, points=points.astype(dtype), u=nodal, f=nodal)
    data = read_data(scratch)
    assert_array_equal(data.u, u)
    assert_allclose(data.dx, step, rtol=1e-6)
