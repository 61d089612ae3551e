"""Tests of a fit against richer models. docs/guides/diagnostics.md gives the method."""

from torchnlk.fitting.checks import (
    bonds,
    boundary,
    direction,
    local,
    noise,
    overall,
    reach,
    samples,
    space,
)
from torchnlk.fitting.checks.subject import Subject
from torchnlk.fitting.diagnostics import Finding

# Each module has `applies(subject)` and `causes(subject)`. These are the checks that it stands for.
_RICHER_MODELS = {
    direction: ("direction", "drift", "shift"),
    bonds: ("bond",),
    local: ("local", "nonlinear"),
    space: ("space",),
    samples: ("sample",),
    boundary: ("boundary",),
    reach: ("horizon",),
}
_ROUND_OFF = 1e-12  # of the signal: a smaller squared residual leaves nothing to explain


def run(
    subject: Subject, residual: float, held_out: float | None
) -> tuple[tuple[Finding, ...], tuple[str, ...]]:
    """What speaks against the fit, with one cause of the residual at most, and the checks made."""
    modules = [module for module in _RICHER_MODELS if module.applies(subject)]
    cause = None
    if subject.energy > _ROUND_OFF * subject.signal > 0:
        causes = [cause for module in modules for cause in module.causes(subject)]
        cause = max(causes, key=lambda cause: cause.merit).finding if causes else None
        outliers = noise.outliers(subject)
        if outliers and not (cause and (cause.share or 0) > (outliers.share or 0) / 2):
            cause = outliers
    nothing = overall.unexplained(subject, residual)
    if not (cause or nothing):
        cause = noise.correlated(subject) or overall.does_not_carry_over(
            subject, residual, held_out
        )
    findings = (*overall.of_the_method(subject.estimate), *filter(None, (nothing, cause)))
    named = (name for module in modules for name in _RICHER_MODELS[module])
    general = ["unexplained", "outliers", "correlated"] + ["held_out"] * (held_out is not None)
    return findings, (*named, *general)
