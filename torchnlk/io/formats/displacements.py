"""From frames of atoms to their sites, their displacements from those, and the forces."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from torchnlk._errors import warn
from torchnlk.io.formats.atoms import Frame
from torchnlk.io.names import natural, plays, set_name
from torchnlk.io.variable import Variable, about, in_memory, require

_AT_REST = 0.05  # of the other frames' forces: what a relaxed one may have
_CENTRED = 0.7  # of the motion about the mean position: its offset, which is 1 from a random frame
_FAR = 0.5  # of the distance between atoms: a step past which an atom is nearer another's site
_ROUNDED = 2e-4  # relative: cells, or sites and atoms, that differ only in their printed digits
_BALANCED = 1e-3  # of their norm: the sum of forces that obey Newton's third law
_OPEN = 1e3  # an axis that is not periodic gets a period of this many times the body's size
_RELAXED = "Pass a file with the relaxed structure before this one."

_File = tuple[str, list[Frame]]


def atom_variables(files: Sequence[_File]) -> Iterator[tuple[str, list[Variable]]]:
    """Yield the name and the variables of each run. Several files may make one run."""
    given, runs = _runs(list(files))
    sites = given
    for names, frames in runs:
        with about(name := set_name(names)):
            if given is None:
                own, doubt = _own_sites(frames)
                if not (doubt and sites and _are_near(sites, frames[0])):
                    sites = own
                    if doubt:
                        warn(f"{name} does not start from the relaxed structure, so {doubt}")
            yield name, _variables(sites or frames[0], frames)


def _runs(files: list[_File]) -> tuple[Frame | None, list[tuple[list[str], list[Frame]]]]:
    """Return the structure that has a file of its own, if any, and the others' names and frames."""
    patterns = [natural(name)[0] for name, _ in files]
    start = int(patterns[0] != patterns[-1])
    if all(pattern == patterns[-1] for pattern in patterns[start:]):
        files[start:] = sorted(files[start:], key=lambda file: natural(file[0]))  # 20 before 100
    bare = [place for place, (_, frames) in enumerate(files) if "forces" not in frames[0].arrays]
    given, name = None, ""
    if bare and len(files) > 1 and len(files[bare[0]][1]) == 1:
        apart = bare[0] == 0 and (start or len(files[1][1]) > 1)
        if len(bare) == 1 or (apart and not _continues(files[0][1], files[1][1])):
            name, [given] = files.pop(bare[0])
    runs: list[tuple[list[str], list[Frame]]] = []
    first = [name] * bool(name)
    for name, frames in files:
        if not (runs and (1 in (len(frames), len(runs[-1][1])) or _continues(runs[-1][1], frames))):
            runs.append(([*first], []))
        runs[-1][0].append(name)
        runs[-1][1].extend(frames)
    return given, runs


def _continues(earlier: Sequence[Frame], later: Sequence[Frame]) -> bool:
    """Tell whether frames go on where others end, or from a restart before that end."""
    ends = (earlier[0], earlier[-1], *later[:2])
    for key in ("time", "timestep"):
        if len(ends) == 4 and all(key in frame.stamps for frame in ends):
            first, last, start, second = (frame.stamps[key] for frame in ends)
            return first < start < last + 1.5 * (second - start)
    return False


def _own_sites(frames: Sequence[Frame]) -> tuple[Frame, str]:
    """Return the sites that a run shows, with the forces there, and any doubt about them."""
    frames, u, _ = _follow(frames[0], frames)
    first, mean = frames[0], u.mean(axis=0)
    if not u.any():
        return first._replace(arrays={"positions": first.arrays["positions"]}), ""
    averages = {"positions": first.arrays["positions"] + mean}
    if all("forces" in frame.arrays for frame in frames):
        forces = np.array([frame.arrays["forces"] for frame in frames])
        sizes, averages["forces"] = forces.std(axis=(1, 2)), forces.mean(axis=0)
        if sizes.min() <= _AT_REST * np.delete(sizes, sizes.argmin()).mean():
            return frames[sizes.argmin()], ""
    else:
        # A lattice has few distinct distances. Other sites show as the centre of the motion.
        blur = [np.quantile(np.diff(np.sort(_nearest(frames[i]))), 0.75) for i in (0, -1)]
        offset, swing = mean.std(axis=0).sum(), (u - mean).std(axis=1).mean(axis=0).sum()
        if blur[0] <= blur[1] / 3 or offset < _CENTRED * swing:
            return first, ""
    swings = np.diff(u > mean, axis=0).sum(axis=0)[np.ptp(u, axis=0) > 0].mean()
    if swings < 3:  # too few for the mean to be nearer the sites
        return first, f"its first frame is a doubtful reference for u. {_RELAXED}"
    doubt = f"the reference for u is the atoms' mean position, which is less exact. {_RELAXED}"
    return first._replace(arrays=first.arrays | averages), doubt


