"""Printing. Results go to stdout, everything else to stderr, and all of it as plain text."""

import io
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchnlk._errors import KernelWarning
from torchnlk._text import plain, strict_json


def say(text: str) -> None:
    """Print a result."""
    print(plain(text), flush=True)


def note(text: str) -> None:
    """Print what is not a result."""
    print(plain(text), file=sys.stderr, flush=True)


def conclude(text: str, summary: Mapping[str, Any], as_json: bool) -> None:
    """Print a command's outcome, for a person or for a program."""
    say(strict_json(summary) if as_json else text)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print each warning once, without its source line. Yields the `KernelWarning`s so far."""
    seen: set[str] = set()
    doubts: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            note("Warning: " + str(message).replace("\n", " "))
            if issubclass(category, KernelWarning):
                doubts.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", KernelWarning)
        warnings.showwarning = show
        yield doubts


def spell_out_unencodable() -> None:
    """A terminal that lacks φ or λ must not lose the result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
