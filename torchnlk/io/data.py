"""The entry points: files as arrays in memory, as a stream of batches, or as an initial state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnlk.io.file_sets import load_files, understand
from torchnlk.io.interpretation.coordinates import SAME_STEP
from torchnlk.io.names import plays
from torchnlk.io.options import CLOUD, Options
from torchnlk.io.stream import DataStream, observed
from torchnlk.io.variable import in_memory

if TYPE_CHECKING:
    from torchnlk.geometry.cloud import PointCloud


@dataclass(frozen=True, repr=False, eq=False)
class Data:
    """What `read_data` found. Arrays are float64, on a cloud or on a grid with ascending x, y, z.

    Attributes:
        u: (samples, *grid), or (samples, channels, *grid) if u or f has several channels; on a
            cloud always (samples, channels, points). Trajectories have (runs, times) in place of
            samples. A gap is NaN. If the files' times differ, `u`, `g` and `t` are lists with an
            entry for each file.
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
        material: The factor of the stiffness, as the grid or the points, with an axis of samples
            first if they differ in it. None if the file has none.
    """

    u: Any
    f: np.ndarray | None
    dx: float | tuple[float, ...] | None
    ndim: int
    mask: np.ndarray | None
    g: Any
    dt: float | None
    horizon: float | None
    description: str
    cloud: "PointCloud | None" = None
    t: Any = None
    boundary: str | None = None
    material: np.ndarray | None = None

    def __repr__(self) -> str:
        return self.description


@dataclass(frozen=True, eq=False)
class Problem:
    """What a simulation starts from, or a solve: fields (samples, channels, *grid or points)."""

    dx: float | tuple[float, ...] | None
    ndim: int
    coordinates: tuple[np.ndarray, ...]  # a vector per axis of a grid, or per coordinate of a cloud
    description: str
    cloud: "PointCloud | None"
    material: np.ndarray | None  # (samples or 1, *points)
    held: np.ndarray | None  # (channels or 1, *points)
    values: np.ndarray | None
    u0: Any = None
    v0: Any = None
    f: Any = None
    u: Any = None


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
            samples, commas list components, and None ignores a role. A "mask" is true where there
            is data, and "gaps" where there is none.
        axes: A letter per axis of u, as in "xs": s sample, c channel, t time, and x, y, z for a
            grid or p for a list of points.
        columns: The header of a table that has none, as in "x,u,f".
        decimal: The decimal mark of a table, "." or ",".
        mask_missing: Accept NaN and empty cells in f, and mark the other points in `mask`.
        boundary: The boundary that you will fit with. "periodic" drops an end point that repeats
            the first, any other keeps it, and None lets the data decide.
    """
    options = Options(dx, dt, ndim, names, axes, columns, decimal, mask_missing, boundary)
    stream = DataStream(understand(load_files(path, options), options))
    first, times = stream.files[0], [file.t for file in stream.files]
    steps = [np.diff(() if t is None else t) for t in times]
    alike = all(
        len(own) == len(steps[0]) and np.allclose(own, steps[0], SAME_STEP, 0) for own in steps
    )
    parts = [stream] if alike or not stream.on_one_body else stream.parts
    u, f, g = ([part.load(role) for part in parts] for role in "ufg")
    gaps = sum(int(np.isnan(own).sum()) for own in u)
    if gaps == sum(own.size for own in u):
        raise ValueError(f"{first.name}: every value of u is missing or masked. Check the file.")
    unwanted = (1,) * (first.t is None) + (2,) * (first.channels == (1, 1) and not stream.cloud)

    def shaped(arrays: list[Any]) -> Any:
        arrays = [None if own is None else own.squeeze(unwanted) for own in arrays]
        return arrays if len(arrays) > 1 and any(own is not None for own in arrays) else arrays[0]

    mask = None if f[0] is None else observed(u[0][:, 0], f[0][:, 0])
    material = stream.constant("material")
    note = f"\n  note: {gaps:,} values of u are missing, and are NaN" * bool(gaps)
    return Data(
        u=shaped(u),
        f=shaped(f),
        dx=stream.dx,
        ndim=stream.ndim,
        mask=None if mask is None else shaped([mask[:, None]]),
        g=shaped(g),
        dt=first.dt if alike or len({file.dt for file in stream.files}) == 1 else None,
        horizon=stream.horizon,
        description=stream.description + note,
        cloud=stream.cloud,
        t=first.t if alike else times,
        boundary=stream.boundary,
        material=None if material is None else material[slice(None) if len(material) > 1 else 0, 0],
    )


def open_data(paths: Any, **options: Any) -> DataStream:
    """Open files as a stream. The options are those of `read_data`."""
    reading = Options(**options)
    return DataStream(understand(load_files(paths, reading), reading))


def read_state(path: Any, **options: Any) -> Problem:
    """Read u0 and v0, which is 0 if the file lacks it. The options are those of `read_loads`."""
    problem, u0, v0 = _problem(path, "state", **options)
    if np.isnan(u0).any():
        raise ValueError(f"{path}: u0 has missing values. Fill them in: a state needs all.")
    return replace(problem, u0=u0, v0=np.zeros_like(u0) if v0 is None else v0)


def read_loads(path: Any, **options: Any) -> Problem:
    """Read f, or a load as -f, and any u. The options are `cloud`, `channels` and `read_data`'s.

    With a `cloud`, the fields live on the file's own points or else on that cloud, never on a grid.
    A scalar field with as many samples as the kernel has `channels` is taken for one vector field.
    """
    problem, f, u = _problem(path, "loads", **options)
    return replace(problem, f=f, u=u)


def _problem(
    path: Any, kind: str, cloud: "PointCloud | None" = None, channels: int = 1, **given: Any
) -> tuple[Problem, Any, Any]:
    loaded = load_files(path, options := Options(**given, kind=kind, as_cloud=cloud is not None))
    for _, variables in loaded:
        if cloud and not any(plays(role, v.name) for v in variables for role in ("x", "points")):
            if len(variables) == 1:
                role = "u" if kind == "state" else "f"
                options.names = {role: variables[0].name, **(options.names or {})}
            own = {role: getattr(cloud, role) for role in CLOUD}
            variables += [in_memory(r, values) for r, values in own.items() if values is not None]
    stream = DataStream(understand(loaded, options))
    fields, text = [stream.load(role) for role in "uv"], stream.description
    fields = [None if own is None else own[:, 0] for own in fields]
    if channels > 1 and fields[0].shape[:2] == (channels, 1):
        fields = [None if own is None else own.swapaxes(0, 1) for own in fields]
        text += f"\n  note: the kernel has {channels} channels, so these samples are components"
    domain, material = stream.files[0].domain, stream.constant("material")
    grid = zip(domain.origin, domain.dx, fields[0].shape[2:], strict=False)
    axes = domain.cloud.points.T if domain.cloud else [x + h * np.arange(n) for x, h, n in grid]
    known = None if material is None else material[:, 0], stream.held, stream.constant("values")
    return (
        Problem(stream.dx, stream.ndim, tuple(axes), text, stream.cloud, *known),
        fields[0],
        fields[1],
    )
