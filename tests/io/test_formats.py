import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchnlk.io import read_data


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_mat(path, arrays, **options):
    scipy.io.savemat(path, arrays, appendmat=False, **options)


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            if isinstance(value, list):  # a cell
                cells = [
                    file.create_dataset(f"#refs#/{name}{i}", data=np.atleast_2d(item).T).ref
                    for i, item in enumerate(value)
                ]
                file.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_octave(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            file[f"{name}/type"] = np.bytes_("matrix")
            file[f"{name}/value"] = np.transpose(value)
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_pt(path, arrays, **options):
    torch.save({k: torch.as_tensor(np.array(v)) for k, v in arrays.items()}, path, **options)


every_format = pytest.mark.parametrize(
    "save", [save_npz, save_mat, save_mat73, save_octave, save_h5, save_pt]
)


@pytest.fixture
def path(tmp_path):
    """The extension is wrong on purpose: the content must decide."""
    return tmp_path / "data.dat"


def test_every_shared_file_gives_the_clean_arrays(shared):
    clean = np.load(shared / "files" / "clean.npz")
    paths = sorted((shared / "files").iterdir())
    assert len(paths) >= 6
    for path in paths:
        data = read_data(path)
        np.testing.assert_allclose(data.u, clean["u"], rtol=1e-9, strict=True)
        np.testing.assert_allclose(data.f, clean["f"], rtol=1e-9, strict=True)
        assert data.dx == 0.1


@every_format
def test_samples_in_rows_or_columns(save, path, line, same):
    save(path, vars(line))
    same(path)
    save(path, {"X": line.x[:, None], "U": line.u.T, "F": line.f.T})
    same(path)


@every_format
def test_single_precision_with_a_stored_spacing_and_horizon(save, path, line, same):
    arrays = {"u": line.u, "f": line.f, "dx": 0.1, "horizon": 0.3}
    save(path, {name: np.float32(value) for name, value in arrays.items()})
    assert same(path, rtol=1e-7).horizon == 0.3


@every_format
def test_axes_refer_to_the_shape_that_the_author_saw(save, path):
    u = np.random.default_rng(0).normal(size=(6, 7, 2))
    save(path, {"u": u, "f": -u, "dx": np.array([0.1, 0.2])})
    data = read_data(path, axes="xys")
    np.testing.assert_array_equal(data.u, u.transpose(2, 0, 1))
    assert data.dx == (0.1, 0.2)


@every_format
def test_complex_values_are_refused(save, path, line):
    save(path, vars(line) | {"f": line.f + 1j})
    with pytest.raises(ValueError, match="f is complex"):
        read_data(path)


@every_format
def test_empty_arrays_are_refused(save, path, line):
    save(path, vars(line) | {"u": line.u[:0]})
    with pytest.raises(ValueError, match="u .* is empty"):
        read_data(path)


@every_format
@pytest.mark.parametrize("kept", [0.3, 0.6, 0.98])
def test_a_truncated_file_says_so(save, kept, path, line):
    save(path, vars(line))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"data\.dat: .*truncated"):
        read_data(path)


def test_older_formats(tmp_path, line, same):
    save_mat(tmp_path / "old.mat", vars(line), format="4")
    same(tmp_path / "old.mat")
    save_pt(tmp_path / "old.pt", vars(line), _use_new_zipfile_serialization=False)
    same(tmp_path / "old.pt")


def test_matlab_structs_cells_and_sparse_matrices(path, line, same):
    save_mat(path, {"data": {"grid": {"x": line.x}, "u": line.u, "f": line.f, "note": "hi"}})
    same(path)
    records = np.empty((1, 3), dtype=[(name, object) for name in "xuf"])
    for i in range(3):
        records[0, i] = line.x, line.u[i], line.f[i]
    save_mat(path, {"runs": records})
    same(path)
    save_mat(path, {"x": line.x, "u": records["u"], "f": records["f"], "title": "cells"})
    same(path)
    save_mat73(path, {"x": line.x, "u": list(line.u), "f": list(line.f)})
    same(path)
    save_mat(path, vars(line) | {"u": scipy.sparse.csc_array(line.u)})
    same(path)


def test_a_matlab_string_or_table_beside_the_data_is_skipped(path, line, same):
    def element(kind, content):
        return np.array([kind, len(content)], "u4").tobytes() + content + bytes(-len(content) % 8)

    def matrix(array_class, *parts):
        return element(14, element(6, np.array([array_class, 0], "u4").tobytes()) + b"".join(parts))

    one = np.ones(2, "i4").tobytes()
    number = matrix(13, element(5, one), element(1, b""), element(6, one[:4]))
    opaque = matrix(17, *(element(1, name) for name in (b"note", b"MCOS", b"string")), number)
    save_mat(path, vars(line))
    content = path.read_bytes()
    path.write_bytes(content[:128] + opaque + content[128:])
    same(path)


def test_octave_range(path, line, same):
    fields = [(name, float) for name in ("base", "limit", "increment")]
    save_octave(path, vars(line) | {"x": np.array((-1, 1, 0.1), dtype=fields)})
    same(path)


def test_hdf5_groups_and_attributes(path, line, same):
    with h5py.File(path, "w") as file:
        for i, number in enumerate((1, 2, 10)):
            file[f"sample_{number}/u"], file[f"sample_{number}/f"] = line.u[i], line.f[i]
        file.attrs.update(dx=0.1, author="me")
        file["sample_1/loop"] = file
    same(path)


def test_netcdf_fill_values_are_missing_values(path, line):
    line.f[1, 4] = -9999
    with h5py.File(path, "w") as file:
        file.update(vars(line))
        file["f"].attrs["_FillValue"] = -9999.0
    assert np.argwhere(~read_data(path, mask_missing=True).mask).tolist() == [[1, 4]]


