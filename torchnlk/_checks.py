"""Checks of scalar arguments. Each returns a plain Python value, which is safe to save."""

import math
import operator
from collections.abc import Sequence
from typing import Any


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name}={value!r} is not a real number. Pass one number.") from None
    if not (0 < number < math.inf or (or_zero and number == 0)):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name}={number} is out of range. Pass a finite number that is {wanted}.")
    return number


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name}={value!r} is not an integer. Pass a whole number.") from None
    if not low <= number <= high:
        wanted = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name}={number} is out of range. Pass a value {wanted}.")
    return number


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value` as one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is unknown. Choose one of {listed}.")
    return str(value)


def spacing(dx: Any, ndim: int) -> tuple[float, ...]:
    """Return one positive grid spacing per axis, from a number or a sequence."""
    if not isinstance(dx, float) and hasattr(dx, "tolist"):
        dx = dx.tolist()
    if not isinstance(dx, list | tuple):
        return (positive("dx", dx),) * ndim
    if len(dx) != ndim:
        raise ValueError(
            f"dx has {len(dx)} values for a grid with ndim={ndim}. "
            "Pass one number, or one per axis."
        )
    return tuple(positive("dx", step) for step in dx)
