"""The squared misfit of any model and its linearization, as sums over batches and processes."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from torchnlk.assembly.equations import Equations
from torchnlk.solver.derivatives import Derivatives, Function, Point, Tape
from torchnlk.solver.unknowns import Unknowns, Values

# What a solve raises for a singular operator, or a time stepper for a run that blows up.
_BREAKDOWNS = (ValueError, ArithmeticError, RuntimeError, AssertionError)


@dataclass(frozen=True)
class Observations:
    """One batch. The loss is the sum over batches of Σ weights · (predict(values) − observed)².

    Attributes:
        predict: a differentiable function of the named unknowns.
        observed: shaped like the prediction; NaN where unknown.
        weights: broadcasts to it. The cell volume over the number of samples gives the paper's λ.
        folds: integers that broadcast to it. The values of each are held out in turn.
    """

    predict: Callable[[Values], Tensor]
    observed: Tensor
    weights: Tensor | float = 1.0
    folds: Tensor | int = 0


@dataclass(frozen=True)
class Residual:
    """Weighted sums over the observed values."""

    loss: float
    signal: float  # the loss of predicting 0
    lagged: float  # of the products of neighbouring residuals, along the last axis
    count: float
    weight: float

    @property
    def relative(self) -> float:
        """‖prediction − observed‖ / ‖observed‖."""
        return math.sqrt(self.loss / self.signal)

    @property
    def correlation(self) -> float:
        """Between neighbouring residuals; near 0 for white noise."""
        return self.lagged / self.loss if self.loss else 0.0


class _Rows(NamedTuple):
    """The observed values of a batch, each times the root of its weight."""

    predict: Function
    observed: Tensor
    roots: Tensor
    folds: Tensor


class Misfit:
    """The loss as a function of the vector of unknowns. Only one batch is in memory at a time."""

    def __init__(self, batches: Iterable[Observations], unknowns: Unknowns, shared: bool) -> None:
        self.unknowns, self._batches, self._shared = unknowns, batches, shared
        self.derivatives = Derivatives()

    def residual(self, x: Tensor) -> Residual:
        """What is left at x."""
        total = x.new_zeros(5)
        for rows in self._rows():
            r = rows.observed - rows.predict(x)
            sums = r @ r, rows.observed @ rows.observed, r[1:] @ r[:-1], len(r)
            total += x.new_tensor([*sums, rows.roots @ rows.roots])
        return Residual(*self._everyones(total).tolist())

    def trial(self, x: Tensor) -> float:
        """The loss at a point where the model may break down; infinite if it does."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                parts = [(rows.observed - rows.predict(x)).square().sum() for rows in self._rows()]
            loss = float(sum(parts))
        except _BREAKDOWNS:
            loss = math.inf
        loss = self._everyones(loss)
        return loss if math.isfinite(loss) else math.inf

    def linearized(self, x: Tensor, tangents: Tensor) -> dict[int, Equations]:
        """Each fold's loss at x + tangentsᵀ δ as a function of δ, to first order in the model."""
        folds: dict[int, Equations] = {}
        for rows in self._rows():
            jacobian, r = self._along(rows, x, tangents), rows.observed - rows.predict(x)
            for fold in rows.folds.unique().tolist():
                chosen = rows.folds == fold
                own, left = (jacobian, r) if chosen.all() else (jacobian[:, chosen], r[chosen])
                part = Equations(own @ own.T, own @ left[:, None], float(left @ left), len(left))
                folds[fold] = folds[fold] + part if fold in folds else part
        if not self._shared:
            return folds
        parts = self._everyones(list(folds.items()))
        return {k: reduce(add, (part for own, part in parts if own == k)) for k, _ in parts}

    def verify(self, x: Tensor, tangents: Tensor) -> None:
        """Settle on a way to differentiate that is right along these directions."""
        for rows in islice(self._rows(), 1):
            self.derivatives.verify(self._point(rows, x), tangents)

    def effects(self, x: Tensor, tangents: Tensor) -> Tensor:
        """‖J t‖² for each row t of `tangents`."""
        return reduce(add, self.linearized(x, tangents).values()).normal.diagonal()

    def gram(self, x: Tensor) -> Function:
        """The map from rows t to rows JᵀJ t, for many calls."""

        def of_batches() -> Iterator[Function]:
            return (self.derivatives.gram(self._point(rows, x)) for rows in self._rows())

        kept = list(of_batches()) if len(list(islice(self._rows(), 2))) == 1 else None
        return lambda tangents: self._everyones(
            sum((times(tangents) for times in kept or of_batches()), torch.zeros_like(tangents))
        )

    def descent(self, x: Tensor) -> Tensor:
        """Jᵀ r, for the residual r."""
        total = torch.zeros_like(x)
        for rows in self._rows():
            total += Tape(self._point(rows, x)).back((rows.observed - rows.predict(x))[None])[0]
        return self._everyones(total)

    def pulled_back_noise(self, x: Tensor, draws: int) -> Tensor:
        """Jᵀ ε for seeded draws of white noise, (draws, unknowns)."""
        generator = torch.Generator().manual_seed(1 + (self._shared and distributed.get_rank()))
        total = x.new_zeros(draws, len(x))
        for rows in self._rows():
            noise = torch.randn(draws, len(rows.observed), generator=generator, dtype=x.dtype)
            total += Tape(self._point(rows, x)).back(noise)
        return self._everyones(total)

    def _along(self, rows: _Rows, x: Tensor, tangents: Tensor) -> Tensor:
        changes = self.derivatives.along(self._point(rows, x), tangents)
        if not changes.sum().isfinite():
            raise ValueError(
                "The prediction is finite, but its derivative is NaN or infinite. A square root or "
                "a norm at 0 does that, as does NaN in an input, even where torch.where hides it. "
                "Replace such values, or start from other parameters."
            )
        return changes

    def _point(self, rows: _Rows, x: Tensor) -> Point:
        return Point(rows.predict, x, self.unknowns.sizes(x), len(rows.observed))

    def _rows(self) -> Iterator[_Rows]:
        return (rows for batch in self._batches if len((rows := self._of(batch)).observed))

    def _of(self, batch: Observations) -> _Rows:
        observed = batch.observed.detach().to("cpu", torch.float64)
        seen = (~observed.isnan()).flatten().nonzero()[:, 0]
        weights, folds = torch.as_tensor(batch.weights, dtype=torch.float64), batch.folds
        weights, folds = (
            torch.as_tensor(a).cpu().expand(observed.shape).flatten()[seen]
            for a in (weights, folds)
        )
        roots = weights.sqrt()

        def predict(x: Tensor) -> Tensor:
            prediction = batch.predict(self.unknowns.values(x)).flatten()
            return prediction.index_select(0, seen.to(prediction.device)).to(x) * roots

        return _Rows(predict, observed.flatten()[seen] * roots, roots, folds)

    def _everyones(self, own: Any) -> Any:
        """The sum over the processes, in one order, so that all take exactly the same steps."""
        return reduce(add, gathered(own)) if self._shared else own


def gathered(own: Any) -> list[Any]:
    """What each process of torch.distributed passes, by rank."""
    everyone: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(everyone, own)
    return everyone
