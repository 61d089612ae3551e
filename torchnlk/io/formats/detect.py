"""From a file to its variables. The content decides the format, not the extension."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import IO, Any

from torchnlk.io.formats.atoms import atom_variables, atoms_kind, count_frames
from torchnlk.io.formats.dataframes import (
    dataframe_variables,
    parquet_variables,
    workbook_variables,
)
from torchnlk.io.formats.meshes import mesh_kind, mesh_variables
from torchnlk.io.formats.netcdf import dataset_variables, netcdf_variables
from torchnlk.io.formats.numpy_torch import npy_variables, npz_variables, torch_variables
from torchnlk.io.formats.series import frame_numbers
from torchnlk.io.formats.table import abaqus_blocks, text_variables
from torchnlk.io.formats.text import read_blocks, refuse_long
from torchnlk.io.names import natural
from torchnlk.io.options import Options
from torchnlk.io.variable import PICKLED, Variable, decoding, printable, refuse_large

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\x03\x04"
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NO_TABLE = re.compile(
    r"[\0-\x08]|\A\W*(<[?!a-zA-Z]|[{\[]\s*[\"{\[]|%PDF|\$MeshFormat"
    r"|LAMMPS data file|Number of particles =|1C\s*\n)"  # the last two are AtomEye's and CalculiX's
)
_FORMATS = "Save the data as .npz, .mat, HDF5, netCDF, .vtu, Parquet or a text table such as .csv."


def read_variables(source: Any, options: Options) -> list[Variable]:
    """List the variables of a file, a Dataset, a DataFrame, or a list of files of atoms."""
    if isinstance(source, list):
        variables = atom_variables("".join(_text(path)) for path in source)
    elif isinstance(source, Path):
        variables = _by_format(source, options)
    elif hasattr(source, "dims"):
        variables = dataset_variables(source, options)
    else:
        variables = dataframe_variables(source, "u", options)
    return [replace(variable, name=printable(variable.name)) for variable in variables]


def group_atom_files(sources: Sequence[Any]) -> list[Any]:
    """Make one list of files of atoms that begin with a single frame, which is their reference."""
    try:
        if len(sources) < 2 or not all(atoms_kind(next(_text(path))) for path in sources):
            return list(sources)
    except (ValueError, OSError, StopIteration, AttributeError, TypeError):  # reading will explain
        return list(sources)
    # A shell lists dump.100 before dump.20. A reference with another name stays in front.
    alike = len({tuple(natural(str(path))[0]) for path in sources}) == 1
    front, series = ([], sources) if alike else (list(sources[:1]), sources[1:])
    order = frame_numbers([str(path) for path in series]).argsort() if len(series) > 1 else [0]
    paths = [*front, *(series[index] for index in order)]
    return [paths] if count_frames("".join(_text(paths[0]))) == 1 else list(sources)


def _by_format(path: Path, options: Options) -> list[Variable]:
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
        return torch_variables(path)
    if "xl/workbook.xml" in names:
        return workbook_variables(path, size, options)
    if "content.xml" in names:
        raise ValueError("this is an OpenDocument file. Save it as .xlsx or .csv.")
    if arrays := [name for name in names if name.endswith(".npy")]:
        return npz_variables(path, arrays)
    return _text_variables(path, options)


def _text_variables(path: Path, options: Options) -> list[Variable]:
    refuse_long(path.stat().st_size)
    rest = _text(path)
    first = next(rest, "").lstrip("\ufeff")
    blocks: Iterator[str] = chain([first], rest)
    if first.startswith(("# Created by Octave", "Octave-1-")):
        raise ValueError("this is Octave's own format. In Octave, use save -v7 or save -hdf5.")
    if _NO_TABLE.search(first) or mesh_kind(first[:4096].encode()):
        raise ValueError(f"the format is unknown. If it is compressed, unpack it. {_FORMATS}")
    if atoms_kind(first):
        return atom_variables(["".join(blocks)])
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
