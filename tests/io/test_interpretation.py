"""Files that could be read in two ways."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk import KernelWarning
from torchnlk.io import open_data, read_data


def long(wave, *fields):
    """The first run as the columns t, x, u and further fields."""
    t, x = np.meshgrid(wave.t, wave.x, indexing="ij")
    return [t.ravel(), x.ravel(), wave.u[0].ravel(), *(field[0].ravel() for field in fields)]


@pytest.mark.parametrize(
    "header",
    [
        "x,y,u,v,fx,fy",
        "X,Y,U,V,FU,FV",
        "x,y,u_x,u_y,f_x,f_y",
        "x,y,U1,U2,F1,F2",
        "x1,x2,U1,U2,RF1,RF2",
        "COORD.COOR1,COORD.COOR2,U.U1,U.U2,CF.CF1,CF.CF2",
        "Points:0,Points:1,Displacement:0,Displacement:1,Force:0,Force:1",
        "Points_0,Points_1,displacement_0,displacement_1,force_0,force_1",
        "COORDINATE_X,COORDINATE_Y,DISPLACEMENT_X,DISPLACEMENT_Y,FORCE_X,FORCE_Y",
        "coordx,coordy,DisplacementX,DisplacementY,ForceX,ForceY",
        "x [mm],y [mm],X-Displacement [mm],Y-Displacement [mm],X Force (N),Y Force (N)",
        "pos[0],pos[1],disp[0],disp[1],force[0],force[1]",
        "Position X,Position Y,Displacement (X),Displacement (Y),Force (X),Force (Y)",
    ],
)
def test_components_stay_components(header, table, plate):
    data = read_data(table(header, plate.points, plate.nodal_u[0], plate.nodal_f[0]))
    assert_array_equal([data.u, data.f], [plate.u[:1], plate.f[:1]], strict=True)
    assert data.dx == (0.5, 0.25)


def test_a_constant_coordinate_goes_with_its_zero_component(table, npz, plate):
    columns = (
        np.insert(a, 2, 0, axis=1) for a in (plate.points, plate.nodal_u[0], plate.nodal_f[0])
    )
    assert_array_equal(read_data(table("x,y,z,u,v,w,fx,fy,fz", *columns)).u, plate.u[:1])
    arrays = dict(
        zip(["u", "v", "fx", "fy"], [*plate.u.swapaxes(0, 1), *plate.f.swapaxes(0, 1)], strict=True)
    )
    assert_array_equal(read_data(npz(x=plate.x, y=plate.y, **arrays)).u, plate.u)


def test_u1_and_u2_in_a_plane_may_be_either(table, plate, remedies):
    path = table("x,y,u1,u2,f1,f2", plate.points, plate.nodal_u[0], plate.nodal_f[0])
    with pytest.warns(KernelWarning, match="read as components") as caught:
        assert_array_equal(read_data(path).u, plate.u[:1])
    components, samples = remedies(caught[0].message)
    assert_array_equal(read_data(path, **components).f, plate.f[:1])
    assert_array_equal(read_data(path, **samples).f, plate.f[0])


def test_v_beside_a_scalar_f_is_not_dropped_in_silence(table, plate, remedies):
    path = table("x,y,u,v,f", plate.points, plate.nodal_u[0], plate.nodal_f[0, :, 0])
    with pytest.warns(KernelWarning, match="v is not used") as caught:
        read_data(path)
    alone, both = remedies(caught[0].message)
    assert_array_equal(read_data(path, **alone).u, plate.u[:1, 0])
    assert_array_equal(read_data(path, **both).u, plate.u[:1])


def test_the_data_tells_a_velocity_from_a_component(npz, plate):
    t = 0.1 * np.arange(8)[:, None, None]
    u, axes = plate.u[0, 0] * np.sin(2 * t), {"x": plate.x, "y": plate.y, "t": t.ravel()}
    assert read_data(npz(u=u, v=2 * plate.u[0, 0] * np.cos(2 * t), **axes)).u.shape == (1, 8, 6, 5)
    v = plate.u[0, 1] * np.sin(2 * t)
    assert_array_equal(read_data(npz(u=u, v=v, **axes)).u[0], np.stack([u, v], axis=1))


def test_an_internal_force_is_no_forcing(table, wave, remedies):
    path = table("t,x,u,Force", *long(wave, wave.force))
    with pytest.warns(KernelWarning, match="internal force") as caught:
        assert read_data(path).g is None
    ignored, as_f, as_g = (read_data(path, **option) for option in remedies(caught[0].message))
    assert ignored.g is None
    assert_array_equal([as_f.f, as_g.g[0]], [wave.force[0]] * 2)
    with pytest.warns(KernelWarning, match="sums to zero"):
        read_data(table("t,x,u,Force", *long(wave, np.roll(wave.force, 5, -1))))
    assert read_data(table("t,x,u,Force", *long(wave, wave.u**2))).g is not None
    assert read_data(table("t,x,u,Internal_Force", *long(wave, wave.force))).f is not None


def test_id_is_the_node_or_the_sample(table, wave):
    t, x, u = long(wave)
    order = np.random.default_rng(0).permutation(len(t))
    assert_array_equal(read_data(table("t,id,x,u", t, 99 - 2 * x, x, u)).u, wave.u[:1])
    assert_array_equal(read_data(table("t,id,u", np.c_[t, 2 * x, u][order]), dx=0.5).u, wave.u[:1])
    assert_array_equal(read_data(table("id,x,u,f", 2 * x, x, u, u)).u, wave.u[0])
    both = np.r_[np.c_[0 * t, t, x, u], np.c_[0 * t + 1, t, x, wave.u[1].ravel()]]
    assert_array_equal(read_data(table("id,t,x,u", both)).u, wave.u)


def test_a_repeated_end_point_is_dropped(npz, wave):
    x, u = np.r_[wave.x, 8], np.concatenate([wave.u, wave.u[..., :1]], axis=-1)
    path = npz(x=x, t=wave.t, u=u)
    data = read_data(path)
    assert_array_equal(data.u, wave.u)
    assert data.boundary == "periodic"
    assert read_data(path, boundary="zeros").u.shape == u.shape
    assert read_data(npz(x=wave.x, t=wave.t, u=wave.u)).boundary is None


def test_fixed_or_mirrored_ends_prove_no_period(npz, remedies):
    x = np.linspace(0, 2 * np.pi, 33)
    sines, cosines = np.sin(np.outer([1, 2], x)), np.cos(np.outer([1, 2], x))
    data = read_data(path := npz(x=x, u=sines, f=-sines))
    assert (data.boundary, data.u.shape) == (None, (2, 33))
    assert_array_equal(read_data(path, **remedies(data.description)[0]).u, sines[:, :-1])
    assert read_data(path := npz(x=x, u=cosines, f=-cosines)).boundary is None
    with pytest.warns(KernelWarning, match="first and last points"):
        read_data(path, boundary="periodic")


@pytest.mark.parametrize("timed", ["t", "dt"])
@pytest.mark.parametrize("axis", [0, 1, 2, 3])
def test_an_axis_of_length_one_leaves_runs_as_runs(axis, timed, npz, wave):
    times = {timed: wave.t if timed == "t" else 0.1}
    assert_array_equal(read_data(npz(x=wave.x, u=np.expand_dims(wave.u, axis), **times)).u, wave.u)


def test_names_of_published_data_sets(tmp_path, npz, wave):
    u = wave.u[0].T
    for arrays in ({"t": wave.t, "usol": u + 1e-9j}, {"tt": wave.t, "uu": u}):
        scipy.io.savemat(tmp_path / "pinn.mat", {"x": wave.x, **arrays})
        data = read_data(tmp_path / "pinn.mat")
        assert_array_equal(data.u, wave.u[:1])
        assert ("imaginary part" in data.description) == ("usol" in arrays)
    bench = {"tensor": wave.u, "x-coordinate": wave.x, "t-coordinate": np.r_[wave.t, 0.9]}
    assert_array_equal(read_data(npz(**bench)).u, wave.u)
    runs = {
        f"000{i}/{k}": v
        for i in (0, 1)
        for k, v in {"data": wave.u[i, ..., None], "grid/x": wave.x, "grid/t": wave.t}.items()
    }
    assert_array_equal(read_data(npz(**runs)).u, wave.u)


def test_uneven_times_come_sorted(npz, wave):
    frames = [5, 0, 1, 8, 3]
    path = npz(x=wave.x, t=wave.t[frames], u=wave.u[:, frames], g=wave.force[:, frames])
    data, [recording] = read_data(path), open_data(path).recordings
    assert data.dt is None
    assert_array_equal([data.t, recording.t], [wave.t[sorted(frames)]] * 2)
    assert_array_equal(recording.g[1:4][:, :, 0], wave.force[:, [1, 3, 5]].swapaxes(0, 1))
    assert_array_equal(recording.u[:][::-2], recording.u[::-2])
    with pytest.raises(ValueError, match="the time 0.1 twice"):
        read_data(npz(x=wave.x, t=wave.t[[0, 1, 1, 2]], u=wave.u[:, :4]))


def test_dropped_rows_and_failed_matches_are_gaps(table, wave):
    rows, expected = np.column_stack(long(wave)), wave.u[:1].copy()
    expected[0, 1, 4] = np.nan
    with pytest.warns(KernelWarning, match=r"t=0.1, x=2 is missing \(1 of 144"):
        assert_array_equal(read_data(table("t,x,u", np.delete(rows, 20, axis=0))).u, expected)
    sigma = np.where(np.arange(144) == 20, -1, 0.01)
    assert_array_equal(read_data(table("t,x,u,SIGMA", rows, sigma)).u, expected)
    rows[:, 1] += 0.01 * rows[:, 2]
    with pytest.raises(ValueError, match="undeformed"):
        read_data(table("t,x,u", rows))


def test_one_table_per_frame(tmp_path, table, wave):
    paths = [table("x,u", wave.x, u, name=f"step_{50 * i}.csv") for i, u in enumerate(wave.u[0])]
    (tmp_path / "notes.md").touch()
    for given in (sorted(paths), tmp_path, str(tmp_path / "step_*.csv")):
        assert_array_equal(read_data(given, dt=0.1).u, wave.u[:1])
    with pytest.raises(ValueError, match="--dt"):
        read_data(paths)
    with pytest.raises(ValueError, match="not evenly numbered"):
        read_data(paths[:2] + paths[3:], dt=0.1)


def test_one_file_per_frame_with_its_time(table, npz, wave):
    frames = list(zip(wave.t, wave.u[0], strict=True))
    arrays = [npz(f"{i}.npz", x=wave.x, u=u, t=t) for i, (t, u) in enumerate(frames)]
    tables = [table("t,x,u", 0 * u + t, wave.x, u, name=f"t{t:.1f}.csv") for t, u in frames]
    for paths in (arrays, tables):
        data = read_data(paths[::-1])
        assert_array_equal(data.u, wave.u[:1])
        assert_allclose(data.t, wave.t)


def test_a_force_in_one_file_per_time_is_judged_like_any_other(table, wave):
    frames = enumerate(zip(wave.t, wave.u[0], wave.force[0], strict=True))
    paths = [
        table("Time,x,u,Force", 0 * u + t, wave.x, u, f, name=f"{i}.csv") for i, (t, u, f) in frames
    ]
    assert_array_equal(read_data(paths[4]).f, wave.force[:1, 4])
    with pytest.warns(KernelWarning, match="internal force"):
        assert_array_equal(read_data(paths).u, wave.u[:1])


def test_a_spare_axis_as_long_as_the_dimension_may_be_components(npz, plate, remedies):
    u, axes = np.random.default_rng(0).normal(size=(4, 2, 6, 5)), {"x": plate.x, "y": plate.y}
    with pytest.warns(KernelWarning, match="read as 2 runs") as caught:
        read_data(path := npz(u=u, t=np.arange(4), **axes))
    runs, components = (read_data(path, **option).u for option in remedies(caught[0].message))
    assert_array_equal(runs, u.swapaxes(0, 1))
    assert_array_equal(components, u[None])
    with pytest.raises(ValueError, match="ambiguous") as error:
        read_data(path := npz(u=u, dt=1, **axes))
    assert_array_equal(read_data(path, **remedies(error.value)[0]).u, u[None])


def test_three_components_in_a_file_per_frame_are_no_three_times(npz):
    u = np.random.default_rng(0).normal(size=(4, 3, 5, 6, 7))
    axes = {"x": np.arange(5), "y": np.arange(6), "z": np.arange(7)}
    paths = [npz(f"{i}.npz", u=frame, **axes) for i, frame in enumerate(u)]
    with pytest.warns(KernelWarning, match="--axes tcxyz"):
        assert_array_equal(read_data(paths, dt=1).u, u.swapaxes(0, 1))
    assert_array_equal(read_data(paths, dt=1, axes="tcxyz").u, u[None])


def test_channels_last_of_length_one_without_coordinates(npz, line, same):
    same(npz(u=line.u[..., None], f=line.f[..., None], dx=0.1))


def test_times_in_the_headings(table, wave):
    header = ",".join(["x", *(f"u(t={t:.1f})" for t in wave.t)])
    data = read_data(table(header, wave.x, wave.u[0].T))
    assert_array_equal(data.u, wave.u[:1])
    assert data.dt == 0.1


@pytest.mark.parametrize(
    "other", [{"volume": 2.5}, {"species": [1, 2, 3]}, {"nodes": range(21)}, {"location": [4, 5]}]
)
def test_an_array_that_only_has_the_name_of_a_role(other, npz, line, same):
    same(npz(**vars(line), **other))
    same(npz(u=line.u, f=line.f, dx=0.1, **other))


@pytest.mark.parametrize("step", [range(63), np.arange(63) // 21, np.arange(63) % 21])
def test_a_column_that_sets_no_samples_apart(step, table, line, same):
    columns = np.arange(63) // 21, line.u.ravel(), line.f.ravel()
    same(table("sample,u,f,x,step", *columns, np.tile(line.x, 3), step))
    same(table("sample,u,f,x,volume", *columns, np.tile(line.x, 3), np.ones(63)))
    same(table("sample,u,f,other", *columns, step), dx=0.1)


def test_u_and_w_in_the_plane_of_x_and_z(table, plate):
    path = table("x,z,u,w,fx,fz", plate.points, plate.nodal_u[0], plate.nodal_f[0])
    assert_array_equal(read_data(path).u, plate.u[:1])


@pytest.mark.parametrize("times", [4e-5 * np.arange(9), 0.5 * np.arange(-4, 5)])
def test_frames_named_by_times_with_an_exponent_or_a_sign(times, tmp_path, table, wave):
    for t, u in zip(times, wave.u[0], strict=True):
        table("x,u", wave.x, u, name=f"t={t:g}.csv")
    assert_array_equal(read_data(tmp_path, dt=0.1).u, wave.u[:1])
    wide = table(",".join(["x", *(f"u_{t:g}" for t in times)]), wave.x, *wave.u[0])
    assert_array_equal(read_data(wide, dt=0.1).u, wave.u[:1])


@pytest.mark.parametrize("name", ["body_force", "External_Force_Density", "load"])
def test_a_load_at_rest_is_minus_f(name, npz, wave, remedies):
    u, f = wave.u[0], wave.force[0]
    assert_array_equal(read_data(npz(x=wave.x, u=u, **{name: -f})).f, f)
    with pytest.warns(KernelWarning, match="sign") as caught:
        assert_array_equal(read_data(path := npz(x=wave.x, u=u, **{name: f})).f, f)
    as_f, as_load = (read_data(path, **option).f for option in remedies(caught[0].message))
    assert_array_equal([as_f, as_load], [f, -f])


def test_a_force_that_does_work_may_be_a_load(npz, wave):
    with pytest.warns(KernelWarning, match="--name g=force"):
        read_data(npz(x=wave.x, u=wave.u[0], force=-wave.force[0]))


def test_a_force_density_is_internal_and_an_external_one_drives(table, wave):
    with pytest.warns(KernelWarning, match="internal"):
        assert read_data(table("t,x,u,Force_Density", *long(wave, wave.u**2))).g is None
    path = table("t,x,u,Forces,External Forces", *long(wave, wave.force, wave.u**2))
    assert_array_equal(read_data(path).g[0], wave.u[0] ** 2)


def test_frames_that_are_stored_twice_count_once(npz, table, wave):
    frames = [0, 1, 2, 3, 4, 3, 4, 5, 6, 7, 8]
    rows = np.column_stack(long(wave)).reshape(9, 16, 3)[frames].reshape(-1, 3)
    paths = [npz(f"{i}.npz", x=wave.x, u=wave.u[0, k], t=wave.t[k]) for i, k in enumerate(frames)]
    for path in (npz(x=wave.x, t=wave.t[frames], u=wave.u[0, frames]), table("t,x,u", rows), paths):
        assert_array_equal(read_data(path).u, wave.u[:1])
    rows[50, 2] += 1
    with pytest.raises(ValueError, match="both have"):
        read_data(table("t,x,u", rows))


def test_points_may_be_stored_in_each_frame_and_displaced(npz, table, plate):
    u = 0.05 * np.random.default_rng(0).normal(size=(4, 30, 2))
    expected = read_data(npz(points=plate.points, u=u, dt=1)).u
    for moved in (0 * u, u):
        each = {"positions": plate.points + moved, "volume": np.full((4, 30), 0.125)}
        assert_array_equal(read_data(npz(u=u, dt=np.ones(4), **each)).u, expected)
        rows = np.c_[np.arange(120) // 30, each["positions"].reshape(-1, 2), u.reshape(-1, 2)]
        assert_array_equal(read_data(table("t,x,y,ux,uy", rows)).u, expected)
    one = read_data(table("x,y,u,v,fx,fy", plate.points + u[0], u[0], u[1]))
    assert_array_equal(one.u, expected[:, 0])
    with pytest.raises(ValueError, match="volumes changes between the frames"):
        read_data(npz(points=plate.points, u=u, dt=1, volumes=1 + u[..., 0]))


def test_runs_of_unequal_length_come_as_lists(npz, wave):
    data = read_data([npz(f"{n}.npz", x=wave.x, t=wave.t[:n], u=wave.u[:, :n]) for n in (5, 9)])
    assert ([len(t) for t in data.t], data.dt) == ([5, 9], 0.1)
    assert_array_equal(data.u[0], wave.u[:, :5], strict=True)


@pytest.mark.parametrize("packing", ["POINT", "BLOCK"])
@pytest.mark.parametrize("names", ['"X mm"\n"U m/s"', "X, U", '"x [mm]", "Velocity u [m/s]"'])
def test_tecplot_zones_are_frames(packing, names, tmp_path, wave):
    text = f'# made by hand\nTITLE = "ZONE 1"\nVARIABLES = {names}\nDATASETAUXDATA Unit="mm"\n'
    for t, u in zip(wave.t, wave.u[0], strict=True):
        values = np.c_[wave.x, u] if packing == "POINT" else np.r_[wave.x, u].reshape(-1, 4)
        text += f'ZONE T="1", N=16, E=1\n DATAPACKING={packing}, SOLUTIONTIME={t}\n'
        text += "".join(" ".join(map(str, row)) + "\n" for row in values) + "1 2\n"
    (path := tmp_path / "run.dat").write_text(text, encoding="utf-8")
    assert_array_equal(read_data(path).u, wave.u[:1])
    assert read_data(path).dt == 0.1
    path.write_text(text[:-80], encoding="utf-8")
    with pytest.raises(ValueError, match="Tecplot.*truncated"):
        read_data(path)