def test_torch_lists_gradients_and_half_precision(path, line, same):
    u, f = torch.tensor(line.u, requires_grad=True), torch.tensor(line.f).bfloat16()
    torch.save({"dx": 0.1, "pairs": [{"u": u[i], "f": f[i]} for i in range(3)]}, path)
    same(path, rtol=1e-2)


def test_inputs_and_targets_called_x_and_y(path, line, same):
    save_pt(path, {"x": line.u, "y": line.f})
    same(path, dx=0.1)


def test_one_array_per_file(tmp_path, line, same):
    for name, values in vars(line).items():
        np.save(tmp_path / f"{name}.npy", values)
        np.savetxt(tmp_path / f"{name}.csv", np.atleast_2d(values), delimiter=",")
    same(tmp_path.glob("*.npy"))
    same(tmp_path.glob("*.csv"))


def test_structured_array(tmp_path, line, same):
    columns = np.repeat([1, 2, 3], 21), np.tile(line.x, 3), line.u.ravel(), line.f.ravel()
    np.save(tmp_path / "rows.npy", np.rec.fromarrays(columns, names="sample,x,u,f"))
    same(tmp_path / "rows.npy")


class Marks:
    """Creates a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    "save",
    [
        lambda path, content: path.write_bytes(pickle.dumps(content)),
        lambda path, content: torch.save(content, path),
        save_npz,
    ],
)
def test_pickled_code_never_runs(save, path, tmp_path):
    save(path, {"u": Marks(tmp_path / "ran")})
    with pytest.raises(ValueError, match="pickled"):
        read_data(path, dx=0.1)
    assert not (tmp_path / "ran").exists()


def test_an_unused_pickle_does_no_harm(npz, line, same):
    same(npz(**vars(line), settings={"seed": 1}))


def test_hdf5_does_not_reach_into_other_files(path, tmp_path, line):
    other = str(tmp_path / "other.h5")
    save_h5(other, vars(line))
    layout = h5py.VirtualLayout((3, 21), float)
    layout[:] = h5py.VirtualSource(other, "f", (3, 21))
    for add in (
        lambda file: file.update(f=h5py.ExternalLink(other, "f")),
        lambda file: file.create_virtual_dataset("f", layout),
        lambda file: file.create_dataset("f", (3, 21), float, external=other),
    ):
        with h5py.File(path, "w") as file:
            file.update(x=line.x, u=line.u)
            add(file)
        with pytest.raises(ValueError, match="f points to another file"):
            read_data(path)


HUGE = (100_000, 200_000)


def declare_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        for name in "uf":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": HUGE}
                np.lib.format.write_array_header_1_0(file, header)


def declare_mat(path):
    save_mat(path, {name: np.zeros((3, 7)) for name in "uf"})
    small, huge = (np.array(shape, "i4").tobytes() for shape in ((3, 7), HUGE))
    path.write_bytes(path.read_bytes().replace(small, huge))


def declare_h5(path):
    with h5py.File(path, "w") as file:
        for name in "uf":
            file.create_dataset(name, HUGE, float, chunks=(1, 100))


def declare_pt(path):
    torch.save({name: torch.zeros(1).expand(HUGE) for name in "uf"}, path)


@pytest.mark.parametrize("declare", [declare_npz, declare_mat, declare_h5, declare_pt])
def test_a_huge_declared_size_is_refused_with_the_estimate(declare, path):
    declare(path)
    with pytest.raises(ValueError, match=r"20,000,000,000 values.*160\.0 GB"):
        read_data(path, dx=0.1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "format is unknown"),
        (b"Dear reader,\nthere is no data here.\n", "no rows of numbers"),
        (b"# Created by Octave 7.3.0\n# name: x\n", "save -v7"),
    ],
)
def test_files_of_the_wrong_kind(content, message, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data(path)


def test_a_broken_spreadsheet_says_so(path):
    pytest.importorskip("openpyxl")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="xlsx file is truncated or damaged"):
        read_data(path)


def test_paths_that_are_no_files(tmp_path):
    for path in (tmp_path / "absent.npz", tmp_path):
        with pytest.raises(ValueError, match="cannot be opened"):
            read_data(path)
    for path in (None, [], np.zeros(3)):
        with pytest.raises(TypeError, match="names no file"):
            read_data(path)


def test_reading_needs_no_torch(npz, line):
    code = "import sys, torchnlk; torchnlk.read_data(sys.argv[1]); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, npz(**vars(line))]).returncode == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Octave-1-L\0\1\0\0\0x", "save -v7"),
        (b"8\n1\n\n1\n0.01 0 0\n0.1 0 0\n", "FORCE_SETS.*phonopy.load"),
        (b"Number of particles = 2\nA = 1.0 Angstrom\n", "unknown"),
        (b"    1C\n    1UUSER\n -1 1 0.0 0.0 0.0\n", "CalculiX.*vtu"),
    ],
    ids=["octave", "phonopy", "atomeye", "calculix"],
)
def test_the_files_of_other_programs_are_not_called_truncated(content, message, tmp_path):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_data(tmp_path / "data")


def test_an_opendocument_sheet_is_not_to_be_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", "<office/>")
    with pytest.raises(ValueError, match="Save it as .xlsx"):
        read_data(tmp_path / "data.ods")


@pytest.mark.parametrize("name", ["run.DAT", "run.out", "run.xyz", "run.res", "run.data"])
def test_a_table_with_a_suffix_that_ase_knows(name, table, line):
    data = read_data(table("x,u,f", line.x, line.u[0], line.f[0], name=name))
    np.testing.assert_array_equal(data.u, line.u[:1])
