"""A progress bar for work that turns out to be long."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")

_DELAY = 2  # seconds before a bar appears


def progress(items: Iterable[Item], what: str, unit: str) -> Iterable[Item]:
    """The items, counted on stderr in a terminal or a notebook. The bar goes when they end."""
    if not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
        return items
    from tqdm import tqdm  # slow to import, for a small fit

    return tqdm(items, what, unit=f" {unit}", delay=_DELAY, leave=False)
