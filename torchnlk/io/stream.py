"""Files as one data set that is read in batches, so that it may be larger than memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from torchnlk._errors import warn
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.ordered_array import ALL, cuts
from torchnlk.io.interpretation.points import PRINTED
from torchnlk.io.options import CLOUD
from torchnlk.io.variable import about

if TYPE_CHECKING:
    from torchnlk.geometry.cloud import PointCloud

Batch = tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]

_WINDOW = 64  # frames of a recording that should fit in one batch, or its runs are split


class LazyFrames:
    """Frames that stay in their file: (times, runs, channels, *grid or points).

    `frames[a:b]` reads some as a float64 array, and `numpy.asarray(frames)` all.
    """

    def __init__(self, contents: Contents, role: str, runs: slice) -> None:
        self._contents, self._role, self._runs = contents, role, runs
        field = contents.fields[role]
        samples, times, *frame = field.shape
        self.shape = (times, len(range(field.blocks)[runs]) * samples // field.blocks, *frame)
        self.ndim, self.dtype = len(self.shape), np.dtype(np.float64)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, times: slice | int) -> np.ndarray:
        chosen = range(len(self))[times]
        if isinstance(chosen, int):
            return self[chosen : chosen + 1][0]
        if not chosen:
            return np.empty((0, *self.shape[1:]))
        with about(self._contents.name):
            values = self._contents.read(
                self._role, self._runs, slice(min(chosen), max(chosen) + 1)
            )
        return np.ascontiguousarray(values.swapaxes(0, 1)[:: chosen.step])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True, eq=False)
class Recording:
    """Runs that share their ascending times `t`. A gap in `u` is NaN; `g` is the forcing."""

    t: np.ndarray
    u: LazyFrames
    g: LazyFrames | None
    material: np.ndarray | None  # (runs or 1, *grid or points)


class DataStream:
    """Pairs, which iteration yields repeatedly. Trajectories are whole in `recordings`.

    A batch is (u, f, mask, material), each (batch, channels, *grid or points). A gap in u is NaN.
    There, and where f is missing, `mask` is False and f is 0; `mask` is None if nothing is missing.
    `material` has one channel and perhaps one sample, or is None.

    Files may hold different clouds. `cloud` is then the first one, and each of `parts` has its own.
    """

    def __init__(self, files: Sequence[Contents]) -> None:
        first, self.files = files[0], files
        self.dx, self.cloud = public_dx(first), first.domain.cloud
        self.ndim, self.dt = len(first.domain.letters), first.dt
        self.boundary = "periodic" if all(file.domain.periodic for file in files) else None
        self.horizon = _horizon(files)
        self.in_channels, self.out_channels = channels(first)
        self.samples = sum(file.fields["u"].shape[0] for file in files)
        self.description = "\n".join(file.description for file in files)

    @property
    def parts(self) -> list["DataStream"]:
        """One stream per file."""
        return [DataStream([file]) for file in self.files]

    @property
    def recordings(self) -> list[Recording]:
        """The trajectories, of which one file may give several. Empty for pairs."""
        return [recording for file in self.files for recording in _recordings(file)]

    def __iter__(self) -> Iterator[Batch]:
        if not all(same_cloud(self.cloud, file.domain.cloud) for file in self.files):
            raise ValueError("The files hold different clouds. Read each of `parts` by itself.")
        bar = tqdm(total=self.samples, desc="Reading", unit=" samples", delay=1, disable=None)
        with bar:
            for file in self.files:
                with about(file.name):
                    for blocks, _ in file.fields["u"].batches():
                        u, f = (file.read(role, blocks)[:, 0] for role in "uf")
                        mask = observed(u, f)
                        f = f if mask is None else np.where(mask, f, 0)
                        yield u, f, mask, constant(file, "material", blocks)
                        bar.update(len(u))


def constant(file: Contents, role: str, blocks: slice = ALL) -> np.ndarray | None:
    """Return a field that holds at all times, (samples or 1, channels, *points), or None."""
    if role not in file.fields:
        return None
    frames = (0, file.fields[role].shape[1] - 1)
    first, last = (file.read(role, blocks, slice(frame, frame + 1))[:, 0] for frame in frames)
    if not np.array_equal(first, last):
        raise ValueError(f"{file.fields[role].variable.name} changes in time. Save it once.")
    return last[:1] if (last == last[:1]).all() else last


def public_dx(file: Contents) -> Any:
    """Return the spacing as users see it: a float in 1-D, else a tuple, and None for a cloud."""
    dx = file.domain.dx
    return dx[0] if len(dx) == 1 else dx or None


def channels(file: Contents) -> tuple[int, int]:
    """Return the numbers of channels of u and of f."""
    u = file.fields["u"]
    return u.shape[2], file.fields.get("f", u).shape[2]


def same_cloud(first: "PointCloud | None", second: "PointCloud | None") -> bool:
    """Tell whether two clouds, or their absence, are the same."""
    if first is None or second is None:
        return first is second
    for ours, theirs in ((getattr(first, name), getattr(second, name)) for name in CLOUD):
        real = np.shape(ours) == np.shape(theirs) and np.asarray(ours).dtype.kind == "f"
        if not (
            abs(ours - theirs).max() <= PRINTED * abs(ours).max()
            if real
            else np.array_equal(ours, theirs)
        ):
            return False
    return True


def observed(u: np.ndarray, f: np.ndarray) -> np.ndarray | None:
    """Mark where f and u, both (samples, channels, ...), are known. None stands for everywhere."""
    mask = ~(np.isnan(f) | np.isnan(u).any(axis=1, keepdims=True))
    return None if mask.all() else mask


def _horizon(files: Sequence[Contents]) -> float | None:
    horizons = sorted({file.horizon for file in files if file.horizon})
    if len(horizons) > 1:
        warn(f"The files have the horizons {horizons}. The largest stands for all of them.")
    return horizons[-1] if horizons else None


def _recordings(file: Contents) -> Iterator[Recording]:
    if file.t is not None:
        u = file.fields["u"]
        frame = u.variable.size // u.blocks // len(file.t)
        for runs in [ALL] if u.variable.chunks is None else cuts(u.blocks, _WINDOW * frame):
            g = LazyFrames(file, "g", runs) if "g" in file.fields else None
            material = constant(file, "material", runs)
            material = None if material is None else material[:, 0]
            yield Recording(file.t, LazyFrames(file, "u", runs), g, material)
