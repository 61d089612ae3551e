"""Leaving out the equations beside a jump in the material, if the data there follows another law.

A nonlocal solid obeys the mean (a(x) + a(y)) / 2 across a jump. A local one has a kink there, which
no kernel gives, and whose few equations would pull all moduli off.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.examples import predict
from torchnlk.assembly.sums import Model, Sums
from torchnlk.geometry.grid import cropped_like
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.operator.core import Operator
from torchnlk.solver.closed_form import solve
from torchnlk.solver.options import Options

_ABRUPT = 4  # times the median contrast within a horizon
# The squared error beside the jumps over that elsewhere: to try without them, and to stay so.
_SUSPECT, _PROVEN = 2, 10


def clear_of_jumps(
    sums: Sums, batches: Iterable[Batch], summed: Callable[[Iterable[Batch]], Sums]
) -> Sums:
    """The same sums, or those of the equations that are clear of jumps."""
    if sums.examples.batch.material is None or _excess(sums, sums.examples.batch) < _SUSPECT:
        return sums
    clear = summed(_Clear(batches, sums.model))
    if _excess(clear, sums.examples.batch) < _PROVEN:
        return sums
    return replace(clear, model=replace(clear.model, clear_of_jumps=True))


@dataclass(frozen=True)
class _Clear:
    batches: Iterable[Batch]
    model: Model

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.batches:
            clear = ~_beside_jumps(batch, self.model.horizon)
            yield replace(
                batch, observed=clear if batch.observed is None else clear & batch.observed
            )


def _beside_jumps(batch: Batch, horizon: float) -> Tensor:
    """(samples, 1, *points of f): where log a varies abruptly within a horizon."""
    assert batch.material is not None
    geometry, log = batch.geometry, batch.material.log()
    if geometry.boundary in ("valid", "zeros"):
        geometry = geometry.with_boundary("free")
    layout, basis = (
        Layout.checked("difference", geometry.ndim, 1, 1),
        Basis("bspline", horizon, 1, 0),
    )
    total = Operator(layout, basis, "riemann", log.new_ones(1, 1, 1), geometry).apply
    contrast = total(log**2) - 2 * log * total(log)
    contrast = (
        contrast[:1].expand(len(batch), *log.shape[1:]) if len(log) != len(batch) else contrast
    )
    return cropped_like(contrast > _ABRUPT * contrast.median() + 1e-9 * contrast.max(), batch.f)


def _excess(sums: Sums, batch: Batch) -> float:
    beside = _beside_jumps(batch, sums.model.horizon)
    observed = torch.ones_like(beside) if batch.observed is None else batch.observed
    if not ((beside & observed).any() and (~beside & observed).any()):
        return 0.0
    estimate = solve(sums, Options(noise_u=0))
    fitted = sums.layout, estimate.basis, sums.model.quadrature, estimate.unknowns
    errors = (predict(batch, *fitted) - batch.f).square().sum(1, keepdim=True)
    return float(errors[beside & observed].mean() / errors[~beside & observed].mean())
