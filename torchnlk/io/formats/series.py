"""Files that each hold one frame, as the variables of one file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchnlk.io.names import axis_letter, natural, plays
from torchnlk.io.options import FIELDS
from torchnlk.io.variable import Variable, in_memory, stack, unreadable


def join_files(files: Sequence[tuple[str, Sequence[Variable]]]) -> list[Variable]:
    """Join files in the order of the number that tells their names apart, or else as they come."""
    texts, numbers = zip(*(natural(name) for name, _ in files), strict=True)
    counter = np.arange(len(files), dtype=float)
    if all(text == texts[0] for text in texts):
        table = np.array(numbers).reshape(len(files), -1)
        varying = table[:, np.ptp(table, axis=0) > 0]
        if len(np.unique(np.argsort(varying, axis=0), axis=1).T) == 1:
            counter = varying[:, 0]
        elif not any(plays("t", variable.name) for variable in files[0][1]):
            raise ValueError(
                "the names do not count the frames of one run. "
                "Pass one run at a time, with each of its files once."
            )
    order = np.argsort(counter, kind="stable")
    names, frames = zip(*(files[index] for index in order), strict=True)
    return join_frames(frames, names, counter[order])


def join_frames(
    frames: Sequence[Sequence[Variable]], names: Sequence[str], numbers: np.ndarray
) -> list[Variable]:
    """Join the variables that every frame has. Tables grow longer, and arrays get a first axis."""
    by_name = [{variable.name: variable for variable in frame} for frame in frames]
    shared = [
        [own[name] for own in by_name] for name in by_name[0] if all(name in own for own in by_name)
    ]
    columns = next((members for members in shared if members[0].locate), None)
    if columns is None:
        counter, joined = in_memory("frame", numbers, dims=("frame",)), list(map(_stacked, shared))
    else:
        starts = np.cumsum([0, *(column.size for column in columns)])

        def locate(row: int) -> str:
            file = int(np.searchsorted(starts, row, side="right")) - 1
            own = columns[file].locate or str
            return f"{own(row - starts[file])} of {Path(names[file]).name}"

        counter = in_memory("frame", np.repeat(numbers, np.diff(starts)), locate=locate)
        joined = [replace(_chained(members, names), locate=locate) for members in shared]
    lacking = {name for own in by_name for name in own} - {members[0].name for members in shared}
    joined += [
        unreadable(name, "is missing from some frames. Save it in all, or leave those frames out.")
        for name in sorted(lacking)
        if any(plays(role, name) for role in FIELDS)
    ]
    return [*(variable for variable in joined if not plays("frame", variable.name)), counter]


def _chained(members: Sequence[Variable], names: Sequence[str]) -> Variable:
    faults = (f"in {n} {m.fault}" for m, n in zip(members, names, strict=True) if m.fault)
    values = np.concatenate([member.stored().ravel() for member in members])
    return in_memory(members[0].name, values, fault=next(faults, ""))


def _stacked(members: Sequence[Variable]) -> Variable:
    """Stack a field or whatever else changes, and keep the rest, such as the points, once."""
    first = members[0]
    members = [_one_frame(member, float(member.origin - first.origin)) for member in members]
    if fault := next((member.fault for member in members if member.fault), ""):
        return unreadable(first.name, fault)
    if len({member.shape for member in members}) > 1:
        return unreadable(first.name, "changes its shape between the frames. Keep the same points.")
    is_field = any(plays(role, first.name) for role in FIELDS)
    if not is_field and all(np.array_equal(members[0].stored(), m.stored()) for m in members[1:]):
        return members[0]
    return replace(stack(members, "frame"), name=first.name, parts=())


def _one_frame(member: Variable, delay: float) -> Variable:
    """Take away an axis for the frame's one time, and add `delay` to the values."""
    if delay:
        member = in_memory(member.name, np.asarray(member.read() + delay), dims=member.dims)
    if member.shape[:1] != (1,) or axis_letter("".join(member.dims[:1])) != "t":
        return member.flat()
    own = {
        "shape": member.shape[1:],
        "dims": member.dims[1:],
        "chunks": member.chunks and member.chunks[1:],
    }
    return replace(member, load=lambda index: member.load((slice(1), *index))[0], **own)  # type: ignore[arg-type]
