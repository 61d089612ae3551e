"""From a file to its variables. The content decides the format, not the extension."""

import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import IO, Any

import numpy as np

from torchnlk.io.formats.table import table_variables
from torchnlk.io.options import Options
from torchnlk.io.variable import Variable, decoding, flatten, printable, refuse_large, unreadable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_PICKLED = "holds pickled Python objects, which are never loaded. Save plain numeric arrays."
_FORMATS = "Save the data as .npz, .mat, .h5, .pt or a text table such as .csv."


def read_variables(path: Path, options: Options) -> list[Variable]:
    """List the variables of a file, loading as little as its format allows."""
    return [replace(found, name=printable(found.name)) for found in _by_format(path, options)]


def _by_format(path: Path, options: Options) -> list[Variable]:
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise ValueError(f"cannot be opened ({error.strerror}). Check the path.") from None
    if not head:
        raise ValueError(f"the file is empty. {_FORMATS}")
    # MATLAB v7.3 puts its own 512 bytes before the HDF5 signature.
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        from torchnlk.io.formats.hdf5 import hdf5_variables

        return hdf5_variables(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"PK\x03\x04"):
        return _zip_variables(path)
    if head.startswith(b"\x93NUMPY"):
        return _npy_variables(path.stem, lambda: path.open("rb"))
    if head.startswith(b"\x80") and _OLD_TORCH in head[:32]:
        return _torch_variables(path)
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError(f"the file {_PICKLED}")
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0" in head[:4]  # it has no signature
    if is_version_4 or (head.startswith(b"MATLAB") and b"MAT-file" in head[:32]):
        from torchnlk.io.formats.matlab import matlab_variables

        return list(matlab_variables(path))
    if head.startswith(b"# Created by Octave"):
        raise ValueError("this is Octave's own text format. In Octave, use save -v7 or save -hdf5.")
    return table_variables(path, options)


def _zip_variables(path: Path) -> list[Variable]:
    with decoding("zip (.npz or .pt)"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if any(member.filename.endswith("data.pkl") for member in members):
        refuse_large("the file", sum(member.file_size for member in members) // 8)
        return _torch_variables(path)
    arrays = [member.filename for member in members if member.filename.endswith(".npy")]
    if not arrays:
        raise ValueError(f"this is a spreadsheet or an archive without NumPy arrays. {_FORMATS}")
    return [
        variable
        for member in arrays
        for variable in _npy_variables(member[:-4], partial(_open_member, path, member))
    ]


def _open_member(path: Path, member: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)


def _npy_variables(name: str, opener: Callable[[], IO[bytes]]) -> list[Variable]:
    npy = np.lib.format
    with decoding("NumPy"), opener() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return [unreadable(name, _PICKLED)]

    @cache
    def values() -> np.ndarray:
        refuse_large(name, math.prod(shape) * math.ceil(dtype.itemsize / 8))
        with decoding("NumPy"), opener() as file:
            return npy.read_array(file, allow_pickle=False)

    if dtype.names:
        return list(flatten(name, values()))
    return [Variable(name, shape, lambda index: values()[index])]


def _torch_variables(path: Path) -> list[Variable]:
    import torch

    def wrap(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: wrap(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [wrap(value) for value in item]
        if not isinstance(item, torch.Tensor):
            return item
        # NumPy lacks bfloat16 and the smaller floats.
        dtype = torch.float32 if item.is_floating_point() and item.itemsize < 4 else item.dtype
        return Variable(
            "", tuple(item.shape), lambda i: item.to_dense()[i].to(dtype).numpy(force=True)
        )

    with decoding("torch"), path.open("rb") as file:
        try:
            content = wrap(torch.load(file, map_location="cpu", weights_only=True))
        except UnpicklingError:
            content = None
    if content is None:
        raise ValueError(
            "the file holds pickled Python objects (NumPy arrays count as such), which are never "
            "loaded. Save a dict of tensors and plain numbers."
        )
    return list(flatten(path.stem if isinstance(content, Variable) else "", content))


def group_atom_files(paths: list[Any]) -> list[Any]:
    """Return the paths."""
    return paths
