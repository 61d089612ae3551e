"""Scattered points, and the search for their neighbours."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy
from torch.utils.data._utils.collate import default_collate_fn_map

from torchnlk._limits import MAX_HELD_PAIRS, MAX_PAIRS, MAX_SPECIES, refuse_above
from torchnlk._progress import progress
from torchnlk.geometry.base import BaseGeometry
from torchnlk.geometry.pairs import EDGE, Pairs

_COINCIDENT = 1e-9  # a distance under this share of the cloud's extent is round-off
_FLAT_CELL = 1e-8  # a cell's volume under this share of the product of its edges is zero
_SINGLE = 2.5e-7  # two roundings of each end of a bond, as from a product of index and spacing
_MOST_ROUNDING = 0.01  # of the step; far from the origin, whole numbers look like single precision
_PROBES = 512  # points whose neighbours are counted to estimate the number of pairs
_BLOCK = 2**18  # pairs found at once
_CACHED = 2**22  # clouds with fewer pairs keep them between passes
_SHORTER = "Use a smaller horizon, and check that it has the unit of the points."


class PointCloud(BaseGeometry):
    """Points on which fields live, with the weights that turn integrals into sums.

    Args:
        points: (n, ndim) positions in 1 to 3 dimensions; (n,) in one.
        volumes: quadrature weights, (n,) or one number. None is 1, so that φ is a force constant
            per bond.
        cell: makes the cloud periodic: lattice vectors as rows, (ndim, ndim), or box lengths,
            (ndim,). All images within the horizon count.
        species: (n,) integer or text labels. Each unordered pair of labels gets its own kernels.
        masses: (n,) or one number. They divide L[u] in time stepping, dispersion and
            `fit_trajectories`.

    The attributes of these names are read-only NumPy arrays, or None; `cell` is a matrix.
    """

    noun = "cloud"
    bulk: np.ndarray | None = None  # (n,) True away from surfaces, if that is known beforehand

    def __init__(
        self,
        points: Any,
        *,
        volumes: Any = None,
        cell: Any = None,
        species: Any = None,
        masses: Any = None,
    ) -> None:
        points = _numbers("points", points)
        self.points = points[:, None] if points.ndim == 1 else points
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3 or not len(self.points):
            raise ValueError(
                f"points has shape {points.shape}. Pass (n, ndim), with one row per point and "
                "1 to 3 columns."
            )
        self.volumes = _per_point("volumes", 1 if volumes is None else volumes, len(self))
        self.cell = None if cell is None else _cell(cell, self.ndim)
        self.species = None if species is None else _species(species, len(self))
        self.masses = None if masses is None else _per_point("masses", masses, len(self))
        self.boundary = "free" if self.cell is None else "periodic"
        self._found: dict[tuple, list[Pairs]] = {}
        self._step = self._typical_distance()

    @property
    def ndim(self) -> int:
        """The number of coordinates."""
        return self.points.shape[1]

    @property
    def axes(self) -> int:
        """See `BaseGeometry.axes`."""
        return 1

    @property
    def step(self) -> float:
        """The median distance to the nearest point."""
        return self._step

    @property
    def dx(self) -> "PointCloud":
        """See `BaseGeometry.dx`."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """See `BaseGeometry.shape`."""
        return (len(self),)

    @property
    def inertia(self) -> np.ndarray:
        """See `BaseGeometry.inertia`."""
        return np.ones(len(self)) if self.masses is None else self.masses

    @cached_property
    def rounding(self) -> float:
        """How far a distance may be off, if the positions went through single precision."""
        if not np.array_equal(self.points, self.points.astype(np.float32)):
            return 0.0
        largest = np.linalg.norm(abs(self.points).max(0))
        return min(_SINGLE * float(largest), _MOST_ROUNDING * self.step)

    def within(self, distance: float) -> float:
        """The radius of a search that finds the points at this distance, despite rounding."""
        return distance * (1 + EDGE) + self.rounding

    def part(self, index: np.ndarray, positions: np.ndarray | None = None) -> "PointCloud":
        """Some of the points. At other `positions`, as of their images, they have no cell."""
        each = {name: getattr(self, name) for name in ("volumes", "species", "masses")}
        own = {name: values[index] for name, values in each.items() if values is not None}
        if positions is None:
            positions, own["cell"] = self.points[index], self.cell
        part = PointCloud(positions, **own)
        part.rounding = self.rounding
        return part

    def weights(self, shape: Sequence[int]) -> np.ndarray:
        """See `BaseGeometry.weights`."""
        return self.volumes

    def positions(self, shape: Sequence[int]) -> np.ndarray:
        """See `BaseGeometry.positions`."""
        return self.points

    def sweep(self, shape: Sequence[int]) -> np.ndarray:
        """See `BaseGeometry.sweep`. It runs along the longest axis."""
        return self.points[:, np.ptp(self.points, axis=0).argmax()].argsort()

    def dealt(self, draw: np.ndarray) -> np.ndarray:
        """See `BaseGeometry.dealt`."""
        return draw[..., np.lexsort(self.points.T).argsort()]

    def rim(self, reach: Sequence[int]) -> tuple[int, ...]:
        """See `BaseGeometry.rim`."""
        return (0,)

    def require_shape(self, shape: Sequence[int], name: str = "u") -> None:
        """See `BaseGeometry.require_shape`."""
        if tuple(shape) != self.shape:
            raise ValueError(
                f"{name} ends in the shape {tuple(shape)}, and the cloud has {len(self)} points. "
                f"Pass {name} as (batch, channels, {len(self)})."
            )

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """The distinct species, sorted; empty without species."""
        return () if self.species is None else tuple(np.unique(self.species).tolist())

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        periodic = ", periodic" * (self.cell is not None)
        species = f", species {', '.join(map(str, self.labels))}" * bool(self.labels)
        return f"PointCloud({len(self):,} points in {self.ndim}-D{periodic}{species})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": {}}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        if "step" in attributes:  # pickled by release 0.2.0
            self._step = vars(self).pop("step")
            self.boundary = "free" if self.cell is None else "periodic"

    def _typical_distance(self) -> float:
        """The median distance to the nearest point. Refuses points that coincide."""
        extent = float(np.ptp(self.points, axis=0).max())
        margin = 0.0
        if self.cell is not None:
            extent = float(np.linalg.norm(self.cell, axis=1).min())
            margin = min(2 * (abs(np.linalg.det(self.cell)) / len(self)) ** (1 / self.ndim), extent)
        positions, source = periodic_images(self, margin * (1 + EDGE))
        distance, index = scipy.spatial.cKDTree(positions).query(positions[: len(self)], k=2)
        if distance[:, 1].min() <= _COINCIDENT * extent:
            first, second = sorted(source[index[distance[:, 1].argmin()]])
            across = ", or are images of each other in the cell" * (self.cell is not None)
            raise ValueError(
                f"Points {first} and {second} coincide{across}. Remove or merge repeated points."
            )
        return float(np.median(distance[:, 1]))


# torch's documented way to let a DataLoader batch another type: here, as a list.
default_collate_fn_map[PointCloud] = lambda clouds, **_: list(clouds)


def species_pairs(labels: Sequence[Any]) -> list[tuple[Any, Any]]:
    """The unordered pairs of labels, in the order in which their kernels are kept."""
    return list(combinations_with_replacement(labels, 2))


def all_pairs(
    cloud: PointCloud, horizon: float, labels: tuple[Any, ...] = (), centre: bool = False
) -> Pairs:
    """Every pair at once, with `centres` in the points' own order. See `pair_blocks`."""
    blocks = list(pair_blocks(cloud, horizon, labels, centre, limit=MAX_HELD_PAIRS))
    names = ("centre", "neighbour", "xi", "r", "label")
    joined = (np.concatenate([getattr(block, name) for block in blocks], -1) for name in names)
    return Pairs(np.arange(len(cloud)), *joined)


