"""A start for Gauss–Newton steps, from kernels that may be far too large, too small or too wide.

The tangent of a solve or of a wave says little about a kernel ten times as large.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from torchnlk.solver.kernel_space import KernelSpace
from torchnlk.solver.misfit import Misfit, Residual

_NEAR = 0.1  # a start with a smaller residual is kept, as is one whose loss would fall by less
_WIDTHS = (math.inf, 0.5, 0.25)  # in horizons, of the envelopes that a kernel is tried under
_DOUBLINGS = 100
_LEVEL = 1e-3  # of the loss: a fall that is smaller, and shrinking, leads nowhere


def better_start(misfit: Misfit, spaces: Mapping[str, KernelSpace], first: Residual) -> Tensor:
    """The unknowns' start, with each kernel in turn at the size and width that fit best."""
    x, loss = misfit.unknowns.start, first.loss
    for name, space in spaces.items():
        place, basis, found = misfit.unknowns.places[name], space.basis, []
        if loss < _NEAR**2 * first.signal or not x[place].any():
            continue
        for width in _WIDTHS if basis.kind == "bspline" else _WIDTHS[:1]:
            kernels = x[place].view(-1, basis.size)
            if math.isfinite(width):
                envelope = (-((torch.from_numpy(basis.positions) / width) ** 2)).exp()
                kernels = kernels * envelope / envelope.mean()
            scaled = partial(_scaled, x, place, kernels.flatten())
            least, power = _best_power(lambda power, at=scaled: misfit.trial(at(power)))  # type: ignore[misc]
            found.append((least, scaled(power)))
        least, best = min(found, key=lambda own: own[0])
        if least < (1 - _NEAR) * loss:
            x, loss = best, least
    return x


def _scaled(x: Tensor, place: slice, kernels: Tensor, power: float) -> Tensor:
    return torch.cat([x[: place.start], kernels * 2.0**power, x[place.stop :]])


def _best_power(loss: Callable[[float], float]) -> tuple[float, float]:
    """The least loss and its power of two. The loss counts as infinite if it only levels off."""
    losses = {power / 2: loss(power / 2) for power in range(-5, 6)}
    if not any(map(math.isfinite, losses.values())):
        return math.inf, 0.0
    while True:
        best, (lowest, *_, highest) = min(losses, key=losses.__getitem__), sorted(losses)
        if lowest < best < highest:
            return losses[best], best
        outwards = 1 if best == highest else -1
        losses[best + outwards] = loss(best + outwards)
        fall, earlier = (
            losses[best] - losses[best + outwards],
            losses[best - outwards] - losses[best],
        )
        if 0 <= fall <= min(earlier, _LEVEL * losses[best]) or abs(best) > _DOUBLINGS:
            return math.inf, 0.0
