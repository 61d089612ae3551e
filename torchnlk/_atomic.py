"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds.

    A link is followed, and a file that is replaced keeps its permissions. A full disk raises an
    OSError that names `path`, whatever the writer made of it.
    """
    given = Path(path)
    if given.exists() and not (given.is_file() or given.is_dir()):  # a device or a pipe
        yield given
        return
    target = Path(os.path.realpath(given))
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}{given.suffix}")
    try:
        if target.is_file():  # it may be private, also while it is written
            scratch.touch(0o600)
        yield scratch
        with suppress(FileNotFoundError):
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except Exception as error:
        cause = _disk_error(error, scratch)
        if cause is None:
            raise
        raise OSError(cause.errno, cause.strerror, str(given)) from error
    finally:
        scratch.unlink(missing_ok=True)


def _disk_error(error: Exception, scratch: Path) -> OSError | None:
    """Why `scratch` could not be written, if that is what went wrong."""
    if (
        isinstance(error, OSError)
        and error.errno
        and str(error.filename or scratch) == str(scratch)
    ):
        return error
    try:  # torch and netCDF report a failed write in words of their own, so ask the disk
        with scratch.open("ab") as file:
            file.write(bytes(2**20))
    except OSError as refusal:
        return refusal
    return None
