import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull, Delaunay

from torchnlk.geometry.cloud import PointCloud
from torchnlk.io import read_data, read_state
from torchnlk.io.export import write_netcdf, write_paraview
from torchnlk.io.formats.cell_volumes import cell_sizes

meshio = pytest.importorskip("meshio")


def in_space(vectors):
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def triangles(points, **data):
    cells = [("triangle", Delaunay(points).simplices), ("line", np.array([[0, 1]]))]
    return meshio.Mesh(in_space(points), cells, {k: in_space(v) for k, v in data.items()})


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf"])
def test_nodes_on_a_lattice_are_a_grid_and_others_a_cloud(suffix, tmp_path, plate):
    path, fields = (
        tmp_path / f"plate.{suffix}",
        {"Displacement": plate.nodal_u[0], "Force": plate.nodal_f[0]},
    )
    triangles(plate.points, **fields).write(path)
    assert_array_equal(read_data(path).u, plate.u[:1])
    points = np.random.default_rng(0).random((30, 2))
    triangles(points, **fields).write(path)
    data = read_data(path)
    assert_array_equal(data.f, plate.nodal_f[:1].mT)
    assert data.cloud.volumes.sum() == pytest.approx(ConvexHull(points).volume)
    centres = np.array([points[corners].mean(axis=0) for corners in Delaunay(points).simplices])
    sizes = [ConvexHull(points[corners]).volume for corners in Delaunay(points).simplices]
    assert_allclose(data.cloud.volumes @ points, sizes @ centres)


CORNERS = {
    "tetra": "000 100 010 001",
    "pyramid": "000 100 110 010 001",
    "wedge": "000 100 010 001 101 011",
    "hexahedron": "000 100 110 010 001 101 111 011",
}


@pytest.mark.parametrize("kind", CORNERS)
def test_a_cell_has_the_volume_of_its_hull(kind):
    corners = np.array([list(map(int, corner)) for corner in CORNERS[kind].split()])
    points = corners @ np.random.default_rng(0).normal(size=(3, 3))
    assert cell_sizes(points, kind, np.arange(len(points))[None]) == pytest.approx(
        ConvexHull(points).volume
    )


def test_data_on_cells_lives_at_their_centres(tmp_path, line, same):
    edges = np.r_[line.x - 0.05, 1.05][:, None]
    data = {f"{role}{i + 1}": [getattr(line, role)[i]] for role in "uf" for i in range(3)}
    cells = [("line", np.c_[0:21, 1:22])]
    meshio.Mesh(in_space(edges), cells, cell_data=data).write(tmp_path / "cells.vtu")
    same(tmp_path / "cells.vtu", names={"u": "u*"})


def test_series_by_index_by_name_and_in_xdmf(tmp_path, plate, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where meshio puts the heavy data
    t, u = [0, 0.5, 1.5], np.random.default_rng(0).normal(size=(3, 30, 2))
    points = np.random.default_rng(1).random((30, 2))
    meshes = [triangles(points, u=frame) for frame in u]
    with meshio.xdmf.TimeSeriesWriter("run.xdmf") as writer:
        writer.write_points_cells(meshes[0].points, meshes[0].cells[:1])
        for number, (time, mesh) in enumerate(zip(t, meshes, strict=True)):
            mesh.write(f"run_{number + 9}.vtu")
            writer.write_data(time, mesh.point_data)
    files = [{"name": f"run_{number + 9}.vtu", "time": time} for number, time in enumerate(t)]
    index = tmp_path / "run.vtu.series"
    index.write_text(json.dumps({"file-series-version": "1.0", "files": files}), encoding="utf-8")
    for data in (read_data("run.xdmf"), read_data(index), read_data("run_*.vtu", dt=1)):
        assert_array_equal(data.u[0], u.mT)
        assert data.t.tolist() == ([0, 1, 2] if data.dt else t)
    (tmp_path / "run_10.vtu").unlink()
    with pytest.raises(ValueError, match="run_10.vtu, which is missing"):
        read_data(index)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<VTKFile type="ImageData" version="1.0">', "reads no VTK ImageData"),
        ('<VTKFile type="UnstructuredGrid"><Unstruc', "meshio cannot read this VTK file"),
        ("# vtk DataFile Version 3.0\nt\nASCII\nDATASET POLYDATA\n", "reads no VTK POLYDATA"),
        ('<VTKFile type="Collection"><DataSet timestep="0" file="../a.vtu"/></VTKFile>', "outside"),
    ],
)
def test_what_cannot_be_read_is_explained(content, message, tmp_path):
    (tmp_path / "mesh").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_data(tmp_path / "mesh")


@pytest.mark.parametrize("write", [write_paraview, write_netcdf])
@pytest.mark.parametrize(
    "shape", [(1, 1, 7), (2, 1, 5, 6), (1, 2, 5, 6), (2, 3, 4, 5, 6), (1, 2, 20)]
)
def test_written_frames_read_back(write, shape, tmp_path):
    pytest.importorskip("xarray")
    rng = np.random.default_rng(0)
    t, u = np.array([0, 0.1, 0.3, 0.4]), rng.normal(size=(4, *shape))
    where = tuple(0.5 * (axis + 1) * np.arange(n) for axis, n in enumerate(shape[2:]))
    if shape[-1] == 20:
        where = PointCloud(rng.random((20, 2)), volumes=rng.random(20), species=[3, 8] * 10)
    write(tmp_path / "wave.out", t, {"u": u, "velocity": -u}, where)
    data = read_data(tmp_path / "wave.out")
    assert_array_equal(data.u.reshape(shape[0], 4, *shape[1:]), u.swapaxes(0, 1))
    assert_array_equal(data.t, t)
    if shape[-1] == 20:
        assert_array_equal(
            np.c_[data.cloud.volumes, data.cloud.species], np.c_[where.volumes, where.species]
        )
    if write is write_paraview and shape[-1] != 20:
        frame = tmp_path / "wave_frames" / "wave_3.vtu"
        mesh = meshio.read(frame)
        sizes = cell_sizes(mesh.points, mesh.cells[0].type, mesh.cells[0].data)
        assert_allclose(sizes, np.prod(data.dx))
        assert_array_equal(read_state(frame).v0, -u[3])


@pytest.mark.parametrize("version", ["3.0", "5.1"])
def test_structured_points(version, tmp_path, plate):
    text = f"# vtk DataFile Version {version}\nplate\nASCII\nDATASET STRUCTURED_POINTS\n"
    text += "DIMENSIONS 6 5 1\nSPACING 0.5 0.25 1\nORIGIN 0 1 0\nPOINT_DATA 30\nFIELD FieldData 2\n"
    for name in "uf":
        text += f"{name} 1 30 double\n{' '.join(map(str, getattr(plate, name)[0, 0].T.ravel()))}\n"
    (tmp_path / "plate.vtk").write_text(text, encoding="utf-8")
    assert_array_equal(read_data(tmp_path / "plate.vtk").u, plate.u[:1, 0])