def _are_near(sites: Frame, frame: Frame) -> bool:
    try:
        return _follow(sites, [frame])[1].std(axis=1).max() < _FAR / 2 * np.median(_nearest(sites))
    except ValueError:
        return False


def _follow(sites: Frame, frames: Sequence[Frame]) -> tuple[list[Frame], np.ndarray, np.ndarray]:
    """Return the frames in the order of the sites, their displacements unwrapped, and the cell."""
    cell, reach = _cell(sites, frames), _FAR * np.median(_nearest(sites))
    inverse, lengths = np.linalg.inv(cell), np.linalg.norm(cell, axis=1)
    ordered = [sites]
    for number, frame in enumerate(frames, start=1):
        before, now = ordered[-1].arrays, frame.arrays
        if len(now["positions"]) != len(before["positions"]):
            raise ValueError(
                f"frame {number} has other atoms than the reference: {len(now['positions']):,}, "
                f"not {len(before['positions']):,}. Save the same in all, and the whole supercell."
            )
        named = number > 1 and "id" in before and "id" in now
        steps = ((now["positions"] - before["positions"]) @ inverse + 0.5) % 1 - 0.5
        if not named and np.linalg.norm((steps - np.median(steps, 0)) @ cell, axis=1).max() > reach:
            old, new = (own["positions"] @ inverse % 1 % 1 * lengths for own in (before, now))
            gap, order = scipy.spatial.cKDTree(new, boxsize=lengths).query(old)
            frame = frame.take(order) if gap.max() < reach and len({*order}) == len(gap) else frame
        key = "id" if named else "species" * (number > 1 and "id" not in before | now)
        if key in before and not np.array_equal(before[key], frame.arrays.get(key, ())):
            raise ValueError(f"frame {number} has other atoms than the first. Keep the same.")
        ordered.append(frame)
    positions = np.array([frame.arrays["positions"] for frame in ordered])
    jumps = np.cumsum(np.round(np.diff(positions, axis=0) @ inverse), axis=0)
    return ordered[1:], positions[1:] - positions[0] - jumps @ cell, cell


def _cell(sites: Frame, frames: Sequence[Frame]) -> np.ndarray:
    """Return the cell, with the most digits that it is given. Open axes get a far period."""
    cells = [frame.cell for frame in (*frames, sites) if frame.cell is not None] or [0 * np.eye(3)]
    periodic = cells[0].any(axis=1, keepdims=True)
    for number, cell in enumerate(cells, start=1):
        if abs(cell * periodic - cells[0]).max() > _ROUNDED * abs(cells[0]).max():
            if number > len(frames):
                raise ValueError("the reference has another cell. Pass the frames' own supercell.")
            raise ValueError(f"the cell changes in frame {number}. Run at a constant volume.")
    cell = periodic * max(cells[0], cells[-1], key=lambda cell: len(str(cell.tolist())))
    far = _OPEN * max(np.ptp(sites.arrays["positions"], axis=0).max(), abs(cell).max()) or 1
    return np.where(periodic, cell, far * require("ase.cell", "atoms").Cell(cell).complete().array)


def _nearest(frame: Frame) -> np.ndarray:
    positions = frame.arrays["positions"]
    return scipy.spatial.cKDTree(positions).query(positions, k=2)[0][:, 1]


