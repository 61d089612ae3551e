"""From a file to its variables. The content decides the format, not the extension."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import IO, Any

from torchnlk._archive import is_damaged
from torchnlk._text import printable
from torchnlk.io.formats import tecplot
from torchnlk.io.formats.atoms import Frame, atoms_format, read_frames
from torchnlk.io.formats.dataframes import (
    dataframe_variables,
    parquet_variables,
    workbook_variables,
)
from torchnlk.io.formats.meshes import mesh_kind, mesh_variables
from torchnlk.io.formats.netcdf import dataset_variables, netcdf_variables
from torchnlk.io.formats.numpy_torch import npy_variables, npz_variables, torch_variables
from torchnlk.io.formats.table import abaqus_blocks, text_variables
from torchnlk.io.formats.text import read_blocks, refuse_long
from torchnlk.io.options import Options
from torchnlk.io.variable import PICKLED, Variable, decoding, refuse_large

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\x03\x04"
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NO_TABLE = re.compile(r"[\0-\x08]|\A\W*(<[?!a-zA-Z]|[{\[]\s*[\"{\[]|%PDF|Number of particles =)")
_FORMATS = "Save the data as .npz, .mat, HDF5, netCDF, .vtu, Parquet or a text table such as .csv."
_PHONOPY = """phonopy's FORCE_SETS or .yaml. Open it with phonopy.load, and give numpy.savez its \
displacements as u, its forces as f, and the supercell's points, cell, species and masses."""
_UNREAD = {  # by a pattern for the file's name, a newline and its start
    r"FORCE_SETS|.*\nphonopy:\s|.*\n(\d+\s*\n){2}\s*\n\d+\s*\n": _PHONOPY,
    r"FORCE_CONSTANTS": "phonopy's FORCE_CONSTANTS. Pass the displacements and forces instead.",
    r".*\n(# Created by Octave|Octave-1-)": "Octave's own. In Octave, use save -v7 or save -hdf5.",
    r".*\n#!(TDV|SZPLT)": "Tecplot's binary one. Save it as ASCII.",
    r".*\n\$MeshFormat": "Gmsh's. Convert it to .vtu with `meshio convert`.",
    r".*\n\s*1C\s": "CalculiX's .frd. Convert it to .vtu with ccx2paraview.",
    r"(?i:.*\.(vc7|im7)\n)": "DaVis's own. Export it as Tecplot's .dat.",
    r".*\.odb\n": "Abaqus's .odb. Write a field output report.",
}


def read_source(source: Any, options: Options) -> list[Variable] | list[Frame]:
    """List the variables of a file, a Dataset or a DataFrame, or the frames of a file of atoms."""
    if isinstance(source, Path):
        found = _by_format(source, options)
    elif hasattr(source, "dims"):
        found = dataset_variables(source, options)
    else:
        found = dataframe_variables(source, "u", options)
    return [v if isinstance(v, Frame) else replace(v, name=printable(v.name)) for v in found]


def _by_format(path: Path, options: Options) -> list[Any]:
    try:
        with path.open("rb") as file:
            head, is_hdf5 = file.read(4096), _is_hdf5(file, path.stat().st_size)
    except OSError as error:
        raise ValueError(f"cannot be opened ({error.strerror}). Check the path.") from None
    if not head:
        raise ValueError(f"the file is empty. {_FORMATS}")
    if is_hdf5:
        return _hdf5_or_netcdf(path, options, matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return netcdf_variables(path, options, classic=head[3] < 5)
    if head.startswith(_ZIP):
        return _zip_variables(path, options)
    if head.startswith(b"PAR1"):
        return parquet_variables(path, options)
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path.stem, lambda: path.open("rb"))
    if head.startswith(b"\x80") and _OLD_TORCH in head[:32]:
        return torch_variables(path)
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError(f"the file {PICKLED}")
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0" in head[:4]  # it has no signature
    if is_version_4 or (head.startswith(b"MATLAB") and b"MAT-file" in head[:32]):
        from torchnlk.io.formats.matlab import matlab_variables

        return list(matlab_variables(path))
    if kind := mesh_kind(head):
        return mesh_variables(path, kind)
    return _text_variables(path, options)


def _hdf5_or_netcdf(path: Path, options: Options, *, matlab: bool) -> list[Variable]:
    """netCDF-4 is HDF5, so h5py can stand in for xarray. The same conventions apply to both."""
    from torchnlk.io.formats.hdf5 import hdf5_variables, is_netcdf

    if not (is_netcdf(path) and find_spec("xarray") and find_spec("netCDF4")):
        variables = hdf5_variables(path, options, matlab=matlab)
        is_exodus = any(variable.name == "name_nod_var" for variable in variables)
        if not is_exodus or options.names:  # only Exodus's own names for its arrays need xarray
            return variables
    return netcdf_variables(path, options, classic=False)


def _is_hdf5(file: IO[bytes], size: int) -> bool:
    """Look for the signature, also after a user block of 512 bytes times any power of two."""
    for offset in (0, *(2**power for power in range(9, size.bit_length()))):
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
    return False


def _zip_variables(path: Path, options: Options) -> list[Variable]:
    with decoding("zip (.npz, .pt or .xlsx)"), zipfile.ZipFile(path) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    if any(name.endswith("data.pkl") for name in names):
        refuse_large("the file", size // 8)
        if is_damaged(path):
            raise ValueError("this torch file is damaged: it fails its checksums. Copy it again.")
        return torch_variables(path)
    if "xl/workbook.xml" in names:
        return workbook_variables(path, size, options)
    if "content.xml" in names:
        raise ValueError("this is an OpenDocument file. Save it as .xlsx or .csv.")
    if arrays := [name for name in names if name.endswith(".npy")]:
        return npz_variables(path, arrays)
    return _text_variables(path, options)


def _text_variables(path: Path, options: Options) -> list[Any]:
    refuse_long(path.stat().st_size)
    rest = _text(path)
    first = next(rest, "").lstrip("\ufeff")
    blocks: Iterator[str] = chain([first], rest)
    for sign, kind in _UNREAD.items():
        if re.match(sign, f"{path.name}\n{first[:200]}"):
            raise ValueError(f"this format is not read: {kind}")
    if atoms := atoms_format(path, first):
        return read_frames(path, atoms, blocks)
    if _NO_TABLE.search(first) or mesh_kind(first[:4096].encode()):
        raise ValueError(f"the format is unknown. If it is compressed, unpack it. {_FORMATS}")
    if tecplot.SIGN.match(first):
        return tecplot.tecplot_variables("".join(blocks), options)
    if "Field Output Report" in first[:1000]:
        blocks = abaqus_blocks(blocks)
    stem = re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name, flags=re.I)
    return text_variables(blocks, Path(stem).stem, options)


def _text(path: Path) -> Iterator[str]:
    """Yield the text of a file in blocks, unpacking it if it is compressed."""
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((own for sign, own in _COMPRESSED.items() if head.startswith(sign)), open)
    with _only_member(path) if head.startswith(_ZIP) else opener(path, "rb") as file:
        yield from read_blocks(file)


def _only_member(path: Path) -> IO[bytes]:
    with decoding("zip"), zipfile.ZipFile(path) as archive:
        members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(members) == 1:
            return archive.open(members[0])
    raise ValueError(
        f"the format is unknown: an archive of {len(members)} files. Unpack it. {_FORMATS}"
    )
