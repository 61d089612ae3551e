"""The kernel file: one dictionary of tensors and plain values, with a format version."""

import os
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchnlk._atomic import atomic_path

FORMAT = "torchnlk.kernel"
VERSION = 1


def write(path: str | os.PathLike[str], record: Any) -> None:
    """Save a dataclass, whose field names (less a leading underscore) are the format's keys."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({"format": FORMAT, "format_version": VERSION, **_plain(record)}, file)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The saved fields, in the layout of the present version."""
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
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {VERSION}. "
            "Upgrade torchnlk to open a file from a newer release."
        )
    return content


class MissingFileError(FileNotFoundError, ValueError):
    """A path that names no file, which is also wrong input like any other."""


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {f.name.lstrip("_"): _plain(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value)
    if isinstance(value, torch.Tensor):
        return value.clone()  # a view would bring its whole storage along
    return value.item() if isinstance(value, np.generic) else value
