import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchnlk.io import open_data, read_data

xr = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")

every_version = pytest.mark.parametrize(
    "version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.nc"


@pytest.fixture
def pairs(line):
    return xr.Dataset({k: (("sample", "x"), getattr(line, k)) for k in "uf"}, {"x": line.x})


@pytest.fixture(params=["xarray", "h5py"])
def read(request, monkeypatch):
    """`read_data`, with the extra and without it. Only netCDF-4 has the second way."""

    def call(path, **options):
        with monkeypatch.context() as patch:
            if request.param == "h5py" and path.read_bytes().startswith(b"\x89HDF"):
                patch.setitem(sys.modules, "xarray", None)
            return read_data(path, **options)

    return call


@every_version
def test_packed_values(version, path, pairs, line, read):
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 1.0, "_FillValue": -32768}
    pairs.u[0, 3] = line.u[0, 3] = np.nan
    pairs.to_netcdf(path, format=version, engine="netcdf4", encoding={"u": packing})
    assert_allclose(read(path).u, line.u, atol=1.01e-4)


@every_version
@pytest.mark.parametrize("attribute", [{}, {"missing_value": -9.0}, {"valid_min": -8.0}])
def test_what_was_never_written_is_missing(version, attribute, path, line, remedies, read):
    with netCDF4.Dataset(path, "w", format=version) as file:
        file.createDimension("run", 3), file.createDimension("x", 21)
        file.dx = 0.1
        file.createVariable("u", "f8", ("run", "x"))[:] = line.u
        f = file.createVariable("f", "f4", ("run", "x"))
        f[:2] = line.f[:2]
        if attribute:
            f[2] = -9
            f.setncatts(attribute)
    with pytest.raises(ValueError, match="f has a missing value") as error:
        read(path)
    mask = read(path, **remedies(error.value)[0]).mask
    assert mask.all(axis=1).tolist() == [True, True, False]


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_says_so(version, path, pairs):
    pairs.to_netcdf(path, format=version)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        read_data(path)


@pytest.mark.parametrize("kind", ["timedelta", "date", "ms"])
def test_times_become_seconds(kind, path, wave, read):
    steps = np.arange(9) * np.timedelta64(100, "ms")
    time = {"timedelta": steps, "date": np.datetime64("2024-03-01") + steps}.get(kind)
    time = ("when", 1000 * wave.t, {"units": "ms", "axis": "T"}) if time is None else ("when", time)
    dataset = xr.Dataset({"u": (("when", "x"), wave.u[0])}, {"when": time, "x": wave.x})
    dataset.to_netcdf(path)
    for data in (read(path), read_data(dataset), read_data(dataset.u)):
        assert data.dt == 0.1


def test_the_names_of_dimensions_decide_where_lengths_cannot(path, read):
    u = np.random.default_rng(0).normal(size=(5, 5, 5, 5))
    dataset = xr.Dataset({"u": (("run", "frame", "x", "y"), u)}, attrs={"dt": 0.5})
    dataset = dataset.assign_coords(x=np.arange(5), y=2.0 * np.arange(5)).expand_dims("z")
    dataset = dataset.assign(g=-dataset.u, u=dataset.u.transpose("y", "frame", "z", "x", "run"))
    dataset.to_netcdf(path, group="results")
    for data in (read(path), read_data(dataset)):
        assert_array_equal([data.u, data.g], [u, -u])
        assert data.dx == (1, 2)


def test_a_file_can_be_replaced_while_a_stream_is_open(path, pairs, line):
    pairs.to_netcdf(path)
    stream = open_data(path)
    assert_array_equal(next(iter(stream))[0][:, 0], line.u)
    pairs.to_netcdf(path)


@pytest.mark.parametrize("old", [False, True])
def test_exodus_gives_every_time_step_and_the_volumes(old, path):
    rng = np.random.default_rng(0)
    points, u = np.array([[0, 2, 2, 0, 3.5], [0, 0, 1, 1, 0.5]]), rng.normal(size=(4, 2, 5))
    sizes = {"time_step": None, "num_nodes": 5, "num_dim": 2, "num_nod_var": 2, "len_name": 33}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in (sizes | {"one": 1, "three": 3, "four": 4}).items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "f8", "time_step")[:] = [0, 1, 2, 4]
        names = np.array(["disp_x", "disp_y"], "S33").view("S1").reshape(2, 33)
        file.createVariable("name_nod_var", "S1", ("num_nod_var", "len_name"))[:] = names
        if old:
            file.createVariable("coord", "f8", ("num_dim", "num_nodes"))[:] = points
            file.createVariable("vals_nod_var", "f8", ("time_step", "num_nod_var", "num_nodes"))[
                :
            ] = u
        for axis in () if old else (0, 1):
            file.createVariable(f"coord{'xy'[axis]}", "f8", "num_nodes")[:] = points[axis]
            file.createVariable(f"vals_nod_var{axis + 1}", "f8", ("time_step", "num_nodes"))[:] = u[
                :, axis
            ]
        for number, kind, size, nodes in (
            (1, "QUAD4", "four", [1, 2, 3, 4]),
            (2, "SHELL" if old else "TRI3", "three", [2, 5, 3]),
        ):
            block = file.createVariable(f"connect{number}", "i4", ("one", size))
            block[:], block.elem_type = [nodes], kind
    data = read_data(path)
    assert_array_equal(data.u, u[None])
    assert data.t.tolist() == [0, 1, 2, 4]
    assert_allclose(data.cloud.volumes, [0.5, 0.75, 0.75, 0.5, 0.25])


