"""The folder that `--out` names. It gets all of a run's results, or none."""

import errno
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from torchnlk._atomic import atomic_path
from torchnlk._text import printable

FILES = ("kernel.pt", "kernel.csv", "summary.json", "report.html")  # of a fit


class Output:
    """Make one before the work starts: it refuses at once what could not be written later.

    `names` are the files or subfolders that the command writes. Nothing else in the folder is
    touched, and these are replaced only with `force`.
    """

    def __init__(self, folder: Path, names: Iterable[str], *, force: bool) -> None:
        self.folder, self._force = folder.expanduser(), force
        self._missing = [p for p in (self.folder, *self.folder.parents) if not os.path.lexists(p)]
        nearest = self._missing[-1].parent if self._missing else self.folder
        if not nearest.is_dir():
            raise ValueError(f"--out {folder}: {nearest} is not a folder. Choose another place.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out {folder}: {nearest} is not writable. Choose another place.")
        self._require_free(names)

    def __str__(self) -> str:
        return printable(self.folder)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty scratch folder, whose contents move into place if the block succeeds."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (
                _orderly_exit(),
                TemporaryDirectory(prefix=".torchnlk-", dir=self.folder) as scratch,
            ):
                new, old = Path(scratch, "new"), Path(scratch, "old")
                new.mkdir()
                old.mkdir()
                yield new
                self._publish(new, old)
        except BaseException as error:
            for created in self._missing:
                with suppress(OSError):
                    created.rmdir()
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG):
                error.filename = str(self.folder)  # the scratch folder is gone
            raise

    def _require_free(self, names: Iterable[str]) -> None:
        taken = [name for name in names if os.path.lexists(self.folder / name)]
        if taken and not self._force:
            place = "The current folder" if self.folder == Path() else self.folder
            raise ValueError(
                f"{place} already holds results ({', '.join(taken)}). "
                "Choose another --out, or pass --force to replace them."
            )

    def _publish(self, new: Path, old: Path) -> None:
        names = sorted(path.name for path in new.iterdir())
        self._require_free(names)  # another run may have finished meanwhile
        for name in names:
            if (self.folder / name).is_dir() and not (new / name).is_dir():
                raise ValueError(f"{self.folder / name} is a folder. Choose another --out.")
        for name in [name for name in names if (self.folder / name).is_file()]:
            shutil.copymode(self.folder / name, new / name)
            if (self.folder / name).is_symlink():  # its target may be on another disk
                with atomic_path(self.folder / name) as scratch:
                    shutil.copyfile(new / name, scratch)
                names.remove(name)
        try:
            for name in names:
                if os.path.lexists(self.folder / name):
                    (self.folder / name).rename(old / name)
                (new / name).rename(self.folder / name)
        except BaseException:
            for name in names:
                if not (new / name).exists():
                    (self.folder / name).rename(new / name)
                if os.path.lexists(old / name):
                    (old / name).rename(self.folder / name)
            raise


@contextmanager
def _orderly_exit() -> Iterator[None]:
    """Treat a scheduler's SIGTERM like Ctrl-C, which lets the clean-up run."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
