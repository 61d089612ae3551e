"""From a list of points to a grid, perhaps with gaps, or else to a cloud."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchnlk._checks import spacing
from torchnlk.io.interpretation.coordinates import (
    SAME_STEP,
    Coordinate,
    distinct,
    read_finite,
    settle,
    uniform_step,
)
from torchnlk.io.options import CLOUD, PER_POINT, SPACE, Options, hint, naming
from torchnlk.io.variable import Variable

if TYPE_CHECKING:
    from torchnlk.geometry.cloud import PointCloud

_SAME_PLANE = 1e-6  # of the extent: single precision moves a point this far off its plane
PRINTED = 1e-5  # of the extent: how far six printed digits move it
_FILLED = 0.2  # the least share of its box that a specimen covers
_COMPACT = 0.5  # the least share of its points that have a neighbour along each axis; 0 in fcc

_Found = Mapping[str, Variable]


@dataclass(frozen=True)
class Domain:
    """Where the fields live: a uniform grid, or a cloud."""

    letters: str  # the axes that there are, of x, y and z
    dx: tuple[float, ...] = ()
    origin: tuple[float, ...] = ()
    cloud: "PointCloud | None" = None
    periodic: bool = False
    slots: np.ndarray | None = None  # for a grid from a list: its shape, with each point's number
    note: str = ""

    def has_cloud_of(self, other: "Domain") -> bool:
        """Tell whether both are grids, or the same cloud up to its printed digits."""
        for name in CLOUD:
            ours, theirs = (np.asarray(getattr(own.cloud, name, None)) for own in (self, other))
            if ours.shape == theirs.shape and ours.dtype.kind == theirs.dtype.kind == "f":
                theirs = np.where(abs(ours - theirs) <= PRINTED * abs(ours).max(), ours, theirs)
            if not np.array_equal(ours, theirs):
                return False
        return True


def is_point_list(found: _Found) -> bool:
    """Tell whether x, y and z list the points, rather than span a grid."""
    u, space = found["u"], [found[letter].flat() for letter in SPACE if letter in found]
    if not space or "points" in found or "node" in space[0].dims:
        return bool(space)
    if len(space[0].shape) != 1 or len({(axis.shape, axis.dims) for axis in space}) > 1:
        return False
    if len(space) == 1:
        return any(role in found for role in PER_POINT)
    points = space[0].read()
    return u.shape.count(len(points)) == 1 or len(np.unique(points)) < len(points)


def locate_points(found: _Found, u: Callable[[], np.ndarray], options: Options) -> Domain:
    """Return the grid that the points form, unless that would lose what else the file says.

    `u` loads the displacements, (frames, components, points), which the points may include.
    """
    columns = _undeformed(found, u)
    positions, stored = np.column_stack(list(columns.values())), len(columns)
    extent = max(map(np.ptp, columns.values()))
    kept = [a for a, column in enumerate(columns.values()) if np.ptp(column) > _SAME_PLANE * extent]
    cell = _cell(found["cell"], stored) if "cell" in found else None
    if cell is not None and cell.shape == (stored, stored):
        # A cell that leans out of the plane of the points repeats them in space.
        kept = list(range(stored)) if np.delete(cell[kept], kept, axis=1).any() else kept
        cell = cell[np.ix_(kept, kept)]
    if not kept:
        raise ValueError(f"all the points of {found['u']} coincide. Save their coordinates.")
    columns = {letter: columns[letter] for a, letter in enumerate(columns) if a in kept}
    if options.ndim not in (None, len(columns)):
        raise ValueError(
            f"the points span {len(columns)}-D, not {options.ndim}-D. Check {hint('ndim')}."
        )

    own = {r: _once(r, found[r], positions.shape[:1]) for r in PER_POINT if r in found}
    volumes, species, masses = (own.get(role) for role in PER_POINT)
    species = None if species is None or (species == species.flat[0]).all() else species
    as_cloud = options.as_cloud or species is not None or np.any(own.get("masses", 1) != 1)
    # `points` describes a whole body, so a lattice that it does not fill has surfaces, not gaps.
    whole = "points" in found and not found["points"].locate
    grid = None if as_cloud else _grid(columns, options, whole)
    if grid and _says_the_same(grid, volumes, cell):
        given = spacing(options.dx, len(columns)) if options.dx is not None else (None,) * 3
        dx = tuple(map(settle, columns, [None] * 3, grid.dx, given))
        return Domain(grid.letters, dx, grid.origin, None, cell is not None, grid.slots, grid.note)

    if options.dx is not None:
        raise ValueError(f"the file lists points that form a cloud. Leave out {hint('dx')}.")
    if volumes is None and "mesh" in found and found["mesh"].volumes:
        volumes = found["mesh"].volumes(positions)
        note = "the volumes come from the cells of the mesh"
    else:
        note = "each volume is 1, so φ is a force constant per bond" * (volumes is None)
        if volumes is None and not (as_cloud or whole) and cell is None:
            _refuse_graded_grid(found, columns)
    from torchnlk.geometry.cloud import PointCloud

    if species is not None and species.dtype.kind in "OS":
        species = np.char.strip(species.astype(str))
    points = np.column_stack(list(columns.values()))
    cloud = PointCloud(points, volumes=volumes, cell=cell, species=species, masses=masses)
    return Domain("".join(columns), cloud=cloud, periodic=cell is not None, note=note)


def _undeformed(found: _Found, u: Callable[[], np.ndarray]) -> dict[str, np.ndarray]:
    """Return the coordinates of the body, which may be stored in each frame, and with u added."""
    letters = [letter for letter in SPACE if letter in found]
    columns = np.broadcast_arrays(*(read_finite(a, found[a].flat()) for a in letters))
    stored = np.stack([column.reshape(-1, column.shape[-1]) for column in columns], axis=1)
    body, change = stored, np.ptp(stored, axis=0).max()
    is_single = found["u"].size <= len(SPACE) * stored.shape[-1] and not _is_lattice(stored[0])
    if (change or is_single) and len(shift := u()[:, : len(letters)]) == len(stored):
        moved = stored - np.pad(shift, ((0, 0), (0, len(letters) - shift.shape[1]), (0, 0)))
        if np.ptp(moved, axis=0).max() < change or (is_single and _is_lattice(moved[0])):
            body = moved
    if np.ptp(body, axis=0).max() > PRINTED * abs(body).max():
        raise ValueError(
            "the points change between the frames, and not by u. Save the undeformed mesh in each; "
            "in ParaView, turn off Apply Displacements."
        )
    return dict(zip(letters, body[0], strict=True))


def _is_lattice(columns: np.ndarray) -> bool:
    extent = np.ptp(columns, axis=1)
    levels = [distinct(own, PRINTED)[0] for own in columns[extent > PRINTED * extent.max()]]
    return bool(levels) and all(len(own) > 1 and uniform_step(own) for own in levels)


def _once(role: str, variable: Variable, shape: tuple[int, ...]) -> np.ndarray:
    """Read a constant of this `shape`, which each frame may repeat. PeriLab's first has zeros."""
    values = (variable.stored() if role == "species" else variable.read()).squeeze()
    if values.ndim <= len(shape) or values.shape[-len(shape) :] != shape:
        return values
    frames = values.reshape(-1, *shape)[int(not values[0].astype(bool).any()) :]
    real = frames.dtype.kind == "f"
    if not (np.allclose(frames, frames[0], SAME_STEP, 0) if real else (frames == frames[0]).all()):
        raise ValueError(
            f"{variable.name} changes between the frames. Save that of the undeformed body, or "
            f"ignore it with {naming(role, '')}."
        )
    return frames[0]


