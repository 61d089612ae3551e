"""First or second order in time, by whether u is pulled back and what each equation explains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.examples import on_equations
from torchnlk.assembly.sums import Collector, Model
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.local import VELOCITY, terms_on
from torchnlk.kernel.terms import resolve
from torchnlk.solver.noise_correction import Directions
from torchnlk.trajectories.local_noise import LocalTerms
from torchnlk.trajectories.weak_form import WeakForm

_VALUES = 2**15  # of f in a trial
_SPLINES = 12  # of a trial's kernels in 2-D and 3-D
_NOISE_ERROR = 0.03  # of the noise's measured variance
_MOST_NOISE = 0.7  # the share of noise in a direction of u that still explains something
_EXPLAINED = 0.01  # an equation that leaves less than this share of the signal is good enough
_FAR_BETTER = 5.0  # the ratio of the shares that two equations leave
_FROM_REST = 0.1  # the first order leaves more than this of a wave that has just started
_UNDECIDED = 0.25  # a share that says little about the order
_DEVIATIONS = 3.0


@dataclass(frozen=True)
class _Trial:
    """A quick fit with every local term, so that a missing one does not decide the order.

    Attributes:
        left: the share of the signal in f that it leaves, not counting noise.
        margin: by how much noise may have moved that.
        restoring: whether f opposes u. At second order it does for waves, and not for diffusion.
    """

    left: float
    margin: float
    restoring: bool

    @property
    def suffices(self) -> bool:
        return self.left <= _EXPLAINED + self.margin

    def beats(self, other: "_Trial", factor: float = _FAR_BETTER) -> bool:
        return factor * max(self.left, 0) + self.margin < other.left - other.margin


def choose_order(
    forms: Callable[[int], WeakForm], model: Model, given: int | None
) -> tuple[int, str | None]:
    """The order, and any doubt about it.

    u_t = L[u] implies u_tt = L[L[u]], so a fit at second order proves nothing by itself. But that
    operator pushes u away from its mean, where a wave's pulls it back.
    """
    if VELOCITY in model.local:
        return 2, None
    first, second = _trial(forms(1), model), _trial(forms(2), model)
    drifts = any(term.parity < 0 for term in model.terms)  # then the first order has waves too
    carried = drifts and first.left < second.left + _EXPLAINED
    surer = first.left + first.margin < min(second.left + second.margin, _FROM_REST)
    best = 2 if second.restoring and not (carried or surer or first.beats(second, 1)) else 1
    if best == 2 and not second.suffices and not drifts:
        with_drift = replace(model, terms=model.terms + resolve("drift"))
        best = 1 if _trial(forms(1), with_drift).beats(second) else 2
    if given is None and second.margin >= 1 and max(first.left, first.margin) > _UNDECIDED:
        return best, (
            "The record is too short or too noisy to show the order in time, and "
            f"order={best} was taken. Pass order=1 for diffusion, or order=2 for waves."
        )
    own, other = (first, second) if given == 1 else (second, first)
    if given in (None, best) or not (other.beats(own) or (other.suffices and not own.restoring)):
        return given or best, None
    sizes = (math.sqrt(min(max(trial.left, 0), 1)) for trial in (own, other))
    cause = "u oscillates" if best == 2 else "one of first order explains u"
    return 3 - best, (
        f"order={given} was given, but {cause}. Beyond the noise, order={given} leaves a residual "
        "of {:.1%}, and the other {:.1%}. ".format(*sizes)
        + f"Pass order={best}, or leave it out."
    )


def _trial(form: WeakForm, model: Model) -> _Trial:
    frames, variance = form.frames, form.frames.deviation**2
    names = (*terms_on(frames.geometry), *[VELOCITY] * (form.order == 2))
    batch = form.sample(_VALUES, LocalTerms(names, names[:4], float(frames.mean.mean())))
    basis = Basis.checked("bspline", model.horizon, _SPLINES, 2) if len(frames.steps) != 1 else None
    sums = Collector(replace(model, local=names), basis, brief=True).add([batch]).result()
    restoring = _opposes(batch, variance)
    if sums.noise is None or not any(part.normal.any() for part in sums.folds.values()):
        return _Trial(1.0, 0.0, restoring)  # the fit itself says what is wrong with such data
    data, noise = sums.equations, sums.noise
    directions = Directions.of(data, noise, sums.independent)
    kept = directions.noise_share(variance) < _MOST_NOISE
    vectors, signal = directions.vectors[:, kept], 1 - variance / directions.power[kept, None]
    target = vectors.T @ (data.right - variance * noise.right)
    total = data.total - variance * noise.total
    scatter = _NOISE_ERROR + _DEVIATIONS * math.sqrt(2 / sums.independent)
    margin = scatter * variance * noise.loss(vectors @ (target / signal))
    if total <= margin:
        return _Trial(1.0, 1.0, restoring)
    return _Trial(1 - float((target.square() / signal).sum()) / total, margin / total, restoring)


def _opposes(batch: Batch, variance: float) -> bool:
    """Whether Σ f u about the mean of u is negative, beyond the noise that both hold and chance."""
    assert batch.noise is not None
    u, f = on_equations(batch, batch.u).flatten(2), batch.f.flatten(2)
    counted = torch.ones_like(f) if batch.observed is None else batch.observed.flatten(2) + 0 * f
    u = counted * (u - (u * counted).sum(2, True) / counted.sum(2, True).clamp(min=1))
    covariance = variance * batch.noise.covariance
    chance = math.sqrt(float(u.square().sum()) * covariance[-1, -1] * batch.noise.redundancy)
    return float((f * u).sum() - covariance[0, -1] * counted.sum()) < -_DEVIATIONS * chance