def test_a_missing_library_is_named_with_its_command(path, pairs, monkeypatch):
    pairs.to_netcdf(path, format="NETCDF3_CLASSIC")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ValueError, match=r"needs xarray.*pip install 'torchnlk\[netcdf\]'"):
        read_data(path)


@pytest.mark.parametrize(
    ("units", "dt", "note"),
    [("usec", 1e-7, "is converted"), ("millisec", 1e-4, "is converted"), ("yr", 0.1, "is not")],
)
def test_any_unit_of_time_is_noted(units, dt, note, path, wave, read):
    coordinates = {"x": wave.x, "time": ("time", wave.t, {"units": units})}
    xr.Dataset({"u": (("time", "x"), wave.u[0])}, coordinates).to_netcdf(path)
    assert read(path).dt == pytest.approx(dt)
    assert note in read(path).description


def test_a_spacing_in_an_attribute_beside_a_bare_dimension(path, pairs, line, read):
    pairs.u.attrs["spacing"] = 0.1
    pairs.drop_vars("x").to_netcdf(path)
    assert_array_equal(read(path).u, line.u)
    assert read(path).dx == 0.1


def test_named_components_come_in_the_order_of_the_axes(plate):
    fields = {k: (("run", "component", "x", "y"), getattr(plate, k)[:, ::-1]) for k in "uf"}
    data = read_data(xr.Dataset(fields, {"x": plate.x, "y": plate.y, "component": ["y", "x"]}))
    assert_array_equal([data.u, data.f], [plate.u, plate.f])


def test_exodus_by_the_names_that_it_stores(path, wave, read):
    stored = {
        "vals_nod_var1": (("time_step", "num_nodes"), wave.u[0]),
        "coordx": ("num_nodes", wave.x),
        "time_whole": ("time_step", wave.t),
        "name_nod_var": ("num_nod_var", np.array([b"disp_x"])),
    }
    xr.Dataset(stored).to_netcdf(path)
    names = {"u": "vals_nod_var1", "x": "coordx", "t": "time_whole"}
    assert_array_equal(read(path, names=names).u, wave.u[:1])


def test_peridigm_keeps_the_volumes_with_its_spheres(path, wave):
    volumes = np.linspace(1, 2, 16)
    stored = {
        "vals_nod_var1": (("time_step", "num_nodes"), wave.u[0]),
        "coordx": ("num_nodes", wave.x),
        "time_whole": ("time_step", wave.t),
        "name_nod_var": ("num_nod_var", np.array([b"DisplacementX"])),
        "name_elem_var": ("num_elem_var", np.array([b"Volume"])),
    }
    for block in (1, 2):
        nodes = np.arange(block - 1, 16, 2)
        stored[f"connect{block}"] = ("half", "one"), nodes[:, None] + 1, {"elem_type": "SPHERE"}
        stored[f"vals_elem_var1eb{block}"] = ("time_step", "half"), np.tile(volumes[nodes], (9, 1))
    xr.Dataset(stored).to_netcdf(path)
    assert_array_equal(read_data(path).cloud.volumes, volumes)


@pytest.mark.parametrize("own_epoch", [False, True])
def test_one_dated_file_per_frame(own_epoch, tmp_path, wave):
    for number, u in enumerate(wave.u[0]):
        hours, start = 6 * number, np.datetime64("2024-01-31T00")
        units = f"hours since {start + hours * own_epoch}:00"
        time = ("time", [0 if own_epoch else hours], {"units": units})
        frame = xr.Dataset({"u": (("time", "x"), u[None])}, {"time": time, "x": wave.x})
        frame.to_netcdf(tmp_path / f"{start + hours}.nc".replace("-", "_"))
    data = read_data(tmp_path)
    assert_array_equal(data.u, wave.u[:1])
    assert data.dt == 6 * 3600


def test_the_valid_range_is_unsigned_too(path, wave):
    counts = (np.arange(144).reshape(9, 16) + 110).astype(np.uint8)
    marks = {"_Unsigned": "true", "valid_range": np.array([0, 250], np.uint8).view(np.int8)}
    stored = xr.Dataset(
        {"u": (("t", "x"), counts.view(np.int8), marks)}, {"t": wave.t, "x": wave.x}
    )
    stored.to_netcdf(path, format="NETCDF3_CLASSIC")
    assert_array_equal(read_data(path).u[0], np.where(counts > 250, np.nan, counts))


def test_perilab_starts_with_zeros_and_stores_its_constants_in_each_frame(path, wave):
    volumes = np.linspace(1, 2, 16)
    nodal = {"Displacementsx": wave.u[0], "Forcesx": wave.force[0]}
    nodal |= {"Volume": np.tile(volumes, (9, 1)), "Horizon": np.full((9, 16), 1.5)}
    stored = {
        f"vals_nod_var{number}": (("time_step", "num_nodes"), np.r_[0 * values[:1], values])
        for number, values in enumerate(nodal.values(), start=1)
    }
    stored |= {"coordx": ("num_nodes", wave.x), "time_whole": ("time_step", np.r_[0, wave.t])}
    xr.Dataset(stored | {"name_nod_var": ("num_nod_var", np.array(list(nodal), "S"))}).to_netcdf(
        path
    )
    run, pairs = (read_data(path, names=names) for names in ({"g": None}, {"f": "Forcesx"}))
    assert_array_equal(
        [run.u[0, :, 0], pairs.u[:, 0], pairs.f[:, 0]], [*wave.u[[0, 0]], wave.force[0]]
    )
    assert_array_equal(run.cloud.volumes, volumes)
    assert (run.dt, run.horizon) == (0.1, 1.5)
