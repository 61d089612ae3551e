"""The terms of an operator. Each is ∫ φ(|ξ|) g dy for an integrand g, with ξ = y − x, e = ξ / |ξ|.

A new term is an entry in `TERMS`. The layer, the statistics and the report read all else from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from torchnlk import _checks
from torchnlk._limits import MAX_HARMONIC
from torchnlk.geometry.grid import DERIVATIVE_REACH, Grid, crop
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.couplings import (
    Coupling,
    Embedded,
    TimesHarmonics,
    across_bond,
    along_bond,
    along_each_axis,
    evaluated,
    isotropic,
    towards_x,
    vanishes,
)
from torchnlk.kernel.harmonics import KAPPA, count, harmonics

_FUNCTION = "function:"  # marks a user's function among the names in a file


@dataclass(frozen=True)
class Term(ABC):
    """What every term has.

    Attributes:
        formula: the term in plain text.
        mixes: each pair of an input and an output channel has its own kernel, as in a convolution
            layer. Otherwise one kernel serves all channels.
        centre: the integrand holds u(y) rather than u(y) − u(x), so the point y = x counts.
        harmonics: the highest order in φ(ξ) = Σ φ_p(|ξ|) Y_p(e). Each φ_p is a kernel.
    """

    name: str
    formula: str
    mixes: bool = False
    centre: bool = False
    harmonics: int = 0

    linear: ClassVar[bool] = False
    hops: ClassVar[int] = 1  # horizons that the term reaches
    margin: ClassVar[int] = 0  # cells that the term reaches past the horizon

    @property
    def key(self) -> str:
        """What stands for the term in a file. `resolve` takes it back."""
        return self.name

    @property
    def parity(self) -> int:
        """−1 if the weights change sign with ξ, so that a smooth term has φ(0) = 0. Else 1."""
        return 1

    @property
    def orders(self) -> tuple[int, ...]:
        """Those of the harmonics that the term has, lowest first."""
        return tuple(range(0, self.harmonics + 1, 2))

    @property
    def radial(self) -> "Term":
        """The term with one kernel, which is the same in all directions."""
        return replace(self, harmonics=0)

    def with_harmonics(self, highest: int) -> "Term":
        """The term with the harmonics up to this order."""
        return replace(self, harmonics=highest)

    def with_components(self, size: int) -> "Term":
        """The term for a sheet or a chain, whose displacement has more components than x."""
        return self

    def at(self, basis: Basis, coefficients: Tensor) -> "Term":
        """The term linearized at these kernels: itself, if it is linear in them."""
        return self

    def order_of(self, ndim: int) -> np.ndarray:
        """The order of each kernel that the term has for a pair of channels and of species."""
        return np.repeat(self.orders, [count(ndim, order) for order in self.orders])

    def kernels(self, ndim: int) -> int:
        """How many kernels that is."""
        return sum(count(ndim, order) for order in self.orders)

    def angular(self, xi: Tensor) -> Tensor:
        """Each kernel's Y(e) at ξ (ndim, pairs): (kernels, pairs)."""
        return evaluated(harmonics(len(xi), self.orders), xi)

    def check(self, ndim: int, inputs: int, outputs: int) -> None:
        """Refuse channels that the term cannot take."""
        return

    def check_cloud(self) -> None:
        """Refuse a point cloud, if the term needs a grid."""
        return

    def fields(self, u: Tensor, grid: Grid) -> Tensor:
        """What `integrand` needs at each point of u (batch, channels, *grid), as channels."""
        return u

    @abstractmethod
    def integrand(self, u_x: Tensor, u_y: Tensor, xi: Tensor) -> Tensor:
        """g as (batch, kernels, channels, pairs), from fields (batch, channels, pairs) and ξ.

        `xi` is (ndim, pairs), and is 0 somewhere only if the term has a `centre`.
        """


