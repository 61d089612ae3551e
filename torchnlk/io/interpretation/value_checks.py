"""What only the values can tell: a velocity from a component, a period, a frame stored twice.

Each function corrects the `fields` of one file in place, and says what it did in `notes`.
"""

from dataclasses import replace

import numpy as np

from torchnlk._errors import warn
from torchnlk.io.interpretation.ordered_array import OrderedArray
from torchnlk.io.interpretation.points import Domain
from torchnlk.io.options import SPACE, hint, naming
from torchnlk.io.variable import stack

ALIKE = 0.95  # the correlation past which two fields are one quantity, despite coarse steps
SAME_FRAME = 1e-4  # of the largest value: frames that differ only in their printed digits
_ZERO = 1e-9  # of a field's largest value: round-off
_REPEATED = 1e-3  # of the change between neighbours: two ends that are the same point
_MOVING = 1e-2  # of the largest value: ends that change less are fixed, and so prove nothing

_Fields = dict[str, OrderedArray]


def distinct_frames(u: OrderedArray, stamps: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return the frames to keep: a run's in the order of their `stamps`, else the samples'."""
    moving, order = "t" in u.axes, np.argsort(stamps, kind="stable")

    def read(frame: int) -> np.ndarray:
        return np.nan_to_num(u.read(**{"times" if moving else "blocks": slice(frame, frame + 1)}))

    kept, times = np.ones(len(stamps), bool), stamps[order]
    for place in np.flatnonzero(
        np.diff(times) <= _ZERO * np.minimum(abs(times[1:]), np.ptp(times))
    ):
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
    if not moving and kept[1:].any() and not read(first := kept.argmax()).any():
        kept[first] = kept.sum() == 1
        notes.append("the first frame has u = 0, and so is no sample")
    return order[kept[order]] if moving else np.flatnonzero(kept)


def join_components(fields: _Fields, t: np.ndarray | None, notes: list[str]) -> None:
    """Make v and w further channels of u, unless v is its velocity or f has no place for it."""
    further = [fields.pop(role) for role in "vw" if role in fields]
    u, f = fields["u"], fields.get("f")
    if not further or "c" in u.axes:
        return
    if t is not None:
        window = u.probe_window()
        rate, v = np.gradient(u.read(*window), t[window[1]], axis=1), further[0].read(*window)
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


def drop_zero_components(fields: _Fields, letters: str, notes: list[str]) -> None:
    """Drop a component that is zero throughout, along an axis that is not among the `letters`."""
    channels = fields["u"].shape[2]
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
    notes.append(f"u is zero along {dropped}, so it has no component there")


def drop_repeated_ends(fields: _Fields, domain: Domain, told: str | None, notes: list[str]) -> bool:
    """Drop each axis's last point if it is the first again, and return whether that is so."""
    if domain.cloud is not None or domain.periodic or told not in (None, "periodic"):
        return False
    window, repeated, certain = fields["u"].probe_window(), [], True
    # Noise in f hides its period, and f that is not periodic belongs to another boundary.
    u, *f = (np.nan_to_num(fields[role].read(*window)) for role in "uf" if role in fields)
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
    if not (repeated and (told or (certain and len(repeated) == u.ndim - 3))):
        advice = f"u is equal at both ends; {hint('boundary', 'periodic')} takes them for one point"
        notes += [advice] * bool(repeated)
        return False
    for axis in repeated:
        letter, kept = domain.letters[axis - 3], np.arange(u.shape[axis] - 1)
        fields |= {role: array.keep(letter, kept, axis - 3) for role, array in fields.items()}
    notes.append("the grid is periodic, and its repeated end point is dropped")
    return True


def doubt_a_zero_end(array: OrderedArray | None) -> None:
    """Notice a data set that was laid out on disk, and then not filled to its end."""
    if not array or array.variable.chunks is None or array.shape[:2] == (1, 1):
        return
    last = array.read(slice(array.blocks - 1, None), slice(array.shape[1] - 1, None))
    if last[-1].any() or not array.read(*array.probe_window()).any():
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
