"""Keeping NumPy's threads from competing with torch's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def serial_numpy() -> Iterator[None]:
    """Run the BLAS that NumPy and SciPy ship on one thread. Also a decorator.

    Idle threads spin for a while. Code that takes turns between small NumPy and torch products
    would have each pool hold the cores that the other needs, and take twice as long.
    """
    with _bundled().limit(limits=1):
        yield


@cache
def _bundled() -> ThreadpoolController:
    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if pool["user_api"] == "blas"]
    return pools.select(filepath=[path for path in paths if "scipy_openblas" in path])
