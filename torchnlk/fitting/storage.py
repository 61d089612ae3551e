"""The kernel file: one dictionary of tensors and plain values, with a format version.

Its keys are the field names of `KernelFit` and of the dataclasses inside it, whose type hints say
how to restore each value. A new field needs a default, for the files that lack it.
"""

import os
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch

from torchnlk._atomic import atomic_path
from torchnlk.geometry.cloud import PointCloud
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import DEFAULT_TERMS

FORMAT = "torchnlk.kernel"
VERSION = 2

Record = TypeVar("Record")


def write(path: str | os.PathLike[str], record: Any) -> None:
    """Save a dataclass."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({"format": FORMAT, "format_version": VERSION, **_plain(record)}, file)


def read(path: str | os.PathLike[str], kind: type[Record]) -> Record:
    """Restore the dataclass from a file of this version or an earlier one."""
    remedy = "Pass a file written by KernelFit.save or `torchnlk fit`."
    if not Path(path).is_file():
        raise MissingFileError(f"{path} is not a file. {remedy}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any layer of the reader
        raise ValueError(
            f"{path} is not a kernel file: it is empty, truncated, or not a torch file of "
            f"plain tensors. {remedy}"
        ) from error
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a kernel file. {remedy}")
    version = content.pop("format_version", None)
    if version not in (1, VERSION):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade torchnlk to open a file from a newer release."
        )
    try:
        return _restored(_from_version_1(content) if version == 1 else content, kind)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{path} is a damaged kernel file ({error}). Fit the data again."
        ) from error


class MissingFileError(FileNotFoundError, ValueError):
    """A path that names no file, which is also wrong input like any other."""


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held the difference term on a grid, with its one exploration measure."""
    solution = content["solution"]
    outputs, inputs, _ = solution["coefficients"].shape
    ndim = np.size(content["dx"])
    solution["layout"] = {
        "terms": DEFAULT_TERMS,
        "ndim": ndim,
        "inputs": inputs,
        "outputs": outputs,
    }
    solution["metric"], solution["exploration"] = solution["metric"][None], content["rho"][None]
    return content


def _plain(value: Any) -> Any:
    if isinstance(value, PointCloud):
        species = None if value.species is None else value.species.tolist()
        arrays = {
            name: _plain(getattr(value, name)) for name in ("points", "volumes", "cell", "masses")
        }
        return arrays | {"species": species}
    if is_dataclass(value):
        content = {field.name: getattr(value, field.name) for field in fields(value)}
        return _plain(content | {"terms": value.keys} if isinstance(value, Layout) else content)
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, torch.Tensor):
        return value.clone()  # a view would bring its whole storage along
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any, kind: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) in (list, tuple) and isinstance(value, list | tuple):
        return get_origin(kind)(_restored(entry, get_args(kind)[0]) for entry in value)
    if get_origin(kind) is dict:
        return {key: _restored(entry, get_args(kind)[1]) for key, entry in value.items()}
    if kind is np.ndarray:
        return value.numpy()
    if kind in (Basis, Layout):
        return kind.checked(**value)
    if kind is PointCloud:
        return PointCloud(**value)
    if is_dataclass(kind) and isinstance(kind, type):
        hints = get_type_hints(kind)
        return kind(**{name: _restored(entry, hints[name]) for name, entry in value.items()})
    return value
