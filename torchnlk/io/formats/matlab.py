"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import math
from collections.abc import Iterator
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

from scipy.io.matlab import loadmat, matfile_version, varmats_from_mat, whosmat

from torchnlk._limits import MAX_ARRAY
from torchnlk.io.variable import TEXT, Variable, decoding, flatten, refuse_large, unreadable

_NOT_NUMERIC = "is no numeric array. Save it as one, for a table with table2array."


def matlab_variables(path: Path) -> Iterator[Variable]:
    """Yield the arrays, including those inside structs and cells."""
    with decoding("MATLAB"), path.open("rb") as file:
        # One string or table makes SciPy's listing fail, so each variable is listed by itself.
        if matfile_version(file)[0] == 1:
            pieces = [piece for name, piece in varmats_from_mat(file) if name]
        else:
            pieces = [BytesIO(path.read_bytes())]
        listings = [_listing(piece) for piece in pieces]
    for piece, listing in zip(pieces, listings, strict=True):
        for name, shape, kind in listing:
            yield from _variables(piece, name, shape, kind, is_last=piece is pieces[-1])


def _listing(piece: BytesIO) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return whosmat(piece)
    except TypeError:
        return [("a MATLAB table or string", (), "opaque")]


def _variables(
    piece: BytesIO, name: str, shape: tuple[int, ...], kind: str, *, is_last: bool
) -> Iterator[Variable]:
    @cache
    def values() -> Any:
        refuse_large(name, math.prod(shape))
        with decoding("MATLAB"):
            return loadmat(piece, variable_names=[name])[name]

    if kind == "char":  # it may still name the species
        yield Variable(name, shape[:1], lambda index: values()[index], TEXT)
    elif kind in ("object", "function", "opaque"):
        yield unreadable(name, _NOT_NUMERIC)
    elif kind in ("struct", "cell", "sparse"):
        yield from flatten(name, values())
    else:
        if is_last and math.prod(shape) <= MAX_ARRAY:
            values()  # the listing stops in silence where a file is cut
        yield Variable(name, shape, lambda index: values()[index])
