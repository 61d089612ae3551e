import json
import zlib
from base64 import b64encode

import h5py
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
        ('<VTKFile type="ImageData" version="1.0">', "reads no VTK ImageData.* legacy .vtk"),
        ('<VTKFile type="UnstructuredGrid"><Unstruc', "cannot be read .* cut short"),
        ('<VTKFile type="UnstructuredGrid"><Piece ></Piece><Piece >', "pieces.* Merge Blocks"),
        ('<VTKFile type="UnstructuredGrid" compressor="vtkLZ4DataCompressor">', "ZLib"),
        (
            '<VTKFile type="Collection"><DataSet part="0" file="a"/><DataSet part="1" file="b"/>'
            "</VTKFile>",
            "several parts",
        ),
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


def appended_vtu(points, corners, kind, data, *, raw=True, packed=False, word="<u8"):
    """As VTK writes it: the arrays follow the XML, and a title among them is text."""
    heavy = b""

    def element(name, values):
        nonlocal heavy
        body = values.astype(values.dtype.newbyteorder(word[0])).tobytes()
        sizes = [1, len(body), 0, len(zlib.compress(body))] if packed else [len(body)]
        header = np.array(sizes, word).tobytes()
        parts = [header, zlib.compress(body)] if packed else [header + body]
        offset, heavy = len(heavy), heavy + b"".join(p if raw else b64encode(p) for p in parts)
        own = {"f": "Float64", "i": "Int64", "S": "String"}[values.dtype.kind]
        width = f'NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        tag = "Array" if own == "String" else "DataArray"
        return f'<{tag} type="{own}" Name="{name}" {width} format="appended" offset="{offset}"/>'

    count, width = corners.shape
    cells = {"connectivity": corners.ravel(), "offsets": width * np.arange(1, count + 1)}
    cells |= {"types": np.full(count, kind)}
    text = (
        f'<VTKFile type="UnstructuredGrid" version="2.2" header_type="UInt{8 * int(word[2])}" '
        f'byte_order="{"Little" if word[0] == "<" else "Big"}Endian"'
        + ' compressor="vtkZLibDataCompressor"'
        * packed
        + f'><UnstructuredGrid><Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">'
        f"<PointData>{''.join(element(*item) for item in data.items())}</PointData>"
        f"<Points>{element('Points', in_space(points))}</Points>"
        f"<Cells>{''.join(element(k, v.astype(np.int64)) for k, v in cells.items())}</Cells>"
        f"</Piece><FieldData>{element('Title', np.array([b'a plate']))}</FieldData>"
        f'</UnstructuredGrid><AppendedData encoding="{"raw" if raw else "base64"}">\n _'
    )
    return text.encode() + heavy + b"\n</AppendedData></VTKFile>"


@pytest.mark.parametrize("word", ["<u8", ">u4"])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("raw", [False, True])
def test_appended_arrays_keep_their_names(raw, packed, word, tmp_path):
    # With 20 points, the fifth raw array starts where the fourth does once it is encoded.
    rng, path = np.random.default_rng(0), tmp_path / "plate.vtu"
    points, fields = rng.random((20, 2)), dict(zip("abcufp", rng.random((6, 20)), strict=True))
    corners = Delaunay(points).simplices
    content = appended_vtu(points, corners, 5, fields, raw=raw, packed=packed, word=word)
    path.write_bytes(content)
    data = read_data(path)
    assert_array_equal([data.u[0, 0], data.f[0, 0]], [fields["u"], fields["f"]])
    path.write_bytes(content[:-200])
    with pytest.raises(ValueError, match="cut short"):
        read_data(path)


