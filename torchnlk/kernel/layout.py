"""Which kernels an operator has, and where each one's coefficients are kept."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import species_pairs
from torchnlk.kernel.harmonics import unit_vector
from torchnlk.kernel.terms import DEFAULT_TERMS, FunctionTerm, Term, resolve


class Measure(NamedTuple):
    """The kernels that share an exploration measure. They differ only in their channels."""

    term: Term
    pair: int  # the place of two species in `Layout.pairs`
    part: int  # the harmonic, or the axis of a drift


@dataclass(frozen=True)
class Layout:
    """Coefficients are (columns, slots, num_basis), with one kernel at each (column, slot).

    If every term `mixes` channels, the outputs are independent problems, and each is a column.
    Otherwise, or if `stacked` asks for it, there is one column: the slots of each output in turn,
    then those of the terms that serve all channels at once.
    """

    terms: tuple[Term, ...]
    ndim: int
    inputs: int
    outputs: int
    species: tuple[Any, ...] = ()
    stacked: bool = False

    @classmethod
    def checked(
        cls,
        terms: Any,
        ndim: int,
        inputs: int,
        outputs: int,
        species: Iterable[Any] | None = None,
        stacked: bool = False,
        harmonics: Any = 0,
    ) -> "Layout":
        """Build a layout from a user's arguments."""
        resolved = tuple(
            replace(term, outputs=outputs) if isinstance(term, FunctionTerm) else term
            for term in resolve(terms, harmonics)
        )
        if ndim == 1 and resolved[0].harmonics:
            raise ValueError(
                f"harmonics={resolved[0].harmonics} needs 2-D or 3-D: a line has only two "
                'directions. Leave it out, and add the "drift" term if they differ.'
            )
        if ndim < inputs == outputs <= 3:
            resolved = tuple(term.with_components(inputs) for term in resolved)
        for term in resolved:
            term.check(ndim, inputs, outputs)
        labels = () if species is None else tuple(sorted(set(map(_plain, species))))
        stacked = outputs > 1 and (stacked or not all(term.mixes for term in resolved))
        return cls(resolved, ndim, inputs, outputs, labels, stacked)

    @property
    def keys(self) -> tuple[str, ...]:
        """The terms as a file stores them."""
        return tuple(term.key for term in self.terms)

    @property
    def harmonics(self) -> int:
        """The highest order of the kernels' dependence on direction that was asked for."""
        return self.terms[0].harmonics

    @property
    def plain(self) -> bool:
        """Whether this is the paper's operator: one radial kernel of the difference term."""
        return self.keys == DEFAULT_TERMS and not self.species and not self.harmonics

    @property
    def linear(self) -> bool:
        """Whether L is known to be linear in u."""
        return all(term.linear for term in self.terms)

    @property
    def centre(self) -> bool:
        """Whether any term pairs a point with itself."""
        return any(term.centre for term in self.terms)

    @property
    def margin(self) -> int:
        """The cells by which the operator reaches past its stencils."""
        return max(term.margin for term in self.terms)

    @property
    def state(self) -> bool:
        """Whether this is the "state" term, which is linear in u but not in its kernels."""
        return self.terms[0].hops > 1

    def reach(self, cells: Sequence[int]) -> tuple[int, ...]:
        """The operator's half-width along each axis of a grid, for that of its stencils."""
        return tuple(self.terms[0].hops * m + self.margin for m in cells)

    @property
    def pairs(self) -> list[Any]:
        """The pairs of species; [None] without species."""
        return species_pairs(self.species) if self.species else [None]

    @property
    def columns(self) -> int:
        """The number of independent problems."""
        return 1 if self.stacked else self.outputs

    @cached_property
    def slots(self) -> int:
        """The number of kernels in each column."""
        return sum(places.size for places in self._places.values()) // self.columns

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """All exploration measures: by term, then pair of species, then part."""
        return tuple(
            Measure(term, pair, part)
            for term in self.terms
            for pair, part in itertools.product(*map(range, self.places(term).shape[:2]))
        )

    @cached_property
    def measure_of(self) -> np.ndarray:
        """(slots,) each slot's place in `measures`."""
        index = np.empty(self.columns * self.slots, int)
        for place, (term, pair, part) in enumerate(self.measures):
            index[self.places(term)[pair, part]] = place
        return index[: self.slots]

    @cached_property
    def families(self) -> tuple[tuple[Term, int], ...]:
        """Each term with each order of its harmonics. The kernels of a family share a prior."""
        return tuple((term, order) for term in self.terms for order in term.orders)

    @cached_property
    def family_of(self) -> np.ndarray:
        """(slots,) each slot's place in `families`."""
        own = ((term, term.order_of(self.ndim)[part]) for term, _, part in self.measures)
        return np.array([self.families.index(family) for family in own])[self.measure_of]

    @cached_property
    def leader_of(self) -> np.ndarray:
        """(slots,) for each harmonic of a kernel φ(ξ), the slot of its first. Else the slot."""
        first = np.arange(self.columns * self.slots)
        for term in self.terms if self.harmonics else ():
            places = self.places(term)[:, term.order_of(self.ndim) >= 0]
            first[places] = places[:, :1]
        return first[: self.slots]

    @property
    def parities(self) -> list[int]:
        """For each family, 1 if a smooth kernel is level at r = 0, and −1 if it vanishes there."""
        return [-1 if order > 0 else term.parity for term, order in self.families]

    def along(self, values: Tensor, direction: Any) -> Tensor:
        """Sum the harmonics in (..., slots, any) for a user's direction, in each first's slot."""
        if direction is None:
            return values
        e = torch.from_numpy(unit_vector(direction, self.ndim))[:, None]
        mixing = np.zeros((self.slots, self.slots))
        for term in self.terms:
            places = self.places(term)[:, :, : None if self.stacked else 1]
            mixing[places[:, :1], places] = term.angular(e).numpy()[..., None]
        return torch.from_numpy(mixing).to(values) @ values

    def with_terms(self, terms: Any) -> "Layout":
        """The same layout, with these stand-ins for its terms: functions for keys, or back."""
        shape = (self.ndim, self.inputs, self.outputs)
        return Layout.checked(terms, *shape, self.species, self.stacked, self.harmonics)

    def places(self, term: Term) -> np.ndarray:
        """Where a term's kernels are among the flattened (column, slot).

        The shape is (pairs, parts, outputs, inputs), or (pairs, parts, 1, 1) unless it mixes.
        """
        return self._places[term.name]

    def term(self, wanted: Any) -> Term:
        """The term that a user means by a name or a function. None is the only one."""
        names = ", ".join(repr(term.name) for term in self.terms)
        if wanted is None and len(self.terms) > 1:
            raise ValueError(f"There are several terms: {names}. Pass one as term=.")
        for term in self.terms:
            if wanted is None or wanted in (term, term.name, getattr(term, "function", None)):
                return term
        raise ValueError(f"term={wanted!r} is not among the terms. Choose one of {names}.")

    def pair(self, wanted: Any) -> int:
        """The place in `pairs` of a user's two labels, in any order. None is the only pair."""
        if wanted is None and len(self.pairs) == 1:
            return 0
        if not self.species:
            raise ValueError(f"species={wanted!r} was given, but there are none. Leave it out.")
        labels = tuple(map(_plain, wanted)) if isinstance(wanted, Iterable) else ()
        for place, pair in enumerate(self.pairs):
            if labels in (pair, pair[::-1]):
                return place
        raise ValueError(
            f"Each pair of species has its own kernel, and species={wanted!r} names none. "
            f"Pass one of {', '.join(map(str, self.pairs))} as species=."
        )

    def find(self, term: Any = None, species: Any = None, summed: bool = False) -> np.ndarray:
        """The lowest order's places: (outputs, inputs), then an axis for those of a drift.

        Kernels that were `summed` by `along` have no such axis.
        """
        own = self.term(term)
        places = self.places(own)[self.pair(species), own.order_of(self.ndim) == own.orders[0]]
        return places[0] if summed or len(places) == 1 else np.moveaxis(places, 0, -1)

    def select(
        self, coefficients: Tensor, term: Any = None, species: Any = None, summed: bool = False
    ) -> Tensor:
        """Those kernels of coefficients (columns, slots, ...), as (*find(...).shape, ...)."""
        places = self.find(term, species, summed)
        return coefficients.flatten(0, 1)[places.ravel().tolist()].unflatten(0, places.shape)

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        shapes = {
            term: (len(self.pairs), term.kernels(self.ndim), 1, self.inputs if term.mixes else 1)
            for term in self.terms
        }
        each_output = sum(math.prod(shape) for term, shape in shapes.items() if term.mixes)
        start = {True: 0, False: self.outputs * each_output}
        places = {}
        for term, shape in shapes.items():
            own = start[term.mixes] + np.arange(math.prod(shape)).reshape(shape)
            start[term.mixes] += own.size
            outputs = np.arange(self.outputs if term.mixes else 1)
            places[term.name] = own + each_output * outputs[:, None]
        return places


def _plain(label: Any) -> Any:
    return label.item() if hasattr(label, "item") else label
