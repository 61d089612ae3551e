"""Every kernel of an operator as plain arrays, for the verdict, the table and the figures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchnlk.kernel.harmonics import KAPPA
from torchnlk.kernel.layout import Layout
from torchnlk.solver.posterior import Solution

BAND = 1.96  # standard deviations on each side of a 95% band

Function = Callable[[np.ndarray], Any]
Truth = Function | Mapping[str, Function]  # of the first term, or by term


class Name(NamedTuple):
    """Which kernel is meant. A field is None where the term offers no choice."""

    term: str
    species: tuple[Any, Any] | None = None
    axis: int | None = None
    channels: tuple[int, int] | None = None  # the output and the input


class Place(NamedTuple):
    """A kernel's row among the flattened (column, slot), and which measure it has."""

    name: Name
    row: int
    measure: int


@dataclass(frozen=True, eq=False)
class Profile:
    """One kernel. All arrays are shaped like r.

    Attributes:
        rho: the exploration measure's weight at each r, if r are the radii that it is kept at.
        discrete: the data sees φ at these r alone.
    """

    name: Name
    r: np.ndarray
    phi: np.ndarray
    std: np.ndarray
    identified: np.ndarray
    rho: np.ndarray
    discrete: bool = False

    @classmethod
    def exact(cls, name: Name, r: np.ndarray, phi: np.ndarray) -> "Profile":
        """A kernel with no band and no measure."""
        return cls(name, r, phi, np.zeros_like(r), np.ones_like(r, bool), np.zeros_like(r))


def places(layout: Layout, harmonics: bool = False) -> list[Place]:
    """The kernels by term, pair of species, axis, output channel and input channel.

    They are those of each term's lowest order. With `harmonics`, the others count as further axes.
    """
    found = []
    for measure, (term, pair, part) in enumerate(layout.measures):
        own, orders = layout.places(term), term.order_of(layout.ndim)
        shown = orders != KAPPA if harmonics else orders == orders[0]
        for channels, index in np.ndenumerate(own[pair, part]) if shown[part] else ():
            axis = part if shown.sum() > 1 else None
            several = (channels[0], channels[1]) if own[pair, part].size > 1 else None
            name = Name(term.name, layout.pairs[pair], axis, several)
            found.append(Place(name, int(index), measure))
    return found


def profiles(solution: Solution, radii: Tensor, harmonics: bool = False) -> list[Profile]:
    """The kernels at the fit's radii, each without the shells at which it has no pairs."""
    found, discrete = [], solution.shells is not None
    whole = profiles_at(solution, radii, harmonics)
    for place, profile in zip(places(solution.layout, harmonics), whole, strict=True):
        rho = solution.exploration[place.measure].numpy()
        kept = (rho > 0) | ((profile.r > 0) & rho.any() & (not discrete))
        if kept.any():
            arrays = (profile.r, profile.phi, profile.std, profile.identified, rho)
            r, phi, std, identified, rho = (array[kept] for array in arrays)
            found.append(Profile(profile.name, r, phi, std, identified, rho, discrete))
    return found


def profiles_at(solution: Solution, r: Any, harmonics: bool = False) -> list[Profile]:
    """All kernels at any radii, without a measure."""
    r, slots = solution.basis.radii(r), solution.layout.slots
    phi = solution.basis.evaluate(solution.coefficients.flatten(0, 1), r).numpy()
    std, identified = solution.deviation(r).numpy(), solution.identified(r).numpy()
    zero = np.zeros(len(r))
    return [
        Profile(name, r.numpy(), phi[index], std[index % slots], identified[index % slots], zero)
        for name, index, _ in places(solution.layout, harmonics)
    ]


def on_radii_of(reference: Sequence[Profile], solution: Solution) -> list[Profile] | None:
    """Another solution's kernels at these profiles' radii. None if it has other kernels."""
    indices = {place.name: place.row for place in places(solution.layout)}
    if any(profile.name not in indices for profile in reference):
        return None
    basis, rows = solution.basis, solution.coefficients.flatten(0, 1)
    return [
        replace(own, phi=basis.evaluate(rows[indices[own.name]], basis.radii(own.r)).numpy())
        for own in reference
    ]


def true_profiles(truth: Truth | None, like: Sequence[Profile]) -> list[Profile]:
    """The known ones among these kernels, at the same radii and with the same measure."""
    if truth is None:
        return []
    by_term = truth if isinstance(truth, Mapping) else {like[0].name.term: truth}
    terms = list(dict.fromkeys(profile.name.term for profile in like))
    if unknown := [term for term in by_term if term not in terms]:
        raise ValueError(f"truth names the terms {unknown}. Use those of the fit: {terms}.")
    return [
        replace(own, phi=_sampled(by_term[own.name.term], own), std=0 * own.std)
        for own in like
        if own.name.term in by_term
    ]


def distance(some: Sequence[Profile], reference: Sequence[Profile]) -> float | None:
    """‖some − reference‖ / ‖reference‖ in the reference's L²(ρ), over the kernels that it has."""
    phi = {profile.name: profile.phi for profile in some}
    return relative_size(reference, [phi[own.name] - own.phi for own in reference])


def relative_size(reference: Sequence[Profile], values: Sequence[np.ndarray]) -> float | None:
    """‖values‖ / ‖reference‖ in L²(ρ), for one array per profile. None if the reference is 0."""
    above = sum(own.rho @ part**2 for own, part in zip(reference, values, strict=True))
    below = sum(own.rho @ own.phi**2 for own in reference)
    return float(np.sqrt(above / below)) if below > 0 else None


def _sampled(function: Function, like: Profile) -> np.ndarray:
    if not callable(function):
        raise TypeError(f"truth={function!r:.40} is not a function. Pass a function of r.")
    with np.errstate(divide="ignore", invalid="ignore"):  # a singular kernel, at r = 0
        values = function(like.r)
    values = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, float)
    if values.shape[-1:] not in ((), like.r.shape) or values.ndim not in (0, 1, 3):
        raise ValueError(
            f"truth gave shape {values.shape} for {len(like.r)} radii. "
            "Return one value per radius, or (out_channels, in_channels, radii)."
        )
    if values.ndim == 3:
        row, column = np.minimum(like.name.channels or (0, 0), np.subtract(values.shape[:2], 1))
        values = values[row, column]
    return values * np.ones_like(like.r)
