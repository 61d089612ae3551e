"""The entry points: files as arrays in memory, as a stream of batches, or as an initial state."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchnlk._checks import positive
from torchnlk._errors import warn
from torchnlk.io.formats.detect import read_variables
from torchnlk.io.meaning.contents import Contents, interpret
from torchnlk.io.meaning.spacing import SAME_STEP
from torchnlk.io.options import Options, hint
from torchnlk.io.variable import printable, refuse_large

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Batch = tuple[np.ndarray, np.ndarray, np.ndarray | None]

_BATCH_VALUES = 2**21


@dataclass(frozen=True, repr=False, eq=False)
class Data:
    """What `read_data` found. Arrays are float64, on an ascending grid with axes x, y, z.

    Attributes:
        u: (samples, *grid), or (samples, channels, *grid) if u or f has several channels.
            For trajectories, (runs, times, *grid) or (runs, times, channels, *grid).
        f: L[u], laid out like `u`. None for trajectories.
        dx: The spacing: a float in 1-D, else one per axis.
        ndim: The number of grid axes.
        mask: True where f was observed, shaped like `f`. None if nothing is missing.
        g: The forcing of trajectories, shaped like `u`, if the file has one.
        dt: The time between frames. None for pairs.
        horizon: The horizon, if the file has one.
        description: What was read, as plain text.
    """

    u: np.ndarray
    f: np.ndarray | None
    dx: float | tuple[float, ...]
    ndim: int
    mask: np.ndarray | None
    g: np.ndarray | None
    dt: float | None
    horizon: float | None
    description: str

    def __repr__(self) -> str:
        return self.description


@dataclass(frozen=True, eq=False)
class State:
    """An initial displacement and velocity, both (samples, channels, *grid)."""

    u0: np.ndarray
    v0: np.ndarray
    dx: float | tuple[float, ...]
    ndim: int
    coordinates: tuple[np.ndarray, ...]
    description: str


class DataStream:
    """Files as one data set, which yields (u, f, mask) as (batch, channels, *grid), repeatedly.

    Trajectories come as pairs. Where `mask` is False, f is 0; it is None if nothing is missing.
    """

    def __init__(self, sources: Sequence[Contents], average: float | None) -> None:
        first = sources[0]
        self._sources, self._average = sources, average
        self.dx, self.ndim, self.dt = _public(first.dx), len(first.dx), first.dt
        self.horizon = _horizon(sources)
        self.in_channels, self.out_channels = _channels(first)
        self.grids = [source.fields["u"].shape[3:] for source in sources]
        self.samples = sum(map(_pair_count, sources))
        self.description = "\n".join(source.description for source in sources)

    def __iter__(self) -> Iterator[Batch]:
        bar = tqdm(total=self.samples, desc="Reading", unit=" samples", delay=1, disable=None)
        with bar:
            for source in self._sources:
                with _about(source.name):
                    for batch in _frames(source, self._average) if source.dt else _pairs(source):
                        yield batch
                        bar.update(len(batch[0]))


def read_data(
    path: Paths,
    *,
    dx: Any = None,
    dt: float | None = None,
    ndim: int | None = None,
    names: Mapping[str, str | None] | None = None,
    axes: str | None = None,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    mask_missing: bool = False,
) -> Data:
    """Read pairs (u, f) or trajectories from .npz, .npy, .mat, HDF5, .pt or a text table.

    Most files need no option. Where one is ambiguous, the error names the option that settles it.

    Args:
        path: A file, or several whose samples are joined.
        dx: The spacing, one number or one per axis. Needed if the file has neither x nor dx.
        dt: The time between frames. Needed for a trajectory that has neither t nor dt.
        ndim: The number of grid axes, where coordinates do not show it.
        names: The variable for each role, as in {"u": "disp", "f": "load_*"}. None ignores a role.
        axes: A letter per axis of u, as in "xs": s sample, c channel, t time, and x, y, z.
        columns: The header of a table that has none, as in "x,u,f".
        decimal: The decimal mark of a table, "." or ",".
        mask_missing: Accept NaN and empty cells in f, and mark the other points in `mask`.
    """
    sources = _open(path, Options(dx, dt, ndim, names, axes, columns, decimal, mask_missing))
    first = sources[0]
    for source in sources:
        if source.fields["u"].shape[1:] != first.fields["u"].shape[1:] or (
            source.dt and not math.isclose(source.dt, first.dt or 0, rel_tol=SAME_STEP)
        ):
            raise ValueError(
                f"The grids or times differ, so the files make no single array:\n"
                f"{first.description}\n{source.description}\n"
                "Read them one by one into a KernelAccumulator, or pass them all to `torchnlk fit`."
            )
    unwanted = (1,) * (first.dt is None) + (2,) * (_channels(first) == (1, 1))
    u = _join(sources, "u").squeeze(unwanted)
    f, g = (
        _join(sources, role).squeeze(unwanted) if any(role in s.fields for s in sources) else None
        for role in "fg"
    )
    mask = None if f is None else _observed(f)
    description = "\n".join(source.description for source in sources)
    dx, ndim = _public(first.dx), len(first.dx)
    return Data(u, f, dx, ndim, mask, g, first.dt, _horizon(sources), description)


def open_data(paths: Paths, *, average: float | None = None, **options: Any) -> DataStream:
    """Open files as a stream. `average` is for `trajectory_pairs`, the rest as in `read_data`."""
    sources = _open(paths, Options(**options))
    if average is not None:
        average = positive("average", average)
        if sources[0].dt is None:
            raise ValueError(f"{hint('average')} is for trajectories, not pairs. Leave it out.")
    return DataStream(sources, average)


def read_state(path: Paths, **options: Any) -> State:
    """Read u0 and, if present, v0. The options are those of `read_data`."""
    sources = _open(path, Options(**options), state=True)
    source = sources[0]
    u0, v0 = (_join(sources, role)[:, 0] for role in "uv")
    grid = zip(source.origin, source.dx, u0.shape[2:], strict=True)
    coordinates = tuple(start + step * np.arange(count) for start, step, count in grid)
    return State(u0, v0, _public(source.dx), len(source.dx), coordinates, source.description)


@contextmanager
def _about(name: str) -> Iterator[None]:
    """Start every complaint with the name of the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(printable(f"{name}: {error}")) from error.__cause__


