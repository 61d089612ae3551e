"""Arrays that stay in an HDF5 or netCDF file: their chunks, and what their attributes say."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from torchnlk.io.names import plays, seconds_in
from torchnlk.io.options import SPACE
from torchnlk.io.variable import Index, Variable, flatten, in_memory

_DEFAULT_FILL = 9.969209968386869e36  # what netCDF leaves in floats that were never written
_SLAB = 2**24  # the most values that are kept, so that their chunks are not decoded again
_FILLS = ("_FillValue", "FillValue", "fill_value", "missing_value")
CONVENTIONS = {*_FILLS, "valid_range", "valid_min", "valid_max", "_Unsigned"}
CONVENTIONS |= {"scale_factor", "add_offset", "axis", "dtype", "units", "Units", "unit", "Unit"}


def numeric_attributes(name: str, attributes: Mapping[str, Any]) -> Iterator[Variable]:
    """Yield the attributes of `name` that may be data themselves, as dx may."""
    for key, value in attributes.items():
        hidden = key in CONVENTIONS or key.startswith(("OCTAVE", "_"))
        if not hidden and np.asarray(value).dtype.kind in "iuf":
            yield from flatten(f"{name}/{key}".lstrip("/"), value)


def decoded(variable: Variable, attributes: Mapping[str, Any]) -> Variable:
    """Apply the CF conventions: missing values become NaN, packing is undone, times are seconds.

    Whole chunks are read, and kept for the next batch, so that a pass decodes each once.
    """
    stored = _Slab(variable) if variable.chunks else variable.load
    marks = [attributes[key] for key in _FILLS if key in attributes]
    marks = [mark for mark in marks if np.asarray(mark).dtype.kind in "iuf"]
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)

    def load(index: Index) -> np.ndarray:
        values = np.asarray(stored(index))
        if values.dtype.names in (("real", "imag"), ("r", "i")):
            real, imaginary = (values[part] for part in values.dtype.names or ())
            return real + 1j * imaginary
        if values.dtype.kind not in "iuf":
            return values
        missing = values == _DEFAULT_FILL if values.itemsize >= 4 else np.zeros(values.shape, bool)
        for mark in (mark for listed in marks for mark in np.ravel(listed)):
            missing |= values == (values.dtype.type(mark) if values.dtype.kind == "f" else mark)
        bounds = np.hstack([low, high], dtype=float)
        if as_text(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
            values = values.astype(f"u{values.itemsize}")
            bounds[np.isfinite(bounds) & (bounds < 0)] += 2.0 ** (8 * values.itemsize)
        bounds = bounds.astype(values.dtype) if values.dtype.kind == "f" else bounds
        missing |= (values < bounds[0]) | (values > bounds[1])
        if np.any(scale != 1) or np.any(offset != 0):
            values = values * np.float64(np.squeeze(scale)) + np.float64(np.squeeze(offset))
        return np.where(missing, np.nan, values) if missing.any() else values

    units = next((as_text(v) for k, v in attributes.items() if k.lower() in ("units", "unit")), "")
    is_time = " since " in units or "timedelta" in as_text(attributes.get("dtype"))
    name, axis = variable.name, as_text(attributes.get("axis", "t" * is_time)).lower()
    if axis in (*SPACE, "t") and len(variable.shape) == 1 and not plays(axis, name):
        name = f"{axis} ({name})"
    return _in_seconds(replace(variable, name=name, load=load), units)


def _in_seconds(variable: Variable, units: str) -> Variable:
    unit, since, epoch = units.lower().partition(" since ")
    factor = seconds_in(unit)
    is_time = plays("t", variable.name) or plays("dt", variable.name)
    if not (unit and is_time and variable.size) or (factor == 1 and not since):
        return variable
    if factor is None:
        return replace(variable, note=f"{variable.name} is in {unit}, which is not converted")
    values = variable.stored()
    if values.dtype.kind not in "iuf":
        return variable
    start = np.nanmin(values) if since else values.dtype.type(0)  # before a float rounds the digits
    origin = _seconds_at(epoch) + Fraction(start.item()) * Fraction(str(factor))
    note = f"{variable.name} is in {unit}, and is converted to seconds" * (factor != 1)
    seconds = np.asarray((values - start) * np.float64(factor))
    return in_memory(variable.name, seconds, dims=variable.dims, note=note, origin=origin)


def _seconds_at(date: str) -> Fraction:
    """Return the seconds from 1970 to a date such as "2024-3-1 6:00"."""
    year, month, day, *clock = map(Fraction, [*re.findall(r"\d+\.?\d*", date), *"000000"][:6])
    days = np.datetime64(int(12 * (year - 1970) + month - 1), "M").astype("M8[D]").astype(int)
    return 86400 * (int(days) + day - 1) + 3600 * clock[0] + 60 * clock[1] + clock[2]


def as_text(value: Any) -> str:
    """Return an attribute as text. Writers store str, bytes, or an array of one of these."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


class _Slab:
    """A loader that widens each request to whole chunks, and holds the last result."""

    def __init__(self, variable: Variable) -> None:
        self._load, self._shape, self._chunks = variable.load, variable.shape, variable.chunks or ()
        self._box: list[range] = []
        self._values = np.empty(0)

    def __call__(self, index: Index) -> np.ndarray:
        wanted = [range(n)[part] for n, part in zip(self._shape, index, strict=True)]
        if not (self._box and all(map(_covers, self._box, wanted))):
            box = self._widened(wanted)
            if box == wanted and not self._box:
                return self._load(index)
            self._values, self._box = self._fetch(box), box
        inside = zip(wanted, self._box, strict=True)
        values = self._values[tuple(slice(w.start - b.start, w.stop - b.start) for w, b in inside)]
        if all(w.stop == n for w, n in zip(wanted, self._shape, strict=True)):  # the pass is over
            self._box, self._values = [], np.empty(0)
        return values

    def _widened(self, wanted: list[range]) -> list[range]:
        box = list(wanted)
        for axis, (own, chunk) in enumerate(zip(wanted, self._chunks, strict=True)):
            others = max(1, math.prod(map(len, box)) // max(1, len(own)))
            stop = min(-(-own.stop // chunk) * chunk, self._shape[axis])
            box[axis] = range(own.start, max(own.stop, min(stop, own.start + _SLAB // others)))
        return box

    def _fetch(self, box: list[range]) -> np.ndarray:
        """Load a box, but for its start if the last one ended with that."""
        index = [slice(own.start, own.stop) for own in box]
        moved = [axis for axis, own in enumerate(self._box) if own != box[axis]]
        if len(moved) != 1 or box[moved[0]].start not in self._box[moved[0]]:
            return self._load(tuple(index))
        old, new = self._box[axis := moved[0]], box[axis]
        index[axis] = slice(old.stop, new.stop)
        kept = self._values.take(range(new.start - old.start, len(old)), axis=axis)
        return np.concatenate([kept, self._load(tuple(index))], axis=axis)


def _covers(box: range, wanted: range) -> bool:
    return box.start <= wanted.start and wanted.stop <= box.stop