def _variables(sites: Frame, frames: Sequence[Frame]) -> list[Variable]:
    frames, u, cell = _follow(sites, frames)
    own, box = (
        sites.arrays | frames[-1].arrays,
        sites.cell if frames[0].cell is None else frames[0].cell,
    )
    periodic = box is not None and bool(box.any())
    vectors = [name for name, v in frames[0].arrays.items() if v.ndim == 2 and name != "positions"]
    shared = (name for name in vectors if all(name in frame.arrays for frame in frames))
    fields = {name: np.array([frame.arrays[name] for frame in frames]) for name in shared}
    forces, (masses, note) = fields.pop("forces", None), _masses(own)
    kept, held = np.ones(len(u), bool), np.zeros((), bool)
    if u.any() or not any(plays("u", name) for name in fields):
        _check_steps(sites, u, periodic)
        fields["u"] = u
        if forces is not None:
            kept = abs(u).max(axis=(1, 2)) > _ROUNDED * abs(u).max()  # the relaxed one is no sample
            held = (forces == 0) & _unbalanced(forces)
            forces = np.where(held, np.nan, forces - sites.arrays.get("forces", 0))
        elif len(u) > 2 and (still := ~np.ptp(u, axis=0).any(axis=1)).mean() < 0.5:
            pushes = np.diff(u, 2, axis=0) * (1 if masses is None else masses[:, None])
            u[:, held := still & _unbalanced(pushes).any()] = np.nan
        stamps = [max(frame.stamps.values(), default=0) for frame in frames]
        if not any(
            stamps
        ):  # without times, a frame that a restart repeats shows only by its values
            kept[1:] &= (np.nan_to_num(np.diff(u, axis=0)) != 0).any(axis=(1, 2))
        elif forces is None and len(u) > 3:  # an equilibration may follow the reference
            kept[0] = stamps[1] - stamps[0] < 2 * max(np.diff(stamps[1:]))
    if held.any():
        note += "; " * bool(note) + "atoms that are held, with a force of exactly 0, are left out"
    dims = ("frame", "node", "component")
    variables = [in_memory(name, values[kept], dims=dims) for name, values in fields.items()]
    if forces is not None:  # on atoms these are the internal ones, and each frame is a sample
        variables.append(in_memory("internal force", forces[kept], dims=dims, gappy=held.any()))
    for key in ("time", "timestep"):
        if all(key in frame.stamps for frame in frames):
            times = np.array([frame.stamps[key] for frame in frames])
            variables.append(in_memory(key, times[kept], dims=("frame",)))
    fixed = {"species": own.get("species"), "masses": masses, "cell": cell if periodic else None}
    variables += [in_memory(name, values) for name, values in fixed.items() if values is not None]
    return [*variables, in_memory("points", sites.arrays["positions"], note=note)]


def _unbalanced(forces: np.ndarray) -> np.ndarray:
    """Mark the frames and axes whose forces do not cancel, so that some have been set to 0."""
    norms = np.linalg.norm(forces, axis=(1, 2), keepdims=True)
    return abs(forces.sum(axis=1, keepdims=True)) > _BALANCED * norms


def _masses(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray | None, str]:
    """Return the masses and a note. A lone element may be a stand-in, and would only scale φ."""
    if "masses" in arrays:
        return arrays["masses"], ""
    if np.ptp(arrays.get("numbers", 0)):
        weights = require("ase.data", "atoms").atomic_masses[arrays["numbers"]]
        return weights, "the masses are the elements' atomic weights, in u"
    return None, "the file has no masses, so each is 1; to change that, save a column mass"


def _check_steps(sites: Frame, u: np.ndarray, periodic: bool) -> None:
    if not u.any():
        raise ValueError(f"it has one frame, or no atom moves, so it shows no u. {_RELAXED}")
    distance, size = np.median(_nearest(sites)), np.ptp(sites.arrays["positions"], axis=0)
    steps = abs(np.diff(u, axis=0, prepend=u[:1]))
    across = (steps > 0.9 * np.maximum(size, distance)).any()
    if across and not periodic and np.median(steps) < _FAR * distance:
        warn(
            "Some atoms jump across the whole body, but the file has no periodic cell. Save it "
            "with its cell: in LAMMPS, use dump custom or dump atom."
        )
    elif u.std(axis=1).max() > _FAR * distance:
        warn(
            "The atoms move as far as they are apart, so they are no solid or change their order. "
            "Save the reference and all frames in one order, and leave out frames that have melted."
        )