def _open(paths: Paths, options: Options, *, state: bool = False) -> list[Contents]:
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise TypeError(f"path={paths!r:.60} names no file. Pass a path, or a list of paths.")
    files = []
    for path in listed:
        with _about(str(path)):
            files.append((str(path), read_variables(Path(path).expanduser(), options)))
    lone = {variables[0].name: variables[0] for _, variables in files if len(variables) == 1}
    if len(lone) == len(files) > 1:  # as in x.npy, u.npy and f.npy
        files = [(", ".join(name for name, _ in files), list(lone.values()))]
    sources = []
    for name, variables in files:
        with _about(name):
            sources.append(interpret(name, variables, options, state=state))
            _require_alike(sources[0], sources[-1])
    return sources


def _require_alike(first: Contents, other: Contents) -> None:
    if (first.dt is None) != (other.dt is None):
        difference = "one has pairs and the other trajectories"
    elif len(first.dx) != len(other.dx) or not np.allclose(first.dx, other.dx, SAME_STEP, 0):
        difference = f"dx is {_public(other.dx)} here and {_public(first.dx)} there"
    elif _channels(first) != _channels(other):
        difference = f"u and f have {_channels(other)} channels here and {_channels(first)} there"
    else:
        return
    raise ValueError(f"this file does not go with {first.name}: {difference}. Fit them apart.")


def _public(dx: tuple[float, ...]) -> float | tuple[float, ...]:
    return dx[0] if len(dx) == 1 else dx


def _channels(source: Contents) -> tuple[int, int]:
    u = source.fields["u"]
    return u.shape[2], source.fields.get("f", u).shape[2]


def _pair_count(source: Contents) -> int:
    samples, times = source.fields["u"].shape[:2]
    return samples * (times - 2) if source.dt else samples


def _horizon(sources: Sequence[Contents]) -> float | None:
    horizons = sorted({source.horizon for source in sources if source.horizon})
    if len(horizons) > 1:
        warn(f"The files have the horizons {horizons}. The largest stands for all of them.")
    return horizons[-1] if horizons else None


def _join(sources: Sequence[Contents], role: str) -> np.ndarray:
    """Load a field of all the files. Where a file lacks g or v, that is zero."""
    blocks = []
    for source in sources:
        with _about(source.name):
            refuse_large("u", sum(other.fields["u"].variable.size for other in sources))
            field = source.fields.get(role)
            blocks.append(field.read() if field else np.zeros(source.fields["u"].shape))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _observed(f: np.ndarray) -> np.ndarray | None:
    mask = ~np.isnan(f)
    return None if mask.all() else mask


def _cuts(count: int, values_each: int, overlap: int = 0) -> Iterator[slice]:
    """Cut `count` items into slices of about one batch."""
    size = max(1, _BATCH_VALUES // values_each)
    return (slice(start, start + size + overlap) for start in range(0, count - overlap, size))


def _pairs(source: Contents) -> Iterator[Batch]:
    u, f = source.fields["u"], source.fields["f"]
    for blocks in _cuts(u.blocks, u.variable.size // u.blocks):
        values = f.read(blocks)[:, 0]
        mask = _observed(values)
        yield u.read(blocks)[:, 0], values if mask is None else np.where(mask, values, 0), mask


def _frames(source: Contents, average: float | None) -> Iterator[Batch]:
    from torchnlk.wave import trajectory_pairs  # imports torch, which reading alone does not need

    u, g = source.fields["u"], source.fields.get("g")
    run_size, times = u.variable.size // u.blocks, u.shape[1]
    options: dict[str, Any] = {"dt": source.dt, "dx": source.dx, "ndim": len(source.dx)}
    for runs in _cuts(u.blocks, run_size):
        # A second difference in time needs the frame on each side.
        for frames in _cuts(times, run_size // times, overlap=2):
            window = u.read(runs, frames), g.read(runs, frames) if g else None
            for now, f in trajectory_pairs(*window, average=average, time_axis=1, **options):
                yield now.numpy(), f.numpy(), None
