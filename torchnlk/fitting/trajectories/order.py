"""First or second order in time, by how much of the change in u each equation explains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch

from torchnlk.fitting.sums import Collector, Model
from torchnlk.fitting.trajectories.weak_form import WeakForm
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.local import VELOCITY
from torchnlk.kernel.terms import resolve
from torchnlk.solver.noise import Directions

Forms = Callable[[int, tuple[str, ...]], WeakForm]  # by order and local terms

_VALUES = 2**16  # of f in a trial
_SPLINES = 12  # of a trial's kernels, where there are more radii
_NOISE_ERROR = 0.03  # of the noise's measured variance
_EXPLAINED = 0.01  # an equation that leaves less than this share of the signal is good enough
_DAMPED = 1e-4  # the same for damping, of which little goes a long way
_EXACT = 1e-6  # and for noise that was missed, which shows even less
_MOST_NOISE = 0.7  # the share of noise in a direction of u that still explains something
_UNDECIDED = 0.3  # an equation that leaves more says little about the order
_HOPELESS = 0.6  # the first order leaves more than this of waves, whatever the kernel
_FAR_BETTER = 5.0  # the ratio of unexplained shares at which another equation is pointed out

_ORDINAL = {1: "first", 2: "second"}


@dataclass(frozen=True)
class Trial:
    """A quick fit to some of the equations.

    Attributes:
        unexplained: the share of the signal in f that is left, not counting noise.
        margin: by how much noise may have moved that.
        restoring: whether f opposes u. At second order it does for waves, and not for diffusion.
    """

    unexplained: float
    margin: float
    restoring: bool

    def suffices(self, share: float = _EXPLAINED) -> bool:
        """Whether no more than that share is known to be left."""
        return self.unexplained <= share + self.margin

    def beats(self, other: "Trial", factor: float = _FAR_BETTER) -> bool:
        """Whether this equation is far better, beyond doubt."""
        return factor * max(self.unexplained, 0) + self.margin < other.unexplained - other.margin


def choose_order(forms: Forms, model: Model, given: int | None) -> tuple[int, list[str]]:
    """The order, and doubts that name a far better equation in time."""

    @cache
    def trial(order: int, local: tuple[str, ...] = model.local, drift: bool = False) -> Trial:
        local = tuple(name for name in local if order == 2 or name != VELOCITY)
        terms = model.terms + resolve("drift") if drift else model.terms
        return _trial(forms(order, local), replace(model, terms=terms, local=local))

    def second() -> bool:
        # u_t = L[u] implies u_tt = L[L[u]], so a fit at second order does not rule out the first.
        if trial(1).suffices() and trial(1).margin < 0.5:
            # A wave that starts from rest looks like a decay, over a short time.
            doubtful = not trial(1).suffices(_EXACT) and trial(2).restoring
            return doubtful and trial(2).beats(trial(1), _FAR_BETTER**3)
        if not trial(2).restoring:
            return trial(2).beats(trial(1)) and trial(2).suffices()
        # With its free velocity the second order has fewer equations, so a small gain is none.
        hopeless = trial(1).unexplained > max(_HOPELESS, trial(2).unexplained)
        return hopeless or trial(2).beats(trial(1))

    order = given or (2 if VELOCITY in model.local or second() else 1)
    own, other = trial(order), 3 - order
    if given == 2 and not own.restoring and VELOCITY not in model.local and trial(1).suffices():
        return order, [
            "u does not oscillate, and an equation of first order in time explains it. At second "
            "order the kernel is another one, with growing modes. Pass order=1, or leave it out."
        ]
    if given and not own.suffices() and trial(other).beats(own):
        model_name = f"one of {_ORDINAL[other]} order"
        return order, [_better(order, own, model_name, trial(other), f"Pass order={other}")]
    if order == 2 and not own.suffices(_DAMPED):
        if VELOCITY not in model.local and (damped := trial(2, (*model.local, VELOCITY))).beats(
            own
        ):
            return order, [_better(2, own, "one with damping", damped, 'Add "u_t" to local')]
        plain = all(term.name != "drift" for term in model.terms)
        if plain and not own.suffices() and (carried := trial(1, drift=True)).beats(own):
            remedy = 'Add "drift" to terms, with order=1'
            return order, [_better(2, own, "one of first order with a drift", carried, remedy)]
    if forms(order, model.local).frames.rising and not own.suffices(_EXACT):
        return order, [
            "The noise seems to be correlated from frame to frame, so too little of it was found, "
            "and the kernel may be far off. Pass frames that were not smoothed or interpolated in "
            "time, or only every few of them."
        ]
    if given or VELOCITY in model.local or own.suffices():
        return order, []
    alike = trial(2).restoring and trial(other).unexplained < own.unexplained
    if alike or not own.suffices(_UNDECIDED):
        return order, [
            f"The frames do not settle the order in time, and the {_ORDINAL[order]} was taken. "
            'Pass order if you know it. A drift or a local term, such as "u_t", may be missing.'
        ]
    return order, []


def _better(order: int, own: Trial, name: str, other: Trial, remedy: str) -> str:
    left, instead = (f"{100 * math.sqrt(min(max(t.unexplained, 0), 1)):.2g}%" for t in (own, other))
    return (
        f"Beyond the noise, this equation of {_ORDINAL[order]} order in time leaves a residual of "
        f"{left}, and {name} leaves {instead}. {remedy}."
    ).replace("1e+02%", "100%")


def _trial(form: WeakForm, model: Model) -> Trial:
    batches, variance = form.head(_VALUES), form.noise_u**2
    geometry = batches[0].geometry
    on_line = isinstance(geometry, Grid) and geometry.ndim == 1
    span = None if on_line else Basis.checked("bspline", model.horizon, _SPLINES, 2)
    statistics = Collector(model, span, brief=True).add(batches).result().statistics
    data, noise = statistics.equations, statistics.noise
    if noise is None or not data.count or not data.normal.any():
        return Trial(1.0, 0.0, False)  # the fit itself says what is wrong with such data
    directions = Directions.of(data, noise, statistics.independent)
    kept = directions.noise_share(variance) < _MOST_NOISE
    vectors, signal = directions.vectors[:, kept], 1 - variance / directions.power[kept, None]
    target = vectors.T @ (data.right - variance * noise.right)
    total = data.total - variance * noise.total
    scatter = _NOISE_ERROR + 3 * math.sqrt(2 / statistics.independent)
    margin = scatter * variance * noise.loss(vectors @ (target / signal))

    opposed = 0.0
    for batch in batches:
        u = batch.u if batch.blend is None else torch.tensordot(batch.blend, batch.u, 1)
        u = u.flatten(2) - u.flatten(2).mean(2, keepdim=True)
        counted = torch.ones_like(batch.f) if batch.observed is None else batch.observed
        products = (batch.f * counted).flatten(2) * u
        shared = batch.noise.covariance[0, -1] * variance if batch.noise else 0.0
        opposed += shared * float(counted.expand_as(batch.f).sum()) - float(products.sum())
    if total <= margin:
        return Trial(1.0, 1.0, opposed > 0)
    return Trial(1 - float((target.square() / signal).sum()) / total, margin / total, opposed > 0)