def test_lagrange_cells_have_volumes_and_one_piece_is_followed(tmp_path):
    rng = np.random.default_rng(0)
    points, (u, f) = rng.random((20, 2)), rng.random((2, 20))
    files = {
        "p0.vtu": appended_vtu(points, Delaunay(points).simplices, 69, {"u": u, "f": f}),
        "all.pvtu": b'<VTKFile type="PUnstructuredGrid"><Piece Source="p0.vtu"/></VTKFile>',
        "run.pvd": b'<VTKFile type="Collection"><DataSet part="0" file="all.pvtu"/></VTKFile>',
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    data = read_data(tmp_path / "run.pvd")
    assert_array_equal(data.u[0, 0], u)
    assert data.cloud.volumes.sum() == pytest.approx(ConvexHull(points).volume)


def test_points_without_cells(tmp_path):
    rng = np.random.default_rng(0)
    points, (u, f) = rng.random((20, 2)), rng.random((2, 20))
    (tmp_path / "a.vtu").write_bytes(appended_vtu(points, np.empty((0, 1)), 1, {"u": u, "f": f}))
    assert_array_equal(read_data(tmp_path / "a.vtu").cloud.points, points)


@pytest.fixture
def xdmf(tmp_path):
    """Write a collection per field, as FEniCS does, with ParaView's paths to the heavy data."""

    def save(points, **fields):
        with h5py.File(tmp_path / "run.h5", "w") as file:

            def item(values):
                file[name := f"Data{len(file)}"] = values
                shape = " ".join(map(str, values.shape))
                return f'<DataItem Dimensions="{shape}" Format="HDF">run.h5:{name}</DataItem>'

            corners = item(Delaunay(points[0]).simplices)
            text = '<Xdmf Version="3.0"><Domain>'
            for name, frames in fields.items():
                text += '<Grid GridType="Collection" CollectionType="Temporal">'
                for number, frame in enumerate(frames):
                    text += f'<Grid><Time Value="{number / 4}"/>'
                    if number < len(points):
                        text += f'<Topology Type="Triangle">{corners}</Topology>'
                        text += f'<Geometry Type="XY">{item(points[number])}</Geometry>'
                    text += f'<Attribute Name="{name}" Center="Node">{item(frame)}</Attribute>'
                    text += "</Grid>"
                text += "</Grid>"
        (tmp_path / "run.xmf").write_text(text + "</Domain></Xdmf>", encoding="utf-8")
        return tmp_path

    return save


def test_every_collection_of_an_xdmf_file_is_read(xdmf):
    rng = np.random.default_rng(0)
    points, (u, load) = rng.random((1, 20, 2)), rng.random((2, 4, 20))
    data = read_data(xdmf(points, load=load, u=u))
    assert_array_equal([data.u[0, :, 0], data.g[0, :, 0]], [u, load])
    assert data.dt == 0.25


def test_a_field_that_some_frames_lack_is_not_dropped_in_silence(xdmf):
    rng = np.random.default_rng(0)
    points, (u, load) = rng.random((1, 20, 2)), rng.random((2, 4, 20))
    with pytest.raises(ValueError, match="load is missing from some frames"):
        read_data(xdmf(points, u=u, load=load[:2]))
    assert read_data(xdmf(points, u=u, load=load[:2]), names={"g": None}).g is None


def test_a_mesh_may_move_by_u_and_no_more(xdmf):
    rng = np.random.default_rng(0)
    points, u = rng.random((20, 2)), 0.01 * rng.random((4, 20, 2))
    cloud = read_data(xdmf(points + u, u=u)).cloud
    assert_allclose(cloud.points, points)
    areas = [ConvexHull(points[own]).volume for own in Delaunay(points + u[0]).simplices]
    assert cloud.volumes.sum() == pytest.approx(sum(areas))
    with pytest.raises(ValueError, match="undeformed mesh"):
        read_data(xdmf(points + 2 * u, u=u))


@pytest.mark.parametrize("merged", [False, True])
def test_ghost_cells_count_once(merged, tmp_path):
    points = np.random.default_rng(0).random((30, 2))
    whole = triangles(points, u=points**2, f=-points)
    whole.cells = whole.cells[:1]
    whole.write(tmp_path / "whole.vtu")
    cells = whole.cells[0].data
    owner = np.arange(len(cells)) % 2
    data = {
        name: np.r_[values, values][: 30 if merged else 60]
        for name, values in whole.point_data.items()
    }
    blocks = [("triangle", np.r_[cells, cells + 30 * (not merged)])]
    ghosts = {"vtkGhostType": [np.r_[owner, 1 - owner].astype(np.uint8)]}
    meshio.Mesh(in_space(np.tile(points, (2 - merged, 1))), blocks, data, ghosts).write(
        tmp_path / "pieces.vtu"
    )
    ours, theirs = (read_data(tmp_path / name) for name in ("pieces.vtu", "whole.vtu"))
    rows = [np.c_[d.cloud.points, d.cloud.volumes, d.u[0].T] for d in (ours, theirs)]
    assert_allclose(*(own[own[:, 0].argsort()] for own in rows))


def test_polyhedra_with_data_on_them(tmp_path):
    rng = np.random.default_rng(0)
    points, (u, f) = rng.random((12, 3)), rng.random((2, 99))
    corners = Delaunay(points).simplices
    faces = [[np.delete(own, i) for i in range(4)] for own in corners]
    data = {"u": [u[: len(faces)]], "f": [f[: len(faces)]]}
    meshio.Mesh(points, [("polyhedron4", faces)], cell_data=data).write(tmp_path / "a.vtu")
    data = read_data(tmp_path / "a.vtu")
    assert_array_equal(data.u[0, 0], u[: len(faces)])
    assert_allclose(data.cloud.volumes, cell_sizes(points, "tetra", corners), rtol=1e-5)


def test_binary_xdmf_is_read_beside_its_index(tmp_path, plate, monkeypatch):
    for name, sign in (("right", 1), ("wrong", -1)):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        mesh = triangles(plate.points, u=sign * plate.nodal_u[0], f=plate.nodal_f[0])
        mesh.write("run.xdmf", data_format="Binary")
    assert_array_equal(read_data("../right/run.xdmf").u, plate.u[:1])


def test_vtkhdf_is_named_and_not_read_transposed(tmp_path):
    with h5py.File(tmp_path / "image.h5", "w") as file:
        file.update({f"VTKHDF/PointData/{role}": np.ones((3, 4, 5)) for role in "uf"})
    with pytest.raises(ValueError, match="VTKHDF.*ParaView"):
        read_data(tmp_path / "image.h5", dx=1, ndim=3)


def test_pairs_on_displaced_nodes_share_their_body(tmp_path):
    rng = np.random.default_rng(0)
    points, (u, f) = rng.random((20, 2)), 0.01 * rng.random((2, 3, 20, 2))
    for sample in range(3):
        triangles(points + u[sample], u=u[sample], f=f[sample]).write(tmp_path / f"{sample}.vtu")
    data = read_data(tmp_path)
    assert_allclose(data.cloud.points, points)
    assert_array_equal([data.u, data.f], [u.mT, f.mT])
    triangles(points[::-1], u=u[0], f=f[0]).write(tmp_path / "0.vtu")
    with pytest.raises(ValueError, match="points differ"):
        read_data(tmp_path)
