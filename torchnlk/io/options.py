"""The reading options, and how a message spells them."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchnlk._checks import choice, integer, positive

SPACE = "xyz"
FIELDS = ("u", "f", "g", "v", "w")  # v is a velocity, or like w a further component of u
# Given at the points too, but perhaps once for all samples, times and channels.
SHARED = ("material", "mask", "gaps", "held", "values")
PER_POINT = ("volumes", "species", "masses")
CLOUD = ("points", "cell", *PER_POINT)
SCALARS = ("dx", "dy", "dz", "dt", "horizon")
ROLES = (*FIELDS, *SHARED, *SPACE, *CLOUD, "t", "frame", "sample", "channel", *SCALARS)


class NoTrajectory(ValueError):
    """A file has u, but neither f nor enough times. It may be one frame of a series."""


@dataclass
class Options:
    """What the caller says about a file. `read_data` documents each field."""

    dx: Any = None
    dt: float | None = None
    ndim: int | None = None
    names: Mapping[str, str | None] | None = None
    axes: str | None = None
    columns: str | Sequence[str] | None = None
    decimal: str | None = None
    mask_missing: bool = False
    boundary: str | None = None
    kind: str = "data"  # pairs or runs; or a "state", u0 and v0; or "loads", f and perhaps u
    as_cloud: bool = False  # a list of points stays one even if it forms a lattice
    borrowed: bool = False  # the names were meant for other files, so these may lack them

    def __post_init__(self) -> None:
        if self.dt is not None:
            self.dt = positive("dt", self.dt)
        if self.ndim is not None:
            self.ndim = integer("ndim", self.ndim, 1, 3)
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        if self.boundary is not None:
            choice("boundary", self.boundary, ("valid", "zeros", "free", "periodic"))
        if isinstance(self.columns, str):
            self.columns = self.columns.split(",")
        if self.names is not None and not (
            isinstance(self.names, Mapping)
            and all(isinstance(name, str | None) for name in self.names.values())
        ):
            raise TypeError(f"names={self.names!r} is no dict of strings. Pass {naming('u')}.")
        for role in self.names or ():
            choice("role", role, ROLES)
        if self.axes is not None and not _are_axes(self.axes):
            raise ValueError(
                f"axes={self.axes!r} is not understood. Give one letter per axis of u: s (sample), "
                f"c (channel), t (time), and x, y, z or p (points), as in {hint('axes', 'sx')}."
            )


def _are_axes(axes: Any) -> bool:
    if not isinstance(axes, str) or not re.fullmatch("[sct]*(p[sct]*|[xyz][sctxyz]*)", axes):
        return False
    return all(axes.count(letter) <= 1 for letter in "ctxyz")


def hint(option: str, value: Any = ...) -> str:
    """Spell an option as a Python keyword and as a command-line flag."""
    flag = "--" + option.replace("_", "-")
    if value is ...:
        return f"{option}= ({flag})"
    if value is True:
        return f"{option}=True ({flag})"
    return f"{option}={value!r} ({flag} {shlex.quote(str(value))})"


def naming(role: str, variable: str = "NAME") -> str:
    """Spell, in both ways, the option that gives a variable its role."""
    return f"names={{{role!r}: {variable!r}}} (--name {shlex.quote(f'{role}={variable}')})"