def pair_blocks(
    cloud: PointCloud,
    horizon: float,
    labels: tuple[Any, ...] = (),
    centre: bool = False,
    sample: float = math.inf,
    limit: int = MAX_PAIRS,
) -> Iterator[Pairs]:
    """Yield the pairs within the horizon, for one compact patch of points x at a time.

    Args:
        labels: the species that have kernels, which `Pairs.label` refers to. Without any, the
            cloud's species are ignored.
        centre: also pair each point with itself.
        sample: thin the points x at random, so that about this many pairs are left at most.
    """
    key = (horizon, labels, centre)
    if key in cloud._found and sum(map(len, cloud._found[key])) <= sample:
        yield from cloud._found[key]
        return
    kinds, kind_of_pair = _kinds(cloud, labels)
    radius = cloud.within(horizon)
    if cloud.cell is not None:  # before the images are made, since they may be as many
        copies = math.prod(1 + in_cell_widths(2 * radius, cloud.cell))
        images = copies * len(cloud)
        refuse_above(MAX_HELD_PAIRS, images, "periodic images", 64 * images, _SHORTER)
    positions, source = periodic_images(cloud, radius)
    tree = scipy.spatial.cKDTree(positions, balanced_tree=False)
    order = tree.indices[tree.indices < len(cloud)]
    probes = positions[order[:: max(1, len(cloud) // _PROBES)]]
    each = float(tree.query_ball_point(probes, radius, return_length=True).mean())
    refuse_above(limit, (each - 1) * len(cloud), "pairs", 64 * each * len(cloud), _SHORTER)

    kept: list[Pairs] | None = [] if each * len(cloud) <= _CACHED else None
    if (each - 1) * len(cloud) > sample:
        chosen = np.random.default_rng(0).choice(len(order), math.ceil(sample / each), False)
        order, kept = order[np.sort(chosen)], None
    coordinates, joined = positions.T.copy(), False
    patches = np.array_split(order, min(math.ceil(each * len(order) / _BLOCK), len(order)))
    for centres in progress(patches, "Pairs", "blocks"):
        near = scipy.spatial.cKDTree(positions[centres]).sparse_distance_matrix(
            tree, radius, output_type="ndarray"
        )
        joined |= len(near) > len(centres)
        near = near if centre else near[near["v"] > 0]
        row, image = near["i"].copy(), near["j"].copy()
        x, y = centres[row], source[image]
        xi = coordinates.take(image, 1) - coordinates.take(x, 1)
        label = kind_of_pair[kinds[x], kinds[y]] if labels else np.zeros(len(row), np.int16)
        block = Pairs(centres, row, y, xi, np.minimum(near["v"], horizon), label)
        if kept is not None:
            kept.append(block)
        yield block
    if not joined:
        raise ValueError(
            f"horizon={horizon:.6g} joins no pairs: neighbouring points are about "
            f"{cloud.step:.6g} apart. Use a larger horizon, in the unit of the points."
        )
    if kept is not None:
        cloud._found = {key: kept}


def patches(
    cloud: PointCloud, count: int, size: int, margin: float
) -> tuple[PointCloud, np.ndarray, np.ndarray]:
    """A smaller cloud: `count` patches of `size` points, with all points within `margin` of them.

    Also returns the index of each of its points, and whether that is in a patch.
    """
    positions, source = periodic_images(cloud, cloud.within(margin))
    tree = scipy.spatial.cKDTree(positions, balanced_tree=False)
    order = tree.indices[tree.indices < len(cloud)]
    seeds = positions[order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]]
    inner = np.unique(source[tree.query(seeds, size)[1]])
    near = tree.query_ball_point(positions[inner], cloud.within(margin), return_sorted=False)
    index = np.unique(source[np.concatenate(near)])
    return cloud.part(index), index, np.isin(index, inner)


def neighbour_count(cloud: PointCloud, radius: float) -> float:
    """About how many points lie within this distance of each, itself included."""
    positions, _ = periodic_images(cloud, radius)
    tree = scipy.spatial.cKDTree(positions, balanced_tree=False, compact_nodes=False)
    probes = positions[: len(cloud) : max(1, len(cloud) // _PROBES)]
    return float(tree.query_ball_point(probes, cloud.within(radius), return_length=True).mean())


def _kinds(cloud: PointCloud, labels: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each point's place in `labels`, and the table of each two places in `species_pairs`."""
    table = np.zeros((len(labels),) * 2, np.int16)
    if not labels:
        return table, table
    if cloud.species is None or not set(cloud.labels) <= set(labels):
        raise ValueError(
            f"The kernels are for the species {labels}, and this cloud has "
            f"{cloud.labels or 'none'}. Pass a PointCloud whose species= are among them."
        )
    first, second = np.triu_indices(len(labels))
    table[first, second] = table[second, first] = np.arange(len(first))
    places = np.array([labels.index(label) for label in cloud.labels])
    return places[np.searchsorted(cloud.labels, cloud.species)], table


def in_cell_widths(length: float, cell: np.ndarray) -> np.ndarray:
    """A length over the distance between each pair of the cell's opposite faces: (ndim,)."""
    # That distance is 1 / the length of a reciprocal vector.
    return length * np.linalg.norm(np.linalg.inv(cell), axis=0)


def periodic_images(cloud: PointCloud, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The points, wrapped into the cell, then their images near it; and the index of each."""
    source = np.arange(len(cloud))
    if cloud.cell is None:
        return cloud.points, source
    fractions = cloud.points @ np.linalg.inv(cloud.cell) % 1
    for axis, width in enumerate(in_cell_widths(margin, cloud.cell)):
        shifts = np.arange(1, math.ceil(width) + 2)
        shifts = np.concatenate([[0], shifts, -shifts])
        shift, point = np.nonzero(abs(fractions[:, axis] + shifts[:, None] - 0.5) <= 0.5 + width)
        fractions, source = fractions[point], source[point]
        fractions[:, axis] += shifts[shift]
    return fractions @ cloud.cell, source


def _array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = _array(value)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is not an array of real numbers. Pass a NumPy array or a tensor.")
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} has NaN or infinite values, in row {row}. Remove or mend them.")
    return _frozen(array.astype(float))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False  # pairs and matrices are cached for a cloud
    return array


def _per_point(name: str, value: Any, count: int) -> np.ndarray:
    values = _numbers(name, value)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {values.shape} for {count} points. Pass one number, or one "
            "per point."
        )
    if values.min() <= 0:
        raise ValueError(
            f"{name} must be positive, and point {values.argmin()} has {values.min():g}. "
            "Remove such points, or mend their values."
        )
    return _frozen(np.broadcast_to(values, count).copy())


def _cell(value: Any, ndim: int) -> np.ndarray:
    given = np.atleast_1d(_numbers("cell", value))
    cell = np.diag(given) if given.ndim == 1 else given
    if cell.shape != (ndim, ndim):
        raise ValueError(
            f"cell has shape {given.shape} for points in {ndim}-D. Pass {ndim} box lengths, or "
            f"{ndim} lattice vectors as rows."
        )
    if abs(np.linalg.det(cell)) <= _FLAT_CELL * np.linalg.norm(cell, axis=1).prod():
        raise ValueError(
            "cell is singular: it has no volume. Pass independent lattice vectors as rows. For a "
            "direction that is not periodic, make its vector longer than the cloud and a horizon."
        )
    return _frozen(cell)


def _species(value: Any, count: int) -> np.ndarray:
    species = _array(value)
    if species.dtype.kind in "fb" and (species % 1 == 0).all():
        species = species.astype(int)
    if species.dtype.kind in "OS":
        species = species.astype(str)
    if species.shape != (count,) or species.dtype.kind not in "iuU":
        raise ValueError(
            f"species has shape {species.shape} and dtype {species.dtype} for {count} points. "
            "Pass one integer or text label per point."
        )
    if (distinct := len(np.unique(species))) > MAX_SPECIES:
        raise ValueError(
            f"species has {distinct} different labels, past the limit of {MAX_SPECIES}. Pass each "
            "point's kind, not its number, or merge kinds that are alike."
        )
    return _frozen(species.copy())
