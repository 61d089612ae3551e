"""Adaptive integrators of y' = rate(t, y), each yielding y at the times after the first.

They stop early if the solution blows up. A step's error is held to tolerance · (scale + |y|).
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import scipy
from scipy import sparse

Rate = Callable[[float, np.ndarray], np.ndarray]

_SHORTEST = 1e-10  # of the whole run: a solution that needs such a step is blowing up
_LEAST_STEPS = 50  # so that a load that sets in late is not stepped over
_SERIES = 0.5  # under this |z| the closed forms of the φ-functions cancel
_SERIES_TERMS = 14


def runge_kutta(
    rate: Rate,
    start: np.ndarray,
    times: np.ndarray,
    tolerance: float,
    scale: float | np.ndarray,
    sparsity: sparse.sparray | None = None,
) -> Iterator[np.ndarray]:
    """SciPy's DOP853, or its implicit Radau if the `sparsity` of a stiff Jacobian is given.

    `start` is (size,), and `rate` maps columns (size, any) to columns.
    """
    span = times[-1] - times[0]
    options = {"rtol": tolerance, "atol": tolerance * scale, "vectorized": True}
    options["max_step"] = min(np.diff(times).max(), span / _LEAST_STEPS)
    if sparsity is None:
        solver = scipy.integrate.DOP853(rate, times[0], start, times[-1], **options)
    else:
        solver = scipy.integrate.Radau(
            rate, times[0], start, times[-1], jac_sparsity=sparsity, **options
        )
    between = None
    for time in times[1:]:
        while solver.t < time:
            failed, between = solver.step(), None
            if failed or not np.isfinite(solver.y).all():
                return
            if solver.step_size < _SHORTEST * span and times[0] + 1e-6 * span < solver.t < time:
                return
        between = between or solver.dense_output()
        yield between(time)


def exponential(
    linear: np.ndarray,
    rest: Rate | None,
    start: np.ndarray,
    times: np.ndarray,
    tolerance: float,
    scale: float,
) -> Iterator[np.ndarray]:
    """Cox and Matthews's ETDRK4 for y' = linear · y + rest(t, y), with `linear` diagonal.

    Each step is also taken in two halves, which gives its error. `scale` is a norm of all of y.
    """
    if rest is None:
        yield from (np.exp(linear * (time - times[0])) * start for time in times[1:])
        return

    @lru_cache(maxsize=8)
    def weights(h: float) -> tuple[np.ndarray, ...]:
        z = h * linear
        one, two, three = h * _phi(z)
        half = np.exp(z / 2)
        return (
            half,
            one / (half + 1),
            one - 3 * two + 4 * three,
            2 * two - 4 * three,
            4 * three - two,
        )

    def advance(t: float, y: np.ndarray, first: np.ndarray, h: float) -> np.ndarray:
        half, stage, *final = weights(h)
        drifted = half * y
        a = drifted + stage * first
        second = rest(t + h / 2, a)
        third = rest(t + h / 2, drifted + stage * second)
        fourth = rest(t + h, half * a + stage * (2 * third - first))
        return half * drifted + final[0] * first + final[1] * (second + third) + final[2] * fourth

    span = times[-1] - times[0]
    t, y, wanted = float(times[0]), start, span / _LEAST_STEPS
    for time in times[1:]:
        while t < time:
            count = np.ceil((time - t) / wanted * (1 - 1e-9))
            h, first = float((time - t) / count), rest(t, y)
            middle = advance(t, y, first, h / 2)
            fine = advance(t + h / 2, middle, rest(t + h / 2, middle), h / 2)
            error = np.linalg.norm(fine - advance(t, y, first, h)) / 15  # 2⁴ − 1
            error = np.nan_to_num(error / (tolerance * (scale + np.linalg.norm(y))), nan=np.inf)
            if error <= 1:
                t, y = float(time) if count == 1 else t + h, fine
            elif h < _SHORTEST * span:
                return
            wanted = min(h * np.clip(0.9 * (error + 1e-10) ** -0.2, 0.2, 4), span / _LEAST_STEPS)
        yield y


def _phi(z: np.ndarray) -> np.ndarray:
    """φ₁, φ₂ and φ₃, where φ_n(z) = Σ_j z^j / (j + n)!."""
    small = abs(z) < _SERIES
    far, near = np.where(small, 1, z), np.where(small, z, 0)
    one = np.expm1(far) / far
    two = (one - 1) / far
    series = np.ones_like(z)
    for j in range(_SERIES_TERMS, 3, -1):
        series = 1 + near * series / j
    three = series / 6
    expanded = [1 + near * (0.5 + near * three), 0.5 + near * three, three]
    return np.where(small, expanded, [one, two, (two - 0.5) / far])
