"""One named array of a file, whose shape is known before its values are read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from torchnlk._limits import MAX_ARRAY, refuse_above
from torchnlk._text import printable

Index = tuple[slice, ...]

TEXT = "is text. Save an array of numbers."
PICKLED = "holds pickled Python objects, which are never loaded. Save plain numeric arrays."
_ROUND_OFF = 1e-4  # the imaginary share that a spectral solver leaves in a real solution


@dataclass(frozen=True)
class Variable:
    """A lazy array. Its faults surface only when it is used, so a file may hold anything else."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[Index], np.ndarray]  # one slice per axis -> the values as stored
    fault: str = ""  # why it holds no numbers, if that is known
    locate: Callable[[int], str] | None = None  # for a table's column: row -> "line 7"
    parts: tuple[str, ...] = ()  # for a stack: the names of the variables along axis 0
    dims: tuple[str, ...] = ()  # the file's name for each axis, "" where it has none
    chunks: tuple[int, ...] | None = None  # if it stays on disk: the blocks that are stored as one
    note: str = ""  # what was done to the stored values, for the description
    gappy: bool = False  # NaN stands for what the reader has left out
    origin: Fraction = Fraction()  # for dates: the moment, in seconds, from which they count
    volumes: Callable[[np.ndarray], np.ndarray] | None = None  # for cells: points -> their shares

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def __str__(self) -> str:
        if self.fault == TEXT:
            return f"{self.name} (text)"
        return f"{self.name} {self.shape}" if self.shape and not self.locate else self.name

    def check(self) -> None:
        """Raise the fault that is known without reading, if there is one."""
        if self.fault:
            raise ValueError(f"{self.name} {self.fault}")
        if self.size == 0:
            raise ValueError(f"{self} is empty. Save it again once it holds the data.")

    def stored(self, index: Index | None = None) -> np.ndarray:
        """Return a block, by default everything, in the type that the file has."""
        index = index or (slice(None),) * len(self.shape)
        lengths = (len(range(n)[part]) for n, part in zip(self.shape, index, strict=True))
        refuse_large(self.name, math.prod(lengths))
        return np.asarray(self.load(index))

    def read(self, index: Index | None = None) -> np.ndarray:
        """Return a block, by default everything, as float64."""
        self.check()
        return _real(self.name, self.stored(index))

    def flat(self) -> "Variable":
        """Return a row or a column as a plain vector, and any other array as it is."""
        if len(self.shape) < 2 or self.size not in self.shape or self.parts or any(self.dims):
            return self
        return replace(self, shape=(self.size,), load=lambda index: self.stored().ravel()[index])


def _real(name: str, values: np.ndarray) -> np.ndarray:
    """Convert to float64. Durations become seconds, and dates the seconds since the earliest."""
    if values.dtype.kind in "mM":
        elapsed = values - np.nanmin(values) if values.dtype.kind == "M" else values
        return elapsed / np.timedelta64(1, "s")
    if values.dtype.kind == "c":
        real, imaginary = (np.nan_to_num(abs(part)).max() for part in (values.real, values.imag))
        if imaginary > _ROUND_OFF * real:
            raise ValueError(
                f"{name} is complex, and the kernel is real. If the equation has real "
                "coefficients, save the real and imaginary parts as two samples."
            )
        values = values.real
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {values.dtype.name} values. Save an array of numbers.")
    return values.astype(np.float64, copy=False)


def refuse_large(name: str, count: int) -> None:
    """Refuse to load `count` values at once if they are too many."""
    remedy = "Split the samples over several files, or save them as HDF5 for `torchnlk fit`."
    refuse_above(MAX_ARRAY, count, f"values of {name}", 8.0 * count, remedy)


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError(
            f"this format needs {module.partition('.')[0]}, which is not installed. "
            f"Install it with: pip install 'torchnlk[{extra}]'"
        ) from error


@contextmanager
def decoding(kind: str, remedy: str = "") -> Iterator[None]:
    """Give one message for the many errors that a library raises on a damaged file.

    Give a `remedy` if the library also fails on some sound files.
    """
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:120] or type(error).__name__
        if remedy:
            raise ValueError(f"this {kind} file cannot be read ({detail}). {remedy}") from error
        raise ValueError(
            f"this {kind} file is truncated or damaged ({detail}). Copy or save it again."
        ) from error


def in_memory(name: str, values: np.ndarray, **fields: Any) -> Variable:
    """Wrap an array that is already loaded."""
    return Variable(name, values.shape, values.__getitem__, **fields)


def unreadable(name: str, fault: str) -> Variable:
    """Stand in for something that we will not load. `fault` continues a sentence on its name."""

    def load(index: Index) -> NoReturn:
        raise ValueError(f"{name} {fault}")

    return Variable(name, (), load, fault)


def stack(members: Sequence[Variable], dim: str = "") -> Variable:
    """Join variables of one shape along a new first axis, whose name is `dim`."""
    first, last = members[0], members[-1]
    for member in members:
        member.check()
        if (member.shape, member.dims) != (first.shape, first.dims):
            raise ValueError(
                f"{first} and {member} differ in shape. Give each grid a file of its own, "
                "and pass the files together."
            )

    def load(index: Index) -> np.ndarray:
        return np.stack([member.stored(index[1:]) for member in members[index[0]]])

    name = first.name + (", " if len(members) == 2 else " ... ") + last.name
    parts = tuple(member.name for member in members)
    return replace(
        first,
        name=name,
        shape=(len(members), *first.shape),
        load=load,
        parts=parts,
        dims=(dim, *(first.dims or ("",) * len(first.shape))),
        chunks=first.chunks and (1, *first.chunks),
    )


def flatten(name: str, value: Any) -> Iterator[Variable]:
    """Yield the arrays inside nested dicts, lists, structs and cells, named by their paths."""
    if isinstance(value, list | tuple) and all(isinstance(item, int | float) for item in value):
        value = np.array(value, dtype=np.float64)
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = value.item() if value.size == 1 else list(value.ravel(order="F"))
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from flatten(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, np.ndarray) and (value.dtype == object or value.dtype.names):
        yield from flatten(name, value)
    elif isinstance(value, Variable):
        yield replace(value, name=name)
    elif isinstance(value, np.ndarray | np.number | int | float):
        values = np.asarray(value)
        yield in_memory(name, values, fault=TEXT * (values.dtype.kind in "SU"))
    elif hasattr(value, "toarray"):
        yield Variable(name, value.shape, lambda index: value.tocsr()[index].toarray())


@contextmanager
def about(name: str) -> Iterator[None]:
    """Start every complaint with the name of the file."""
    try:
        yield
    except ValueError as error:
        error.args = (printable(f"{name}: {error}"),)
        raise
