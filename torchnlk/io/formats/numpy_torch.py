"""The files of NumPy and torch, read without unpickling."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import IO, Any

import numpy as np

from torchnlk.io.variable import (
    PICKLED,
    TEXT,
    Variable,
    decoding,
    flatten,
    refuse_large,
    unreadable,
)


def npz_variables(path: Path, members: Sequence[str]) -> list[Variable]:
    """List the arrays of an archive, whose .npy files are the `members`."""
    return [
        v for name in members for v in npy_variables(name[:-4], partial(_open_member, path, name))
    ]


def _open_member(path: Path, member: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)


def npy_variables(name: str, opener: Callable[[], IO[bytes]]) -> list[Variable]:
    """List one array by its header, or the fields of a structured one."""
    npy = np.lib.format
    with decoding("NumPy"), opener() as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return [unreadable(name, PICKLED)]

    @cache
    def values() -> np.ndarray:
        refuse_large(name, math.prod(shape) * math.ceil(dtype.itemsize / 8))
        with decoding("NumPy"), opener() as file:
            return npy.read_array(file, allow_pickle=False)

    if dtype.names:
        return list(flatten(name, values()))
    return [Variable(name, shape, lambda index: values()[index], TEXT * (dtype.kind in "SU"))]


def torch_variables(path: Path) -> list[Variable]:
    """List the tensors and numbers in nested dicts and lists."""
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
