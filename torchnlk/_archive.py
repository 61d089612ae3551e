"""Checking a file of torch's, which is a zip archive whose checksums torch does not read."""

import os
import zipfile
import zlib
from typing import IO


def is_damaged(path: str | os.PathLike[str] | IO[bytes]) -> bool:
    """Whether the file is an archive whose content differs from what was saved."""
    if not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.serialization.set_crc32_options(False) leaves every checksum at 0.
            checked = any(member.CRC for member in archive.infolist())
            return checked and archive.testzip() is not None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError):
        return True