def _cell(variable: Variable, ndim: int) -> np.ndarray:
    """Return box lengths as a matrix too. `PointCloud` explains any other shape."""
    cell = _once("cell", variable, (ndim, ndim))
    if cell.size == ndim**2:
        return cell.reshape(ndim, ndim)
    return np.diag(np.resize(cell, ndim) if cell.size == 1 else cell) if cell.ndim < 2 else cell


def _grid(columns: Mapping[str, np.ndarray], options: Options, whole: bool) -> Domain | None:
    """Return the grid on which the points lie, if there is one."""
    steps, indices = [], []
    for column in columns.values():
        levels, index = distinct(column, _SAME_PLANE * (0.1 if len(columns) == 1 else 10))
        if len(levels) < 2:
            return None
        if options.mask_missing and not uniform_step(levels):  # whole planes may be missing
            gaps = np.diff(levels)
            planes = np.r_[0, np.cumsum(np.maximum(np.round(gaps / np.median(gaps)), 1))]
            if len(levels) > _FILLED * planes[-1]:
                levels = np.interp(np.arange(planes[-1] + 1), planes, levels)
                index = planes.astype(int)[index]
        if (step := uniform_step(levels)) is None:
            return None
        steps.append(step)
        indices.append(index)
    shape, count = tuple(int(index.max()) + 1 for index in indices), len(indices[0])
    if count < (1 if whole else _FILLED) * math.prod(shape):
        return None
    slots = np.full(shape, -1)
    slots[tuple(indices)] = np.arange(count)
    filled = slots >= 0
    planes_of = (np.moveaxis(filled, axis, 0) for axis in range(len(shape)))
    if filled.sum() < count or any((p[1:] & p[:-1]).sum() < _COMPACT * count for p in planes_of):
        return None
    note = f"the file lacks {slots.size - count:,} of the grid's points, which are gaps"
    if count == slots.size:
        note = "the points form a grid, so φ is per unit of volume, not per bond" * whole
    origin = tuple(column.min() for column in columns.values())
    return Domain("".join(columns), tuple(steps), origin, slots=slots, note=note)


def _says_the_same(grid: Domain, volumes: np.ndarray | None, cell: np.ndarray | None) -> bool:
    """Tell whether the grid's own weights and period are the `volumes` and the `cell`."""
    assert grid.slots is not None
    if volumes is not None and not (
        volumes.size in (1, grid.slots.max() + 1)
        and np.allclose(volumes, math.prod(grid.dx), rtol=SAME_STEP, atol=0)
    ):
        return False
    return cell is None or is_period(cell, grid.slots.shape, grid.dx)


def is_period(cell: np.ndarray, shape: Sequence[int], dx: Sequence[float]) -> bool:
    """Tell whether a cell, as a matrix or as its lengths, is the period of a grid."""
    period, cell = np.multiply(shape, dx), cell.squeeze()
    boxes = (box.squeeze() for box in (period, np.diag(period)))
    return any(
        cell.shape == b.shape and np.allclose(cell, b, atol=SAME_STEP * min(dx)) for b in boxes
    )


def _refuse_graded_grid(found: _Found, columns: Mapping[str, np.ndarray]) -> None:
    """Refuse rows of points with uneven steps, for which weights of 1 would be wrong."""
    levels = {letter: distinct(column, _SAME_PLANE)[0] for letter, column in columns.items()}
    count = next(map(len, columns.values()))
    if len(columns) == 1 or math.prod(map(len, levels.values())) == count:
        remedy = f"Save more digits, or accept missing points with {hint('mask_missing', True)}."
        for letter, points in levels.items():
            Coordinate(letter, found[letter], points, 0).step(remedy)
