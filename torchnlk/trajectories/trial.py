"""A quick fit to some of the equations, by which equations in time are compared."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.examples import on_equations
from torchnlk.assembly.sums import Collector, Model, Sums
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.solver.noise_correction import Directions
from torchnlk.trajectories.weak_form import WeakForm

Forms = Callable[[int, tuple[str, ...]], WeakForm]  # by order and local terms

FAR_BETTER = 5.0  # the ratio of unexplained shares at which another equation is pointed out
ORDINAL = {1: "first", 2: "second"}

_VALUES = 2**16  # of f in a trial
_SPLINES = 12  # of a trial's kernels, where there are more radii
_NOISE_ERROR = 0.03  # of the noise's measured variance
_EXPLAINED = 0.01  # an equation that leaves less than this share of the signal is good enough
_MOST_NOISE = 0.7  # the share of noise in a direction of u that still explains something


@dataclass(frozen=True)
class Trial:
    """The sums of some equations, whose noise in u has this `variance`.

    Attributes:
        restoring: whether f opposes u. At second order it does for waves, and not for diffusion.
    """

    order: int
    local: tuple[str, ...]
    statistics: Sums
    variance: float
    restoring: bool

    @classmethod
    def of(cls, form: WeakForm, model: Model) -> "Trial":
        """Try the model's kernels with the form's local terms."""
        batches, variance = form.head(_VALUES), form.noise_u**2
        geometry = batches[0].geometry
        on_line = isinstance(geometry, Grid) and geometry.ndim == 1
        span = None if on_line else Basis.checked("bspline", model.horizon, _SPLINES, 2)
        collector = Collector(replace(model, local=form.local), span, brief=True)
        statistics = collector.add(batches).result()
        restoring = sum(_opposition(batch, variance) for batch in batches) > 0
        return cls(form.order, form.local, statistics, variance, restoring)

    def without(self, name: str) -> "Trial":
        """The same without one of its local terms."""
        whole, noise = self.statistics.equations, self.statistics.noise
        kept = torch.ones(len(whole.normal), dtype=torch.bool)
        kept[self.local.index(name) - len(self.local)] = False

        def part(sums: Equations) -> Equations:
            return replace(sums, normal=sums.normal[kept][:, kept], right=sums.right[kept])

        statistics = replace(self.statistics, folds={0: part(whole)}, noise=noise and part(noise))
        local = tuple(other for other in self.local if other != name)
        return replace(self, local=local, statistics=statistics)

    @property
    def unexplained(self) -> float:
        """The share of the signal in f that is left, not counting noise."""
        return self._result[0]

    @property
    def margin(self) -> float:
        """By how much noise may have moved that."""
        return self._result[1]

    def suffices(self, share: float = _EXPLAINED) -> bool:
        """Whether no more than that share is known to be left."""
        return self.unexplained <= share + self.margin

    def beats(self, other: "Trial", factor: float = FAR_BETTER) -> bool:
        """Whether this equation is far better, beyond doubt."""
        return factor * max(self.unexplained, 0) + self.margin < other.unexplained - other.margin

    def against(self, other: "Trial", name: str, remedy: str) -> str:
        """The warning that an `other` equation, of that name, is far better than this one."""
        sizes = (100 * math.sqrt(min(max(trial.unexplained, 0), 1)) for trial in (self, other))
        left, instead = (f"{size:.2g}%" if size > 0.1 else "next to none" for size in sizes)
        return (
            f"Beyond the noise, this equation of {ORDINAL[self.order]} order in time leaves a "
            f"residual of {left}, and {name} leaves {instead}. {remedy}."
        ).replace("1e+02%", "100%")

    @cached_property
    def _result(self) -> tuple[float, float]:
        noise, folds = self.statistics.noise, self.statistics.folds.values()
        if noise is None or not any(sums.count and sums.normal.any() for sums in folds):
            return 1.0, 0.0  # the fit itself says what is wrong with such data
        data, variance = self.statistics.equations, self.variance
        directions = Directions.of(data, noise, self.statistics.independent)
        kept = directions.noise_share(variance) < _MOST_NOISE
        vectors, signal = directions.vectors[:, kept], 1 - variance / directions.power[kept, None]
        target = vectors.T @ (data.right - variance * noise.right)
        total = data.total - variance * noise.total
        scatter = _NOISE_ERROR + 3 * math.sqrt(2 / self.statistics.independent)
        margin = scatter * variance * noise.loss(vectors @ (target / signal))
        if total <= margin:
            return 1.0, 1.0
        return 1 - float((target.square() / signal).sum()) / total, margin / total


def _opposition(batch: Batch, variance: float) -> float:
    """−Σ f u about the mean of u, less the part of the noise that both hold."""
    u = on_equations(batch, batch.u).flatten(2)
    u = u - u.mean(2, keepdim=True)
    counted = torch.ones_like(batch.f) if batch.observed is None else batch.observed
    shared = batch.noise.covariance[0, -1] * variance if batch.noise else 0.0
    products = (batch.f * counted).flatten(2) * u
    return shared * float(counted.expand_as(batch.f).sum()) - float(products.sum())
