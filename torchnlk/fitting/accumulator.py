"""The closed form for data that comes in batches, files or processes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import distributed

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk.fitting import inputs
from torchnlk.fitting.closed_form import Gathered, describe_layer, estimate
from torchnlk.fitting.options import Options
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.grid import BOUNDARIES
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES, quadrature_rule
from torchnlk.nn import NonlocalLayer
from torchnlk.rkhs.statistics import Statistics, collect, require_explorable, require_signal

_EXAMPLES = 3


class KernelAccumulator:
    """The statistics (G, g, ρ) of pairs (u, f), in memory that does not grow with the samples.

    The arguments are those of `fit_kernel`. Batches may differ in their grid's size.
    """

    def __init__(
        self,
        *,
        dx: float | Sequence[float],
        horizon: float,
        ndim: int = 1,
        boundary: str = "valid",
        quadrature: str = DEFAULT_QUADRATURE,
    ) -> None:
        self._boundary = _checks.choice("boundary", boundary, BOUNDARIES)
        self._quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
        self._ndim = _checks.integer("ndim", ndim, 1, 3)
        self._spacing = _checks.spacing(dx, self._ndim)
        self._horizon = _checks.positive("horizon", horizon)
        self._rule = quadrature_rule(self._quadrature, self._horizon, self._spacing)
        self._sums: Statistics | None = None
        self._examples: inputs.Batch | None = None

    @property
    def samples(self) -> int:
        """The number of pairs seen."""
        return 0 if self._sums is None else int(self._sums.samples)

    def update(self, u: Any, f: Any, mask: Any = None) -> "KernelAccumulator":
        """Add pairs, shaped as for `fit_kernel`. A batch that is refused adds nothing."""
        rule, ndim = self._rule, self._ndim
        require_explorable(rule, self._boundary, inputs.grid_of(u, ndim))
        rim = rule.reach if self._boundary == "valid" else (0,) * ndim
        sums, examples = self._sums, self._examples
        for batch in inputs.batches(u, f, mask, ndim, rim):
            more = collect(batch.u, batch.f, rule, self._boundary, observed=batch.observed)
            sums, examples = _add(sums, more), _livelier(examples, batch)
        self._sums, self._examples = sums, examples
        return self

    def merge(self, other: "KernelAccumulator") -> "KernelAccumulator":
        """Add the pairs that another accumulator with the same arguments has seen."""
        if not isinstance(other, KernelAccumulator):
            raise TypeError(f"Cannot merge a {type(other).__name__}. Pass a KernelAccumulator.")
        for name in ("spacing", "horizon", "boundary", "quadrature"):
            ours, theirs = (getattr(side, f"_{name}") for side in (self, other))
            if ours != theirs:
                raise ValueError(
                    f"Cannot merge statistics with {name} {ours} and {theirs}. "
                    "Build both accumulators with the same arguments."
                )
        if other._sums is not None:
            self._sums = _add(self._sums, other._sums)
        if other._examples is not None:  # a process can hold all-reduced sums and no examples
            self._examples = _livelier(self._examples, other._examples)
        return self

    def all_reduce(self, group: Any = None) -> "KernelAccumulator":
        """Sum over the processes of torch.distributed, once; each then holds all the statistics."""
        if not distributed.is_initialized():
            raise ValueError(
                "all_reduce needs a process group. Call torch.distributed.init_process_group first."
            )
        device = "cuda" if distributed.get_backend(group) == "nccl" else "cpu"
        # A process without data learns the channels from the others.
        rows, outputs = (0, 0) if self._sums is None else self._sums.moment.shape
        shape = torch.tensor([rows, outputs], device=device)
        distributed.all_reduce(shape, distributed.ReduceOp.MAX, group)
        rows, outputs = shape.tolist()
        sums = Statistics.zeros(rows, outputs, len(self._rule.radii), device)
        if self._sums is not None:
            sums = _add(sums, self._sums)
        for total in sums.tensors():
            distributed.all_reduce(total, group=group)
        self._sums = sums if rows else None
        return self

    def fit(self, **options: Any) -> KernelFit:
        """Solve for the kernel. Options are those of `fit_kernel`, `basis` to `wave_speed`."""
        fit = estimate(self._gathered(), Options(**options))
        for message in fit.warnings:
            warn(message)
        return fit

    def assess(self, layer: NonlocalLayer, *, strength: float = 0.0) -> KernelFit:
        """Describe a trained layer's kernel on these pairs, to save, plot or compare it."""
        if not isinstance(layer, NonlocalLayer):
            raise TypeError(f"Cannot assess a {type(layer).__name__}. Pass a NonlocalLayer.")
        for name in ("ndim", "horizon", "boundary", "quadrature"):
            if getattr(layer, name) != getattr(self, f"_{name}"):
                raise ValueError(
                    f"The layer has {name}={getattr(layer, name)!r} and the statistics have "
                    f"{getattr(self, f'_{name}')!r}. Build the accumulator with the layer's."
                )
        strength = _checks.positive("strength", strength, or_zero=True)
        return describe_layer(self._gathered(), layer, strength)

    def _gathered(self) -> Gathered:
        if self._sums is None:
            raise ValueError("There are no pairs to fit. Call update(u, f) first.")
        sums = self._sums.cpu()
        require_signal(sums)
        return Gathered(sums, self._rule, self._quadrature, self._boundary, self._examples)


def _add(sums: Statistics | None, more: Statistics) -> Statistics:
    if sums is None:
        return more
    if sums.moment.shape != more.moment.shape:
        raise ValueError(
            "These pairs have other numbers of channels than the earlier ones. "
            "Give every batch as (samples, channels, *grid) with the same channels."
        )
    return sums + more


def _livelier(kept: inputs.Batch | None, batch: inputs.Batch) -> inputs.Batch:
    """A few samples to check and draw the fit on. A trajectory often starts at rest."""
    if kept is not None and batch.f[:_EXAMPLES].norm() <= 2 * kept.f.norm().item():
        return kept
    return batch.head(_EXAMPLES)
