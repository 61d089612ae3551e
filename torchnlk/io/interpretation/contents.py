"""One file, understood: its fields and where they live, before they are loaded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchnlk._text import printable
from torchnlk.io.interpretation.ordered_array import ALL, OrderedArray
from torchnlk.io.interpretation.points import Domain
from torchnlk.io.names import listing
from torchnlk.io.options import SPACE, Options
from torchnlk.io.variable import Variable, about


@dataclass
class Contents:
    """What one file holds. The checks of its values correct it in place, and add `notes`."""

    name: str
    options: Options
    fields: dict[str, OrderedArray]  # by role: "u", and any others of FIELDS and SHARED
    domain: Domain
    notes: list[str]
    gaps: list[tuple[str, OrderedArray]] = field(default_factory=list)  # a role, and its marks
    t: Any = None  # None unless u is a trajectory
    dt: float | None = None  # None if the times are uneven, too
    horizon: float | None = None
    description: str = ""

    @property
    def dx(self) -> Any:
        """The spacing as users see it: a float in 1-D, else a tuple, and None for a cloud."""
        return self.domain.dx[0] if len(self.domain.dx) == 1 else self.domain.dx or None

    @property
    def channels(self) -> tuple[int, int]:
        """Those of u and of f."""
        return self.fields["u"].shape[2], self.fields.get("f", self.fields["u"]).shape[2]

    def constant(self, role: str, blocks: slice = ALL) -> np.ndarray | None:
        """Return a field that holds at all times, (samples or 1, channels, *points), or None."""
        if role not in self.fields:
            return None
        first, last = (self.read(role, blocks, end)[:, 0] for end in (slice(1), slice(-1, None)))
        if not np.array_equal(first, last):
            raise ValueError(f"{self.name}: the {role} changes in time. Save it once.")
        return last[:1] if (last == last[:1]).all() else last

    def read(self, role: str, blocks: slice = ALL, times: slice = ALL) -> np.ndarray:
        """Return a block of a field. NaN stands for a gap in u, or for f that was not observed."""
        with about(self.name):
            values, unknown = self.fields[role].read(blocks, times), np.zeros((), bool)
            for marks in (marks for own, marks in self.gaps if own == role):
                unknown = unknown | (marks.read(blocks, times) > 0)
        bad = np.isinf(values) & ~unknown
        lenient = self.options.mask_missing or self.fields[role].variable.gappy
        is_needed = role == "g" or (role == "f" and not lenient)
        if is_needed and (missing := np.isnan(values) & ~unknown).any():
            bad |= missing & ~np.isnan(self.read("u", blocks, times)).any(axis=2, keepdims=True)
        if bad.any():
            with about(self.name):
                raise self.fields[role].refusal(blocks, times, bad)
        np.copyto(values, np.nan, where=unknown)
        # Where u has a gap, no equation uses what is filled in.
        return values if role in "ufv" else np.nan_to_num(values, nan=role == "material")

    def probe(self, role: str) -> np.ndarray:
        """Return the same few samples or frames of any field, as they are stored."""
        return self.fields[role].read(*self.fields["u"].probe_window())

    def keep(self, letter: str, kept: np.ndarray, grid_axis: int | None = None) -> None:
        """Keep only these places along one axis, in all the fields that have it."""
        self.fields = {role: a.keep(letter, kept, grid_axis) for role, a in self.fields.items()}

    def describe(self, named: Mapping[str, Variable], unused: Sequence[Variable]) -> str:
        """Say what was read, from which variables, and what was done to it."""
        samples, times, _, *grid = self.fields["u"].shape
        count = f"{samples} {'sample' if self.t is None else 'run'}{'s' * (samples != 1)}"
        if self.t is not None:
            step = f"dt = {self.dt:g}" if self.dt else "uneven"
            count += f" of {times} times ({step}, {'with' if 'g' in self.fields else 'no'} forcing)"
        count += " with {} -> {} channels".format(*self.channels) * (max(self.channels) > 1)
        domain, kind = self.domain, "periodic " * self.domain.periodic
        if domain.cloud is None:
            steps = ", ".join(f"{step:g}" for step in domain.dx)
            where = f"{kind}grid of {' x '.join(map(str, grid))} points, dx = {steps}"
        else:
            labels = ", ".join(map(str, domain.cloud.labels))
            species = f", species {labels}" if labels else ""
            where = f"{kind}cloud of {grid[0]:,} points in {domain.cloud.ndim}-D{species}"
        hidden = {"mesh", *(SPACE if "points" in named else "")}
        true = {"u": "f", "v": "u"} if self.options.kind == "loads" else {}
        used = ", ".join(
            f"{true.get(r, r)} = {v.name}" for r, v in named.items() if r not in hidden
        )
        lines = [f"{self.name}: {count} on a {where}", f"  variables: {used}"]
        lines += [f"  not used: {listing(unused)}"] * bool(unused)
        lines += [f"  note: {note}" for note in dict.fromkeys([domain.note, *self.notes]) if note]
        return "\n".join(map(printable, lines))
