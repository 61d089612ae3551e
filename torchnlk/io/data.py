"""The entry points: files as arrays in memory, as a stream of batches, or as an initial state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnlk.io.file_sets import load_files, understand
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.roles import Kind
from torchnlk.io.interpretation.spacing import SAME_STEP
from torchnlk.io.names import plays
from torchnlk.io.options import CLOUD, Options
from torchnlk.io.stream import DataStream, constant, observed, public_dx, same_cloud
from torchnlk.io.variable import about, in_memory, refuse_large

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
class _Body:
    dx: float | tuple[float, ...] | None
    ndim: int
    coordinates: tuple[np.ndarray, ...]  # a vector per axis of a grid, or per coordinate of a cloud
    description: str
    cloud: "PointCloud | None"
    material: np.ndarray | None  # (samples or 1, *grid or points)


@dataclass(frozen=True, eq=False)
class State(_Body):
    """An initial displacement and velocity, both (samples, channels, *grid or points)."""

    u0: np.ndarray
    v0: np.ndarray


@dataclass(frozen=True, eq=False)
class Loads(_Body):
    """f = L[u] and perhaps u, both (samples, channels, *grid or points), and what is held."""

    f: np.ndarray
    u: np.ndarray | None
    held: np.ndarray | None  # (channels or 1, *grid or points)
    values: np.ndarray | None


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
    files = understand(load_files(path, options), options)
    first, stream = files[0], DataStream(files)
    alike = [_same_times(first, file) for file in files]
    for file in files[1:]:
        shapes = {own.fields["u"].shape[2:] for own in (first, file)}
        if len(shapes) > 1 or not same_cloud(first.domain.cloud, file.domain.cloud):
            raise ValueError(
                f"The points differ, so the files make no single array:\n"
                f"{first.description}\n{file.description}\n"
                "Read them one by one into a KernelAccumulator, or pass them all to `torchnlk fit`."
            )
    scalar = stream.in_channels == stream.out_channels == 1 and stream.cloud is None
    sets = [files] if all(alike) else [[file] for file in files]

    def field(role: str) -> Any:
        if not any(role in file.fields for file in files):
            return None
        arrays = [
            _join(own, role).squeeze((1,) * (first.t is None) + (2,) * scalar) for own in sets
        ]
        return arrays[0] if all(alike) else arrays

    u, f = field("u"), field("f")
    gaps = sum(int(np.isnan(own).sum()) for own in u)
    if gaps == sum(np.size(own) for own in u):
        raise ValueError(f"{first.name}: every value of u is missing or masked. Check the file.")
    mask = None if f is None else observed(*(a[:, None] if scalar else a for a in (u, f)))
    material = joined_constant(files, "material")
    return Data(
        u=u,
        f=f,
        dx=stream.dx,
        ndim=stream.ndim,
        mask=None if mask is None else mask.reshape(f.shape),
        g=field("g"),
        dt=first.dt if all(file.dt == first.dt for file in files) or all(alike) else None,
        horizon=stream.horizon,
        description=stream.description
        + f"\n  note: {gaps:,} values of u are missing, and are NaN" * bool(gaps),
        cloud=stream.cloud,
        t=first.t if all(alike) else [file.t for file in files],
        boundary=stream.boundary,
        material=None
        if material is None
        else material[0 if len(material) == 1 else slice(None), 0],
    )


def open_data(paths: Any, **options: Any) -> DataStream:
    """Open files as a stream. The options are those of `read_data`."""
    reading = Options(**options)
    return DataStream(understand(load_files(paths, reading), reading))


def read_state(
    path: Any, *, cloud: "PointCloud | None" = None, channels: int = 1, **options: Any
) -> State:
    """Read u0 and, if present, v0. The options are those of `read_data`.

    With a `cloud`, the state lives on the file's own points or else on that cloud, never on a grid.
    A scalar field with as many samples as the kernel has `channels` is taken for one vector field.
    """
    files, body, u0, v0 = _on_body(path, "state", cloud, channels, Options(**options))
    if np.isnan(u0).any() or np.isnan(v0).any():
        raise ValueError(f"{files[0].name}: u0 or v0 has missing values. Fill them in.")
    return State(**vars(body), u0=u0, v0=v0)


def read_loads(
    path: Any, *, cloud: "PointCloud | None" = None, channels: int = 1, **options: Any
) -> Loads:
    """Read f, or a load as -f, and what else a solve needs. The arguments are `read_state`'s."""
    files, body, f, u = _on_body(path, "loads", cloud, channels, Options(**options))
    known = all("v" in file.fields for file in files)
    return Loads(**vars(body), f=f, u=u if known else None, **held_points(files))


def held_points(files: Sequence[Contents]) -> dict[str, Any]:
    """Return `held` and `values`, each None if the files lack it."""
    held, values = (joined_constant(files, role) for role in ("held", "values"))
    if held is not None and len(held) > 1:
        raise ValueError(f"{files[0].name}: the samples hold different points. Pass them apart.")
    return {"held": None if held is None else held[0] > 0, "values": values}


def joined_constant(files: Sequence[Contents], role: str) -> np.ndarray | None:
    """Return a field that holds at all times: (samples or 1, channels, *points), or None."""
    parts = [constant(file, role) for file in files]
    if any(own is None for own in parts) or all(
        len(own) == 1 and np.array_equal(own, parts[0]) for own in parts
    ):  # type: ignore[arg-type]
        return parts[0]
    shapes = (file.fields["u"].shape[0] for file in files)
    return np.concatenate(
        [np.broadcast_to(own, (n, *own.shape[1:])) for own, n in zip(parts, shapes, strict=True)]
    )  # type: ignore[arg-type, union-attr]


def _on_body(
    path: Any, kind: Kind, cloud: "PointCloud | None", channels: int, options: Options
) -> tuple[list[Contents], _Body, np.ndarray, np.ndarray]:
    """Return the files, where their fields live, and the two fields."""
    loaded = load_files(path, options)
    for _, variables in loaded:
        located = any(plays(role, v.name) for v in variables for role in ("x", "points"))
        if cloud is not None and not located:
            if len(variables) == 1:
                options.names = {
                    "u" if kind == "state" else "f": variables[0].name,
                    **(options.names or {}),
                }
            own = {role: getattr(cloud, role) for role in CLOUD}
            variables += [in_memory(r, values) for r, values in own.items() if values is not None]
    files = understand(loaded, options, kind, as_cloud=cloud is not None)
    domain, description = files[0].domain, files[0].description
    first, second = (_join(files, role)[:, 0] for role in "uv")
    if channels > 1 and first.shape[:2] == (channels, 1):
        first, second = first.swapaxes(0, 1), second.swapaxes(0, 1)
        description += (
            f"\n  note: the kernel has {channels} channels, so these samples are components"
        )
    if domain.cloud is None:
        grid = zip(domain.origin, domain.dx, first.shape[2:], strict=True)
        coordinates = tuple(start + step * np.arange(count) for start, step, count in grid)
    else:
        coordinates = tuple(domain.cloud.points.T)
    material = joined_constant(files, "material")
    material = None if material is None else material[:, 0]
    body = _Body(
        public_dx(files[0]), len(domain.letters), coordinates, description, domain.cloud, material
    )
    return files, body, first, second


def _same_times(first: Contents, other: Contents) -> bool:
    ours, theirs = (np.diff(() if file.t is None else file.t) for file in (first, other))
    return len(ours) == len(theirs) and np.allclose(ours, theirs, SAME_STEP, 0)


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
