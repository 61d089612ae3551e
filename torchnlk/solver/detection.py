"""Finding the variance of the noise in u, or that there is none.

What is weakest in u is either noise or roughness. Roughness shows in f. To explain that noise does
not, a kernel would have to bend in a way that a smooth prior finds unlikely.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.equations import Equations
from torchnlk.assembly.instrument import Instrument
from torchnlk.solver.noise_correction import MOST_NOISE, Directions
from torchnlk.solver.strength import DECISIVE

_CONTRAST = 5.0  # with less between its strongest power and its weakest, u is as white as noise
_LEVEL = 0.4  # the share of the directions at one power that makes a floor of noise
_SHARP = 0.2  # with more scatter in the powers, a gentle slope looks level too
_WHITE = 1.25  # the ratio of two orders of differences below which they are those of white noise
_UNDER_JUMPS = 0.4  # the share of the weakest power below which white differences stand apart
_HARMLESS = 2e-3  # noise below this share of the weakest power biases nothing
_STEP, _STEPS = 1.2, 13  # between the variances that are tried, from the ceiling down to a tenth
_STEPS_ABOVE = 4
_INFLATIONS = 2.0 ** np.arange(8)  # of the residual variance, where u has signal
_SCALES = np.logspace(-2, 16, 37)  # of the prior, as the signal-to-noise ratio of its top direction
_TRIALS = 512  # variances that are put to an instrument
_ROOM = 1.1  # times the residual, that noise may be expected to leave if it is all there is


@dataclass(frozen=True)
class NoiseLevel:
    """The deviation of the noise in u, and its relative standard `error` where that matters."""

    deviation: float
    error: float = 0.0


@dataclass(frozen=True)
class Ceiling:
    """The most noise that u could hold, and how far u alone already looks that noisy.

    Attributes:
        credit: the evidence against it, in −2 log, that such a look outweighs.
        firm: False if the noise may be somewhat larger after all.
    """

    variance: float
    credit: float = -math.inf
    firm: bool = True

    @classmethod
    def of(cls, directions: Directions, roughness: np.ndarray) -> "Ceiling":
        """Bound the noise by the weakest powers of u, and by its `typical_roughness`."""
        power = directions.power[directions.power.isfinite()].numpy()
        if not len(power):
            return cls(0.0)
        floor, level = power[0], power[:1]
        for _ in power:  # the mean of all the powers that scatter around it
            level = power[power <= floor * (1 + 2 * directions.scatter)]
            floor, previous = level.mean(), floor
            if floor == previous:
                break
        low, middle, high = roughness**2
        # Jumps make the score of noise approximate, to about one unit for each direction.
        amid_jumps = DECISIVE + len(power)
        if high < _UNDER_JUMPS * floor:
            # Jumps have power everywhere, but leave u smooth at most points. Noise does not.
            credit = amid_jumps if middle < _WHITE**2 * high else -math.inf
            return cls(high if high > _HARMLESS * floor else 0.0, credit)
        if not directions.resolved or power[-1] < _CONTRAST * floor:
            return cls(0.0)
        if len(level) >= max(_LEVEL * len(power), 3):
            return cls(float(floor), DECISIVE * (directions.scatter < _SHARP))
        if low < _WHITE**2 * high and _UNDER_JUMPS * high < floor:  # mostly noise and nothing else
            return cls(high, amid_jumps)
        return cls(float(min(floor, high)), firm=high < math.inf)


def noise_variance(
    data: Equations, directions: Directions, ceiling: Ceiling, prior: Tensor
) -> float:
    """The σ² of most evidence, if the unknowns have the covariance `prior` times any factor."""
    covariance = directions.design @ prior @ directions.design.T
    target, residual = _least_squares(data, directions)
    errors = _INFLATIONS[:, None, None] * residual / max(data.count - target.numel(), 1)

    def score(variance: float) -> float:
        """−2 log evidence, at the best scale of the prior."""
        signal = 1 - directions.noise_share(variance)
        gains, rotation = torch.linalg.eigh(signal[:, None] * covariance * signal)
        squares = (rotation.T @ target).square().sum(1).numpy()
        shape = gains.clamp(min=0).numpy() / max(float(gains[-1]), np.finfo(float).tiny)
        variances = errors + errors[0] * _SCALES[:, None] * shape
        return float((target.shape[1] * np.log(variances) + squares / variances).sum(2).min())

    if not (directions.noise_share(ceiling.variance) < MOST_NOISE).any():
        return 0.0  # too few values to tell: noise of that size would be all there is
    most = _room(data, directions)
    exact, top = score(0.0), min(ceiling.variance, most)
    scores = {top: score(top)}
    if top < most and scores[top] < exact + ceiling.credit:
        return top
    # On a cloud the weakest power may be that of a few close pairs, so also look above it.
    for factor, steps in ((1 / _STEP, _STEPS), (_STEP, 0 if ceiling.firm else _STEPS_ABOVE)):
        variance = top
        for _ in range(steps):
            if (variance := variance * factor) > most:
                break
            scores[variance] = score(variance)
            # The scores have one minimum. Stop past it, or if the data makes no difference.
            idle = all(abs(value - exact) < 1 for value in scores.values())
            if idle or scores[variance] > min(scores.values()) + DECISIVE:
                break
    best = min(scores, key=lambda variance: scores[variance])
    return best if scores[best] < exact - DECISIVE else 0.0


def instrumented_noise(
    data: Equations, directions: Directions, instrument: Instrument
) -> NoiseLevel | None:
    """The noise that accounts for all that the residual shares with an instrument.

    None if that may be chance, or if no noise that the residual has room for would do.
    """
    target, residual = _least_squares(data, directions)
    fitted = target.numpy()
    seen, passed = (
        (directions.vectors.T @ own).numpy() for own in (instrument.design, instrument.noise)
    )
    spare = max(data.count - fitted.size, 1)
    chance = (instrument.energy - np.vdot(seen, seen)) * residual / spare
    if chance <= 0 or (most := _room(data, directions)) == math.inf:
        return None
    variances = most * np.linspace(0, 1, _TRIALS) ** 2
    signal = 1 - variances[:, None] / directions.power.numpy()
    # 1 / signal, fading to 0 where `corrected` would drop the direction.
    gains = signal.clip(min=0) / np.square(signal).clip(min=(1 - MOST_NOISE) ** 2)
    shared = instrument.response - gains @ (fitted * seen).sum(1)
    shared += variances * (gains @ (fitted * passed).sum(1))
    before_root = int(np.cumprod(shared * shared[0] > 0).sum())
    scores = shared[: before_root + 1] ** 2 / chance
    if scores.min() >= min(scores[0] - DECISIVE, DECISIVE):
        return None
    return NoiseLevel(math.sqrt(variances[scores.argmin()]), 0.5 / math.sqrt(scores[0]))


def _least_squares(data: Equations, directions: Directions) -> tuple[Tensor, float]:
    """The uncorrected fit along the directions, (rank, columns), and its squared residual."""
    fitted = directions.vectors.T @ data.right
    return fitted, max(data.total - float(fitted.square().sum()), 1e-14 * data.total)


def _room(data: Equations, directions: Directions) -> float:
    """The largest σ² that the residual of least squares has room for, since noise passes L."""
    fitted, residual = _least_squares(data, directions)
    through = float(fitted.square().sum(1) @ (1 / directions.power))
    # The residual scatters, and the more so where few values are left over.
    slack = _ROOM + 2 * directions.scatter / math.sqrt(len(fitted))
    spare = 1 - fitted.numel() / data.count
    return slack * residual / (spare * through) if min(spare, through) > 0 else math.inf
