"""M(e) in ∫ φ M(e) δu dy: how a bond's direction e couples the components of u."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.harmonics import harmonics, powers_of, product
from torchnlk.kernel.quadrature import Powers

# A polynomial in e: for each monomial, its coefficients (parts, size, size). Size 1 acts on each
# channel alone, and a larger one on a vector field.
Coupling = dict[Powers, np.ndarray]


@cache
def isotropic(ndim: int) -> Coupling:
    """1."""
    return {powers_of(ndim): np.ones((1, 1, 1))}


@cache
def along_each_axis(ndim: int) -> Coupling:
    """The components of e, each as a part."""
    return {powers_of(ndim, axis): np.eye(ndim)[axis, :, None, None] for axis in range(ndim)}


def towards_x(ndim: int) -> Coupling:
    """Those of −e."""
    return {powers: -matrix for powers, matrix in along_each_axis(ndim).items()}


def along_bond(ndim: int) -> Coupling:
    """e eᵀ."""
    coupling: Coupling = {}
    for a, b in np.ndindex(ndim, ndim):
        coupling.setdefault(powers_of(ndim, a, b), np.zeros((1, ndim, ndim)))[0, a, b] = 1
    return coupling


def across_bond(ndim: int) -> Coupling:
    """I − e eᵀ."""
    # The identity is written as |e|² I, so that both terms are made of the same monomials.
    return {p: (2 in p) * np.eye(ndim) - matrix for p, matrix in along_bond(ndim).items()}


def evaluated(polynomial: Coupling, xi: Tensor) -> Tensor:
    """Its value at ξ (ndim, pairs), with the pairs last, and with e = 0 where ξ is."""
    e = _directions(xi) if any(map(any, polynomial)) else xi
    monomials = torch.stack([_monomial(e, powers) for powers in polynomial])
    return torch.tensor(np.stack(list(polynomial.values()), -1)).to(e) @ monomials


@cache
def vanishes(coupling: Callable[[int], Coupling], ndim: int) -> bool:
    """Whether it is 0 in every direction, as that across a bond is on a line."""
    return not evaluated(coupling(ndim), torch.eye(ndim, device="cpu") + 0.5).any()


@dataclass(frozen=True)
class TimesHarmonics:
    """A coupling with a part for each of its own parts and each harmonic, the latter fastest."""

    coupling: Callable[[int], Coupling]
    orders: tuple[int, ...]

    def __call__(self, ndim: int) -> Coupling:
        """The coupling in this dimension."""
        return _times_harmonics(self.coupling, self.orders, ndim)


@dataclass(frozen=True)
class Embedded:
    """A coupling of `size` components, for bonds that lie along the first ndim axes."""

    coupling: Callable[[int], Coupling]
    size: int

    def __call__(self, ndim: int) -> Coupling:
        """The coupling in this dimension."""
        whole = self.coupling(max(self.size, ndim))
        return {powers[:ndim]: each for powers, each in whole.items() if not any(powers[ndim:])}


@cache
def _times_harmonics(coupling: Callable[[int], Coupling], orders: tuple, ndim: int) -> Coupling:
    def times(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.kron(matrices, values[:, None, None])

    return product(coupling(ndim), harmonics(ndim, orders), times)


def _directions(xi: Tensor) -> Tensor:
    return xi / xi.square().sum(0).sqrt().clamp(min=torch.finfo(xi.dtype).tiny)


def _monomial(e: Tensor, powers: Powers) -> Tensor:
    product = torch.ones_like(e[0])
    for axis in np.repeat(range(len(powers)), powers):
        product = product * e[axis]
    return product
