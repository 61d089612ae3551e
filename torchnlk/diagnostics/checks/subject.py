"""A fit under test, with what several checks need of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.examples import predict
from torchnlk.assembly.nodes import GridNodes
from torchnlk.assembly.sums import Sums
from torchnlk.diagnostics.checks import tiles
from torchnlk.diagnostics.checks.residual import DEVIATIONS, Gain, Rows
from torchnlk.diagnostics.checks.window import Window
from torchnlk.diagnostics.record import Finding
from torchnlk.kernel.stencils import unfold
from torchnlk.solver.closed_form import Estimate
from torchnlk.solver.problem import Problem

SIZEABLE = 0.1  # the relative change in the kernel, or in f, that is worth a warning

_BULK = 0.95
_FROM_NOISE = 1.3  # the growth of a gain under twice the noise, past which it is the noise's
_SCATTERS = 2  # by which a residual must exceed the noise of the frames, to be more than that
_SEED = 0x5EED  # an unusual one, lest the draw repeat the noise of generated data
_SLIGHT = 0.01  # of the kernel's peak: a smaller jump at the horizon is not worth a test
_PAST_A_JUMP = 0.07  # of its height, the least weight that an integral has in the next cell
_VALUES = 2**18  # of f that are looked at, or one sample if that is more


@dataclass(frozen=True)
class Cause:
    """One explanation of the residual. That of the most `merit` is reported."""

    finding: Finding
    merit: float

    @classmethod
    def of(cls, check: str, gain: Gain, message: str) -> "Cause":
        """The cause that a significant gain speaks for."""
        return cls(Finding(check, message, gain.share), gain.merit)


@dataclass(frozen=True)
class Subject:
    """`own` is the estimate's problem in its own basis, and `batch` holds whole examples."""

    estimate: Estimate
    own: Problem
    batch: Batch
    prediction: Tensor

    @classmethod
    def of(cls, estimate: Estimate, own: Problem) -> "Subject":
        """Predict the examples."""
        sums = estimate.problem.sums
        batch = sums.examples.batch
        batch = batch.take(slice(max(_VALUES // batch.f[0].numel(), sums.examples.leading)))
        model = sums.layout, estimate.basis, sums.model.quadrature
        return cls(estimate, own, batch, predict(batch, *model, estimate.unknowns))

    def from_noise(self, gain: Gain, test: Callable[["Subject"], Gain | None]) -> bool:
        """Whether the `gain` of a test is the work of noise in u: it then grows with more of it."""
        noisier = self._noisier()
        if noisier is None or (more := test(noisier)) is None:
            return False
        before, after = (side.window.residual.energy for side in (self, noisier))
        return more.share * after > _FROM_NOISE * gain.share * before

    def _noisier(self) -> "Subject | None":
        """The same fit, on examples with twice the variance of noise in u, if that is white."""
        batch, transfer = self.batch, self.batch.noise
        filtered = batch.time_filter is not None or (transfer and transfer.correlation is not None)
        if not self.own.noise_u or filtered:
            return None
        deviation = self.own.noise_u * math.sqrt(transfer.covariance[0, 0] if transfer else 1)
        draw = np.random.default_rng(_SEED).normal(0, deviation, batch.u.shape)
        batch = replace(batch, u=batch.u + torch.from_numpy(draw))
        model = self.sums.layout, self.estimate.basis, self.sums.model.quadrature
        prediction = predict(batch, *model, self.estimate.unknowns)
        return replace(self, batch=batch, prediction=prediction)

    @property
    def sums(self) -> Sums:
        """The fit's."""
        return self.estimate.problem.sums

    @cached_property
    def window(self) -> Window:
        """The part of the examples on which the kernel is refitted."""
        return Window.of(self.estimate, self.batch, self.prediction)

    @cached_property
    def rows(self) -> Rows:
        """All equations of the examples, with each channel of each sample as a field."""
        return Rows.of(self.batch, 1)

    @cached_property
    def predicted(self) -> np.ndarray:
        """The prediction, (fields, points)."""
        return self.rows(self.prediction)[0]

    @cached_property
    def errors(self) -> np.ndarray:
        """f less the prediction, (fields, points)."""
        return self.rows(self.batch.f - self.prediction)[0]

    @cached_property
    def signal(self) -> float:
        """The squared norm of the prediction."""
        return float(np.vdot(self.predicted, self.predicted))

    @cached_property
    def energy(self) -> float:
        """The squared norm of the errors."""
        return float(np.vdot(self.errors, self.errors))

    @cached_property
    def pattern(self) -> float:
        """The part of that which neighbours share, or 0 if white noise could give as much."""
        return min(tiles.shared_energy(self.errors, DEVIATIONS), self.energy)

    @cached_property
    def passed(self) -> float:
        """The share of the squared residual that the noise in u accounts for."""
        sums, unknowns = self.own.sums, self.estimate.unknowns
        if not self.own.noise_u or sums.noise is None:
            return 0.0
        noise = self.own.noise_u**2 * sums.noise.loss(unknowns)
        return noise / max(sums.equations.loss(unknowns), noise) if noise else 0.0

    @property
    def only_noise(self) -> bool:
        """Whether the noise that the frames show, without any model, accounts for the residual.

        Columns made of noisy frames may explain some of that, but no richer model would.
        """
        scatter = math.sqrt(2 / self.sums.independent)
        measured = self.estimate.order is not None and self.passed > 0
        return measured and 1 - self.passed < _SCATTERS * scatter

    @cached_property
    def extent(self) -> float:
        """On a grid, the cells within which the kernels have the `_BULK` of their Riemann sum."""
        nodes, basis = self.sums.nodes, self.estimate.basis
        assert isinstance(nodes, GridNodes)
        rule = nodes.rule
        sizes = basis.evaluate(self.estimate.kernels, torch.from_numpy(rule.radii)).abs()
        counts = np.bincount(unfold(rule.rings, (0,) * len(rule.reach)).ravel() + 1)[1:]
        within = np.cumsum(sizes.sum((0, 1)).numpy() * counts)
        return float(rule.radii[np.searchsorted(within, _BULK * within[-1])] / nodes.step)

    @cached_property
    def edge(self) -> float:
        """`Resolution.edge`, by how much weight the data allows in the cell past the horizon.

        An integral up to a jump has some there, and a sum over the grid has none.
        """
        nodes, window = self.sums.nodes, self.window
        term, bonds = self.sums.layout.terms[0], window.neighbours
        if not (isinstance(nodes, GridNodes) and nodes.pointwise and bonds.supports(term)):
            return 0.0
        kernel = np.abs(window.profile(term)[0])
        jump = kernel[bonds.r > nodes.horizon - nodes.step].max(initial=0)
        ring = np.ceil(2 * (bonds.r - nodes.horizon) / nodes.step - 1e-5) - 1
        weights = window.rings(np.where(ring < 2, ring, -1))[1]
        if jump < _SLIGHT * kernel.max() or not len(weights) or bonds.complete.mean() < SIZEABLE:
            return 1.0
        offer = window.offer_inner(window.weighted(term, weights))
        energies = offer.after.diagonal().clip(np.finfo(float).eps * offer.before.max() or 1)
        variance = offer.residual.energy / max(offer.residual.count, 1)
        most = (np.abs(offer.moments) / energies + np.sqrt(variance / energies)).max()
        return min(float(most / jump / _PAST_A_JUMP), 1.0)
