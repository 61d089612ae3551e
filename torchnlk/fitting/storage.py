"""The kernel file: one dictionary of tensors and plain values, laid out as in `schema`."""

import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from torchnlk._archive import is_damaged
from torchnlk._atomic import atomic_path
from torchnlk.fitting import schema
from torchnlk.kernel.terms import DEFAULT_TERMS

FORMAT = "torchnlk.kernel"
VERSION = 3

Record = TypeVar("Record")


def write(path: str | os.PathLike[str], fit: Any) -> None:
    """Save a `KernelFit`."""
    content = schema.record(type(fit), **schema.FIT).write(fit)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({"format": FORMAT, "format_version": VERSION, **content}, file)


def read(path: str | os.PathLike[str], kind: type[Record]) -> Record:
    """Restore a `KernelFit` from a file of this version or an earlier one."""
    remedy = "Pass a file written by KernelFit.save or `torchnlk fit`."
    if not Path(path).is_file():
        raise MissingFileError(f"{path} is not a file. {remedy}")
    if is_damaged(path):
        raise ValueError(
            f"{path} is a damaged kernel file: its content does not match its checksums. Copy it "
            "again from where it was saved, or fit the data again."
        )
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
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade torchnlk to open a file from a newer release."
        )
    try:
        content = _from_version_1(content) if version == 1 else content
        return schema.record(kind, **schema.FIT).read(content)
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
