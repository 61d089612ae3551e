"""What only the values can tell: a velocity from a component, a period, a frame stored twice."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.contents import Contents
from torchnlk.io.interpretation.row_checks import SAME_FRAME
from torchnlk.io.options import SPACE, hint, naming
from torchnlk.io.variable import stack

ALIKE = 0.95  # the correlation past which two fields are one quantity, despite coarse steps
_ZERO = 1e-9  # of a field's largest value: round-off
_REPEATED = 1e-3  # of the change between neighbours: two ends that are the same point
_MOVING = 1e-2  # of the largest value: ends that change less are fixed, and so prove nothing


def check(file: Contents, *, may_be_flat: bool) -> None:
    """Correct the fields. `may_be_flat` says that the body may lack an axis that u has."""
    is_data = file.options.kind == "data"
    if is_data:
        _join_components(file)
    if may_be_flat:
        _drop_zero_components(file)
    if is_data or file.options.boundary:
        _drop_repeated_ends(file)
    for role, array in file.fields.items():
        if is_data and role in "uf":
            _doubt_a_zero_end(file, role)
        if array.variable.stored((slice(1),) * len(array.axes)).dtype.kind == "c":
            name = array.variable.name
            file.notes.append(f"the imaginary part of {name} is round-off, and is dropped")


def drop_repeated_frames(file: Contents, stamps: np.ndarray) -> np.ndarray:
    """Keep each frame once, and a run's in the order of their `stamps`. Return those that stay."""
    u, notes = file.fields["u"], file.notes
    moving, order = "t" in u.axes, np.argsort(stamps, kind="stable")

    def read(frame: Any) -> np.ndarray:
        return np.nan_to_num(u.read(**{"times" if moving else "blocks": slice(frame, frame + 1)}))

    kept, times = np.ones(len(stamps), bool), stamps[order]
    close = _ZERO * np.minimum(abs(times[1:]), np.ptp(times))
    for place in np.flatnonzero(np.diff(times) <= close):
        earlier, later = sorted(order[place : place + 2])
        old, new = read(earlier), read(later)
        # PeriLab starts with a frame of zeros, and then writes the true one for the same time.
        kept[earlier] = old.any() and abs(new - old).max() > SAME_FRAME * abs(new).max()
        if moving and kept[earlier]:
            raise ValueError(
                f"the run has the time {times[place]:g} twice, with different values. Give each "
                "run a file of its own, or save the times with more digits."
            )
    notes += ["a frame that is stored twice counts once"] * (not kept.all())
    if not moving and kept.sum() > 1 and not read(first := kept.argmax()).any():
        kept[first] = False
        notes.append("the first frame has u = 0, and so is no sample")
    order = order[kept[order]] if moving else np.flatnonzero(kept)
    if not np.array_equal(order, range(len(stamps))):
        file.keep("t" if moving else "s", order)
    return stamps[order]


def _join_components(file: Contents) -> None:
    """Make v and w further channels of u, unless v is its velocity or f has no place for it."""
    fields, notes = file.fields, file.notes
    further = [fields.pop(role) for role in "vw" if role in fields]
    u, f = fields["u"], fields.get("f")
    if not further or "c" in u.axes:
        return
    if file.t is not None:
        window = u.probe_window()
        rate, v = np.gradient(u.read(*window), file.t[window[1]], axis=1), further[0].read(*window)
        if correlation(rate, v) > ALIKE and 0.5 < np.nanstd(rate) / np.nanstd(v) < 2:
            notes.append(f"{further[0].variable.name} is the velocity, and is not used")
            return
    names = [array.variable.name for array in (u, *further)]
    if f is None or f.shape[2] > 1:
        joined = stack([array.variable for array in (u, *further)], "component")
        fields["u"] = replace(u, variable=joined, axes="c" + u.axes)
        notes.append(f"{', '.join(names)} are the components of u")
    else:
        warn(
            f"{names[1]} is not used, since f has one component. Confirm that with "
            f"{naming('v', '')}, or pass {naming('u', ','.join(names))} for components."
        )


def _drop_zero_components(file: Contents) -> None:
    """Drop a component that is zero throughout, along an axis that the body does not have."""
    fields, letters, channels = file.fields, file.domain.letters, file.channels[0]
    alike = {role: array for role, array in fields.items() if array.shape[2] == channels}
    zero = np.array([letter not in letters for letter in SPACE[:channels]])
    if not len(letters) < channels <= len(SPACE):
        return
    for array in alike.values():
        for window in array.batches():
            sizes = np.nan_to_num(abs(array.read(*window))).swapaxes(0, 2)
            largest = sizes.reshape(channels, -1).max(axis=1)
            zero &= largest <= _ZERO * largest.max()
            if not zero.any():
                return
    fields |= {role: array.keep("c", np.flatnonzero(~zero)) for role, array in alike.items()}
    dropped = " and ".join(letter for letter, gone in zip(SPACE, zero, strict=False) if gone)
    file.notes.append(f"u is zero along {dropped}, so it has no component there")


def _drop_repeated_ends(file: Contents) -> None:
    """Drop the last point of each axis of a periodic grid, if it is the first one again."""
    domain, told, repeated, certain = file.domain, file.options.boundary, [], True
    if domain.cloud is not None or domain.periodic or told not in (None, "periodic"):
        return
    # Noise in f hides its period, and f that is not periodic belongs to another boundary.
    u, *f = (np.nan_to_num(file.probe(role)) for role in "uf" if role in file.fields)
    for axis in (axis for axis in range(3, u.ndim) if u.shape[axis] > 3):
        planes = np.moveaxis(u, axis, 0)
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
        certain &= all(_ends_agree(np.moveaxis(values, axis, 0)) for values in f)
    if repeated and (told or (certain and len(repeated) == u.ndim - 3)):
        for axis in repeated:
            file.keep(domain.letters[axis - 3], np.arange(u.shape[axis] - 1), axis - 3)
        file.domain = replace(domain, periodic=True)
        file.notes.append("the grid is periodic, and its repeated end point is dropped")
    elif repeated:
        periodic = hint("boundary", "periodic")
        file.notes.append(f"u is equal at both ends; {periodic} takes them for one point")


def _doubt_a_zero_end(file: Contents, role: str) -> None:
    """Notice a data set that was laid out on disk, and then not filled to its end."""
    array = file.fields[role]
    if array.variable.chunks is None or array.shape[:2] == (1, 1):
        return
    last = array.read(slice(array.blocks - 1, None), slice(array.shape[1] - 1, None))
    if last[-1].any() or not file.probe(role).any():
        return
    doubt = (
        f"{array.variable.name} ends in a {'frame' if 't' in array.axes else 'sample'} "
        "that is zero throughout, so it seems only partly written. Cut that end off."
    )
    if "t" in array.axes:
        raise ValueError(doubt)
    warn(doubt)


def _ends_agree(planes: np.ndarray) -> bool:
    return bool(abs(planes[-1] - planes[0]).max() < _REPEATED * abs(planes[1] - planes[0]).max())


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the cosine between two fields, where both are known."""
    known = ~(np.isnan(first) | np.isnan(second))
    first, second = first[known], second[known]
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / sizes) if sizes else 0.0
