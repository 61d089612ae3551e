"""What a fit keeps of its forecast of held-out frames."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class ForecastPreview:
    """A few frames along a line through the data, in one channel, and their forecast.

    The errors are over all points and channels, relative to the frames' mean variation in space.

    Attributes:
        t: (times,) since the start of the forecast, which is the first.
        x: (points,) positions along the line.
        measured, forecast: (times, points), NaN at gaps.
        error: (times,) of the forecast.
        unchanged: (times,) the error of taking u to stay as it started.
        noise: the error that the noise in the frames gives by itself.
        label: which frames these are.
        diffusion: (times,) at first order on a grid, the error of the best local model: a multiple
            of the discrete Laplacian, with the same local terms.
    """

    t: Tensor
    x: Tensor
    measured: Tensor
    forecast: Tensor
    error: Tensor
    unchanged: Tensor
    noise: float
    label: str
    diffusion: Tensor | None = None
