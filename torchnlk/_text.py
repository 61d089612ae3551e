"""Text that is safe to print and to parse."""

import json
import math
import os
import unicodedata
from collections.abc import Mapping
from typing import Any


def plain(text: str) -> str:
    """Spell out escape codes, other control characters and undecodable bytes; keep newlines."""
    return "".join(
        ascii(letter)[1:-1]
        if letter != "\n" and unicodedata.category(letter) in ("Cc", "Cf", "Cs")
        else letter
        for letter in text
    )


def printable(text: object) -> str:
    """One line, with ? for each control character: a name must not drive or forge a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


def strict_json(value: Any) -> str:
    """JSON that any parser takes: NaN and infinity become null. Arrays and paths are accepted."""
    return json.dumps(_jsonable(value), indent=2, allow_nan=False)


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
