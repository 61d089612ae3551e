"""The entry points: files as arrays in memory, as a stream of batches, or as an initial state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnlk._checks import positive
from torchnlk.io.file_sets import load_files, understand
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.spacing import SAME_STEP
from torchnlk.io.names import plays
from torchnlk.io.options import CLOUD, Options, hint
from torchnlk.io.stream import DataStream, observed, public_dx, same_cloud
from torchnlk.io.variable import about, in_memory, refuse_large

if TYPE_CHECKING:
    from torchnlk.geometry.cloud import PointCloud


@dataclass(frozen=True, repr=False, eq=False)
class Data:
    """What `read_data` found. Arrays are float64, on a cloud or on a grid with ascending x, y, z.

    Attributes:
        u: (samples, *grid), or (samples, channels, *grid) if u or f has several channels; on a
            cloud always (samples, channels, points). Trajectories have (runs, times) in place of
            samples. A gap is NaN.
        f: L[u], laid out like `u`. None for trajectories.
        dx: The spacing: a float in 1-D, else one per axis. None for a cloud.
        ndim: The number of coordinates.
        mask: True where f and u were observed, shaped like `f`. None if nothing is missing.
        g: The forcing of trajectories, shaped like `u`, if the file has one.
        dt: The time between frames. None for pairs, and for uneven times.
        horizon: The horizon, if the file has one.
        description: What was read, as plain text.
        cloud: The points, if they form no grid.
        t: The ascending times of the frames. None for pairs.
        boundary: "periodic" if the file shows that, else None.
    """

    u: np.ndarray
    f: np.ndarray | None
    dx: float | tuple[float, ...] | None
    ndim: int
    mask: np.ndarray | None
    g: np.ndarray | None
    dt: float | None
    horizon: float | None
    description: str
    cloud: "PointCloud | None" = None
    t: np.ndarray | None = None
    boundary: str | None = None

    def __repr__(self) -> str:
        return self.description


@dataclass(frozen=True, eq=False)
class State:
    """An initial displacement and velocity, both (samples, channels, *grid or points).

    `coordinates` has a vector per axis of a grid, or per coordinate of a cloud's points.
    """

    u0: np.ndarray
    v0: np.ndarray
    dx: float | tuple[float, ...] | None
    ndim: int
    coordinates: tuple[np.ndarray, ...]
    description: str
    cloud: "PointCloud | None" = None


def read_data(
    path: Any,
    *,
    dx: Any = None,
    dt: float | None = None,
    ndim: int | None = None,
    names: Mapping[str, str | None] | None = None,
    axes: str | None = None,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
    mask_missing: bool = False,
    boundary: str | None = None,
) -> Data:
    """Read pairs (u, f) or trajectories from files of arrays, tables, meshes or atoms.

    Most files need no option. Where one is ambiguous, the error names the option that settles it.

    Args:
        path: A file, a folder, an xarray Dataset, a pandas DataFrame, or a list of these. Several
            files are joined as samples, or as frames if each holds one.
        dx: The spacing, one number or one per axis. Needed if the file has neither x nor dx.
        dt: The time between frames. Needed for a trajectory that has neither t nor dt.
        ndim: The number of grid axes, where coordinates do not show it.
        names: The variable for each role, as in {"u": "disp", "f": "load_*"}. A * takes several as
            samples, commas list components, and None ignores a role.
        axes: A letter per axis of u, as in "xs": s sample, c channel, t time, and x, y, z for a
            grid or p for a list of points.
        columns: The header of a table that has none, as in "x,u,f".
        decimal: The decimal mark of a table, "." or ",".
        mask_missing: Accept NaN and empty cells in f, and mark the other points in `mask`.
        boundary: The boundary that you will fit with. "periodic" drops an end point that repeats
            the first, any other keeps it, and None lets the data decide.
    """
    options = Options(dx, dt, ndim, names, axes, columns, decimal, mask_missing, boundary)
    files = understand(load_files(path, options), options)
    first, stream = files[0], DataStream(files)
    for file in files[1:]:
        if not _stackable(first, file):
            raise ValueError(
                f"The points or times differ, so the files make no single array:\n"
                f"{first.description}\n{file.description}\n"
                "Read them one by one into a KernelAccumulator, or pass them all to `torchnlk fit`."
            )
    u = _join(files, "u")
    f, g = (_join(files, r) if any(r in file.fields for file in files) else None for r in "fg")
    mask = None if f is None else observed(u[:, 0], f[:, 0])
    gaps, description = int(np.isnan(u).sum()), stream.description
    if gaps == u.size:
        raise ValueError(f"{first.name}: every value of u is missing. Check the file.")
    description += f"\n  note: {gaps:,} values of u are missing, and are NaN" * bool(gaps)
    scalar = stream.in_channels == stream.out_channels == 1 and stream.cloud is None
    unwanted = (1,) * (first.t is None) + (2,) * scalar
    f, g = (None if values is None else values.squeeze(unwanted) for values in (f, g))
    return Data(
        u=u.squeeze(unwanted),
        f=f,
        dx=stream.dx,
        ndim=stream.ndim,
        mask=mask.squeeze(1) if mask is not None and scalar else mask,
        g=g,
        dt=first.dt,
        horizon=stream.horizon,
        description=description,
        cloud=stream.cloud,
        t=first.t,
        boundary=stream.boundary,
    )


def open_data(paths: Any, *, average: float | None = None, **options: Any) -> DataStream:
    """Open files as a stream. `average` is for `trajectory_pairs`, the rest as in `read_data`."""
    reading = Options(**options)
    files = understand(load_files(paths, reading), reading)
    if average is not None and files[0].t is None:
        raise ValueError(f"{hint('average')} is for trajectories, not pairs. Leave it out.")
    return DataStream(files, None if average is None else positive("average", average))


def read_state(
    path: Any, *, cloud: "PointCloud | None" = None, channels: int = 1, **options: Any
) -> State:
    """Read u0 and, if present, v0. The options are those of `read_data`.

    With a `cloud`, the state lives on the file's own points or else on that cloud, never on a grid.
    A scalar field with as many samples as the kernel has `channels` is taken for one vector field.
    """
    reading = Options(**options)
    loaded = load_files(path, reading)
    for _, variables in loaded:
        located = any(plays(role, v.name) for v in variables for role in ("x", "points"))
        if cloud is not None and not located:
            if len(variables) == 1:
                reading.names = {"u": variables[0].name, **(reading.names or {})}
            own = {role: getattr(cloud, role) for role in CLOUD}
            variables += [in_memory(r, values) for r, values in own.items() if values is not None]
    files = understand(loaded, reading, state=True, as_cloud=cloud is not None)
    first, domain = files[0], files[0].domain
    u0, v0 = (_join(files, role)[:, 0] for role in "uv")
    description = first.description
    if channels > 1 and u0.shape[:2] == (channels, 1):
        u0, v0 = u0.swapaxes(0, 1), v0.swapaxes(0, 1)
        description += (
            f"\n  note: the kernel has {channels} channels, so these samples are components"
        )
    if np.isnan(u0).any():
        raise ValueError(f"{first.name}: u0 has missing values. Fill them in: a state needs all.")
    if domain.cloud is None:
        grid = zip(domain.origin, domain.dx, u0.shape[2:], strict=True)
        coordinates = tuple(start + step * np.arange(count) for start, step, count in grid)
    else:
        coordinates = tuple(domain.cloud.points.T)
    dx = public_dx(first)
    return State(u0, v0, dx, len(domain.letters), coordinates, description, domain.cloud)


def _stackable(first: Contents, other: Contents) -> bool:
    steps = [np.diff(() if file.t is None else file.t) for file in (first, other)]
    return (
        other.fields["u"].shape[1:] == first.fields["u"].shape[1:]
        and np.allclose(steps[0], steps[1], SAME_STEP, 0)
        and same_cloud(first.domain.cloud, other.domain.cloud)
    )


def _join(files: Sequence[Contents], role: str) -> np.ndarray:
    """Load a field of all the files. Where a file lacks g or v, that is zero."""
    with about(files[0].name):
        refuse_large("u", sum(file.fields["u"].variable.size for file in files))
    blocks = []
    for file in files:
        with about(file.name):
            blocks.append(
                file.read(role) if role in file.fields else np.zeros(file.fields["u"].shape)
            )
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
