"""A layout's terms, broken into the scalar integrals that every geometry knows how to take.

A plan holds plain Python values only, so that torch.compile can follow it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Powers
from torchnlk.kernel.terms import StencilTerm, Term
from torchnlk.operator.tracing import constant

Monomial = tuple[Powers, bool]  # an integral's powers of e, and whether it has a centre


class Slots(NamedTuple):
    """Where a term's kernels are: one run of slots for each output, `step` apart."""

    shape: tuple[int, ...]  # (outputs, pairs of species, parts, inputs)
    first: int
    step: int

    def take(self, coefficients: Tensor, groups: int) -> Tensor:
        """The term's share of all coefficients, as (groups, *shape, num_basis)."""
        outputs, size = self.shape[0], coefficients.shape[-1]
        runs = coefficients.reshape(groups, -1, size)[:, : outputs * self.step]
        runs = runs.unflatten(1, (outputs, -1)).narrow(2, self.first, math.prod(self.shape[1:]))
        return runs.unflatten(2, self.shape[1:])


class Integral(NamedTuple):
    """∫ φ Π e^powers δu dy, or with u(y) for δu if `centre`, sent to the outputs by `coupling`."""

    slots: Slots
    part: int
    powers: Powers
    centre: bool
    coupling: float | tuple[tuple[float, ...], ...]  # a number if each channel pair has a kernel

    @property
    def inputs(self) -> int:
        """The channels of u in each group."""
        return len(self.coupling[0]) if isinstance(self.coupling, tuple) else self.slots.shape[3]

    def kernels(self, coefficients: Tensor, groups: int) -> Tensor:
        """(groups, outputs or 1, inputs or 1, pairs of species · num_basis)."""
        own = self.slots.take(coefficients, groups)[:, :, :, self.part]
        return own.transpose(2, 3).flatten(3)

    def coupled(self, kernels: Tensor) -> Tensor:
        """Turn `kernels` into weights between channels, (out, in // groups, any)."""
        if isinstance(self.coupling, tuple):
            kernels = kernels * constant(self.coupling, kernels)[..., None]
        elif self.coupling != 1:
            kernels = kernels * self.coupling
        return kernels.flatten(0, 1)


class Plan(NamedTuple):
    """The operator is the sum of the `linear` integrals and of the other terms."""

    linear: tuple[Integral, ...]
    finished: tuple[tuple[StencilTerm, tuple[Integral, ...]], ...]  # integrals, then `term.finish`
    pairwise: tuple[tuple[Term, Slots], ...]  # known only by their integrand
    margin: int
    species: tuple


@lru_cache(maxsize=64)
def plan_of(layout: Layout) -> Plan:
    """Sort a layout's terms by the way that they are applied."""
    stencils = [term for term in layout.terms if isinstance(term, StencilTerm)]
    return Plan(
        tuple(each for term in stencils if term.linear for each in _integrals(layout, term)),
        tuple((term, _integrals(layout, term)) for term in stencils if not term.linear),
        tuple((term, _slots(layout, term)) for term in layout.terms if term not in stencils),
        layout.margin,
        layout.species,
    )


def weights_of(
    integrals: Sequence[Integral], coefficients: Tensor, groups: int
) -> dict[Monomial, Tensor]:
    """Add up the integrals of each monomial: (groups, outputs, inputs, species pairs · basis)."""
    each: dict[Monomial, Tensor] = {}
    for integral in integrals:
        key, own = (integral.powers, integral.centre), integral.kernels(coefficients, groups)
        each[key] = integral.coupled(own).unflatten(0, (groups, -1)) + each.get(key, 0)
    return each


def _slots(layout: Layout, term: Term) -> Slots:
    places = np.moveaxis(layout.places(term), 2, 0)
    starts = places[:, 0, 0, 0].tolist()
    step = starts[1] - starts[0] if len(starts) > 1 else layout.columns * layout.slots
    return Slots(places.shape, starts[0], step)


def _integrals(layout: Layout, term: StencilTerm) -> tuple[Integral, ...]:
    slots, integrals = _slots(layout, term), []
    for powers, matrices in term.coupling(layout.ndim).items():
        for part in np.flatnonzero(matrices.any((1, 2))).tolist():
            matrix = matrices[part]
            if matrix.size == 1 and not term.mixes:
                matrix = matrix * np.eye(layout.inputs)
            if not term.linear:  # `finish` takes each part's integrals apart from the others
                matrix = np.kron(np.eye(len(matrices))[:, [part]], matrix)
            coupling = matrix.item() if term.mixes else tuple(map(tuple, matrix.tolist()))
            integrals.append(Integral(slots, part % slots.shape[2], powers, term.centre, coupling))
    return tuple(integrals)
