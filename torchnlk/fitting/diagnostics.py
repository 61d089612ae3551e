"""What a fit keeps for its verdict and its report, beyond its documented attributes."""

from dataclasses import dataclass

from torchnlk.fitting.trajectories.preview import ForecastPreview


@dataclass(frozen=True)
class Diagnostics:
    """Every field has a default, which is what a file from before it gets."""

    frames: ForecastPreview | None = None