@dataclass(frozen=True, kw_only=True)
class StencilTerm(Term):
    """A term built on the integrals ∫ φ M(e) δu dy, or with u(y) for δu. `coupling(ndim)` is M."""

    coupling: Callable[[int], Coupling]

    @property
    def parity(self) -> int:
        """See `Term.parity`."""
        return (-1) ** sum(next(iter(self.coupling(3))))

    @property
    def radial(self) -> "StencilTerm":
        """See `Term.radial`."""
        own = self.coupling.coupling if isinstance(self.coupling, TimesHarmonics) else self.coupling
        return replace(self, harmonics=0, coupling=isotropic if self.orders[0] else own)

    def with_harmonics(self, highest: int) -> "StencilTerm":
        """See `Term.with_harmonics`."""
        term = replace(self, harmonics=highest)
        if term.orders == self.orders:
            return term
        return replace(term, coupling=TimesHarmonics(self.radial.coupling, term.orders))

    def matrices(self, xi: Tensor) -> Tensor:
        """M(e) as (parts, size, size, pairs) for ξ (ndim, pairs), with e = 0 where ξ is."""
        return evaluated(self.coupling(len(xi)), xi)

    def finish(self, u: Tensor, integrals: Tensor, grid: Grid) -> Tensor:
        """Turn integrals (..., parts, channels, *grid) into (..., kernels, channels, *grid).

        `u` is (..., channels, *grid), on the same points. "valid" loses `margin` more of them.
        """
        return integrals


@dataclass(frozen=True, kw_only=True)
class LinearTerm(StencilTerm):
    """The integrals themselves, with one kernel for each part of the coupling."""

    linear = True

    @property
    def orders(self) -> tuple[int, ...]:
        """See `Term.orders`. An odd term is a difference times odd harmonics."""
        first = int(self.parity < 0)
        return tuple(range(first, max(first, self.harmonics) + 1, 2))

    def with_components(self, size: int) -> "Term":
        """See `Term.with_components`. A solid with a state has no such form."""
        if self.mixes or self.hops > 1:
            return self
        plain = TERMS[self.name]
        assert isinstance(plain, LinearTerm)
        embedded = replace(plain, coupling=Embedded(plain.coupling, size))
        return embedded.with_harmonics(self.harmonics)

    def check(self, ndim: int, inputs: int, outputs: int) -> None:
        """See `Term.check`."""
        matrices = list(self.coupling(ndim).values())
        if not self.mixes and (inputs, outputs) != (size := matrices[0].shape[-1],) * 2:
            raise ValueError(
                f'The "{self.name}" term needs {size} channels in u and in f, the components of a '
                f"vector in {ndim}-D, and they have {inputs} and {outputs}. Give both as "
                '(samples, components, *points), or use the "difference" term for other fields.'
            )
        if vanishes(self.coupling, ndim):
            raise ValueError(f'The "{self.name}" term is zero in {ndim}-D. Leave it out.')

    def integrand(self, u_x: Tensor, u_y: Tensor, xi: Tensor) -> Tensor:
        """See `Term.integrand`."""
        if len(self.orders) > 1:  # quicker than a matrix for each harmonic
            return self.radial.integrand(u_x, u_y, xi) * self.angular(xi)[:, None]
        values, matrices = u_y if self.centre else u_y - u_x, self.matrices(xi)
        if matrices.shape[1] == 1:
            return matrices[:, 0] * values[:, None]
        total = matrices[:, :, 0] * values[:, None, None, 0]
        for column in range(1, matrices.shape[2]):
            total.addcmul_(matrices[:, :, column], values[:, None, None, column])
        return total


@dataclass(frozen=True, kw_only=True)
class StateTerm(LinearTerm):
    """The linear peridynamic solid of `operator.solid`, whose `coupling` is that of its bonds.

    After φ's harmonics comes one more kernel, of order `KAPPA`. It stands for the number κ alone:
    the shear modulus that its bonds would have. So κ is trained, stored and given a band as φ is.

    Attributes:
        around: the basis and coefficients at which sums of data linearize the term.
    """

    around: tuple[Basis, Tensor] | None = field(default=None, compare=False, repr=False)

    hops = 2

    @property
    def orders(self) -> tuple[int, ...]:
        """See `Term.orders`."""
        return (*super().orders, KAPPA)

    @property
    def radial(self) -> StencilTerm:
        """See `Term.radial`. The bonds show what the data explores."""
        return BOND

    def with_harmonics(self, highest: int) -> "StateTerm":
        """See `Term.with_harmonics`."""
        bonds = self.radial.with_harmonics(highest)
        return replace(self, harmonics=highest, coupling=bonds.coupling)

    def at(self, basis: Basis, coefficients: Tensor) -> "StateTerm":
        """See `Term.at`."""
        return replace(self, around=(basis, coefficients.detach()))


