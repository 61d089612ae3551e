"""Newton steps for a single layer, whose loss is quadratic, and Adam for any other model."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

# These steps have no noise, so a lower rate could only waste batches. Lightning's `lr_find`
# suggests about 1e-7 for any loss that falls steadily.
_LEAST_RATE = 1e-2
_WARM_UP, _HOLD = 10, 100  # the steps at which Adam's learning rate peaks, and starts to fall


class DampedNewton(torch.optim.Optimizer):
    """Takes a share of the Newton step, which converges at one pace for any data, in any units.

    Attributes:
        solve: from a gradient to the whole Newton step. Set it before the first step.
        batches: how many batches make one step.
    """

    solve: Callable[[Tensor], Tensor]
    batches = 1

    def __init__(self, weight: Tensor, lr: float) -> None:
        super().__init__([weight], {"lr": lr})
        self._weight = weight
        self._rest: Tensor | float = 0.0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the weight."""
        loss = None if closure is None else closure()
        if self._weight.grad is not None:
            newton = self.solve(self._weight.grad)
            left = math.exp(-decay_per_batch(self.param_groups[0]["lr"]) * self.batches)
            self._rest = left * newton
            with torch.no_grad():
                self._weight.sub_(newton - self._rest)
        return loss

    @torch.no_grad()
    def finish(self) -> None:
        """Take what the damping left of the last step."""
        self._weight.sub_(self._rest)
        self._rest = 0.0


def decay_per_batch(lr: float) -> float:
    """A batch leaves e^(−this) of the distance to the minimum: as SGD with momentum 0.9 would."""
    return 10 * max(lr, _LEAST_RATE)


def scheduled_adam(model: nn.Module, lr: float, steps: float) -> Any:
    """Adam and its schedule for a run of this many steps, in the form that Lightning takes."""
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: _schedule(n, steps))
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def _schedule(step: int, steps: float) -> float:
    """The share of the peak learning rate: a warm-up, a hold, then a cosine down to 0 at the end.

    Annealing gains nothing in a short run, or in one with no set end.
    """
    if step < _HOLD or not _HOLD < steps < math.inf:
        return min(1.0, (step + 1) / _WARM_UP)
    return (1 + math.cos(math.pi * min(1.0, (step - _HOLD) / (steps - _HOLD)))) / 2
