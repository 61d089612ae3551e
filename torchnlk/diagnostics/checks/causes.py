"""Which of the checks names the cause of a fit's residual."""

import math
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
import torch

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.coverage import restricted
from torchnlk.diagnostics.checks import missing_terms, noise, space
from torchnlk.diagnostics.checks.boundary import boundary
from torchnlk.diagnostics.checks.irregular import irregular
from torchnlk.diagnostics.checks.samples import samples
from torchnlk.diagnostics.record import Finding
from torchnlk.diagnostics.residuals import Residuals
from torchnlk.kernel.local import VELOCITY, terms_on

# Gives some of a fit's equations anew: with these local terms, and with further white noise of this
# deviation in the measured u. Frames need one, as a power of filtered frames is no filtered power.
Source = Callable[[tuple[str, ...], float], Batch]
Search = Callable[[Residuals], Iterable[Finding]]

_ROUND_OFF = 1e-12  # of the signal: a smaller squared residual leaves nothing to explain
_AVERAGED = 0.15  # of the noise that passes through L, which any further term may average out
_FROM_NOISE = 1.15  # the growth of a gain under twice the noise, past which it is the noise's
_MOST = 0.5  # of the residual: a cause that explains less may only imitate the true one
_IN_PLACES = ("boundary", "irregular", "outliers")  # which also show at some points only
_SEED = 0x5EED  # an unusual one, lest the draw repeat the noise of generated data


def likeliest_cause(residuals: Residuals, source: Source | None) -> Finding | None:
    """The richer model that explains most, or else what is wrong with the noise."""
    if not residuals.energy > _ROUND_OFF * residuals.signal > 0:
        return None
    found: list[Finding] = []
    if not _only_noise(residuals):
        found += [*_missing(residuals, source), *samples(residuals), *boundary(residuals)]
    if outliers := noise.outliers(residuals):
        # A richer model that explains half as much has made them.
        found = [cause for cause in found if 2 * _share(cause) > _share(outliers)] or [outliers]
    best = max(found, key=_share, default=None) or noise.correlated(residuals)
    if best is None:
        return missing_terms.coarse_sum(residuals)
    if _share(best) * residuals.energy < _from_jumps(residuals):
        return None
    if best.check == "correlated" or (_share(best) < _MOST and best.check not in _IN_PLACES):
        return max([*space.in_one_place(residuals), *found], key=_share, default=best)
    return best


def checked(residuals: Residuals) -> tuple[str, ...]:
    """The names of the checks that apply to this data."""
    sums, layout = residuals.sums, residuals.sums.layout
    linear = any(term.linear for term in layout.terms)
    applies = dict.fromkeys(("direction", "drift", "shift", "horizon"), linear) | {
        "bond": layout.inputs == layout.outputs == layout.ndim > 1,
        "sample": sums.groups > 1,
        "boundary": sums.geometry.boundary != "valid",
        "irregular": not sums.nodes.lattice and layout.linear and not layout.species,
    }
    always = ("local", "nonlinear", "space", "outliers", "correlated")
    return (*filter(applies.get, applies), *always)


def _missing(residuals: Residuals, source: Source | None) -> list[Finding]:
    """The best missing term, but for those that only help to average out the noise in u."""
    estimate, sums, layout = residuals.estimate, residuals.sums, residuals.sums.layout
    possible = terms_on(sums.geometry) + [VELOCITY] * (source is not None and estimate.order == 2)
    names = [name for name in possible if name not in sums.model.local]
    names *= layout.inputs == layout.outputs

    @cache
    def tried(noise: float) -> Residuals:
        if source is not None:
            batch = restricted(source((*sums.model.local, *names), noise), sums.nodes, layout)
            return Residuals.of(estimate, batch)
        if not noise:
            return residuals
        draw = np.random.default_rng(_SEED).normal(0, noise, residuals.batch.u.shape)
        return residuals.disturbed(torch.from_numpy(draw))

    searches: list[Search] = [
        missing_terms.direction,
        missing_terms.drift,
        missing_terms.bonds,
        partial(missing_terms.local, names=names),
        missing_terms.nonlinear,
        missing_terms.horizon,
        irregular,
        space.by_region,
    ]
    least = _AVERAGED * residuals.from_noise
    found = [
        (cause, search)
        for search in searches
        for cause in search(tried(0.0))
        if _share(cause) > least
    ]
    # A kernel that is bent to hide the irregular spacing seems to lack other terms too.
    found.sort(key=lambda entry: -_share(entry[0]) * (2 if entry[1] is irregular else 1))
    for cause, search in found:
        if not estimate.problem.noise_u:
            return [cause]
        before, after = tried(0.0), tried(estimate.problem.noise_u)
        shares = [_share(each) for each in search(after) if each.check == cause.check]
        growth = after.window.refit.energy / before.window.refit.energy
        if max(shares, default=0) * growth < _FROM_NOISE * _share(cause):
            return [cause]
    return []


def _only_noise(residuals: Residuals) -> bool:
    """Whether the noise that frames show, without any model, accounts for the residual."""
    scatter = math.sqrt(2 / residuals.sums.independent)
    return bool(residuals.estimate.order) and 1 - 2 * scatter < residuals.from_noise > 0


def _from_jumps(residuals: Residuals) -> float:
    """The squared residual that jumps in u may leave: each lies anywhere in its cell."""
    if (jumps := residuals.jumps) is None:
        return 0.0
    moved = residuals.disturbed(jumps / 2)
    return float(np.square(moved.predicted - residuals.predicted).sum())


def _share(finding: Finding) -> float:
    return finding.share or 0.0
