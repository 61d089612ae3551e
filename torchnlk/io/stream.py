"""Files as one data set, which is read in batches so that it may be larger than memory."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from torchnlk._errors import warn
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.ordered_array import ALL, cuts
from torchnlk.io.variable import about, refuse_large

_WINDOW = 64  # frames of a recording that should fit in one batch, or its runs are split


class LazyFrames:
    """Frames that stay in their file until they are sliced: (times, runs, channels, *points)."""

    def __init__(self, contents: Contents, role: str, runs: slice) -> None:
        self._contents, self._role, self._runs = contents, role, runs
        field = contents.fields[role]
        samples, times, *frame = field.shape
        self.shape = (times, len(range(field.blocks)[runs]) * samples // field.blocks, *frame)

    def __getitem__(self, times: slice) -> np.ndarray:
        chosen = range(self.shape[0])[times]
        if not chosen:
            return np.empty((0, *self.shape[1:]))
        values = self._contents.read(self._role, self._runs, slice(min(chosen), max(chosen) + 1))
        return np.ascontiguousarray(values.swapaxes(0, 1)[:: chosen.step])


class Recording(NamedTuple):
    """Runs that share their ascending times `t`. A gap in `u` is NaN; `g` is the forcing."""

    t: np.ndarray
    u: LazyFrames
    g: LazyFrames | None
    material: np.ndarray | None  # (runs or 1, *points)


class DataStream:
    """Pairs, which iteration yields repeatedly, or trajectories, which are in `recordings`.

    A batch is (u, f, mask, material), each (batch, channels, *points). A gap in u is NaN. There,
    and where f is missing, `mask` is False and f is 0; `mask` is None if nothing is missing.
    `material` has one channel and perhaps one sample, or is None.

    Files may hold different clouds. `cloud` is then the first one, and each of `parts` has its own.
    """

    def __init__(self, files: Sequence[Contents]) -> None:
        first, self.files = files[0], files
        self.dx, self.cloud, self.ndim = first.dx, first.domain.cloud, len(first.domain.letters)
        self.boundary = "periodic" if all(file.domain.periodic for file in files) else None
        self.samples = sum(file.fields["u"].shape[0] for file in files)
        self.description = "\n".join(file.description for file in files)
        self.on_one_cloud = all(first.domain.has_cloud_of(file.domain) for file in files)
        self.on_one_body = self.on_one_cloud and len({f.fields["u"].shape[3:] for f in files}) == 1
        horizons = sorted({file.horizon for file in files if file.horizon})
        if len(horizons) > 1:
            warn(f"The files have the horizons {horizons}. The largest stands for all of them.")
        self.horizon = max(horizons, default=None)

    @property
    def parts(self) -> list["DataStream"]:
        """One stream per file."""
        return [DataStream([file]) for file in self.files]

    @property
    def recordings(self) -> list[Recording]:
        """The trajectories, of which one file may give several. Empty for pairs."""
        return [recording for file in self.files for recording in _recordings(file)]

    @property
    def held(self) -> np.ndarray | None:
        """Where u is prescribed, (channels or 1, *points), if the files say."""
        held = self.constant("held")
        if held is not None and len(held) > 1:
            raise ValueError("The samples hold different points. Pass them apart.")
        return None if held is None else held[0] > 0

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        if not self.on_one_cloud:
            raise ValueError("The files hold different clouds. Read each of `parts` by itself.")
        with tqdm(
            total=self.samples, desc="Reading", unit=" samples", delay=1, disable=None
        ) as bar:
            for file in self.files:
                for blocks, _ in file.fields["u"].batches():
                    u, f = (file.read(role, blocks)[:, 0] for role in "uf")
                    mask = observed(u, f)
                    f = f if mask is None else np.where(mask, f, 0)
                    yield u, f, mask, file.constant("material", blocks)
                    bar.update(len(u))

    def load(self, role: str) -> Any:
        """Return a whole field, (samples, times, channels, *points), or None if no file has it."""
        if not any(role in file.fields for file in self.files):
            return None
        if not self.on_one_body:
            raise ValueError(
                f"The points differ, so the files make no single array:\n{self.description}\n"
                "Read them one by one into a KernelAccumulator, or pass them all to `torchnlk fit`."
            )
        with about(self.files[0].name):
            refuse_large("u", sum(file.fields["u"].variable.size for file in self.files))
        blocks = [
            file.read(role) if role in file.fields else np.zeros(file.fields["u"].shape)
            for file in self.files
        ]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def constant(self, role: str) -> np.ndarray | None:
        """Return a field that holds at all times, (samples or 1, channels, *points), or None."""
        parts: list[Any] = [file.constant(role) for file in self.files]
        if parts[0] is None or all(len(p) == 1 and np.array_equal(p, parts[0]) for p in parts):
            return parts[0]
        counts = (file.fields["u"].shape[0] for file in self.files)
        return np.concatenate(
            [p.repeat(n // len(p), 0) for p, n in zip(parts, counts, strict=True)]
        )


def observed(u: np.ndarray, f: np.ndarray) -> np.ndarray | None:
    """Mark where f and u, both (samples, channels, ...), are known. None stands for everywhere."""
    mask = ~(np.isnan(f) | np.isnan(u).any(axis=1, keepdims=True))
    return None if mask.all() else mask


def _recordings(file: Contents) -> Iterator[Recording]:
    if file.t is not None:
        u = file.fields["u"]
        frame = u.variable.size // u.blocks // len(file.t)
        for runs in [ALL] if u.variable.chunks is None else cuts(u.blocks, _WINDOW * frame):
            g = LazyFrames(file, "g", runs) if "g" in file.fields else None
            material = file.constant("material", runs)
            material = None if material is None else material[:, 0]
            yield Recording(file.t, LazyFrames(file, "u", runs), g, material)
