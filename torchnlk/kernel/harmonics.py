"""Real harmonics Y(e) on the circle and the sphere, as polynomials in the direction e.

Each has the mean square 1, but for those of order 1, which are the components of e. Those of one
order mix only with each other under a rotation.
"""

import math
from collections import defaultdict
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from torchnlk._arrays import real_tensor
from torchnlk.kernel.quadrature import Powers

# For each monomial in e, its coefficient: a number, or an array of them.
Monomials = dict[Powers, Any]

KAPPA = -1  # stands among the orders for a kernel that is a number, and is 0 in every direction


def powers_of(ndim: int, *axes: int) -> Powers:
    """The monomial that is the product of these components of e."""
    return tuple(axes.count(axis) for axis in range(ndim))


@cache
def harmonics(ndim: int, orders: tuple[int, ...]) -> Monomials:
    """All harmonics of these orders, in turn: each coefficient is (harmonics,)."""
    each = [harmonic for order in orders for harmonic in _of_order(ndim, order)]
    used = sorted({powers for harmonic in each for powers in harmonic if harmonic[powers]})
    return {powers: np.array([harmonic.get(powers, 0.0) for harmonic in each]) for powers in used}


def count(ndim: int, order: int) -> int:
    """How many harmonics have this order."""
    return 1 if order <= 0 else ndim if order == 1 or ndim < 3 else 2 * order + 1


def product(first: Monomials, second: Monomials, times: Any = np.multiply) -> Monomials:
    """The product of two polynomials, whose coefficients are multiplied by `times`."""
    total: Monomials = defaultdict(float)
    for powers, a in first.items():
        for others, b in second.items():
            both = tuple(p + q for p, q in zip(powers, others, strict=True))
            total[both] = total[both] + times(a, b)
    return {powers: value for powers, value in total.items() if np.any(value)}


def unit_vector(direction: Any, ndim: int) -> np.ndarray:
    """A user's direction, as e (ndim,)."""
    vector = np.atleast_1d(real_tensor("direction", direction).detach().cpu().double().numpy())
    if vector.shape != (ndim,) or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(
            f"direction={direction!r} is no direction in {ndim}-D. Pass one vector of {ndim} "
            "finite numbers that are not all 0."
        )
    return vector / math.hypot(*vector)


def _of_order(ndim: int, order: int) -> list[Monomials]:
    if order == KAPPA:
        return [{}]
    if order < 2:
        axes = [(axis,) for axis in range(ndim)] if order else [()]
        return [{powers_of(ndim, *own): 1.0} for own in axes]
    around: Monomials = {powers_of(ndim, 0): 1, powers_of(ndim, 1): 1j}
    found = []
    for m in [order] if ndim == 2 else range(order + 1):
        height: Monomials = _legendre(order, m) if ndim == 3 else {(0, 0): 1.0}
        wave = reduce(product, [around] * m, height)
        for part in (np.real, np.imag) if m else (np.real,):
            found.append({p: float(part(c)) * (2**0.5 if m else 1) for p, c in wave.items()})
    return found


def _legendre(order: int, m: int) -> Monomials:
    """The factor in z of a harmonic, made homogeneous by |e|², so that it vanishes at e = 0."""
    norm = math.sqrt((2 * order + 1) * math.factorial(order - m) / math.factorial(order + m))
    in_z = norm * Legendre.basis(order).deriv(m).convert(kind=Polynomial).coef.astype(float)
    square = {powers_of(3, axis, axis): 1.0 for axis in range(3)}
    total: Monomials = defaultdict(float)
    for power in range(order - m, -1, -2):
        fill = [square] * ((order - m - power) // 2)
        height: Monomials = {(0, 0, power): in_z[power]}
        for powers, value in reduce(product, fill, height).items():
            total[powers] += value
    return total