@dataclass(frozen=True, kw_only=True)
class FluxTerm(StencilTerm):
    """∇·(u v) for each channel, where the integrals are the components of the velocity v."""

    margin = DERIVATIVE_REACH

    def check(self, ndim: int, inputs: int, outputs: int) -> None:
        """See `Term.check`."""
        if inputs != outputs:
            raise ValueError(
                f'The "{self.name}" term needs as many channels in f as in u, and they have '
                f"{outputs} and {inputs}. Give each density one channel in both."
            )

    def check_cloud(self) -> None:
        """See `Term.check_cloud`."""
        raise ValueError(
            f'The "{self.name}" term takes a divergence, which needs a grid. Interpolate the data '
            "to a grid and pass dx, or leave the term out."
        )

    def finish(self, u: Tensor, integrals: Tensor, grid: Grid) -> Tensor:
        """See `StencilTerm.finish`."""
        changes = []
        u, by_axis = u.unsqueeze(-grid.ndim - 2), integrals.chunk(grid.ndim, -grid.ndim - 2)
        for axis, velocity in enumerate(by_axis):
            rim = [self.margin * (grid.boundary == "valid" and a != axis) for a in range(grid.ndim)]
            changes.append(crop(grid.derivative(u * velocity, axis), rim))
        return sum(changes[1:], changes[0])

    def fields(self, u: Tensor, grid: Grid) -> Tensor:
        """u, then its derivative along each axis."""
        whole = grid if grid.boundary == "periodic" else grid.with_boundary("free")
        return torch.cat([u, *(whole.derivative(u, axis) for axis in range(grid.ndim))], 1)

    def integrand(self, u_x: Tensor, u_y: Tensor, xi: Tensor) -> Tensor:
        """The divergence taken inside the integral, which only the exploration measure uses."""
        here, there = (fields.unflatten(1, (len(xi) + 1, -1)) for fields in (u_x, u_y))
        gradient = here[:, 1:] * there[:, :1] + here[:, :1] * there[:, 1:]
        g = (self.radial.matrices(xi)[:, 0] * gradient).sum(1, keepdim=True)
        return g * self.angular(xi)[:, None] if self.harmonics else g


@dataclass(frozen=True, kw_only=True)
class FunctionTerm(Term):
    """A user's integrand g(u_x, u_y, xi). It is None if only its name was stored.

    It is not evaluated at y = x, where it may divide by |ξ|, unless `g.centre` is True.
    """

    function: Callable[[Tensor, Tensor, Tensor], Tensor] | None
    outputs: int | None = None  # the channels that it must return

    @property
    def key(self) -> str:
        """See `Term.key`."""
        return _FUNCTION + self.name

    def integrand(self, u_x: Tensor, u_y: Tensor, xi: Tensor) -> Tensor:
        """See `Term.integrand`."""
        if self.function is None:
            raise ValueError(
                f"The term {self.name!r} is a function, and files hold no code. Pass it again, as "
                f"in torchnlk.load(path, terms=[{self.name}]) or NonlocalLayer(terms=[...])."
            )
        # Sums are taken in float64, and a module computes only in the type of its own weights.
        like = next(self.function.parameters(), u_x) if isinstance(self.function, Module) else u_x
        g = self.function(u_x.to(like), u_y.to(like), xi.to(like))
        wanted = (u_x.shape[0], self.outputs or u_x.shape[1], u_x.shape[2])
        if not isinstance(g, Tensor) or g.shape != wanted:
            got = f"shape {tuple(g.shape)}" if isinstance(g, Tensor) else f"a {type(g).__name__}"
            raise ValueError(
                f"The function {self.name!r} returned {got}. Return a tensor of shape (batch, "
                f"output channels, pairs), here {wanted}; u_x and u_y are (batch, channels, "
                "pairs), and xi is (ndim, pairs)."
            )
        g = g[:, None].to(u_x)
        return g * self.angular(xi)[:, None] if self.harmonics else g


