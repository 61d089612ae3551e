"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError(
            f"this format needs {module.partition('.')[0]}, which is not installed. "
            f"Install it with: pip install 'torchnlk[{extra}]'"
        ) from error
