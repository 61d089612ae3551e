"""What a fit keeps for its verdict and its report, beyond its documented attributes."""

from dataclasses import dataclass, field

from torchnlk.trajectories.preview import ForecastPreview


@dataclass(frozen=True)
class Finding:
    """What one check holds against a fit.

    Attributes:
        check: its name, as docs/guides/diagnostics.md lists them.
        message: the warning, which names the cause and the option to try.
        share: the part of the squared residual that a richer model removes, if one was tried.
    """

    check: str
    message: str
    share: float | None = None


@dataclass(frozen=True)
class Diagnostics:
    """Every field has a default, which is what a file from before it gets.

    Attributes:
        frames: a forecast of held-out frames, for trajectories.
        checked: the names of the checks that applied to this data.
        local_std: the standard deviation of each local coefficient.
        fold_residuals: each fold's relative residual, when it was held out.
        blocked: the folds are blocks in space, as there was a single sample.
    """

    frames: ForecastPreview | None = None
    findings: tuple[Finding, ...] = ()
    checked: tuple[str, ...] = ()
    local_std: dict[str, float] = field(default_factory=dict)
    fold_residuals: tuple[float, ...] = ()
    blocked: bool = False
