"""Tests of a fit against richer models. docs/guides/diagnostics.md gives the method."""

from types import ModuleType

from torchnlk.diagnostics.checks import (
    bonds,
    boundary,
    direction,
    irregular,
    jumps,
    local,
    noise,
    overall,
    quadrature,
    reach,
    samples,
    short_waves,
    space,
)
from torchnlk.diagnostics.checks.subject import Subject
from torchnlk.diagnostics.excitation import Spectrum
from torchnlk.diagnostics.record import Finding

# Each module has `applies(subject)` and `causes(subject)`. These are the checks that it stands for.
_RICHER_MODELS = {
    direction: ("direction", "drift", "shift"),
    bonds: ("bond",),
    local: ("local", "nonlinear"),
    space: ("space",),
    samples: ("sample",),
    boundary: ("boundary",),
    reach: ("horizon",),
    quadrature: ("quadrature",),
    irregular: ("irregular",),
}
_CUT_OFF = 0.9  # a share of the residual that only a real tail explains
_JUMPS = 3  # the largest squared error of a jump's place, over the mean one
_ROUND_OFF = 1e-12  # of the signal: a smaller squared residual leaves nothing to explain


def run(
    subject: Subject, spectrum: Spectrum | None, residual: float, held_out: float | None
) -> tuple[tuple[Finding, ...], tuple[str, ...]]:
    """What speaks against the fit, with one cause of the residual at most, and the checks made."""
    modules = [module for module in _RICHER_MODELS if module.applies(subject)]
    nothing, cause = overall.unexplained(subject, residual), None
    if subject.energy > _ROUND_OFF * subject.signal > 0:
        cause = _best_cause(subject, modules)
        # A longer kernel averages noise in u out better, and the rest of it is a pattern.
        weak_tail = cause and cause.check == "horizon" and (cause.share or 0) < _CUT_OFF
        if not nothing and (cause is None or weak_tail or cause.check == "correlated"):
            cause = short_waves.erased(subject, spectrum) or cause
    if not (cause or nothing):
        cause = overall.does_not_carry_over(subject, residual, held_out)
    findings = (*overall.of_the_method(subject.estimate), *filter(None, (nothing, cause)))
    named = (name for module in modules for name in _RICHER_MODELS[module])
    general = ["unexplained", "outliers", "correlated"] + ["held_out"] * (held_out is not None)
    general += ["noise_u"] * (spectrum is not None)
    return findings, (*named, *general)


def _best_cause(subject: Subject, modules: list[ModuleType]) -> Finding | None:
    """The richer model that explains most, or else what is wrong with the noise."""
    tested = [] if subject.only_noise else modules
    causes = [cause for module in tested for cause in module.causes(subject)]
    best = max(causes, key=lambda cause: cause.merit).finding if causes else None
    outliers = noise.outliers(subject)
    if outliers and not (best and (best.share or 0) > (outliers.share or 0) / 2):
        best = outliers
    best = best or noise.correlated(subject)
    if best is None:
        return None
    innocent = _JUMPS * jumps.energy(subject.estimate, subject.batch)
    return best if (best.share or 0) * subject.energy >= innocent else None
