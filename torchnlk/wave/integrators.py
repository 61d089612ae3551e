"""Integrators of y' = rate(t, y): single steps, and runs that choose their own.

A run yields y at the times after the first, and stops early if the solution blows up. It holds the
error of a step to tolerance · (scale + |y|).
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
import scipy
import torch
from scipy import sparse
from torch import Tensor

Rate = Callable[[float, Tensor], Tensor]

_SHORTEST = 1e-10  # of the whole run: a solution that needs such a step is blowing up
_LEAST_STEPS = 50  # so that a load that sets in late is not stepped over
_SERIES = 0.5  # under this |z| the closed forms of the φ-functions cancel
_SERIES_TERMS = 14


def classical(rate: Rate, t: float, y: Tensor, h: float) -> Tensor:
    """A step of the classical Runge–Kutta method."""
    first = rate(t, y)
    second = rate(t + h / 2, y + h / 2 * first)
    third = rate(t + h / 2, y + h / 2 * second)
    fourth = rate(t + h, y + h * third)
    return y + h / 6 * (first + 2 * (second + third) + fourth)


def runge_kutta(
    rate: Rate,
    start: Tensor,
    times: np.ndarray,
    tolerance: float,
    scale: np.ndarray,
    sparsity: sparse.sparray | None = None,
) -> Iterator[Tensor]:
    """SciPy's DOP853, or its implicit Radau if the `sparsity` of a stiff Jacobian is given."""

    def flat(t: float, y: np.ndarray) -> np.ndarray:
        return rate(float(t), torch.from_numpy(y.copy()).view(start.shape)).flatten().numpy()

    span, problem = times[-1] - times[0], (flat, times[0], start.flatten().numpy(), times[-1])
    options = {"rtol": tolerance, "atol": tolerance * scale}
    options["max_step"] = min(np.diff(times).max(), span / _LEAST_STEPS)
    if sparsity is None:
        solver = scipy.integrate.DOP853(*problem, **options)
    else:
        solver = scipy.integrate.Radau(*problem, jac_sparsity=sparsity, **options)
    between = None
    for time in times[1:]:
        while solver.t < time:
            failed, between = solver.step(), None
            if failed or not np.isfinite(solver.y).all():
                return
            if solver.step_size < _SHORTEST * span and times[0] + 1e-6 * span < solver.t < time:
                return
        between = between or solver.dense_output()
        yield torch.from_numpy(between(time)).view(start.shape)


class Exponential:
    """Cox and Matthews's ETDRK4 for y' = linear · y + rest(t, y), with `linear` diagonal."""

    def __init__(self, linear: Tensor, rest: Rate | None) -> None:
        self._linear, self._rest = linear, rest
        self._weights = lru_cache(maxsize=8)(partial(_weights, linear))

    def __call__(self, t: float, y: Tensor, h: float, first: Tensor | None = None) -> Tensor:
        """One step. `first` is rest(t, y), if that is known."""
        if (rest := self._rest) is None:
            return torch.exp(h * self._linear) * y
        half, stage, *final = self._weights(float(f"{h:.13e}"))  # steps differ by their rounding
        drifted, first = half * y, rest(t, y) if first is None else first
        a = drifted + stage * first
        second = rest(t + h / 2, a)
        third = rest(t + h / 2, drifted + stage * second)
        fourth = rest(t + h, half * a + stage * (2 * third - first))
        return half * drifted + final[0] * first + final[1] * (second + third) + final[2] * fourth

    def solve(
        self, y: Tensor, times: np.ndarray, tolerance: float, scale: float
    ) -> Iterator[Tensor]:
        """Take each step in two halves too, which gives its error. `scale` is a norm of all y."""
        t, span = float(times[0]), float(times[-1] - times[0])
        if self._rest is None:
            yield from (self(t, y, time - t) for time in times[1:].tolist())
            return
        wanted = span / _LEAST_STEPS
        for time in times[1:].tolist():
            while t < time:
                count = math.ceil((time - t) / wanted * (1 - 1e-9))
                h, first = (time - t) / count, self._rest(t, y)
                fine = self(t + h / 2, self(t, y, h / 2, first), h / 2)
                error = np.linalg.norm((fine - self(t, y, h, first)).numpy()) / 15  # 2⁴ − 1
                error /= tolerance * (scale + np.linalg.norm(y.numpy()))
                error = math.inf if math.isnan(error) else float(error)
                if error <= 1:
                    t, y = time if count == 1 else t + h, fine
                elif h < _SHORTEST * span:
                    return
                change = min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 4)
                wanted = min(h * change, span / _LEAST_STEPS)
            yield y


def _weights(linear: Tensor, h: float) -> tuple[Tensor, ...]:
    z = torch.stack([h * linear, h / 2 * linear])
    (one, stage), (two, _), (three, _) = h * _phi(z)
    half, stage = z[1].exp(), stage / 2
    return half, stage, one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two


def _phi(z: Tensor) -> Tensor:
    """φ₁, φ₂ and φ₃, where φ_n(z) = Σ_j z^j / (j + n)!."""
    small = z.abs() < _SERIES
    far, near = torch.where(small, 1, z), torch.where(small, z, 0)
    one = (far.exp() - 1) / far
    two = (one - 1) / far
    series = torch.ones_like(z)
    for j in range(_SERIES_TERMS, 3, -1):
        series = 1 + near * series / j
    three = series / 6
    expanded = [1 + near * (0.5 + near * three), 0.5 + near * three, three]
    return torch.where(small, torch.stack(expanded), torch.stack([one, two, (two - 0.5) / far]))
