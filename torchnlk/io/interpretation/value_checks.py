"""What only the values can tell: a velocity from a component, a period, an unfinished file."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.ordered_array import OrderedArray
from torchnlk.io.interpretation.points import Domain
from torchnlk.io.names import parse, pattern_of, stem
from torchnlk.io.options import SPACE, Options, hint, naming

_ALIKE = 0.95  # the correlation past which two fields are one quantity, despite coarse steps
_ZERO = 1e-9  # of a field's largest value: round-off
_BALANCED = 1e-5  # of the sum of their sizes: forces that cancel to the printed digits
_REPEATED = 1e-3  # of the change between neighbours: two ends that are the same point
_MOVING = 1e-2  # of the largest value: ends that change less are fixed, and so prove nothing


@dataclass
class Evidence:
    """The fields of one file, which each method corrects by a look at their values."""

    fields: dict[str, OrderedArray]
    domain: Domain
    t: np.ndarray | None
    options: Options
    notes: list[str] = field(default_factory=list)

    def join_components(self) -> None:
        """Make v and w further channels of u, unless v is its velocity or f has no place for it."""
        further = tuple(self.fields.pop(role) for role in "vw" if role in self.fields)
        u, f = self.fields["u"], self.fields.get("f")
        if not further or "c" in u.axes:
            return
        if self.t is not None:
            values, v, t = self._probe("u"), further[0].read(*u.probe_window()), self._probe_times()
            rate = np.gradient(values, t, axis=1)
            if _correlation(rate, v) > _ALIKE and 0.5 < np.nanstd(rate) / np.nanstd(v) < 2:
                self.notes.append(f"{further[0].variable.name} is the velocity, and is not used")
                return
        names = [array.variable.name for array in (u, *further)]
        if f is None or f.shape[2] > 1:
            self.fields["u"] = replace(u, further=further)
            self.notes.append(f"{', '.join(names)} are the components of u")
        else:
            warn(
                f"{names[1]} is not used, since f has one component. Confirm that with "
                f"{naming('v', '')}, or pass {naming('u', ','.join(names))} for components."
            )

    def drop_zero_components(self) -> None:
        """Drop a component that is zero throughout, along an axis that the body does not have."""
        channels = self.fields["u"].shape[2]
        alike = {role: array for role, array in self.fields.items() if array.shape[2] == channels}
        zero = np.array([letter not in self.domain.letters for letter in SPACE[:channels]])
        if not len(self.domain.letters) < channels <= len(SPACE):
            return
        for array in alike.values():
            for window in array.batches():
                sizes = np.nan_to_num(abs(array.read(*window))).swapaxes(0, 2)
                largest = sizes.reshape(channels, -1).max(axis=1)
                zero &= largest <= _ZERO * largest.max()
                if not zero.any():
                    return
        self._keep(alike, 2, np.flatnonzero(~zero))
        dropped = " and ".join(letter for letter, gone in zip(SPACE, zero, strict=False) if gone)
        self.notes.append(f"u is zero along {dropped}, so it has no component there")

    def judge_the_force(self) -> None:
        """Tell whether what is just called "force" drives the motion, or is the body's own."""
        g = self.fields.get("g")
        if g is None or "g" in (self.options.names or {}) or g.shape != self.fields["u"].shape:
            return
        word = parse((g.variable.parts or [g.variable.name])[0]).word
        bare = ("force", "forces", "forcedensity")
        if word not in bare and not stem(word, bare):
            return
        u, force, t = self._probe("u"), self._probe("g"), self._probe_times()
        spread = (-1, *[1] * (u.ndim - 2))
        acceleration = np.diff(np.diff(u, axis=1) / np.diff(t).reshape(spread), axis=1)
        acceleration /= (t[2:] - t[:-2]).reshape(spread)
        by_point = np.nan_to_num(force).reshape(*force.shape[:3], -1)
        name = pattern_of(g.variable)
        if _correlation(acceleration, force[:, 1:-1]) > _ALIKE:
            del self.fields["g"]
            warn(
                f"{g.variable.name} follows the acceleration, so it counts as the internal "
                f"force and is not used. Confirm that with {naming('g', '')}. "
                f"Pass {naming('f', name)} to fit it as L[u] (φ then includes the mass that it "
                f"acts on), or {naming('g', name)} for a forcing."
            )
        elif abs(by_point.sum(-1)).max() < _BALANCED * abs(by_point).sum(-1).max():
            warn(
                f"{g.variable.name} is read as the forcing, but it sums to zero as internal forces "
                f"do. Confirm it with {naming('g', name)}; for L[u], pass {naming('f', name)}."
            )

    def drop_repeated_ends(self) -> None:
        """Drop the last point of each axis of a periodic grid, if it is the first one again."""
        told = self.options.boundary
        if self.domain.cloud is not None or self.domain.periodic or told not in (None, "periodic"):
            return
        u, repeated, certain = self._probe("u"), [], True
        # Noise in f hides its period, and f that is not periodic belongs to another boundary.
        f = self._probe("f") if "f" in self.fields else None
        for axis in (axis for axis in range(3, u.ndim) if u.shape[axis] > 3):
            planes = np.nan_to_num(np.moveaxis(u, axis, 0))
            if not _ends_agree(planes):
                continue
            if _ends_agree(planes[1:-1]):  # a mirror image has equal ends with or without a repeat
                if told and abs(planes[0]).max() > _MOVING * abs(planes).max():
                    warn(
                        "The first and last points of u are equal. If they are the same point of "
                        "the period, save the data without the last one."
                    )
                continue
            repeated.append(axis)
            certain &= np.ptp(planes[0]) > _MOVING * abs(planes).max()
            certain &= f is None or _ends_agree(np.nan_to_num(np.moveaxis(f, axis, 0)))
        if repeated and (told or (certain and len(repeated) == u.ndim - 3)):
            for axis in repeated:
                self._keep(self.fields, axis, np.arange(u.shape[axis] - 1))
            self.domain = replace(self.domain, periodic=True)
            self.notes.append("the grid is periodic, and its repeated end point is dropped")
        elif repeated:
            self.notes.append(
                f"u is equal at both ends; {hint('boundary', 'periodic')} takes them for one point"
            )

    def doubt_a_zero_end(self) -> None:
        """Notice a data set that was laid out on disk, and then not filled to its end."""
        for role, array in self.fields.items():
            if array.variable.chunks is None or role not in "uf" or array.shape[:2] == (1, 1):
                continue
            last = array.read(slice(array.blocks - 1, None), slice(array.shape[1] - 1, None))
            if last[-1].any() or not self._probe(role).any():
                continue
            doubt = (
                f"{array.variable.name} ends in a {'sample' if self.t is None else 'frame'} "
                "that is zero throughout, so it seems only partly written. Cut that end off."
            )
            if self.t is not None:
                raise ValueError(doubt)
            warn(doubt)

    def _probe(self, role: str) -> np.ndarray:
        return self.fields[role].read(*self.fields["u"].probe_window())

    def _probe_times(self) -> np.ndarray:
        assert self.t is not None
        return self.t[self.fields["u"].probe_window()[1]]

    def _keep(self, arrays: dict[str, OrderedArray], axis: int, kept: np.ndarray) -> None:
        self.fields |= {r: replace(a, kept={**a.kept, axis: kept}) for r, a in arrays.items()}


def _ends_agree(planes: np.ndarray) -> bool:
    return bool(abs(planes[-1] - planes[0]).max() < _REPEATED * abs(planes[1] - planes[0]).max())


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    known = ~(np.isnan(first) | np.isnan(second))
    first, second = first[known], second[known]
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / sizes) if sizes else 0.0