BOND = LinearTerm("bond", "∫ φ(|ξ|) e (e · δu) dy", coupling=along_bond)
TERMS: dict[str, Term] = {
    term.name: term
    for term in (
        LinearTerm("difference", "∫ φ(|ξ|) δu dy", mixes=True, coupling=isotropic),
        BOND,
        LinearTerm("shear", "∫ φ(|ξ|) (δu − e (e · δu)) dy", coupling=across_bond),
        LinearTerm("drift", "Σ_a ∫ φ_a(|ξ|) e_a δu dy", mixes=True, coupling=along_each_axis),
        LinearTerm("convolution", "∫ φ(|ξ|) u(y) dy", mixes=True, centre=True, coupling=isotropic),
        FluxTerm("mean_field", "∇·(u (K ∗ u)), K = φ(|ξ|) e", centre=True, coupling=towards_x),
        StateTerm(
            "state",
            "−∂/∂u ∫ (¼ (m₀ / m) ∫ φ(|ξ|) (e · δu)² dy + ½ κ θ²) dx",
            coupling=along_bond,
        ),
    )
}
FIRST_MOMENT = LinearTerm(
    "moment", "∫ φ e u(y) dy", mixes=True, centre=True, coupling=along_each_axis
)
DEFAULT_TERMS = ("difference",)

# Whole modules that release 0.2.0 pickled look for the couplings under these names.
_isotropic, _along_each_axis, _towards_x = isotropic, along_each_axis, towards_x
_along_bond, _across_bond = along_bond, across_bond


def resolve(terms: Any, harmonics: Any = 0) -> tuple[Term, ...]:
    """The terms that a user names: names, functions or keys, singly or as "bond,shear"."""
    harmonics = _checks.integer("harmonics", harmonics, 0, MAX_HARMONIC)
    if isinstance(terms, str):
        terms = [name.strip() for name in terms.split(",")]
    given = list(terms) if isinstance(terms, Iterable) else [terms]
    if not given:
        raise ValueError(f"terms is empty. Choose one or more of {_listed()}, or a function.")
    resolved: dict[str, Term] = {}
    for place, term in enumerate(map(_resolve_one, given)):
        if given[place] in given[:place]:
            raise ValueError(f"terms holds {term.name!r} twice. Name each term once.")
        if isinstance(term, FunctionTerm) and (term.name in resolved or term.name in given):
            term = replace(term, name=f"{term.name}_{place + 1}")  # two lambdas, say
        resolved[term.name] = term.with_harmonics(harmonics) if harmonics else term
    if len(resolved) > 1 and "state" in resolved:
        raise ValueError(
            'The "state" term is a whole solid, with any Poisson ratio, and takes no other terms. '
            'Pass terms="state" alone.'
        )
    return tuple(resolved.values())


def _resolve_one(term: Any) -> Term:
    if isinstance(term, Term):
        return term
    if callable(term):
        name = getattr(term, "__name__", type(term).__name__).strip("<>")
        centre = any(getattr(term, spelling, None) is True for spelling in ("centre", "center"))
        formula = f"∫ φ(|ξ|) {name}(u(x), u(y), ξ) dy"
        return FunctionTerm(name, formula, centre=centre, function=term)
    if isinstance(term, str) and term.startswith(_FUNCTION):
        name = term.removeprefix(_FUNCTION)
        return FunctionTerm(name, f"∫ φ(|ξ|) {name}(u(x), u(y), ξ) dy", function=None)
    if not isinstance(term, str) or term not in TERMS:
        raise ValueError(
            f"The term {term!r} is unknown. Choose among {_listed()}, or pass a function "
            "g(u_x, u_y, xi)."
        )
    return TERMS[term]


def _listed() -> str:
    return ", ".join(map(repr, TERMS))
