"""Loading the heavy modules, which is most of what a small run costs."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """Around a command's imports: do not search their objects for cycles, now or at exit.

    Importing torch makes several hundred thousand objects that live as long as the process.
    """
    if "torch" in sys.modules or not gc.isenabled():  # the process is somebody else's
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
