"""A fit's residual on some of its data, as arrays (channels, samples, points).

The points are in the order of the tiles, and each value is weighted by the root of its volume.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.examples import predict
from torchnlk.assembly.sums import Sums
from torchnlk.assembly.window import Functions, Window
from torchnlk.diagnostics import tiles
from torchnlk.diagnostics.score_test import Refit, ScoreTest
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import Term
from torchnlk.solver.closed_form import Estimate

_WIDER = 1.5  # how far a tail is sought, in units of the horizon and one step
_TAIL_RINGS = 3
_ABRUPT = 3  # times the slopes around it and the typical one, from which a slope of u is a jump
_EQUATIONS = 2**13  # of a window: enough to see 6% of f under noise as large as f
_PER_UNKNOWN = 12  # equations at least
_DESIGN = 2**23  # values, past which only the fitted kernel's scale is refitted


@dataclass(frozen=True)
class Residuals:
    """The `prediction` is shaped like the batch's f. `points` are flat indices into that."""

    estimate: Estimate
    batch: Batch
    prediction: Tensor
    points: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate, batch: Batch) -> "Residuals":
        """Predict a `restricted` batch. Local terms past the model's own count for nothing."""
        sums, unknowns = estimate.problem.sums, estimate.unknowns
        further = 0 if batch.local is None else batch.local.shape[1] - len(sums.model.local)
        unknowns = torch.nn.functional.pad(unknowns, (0, 0, 0, further))
        prediction = predict(batch, sums.layout, estimate.basis, sums.model.quadrature, unknowns)
        return cls(estimate, batch, prediction, _tiled(batch, np.arange(batch.f[0, 0].numel())))

    @property
    def sums(self) -> Sums:
        """The fit's."""
        return self.estimate.problem.sums

    def disturbed(self, change: Tensor) -> "Residuals":
        """Those of the same fit, with this added to u."""
        return Residuals.of(self.estimate, replace(self.batch, u=self.batch.u + change))

    def pick(self, field: Tensor) -> np.ndarray:
        """A field (..., samples, channels, *points) as (..., channels, samples, points)."""
        flat = field.flatten(2 - self.batch.f.ndim).numpy()
        return flat.swapaxes(-3, -2).take(self.points, -1)

    @cached_property
    def roots(self) -> np.ndarray:
        """The root of each equation's weight, (samples or 1, points); 0 where there is none."""
        cell, roots = self.batch.weights
        ones = np.ones((1, len(self.points)))
        return cell**0.5 * (ones if roots is None else roots.numpy().take(self.points, -1))

    @cached_property
    def predicted(self) -> np.ndarray:
        """The prediction."""
        return self.pick(self.prediction) * self.roots

    @cached_property
    def errors(self) -> np.ndarray:
        """f less the prediction."""
        return self.pick(self.batch.f) * self.roots - self.predicted

    @cached_property
    def signal(self) -> float:
        """The squared norm of the prediction."""
        return float(np.vdot(self.predicted, self.predicted))

    @cached_property
    def energy(self) -> float:
        """The squared norm of the errors."""
        return float(np.vdot(self.errors, self.errors))

    @cached_property
    def from_noise(self) -> float:
        """The share of the squared residual that the noise in u accounts for."""
        sums, deviation, unknowns = self.sums, self.estimate.problem.noise_u, self.estimate.unknowns
        noise = deviation**2 * sums.noise.loss(unknowns) if deviation and sums.noise else 0.0
        return noise / max(sums.equations.loss(unknowns), noise) if noise else 0.0

    @cached_property
    def refit(self) -> Refit:
        """The errors, clear of a multiple of the prediction."""
        return Refit.of(self.errors, self.predicted[None], self.signal)

    @cached_property
    def jumps(self) -> Tensor | None:
        """The height of each jump in u, at the point before it. None if u has no jumps."""
        batch = self.batch
        heights, slopes = np.zeros(batch.u.shape), batch.geometry.slopes(batch.u.numpy())
        for axis, slope in enumerate(slopes, -len(slopes)):
            size = abs(slope)
            if size.max() > _ABRUPT * (usual := slope.std()):
                around = np.roll(size, 2, axis) + np.roll(size, -2, axis) + usual
                abrupt = size > _ABRUPT * around
                heights += 2 * slope * (abrupt & np.roll(abrupt, -1, axis))
        return torch.from_numpy(heights) if heights.any() and batch.known is None else None

    @cached_property
    def window(self) -> "WindowResiduals":
        """The part on which the kernel is refitted, so that checks cost alike on any data."""
        nodes, count = self.sums.nodes, _PER_UNKNOWN * self.estimate.unknowns.numel()
        radius = _WIDER * (nodes.horizon + nodes.step)
        part = Window.of(self.batch, nodes, self.sums.layout, max(_EQUATIONS, count), radius)
        whole = part.pairs is None and part.batch.f.shape[2:] == self.batch.f.shape[2:]
        points = self.points if whole else _tiled(part.batch, part.points)
        return WindowResiduals(self.estimate, part.batch, self.prediction[part.index], points, part)


@dataclass(frozen=True)
class WindowResiduals(Residuals):
    """Residuals that are few enough to be refitted, with further columns too."""

    part: Window

    @cached_property
    def basis(self) -> Basis:
        """That of the `design`: the fit's, or a function for each shell if those are fewer."""
        nodes, basis = self.sums.nodes, self.estimate.basis
        if not nodes.pointwise or len(nodes.radii) >= basis.size or self.sums.layout.state:
            return basis
        between = (nodes.radii[1:] + nodes.radii[:-1]) / 2
        return Functions.rings(np.concatenate([[-nodes.step], between, [nodes.horizon]]))

    def along(self, unknowns: np.ndarray) -> np.ndarray:
        """The prediction of each column of unknowns (K, any), as (any, equations)."""
        assert self.design is not None
        basis, slots = self.estimate.basis, self.sums.layout.slots
        if self.basis is not basis:
            kernels, local = np.split(unknowns, [slots * basis.size])
            on_shells = basis.dense(self.sums.nodes.radii) @ kernels.reshape(slots, basis.size, -1)
            unknowns = np.concatenate([*on_shells, local])
        return unknowns.T @ self.design.reshape(len(unknowns), -1)

    @cached_property
    def design(self) -> np.ndarray | None:
        """(unknowns, channels or 1, samples, points), unless too large or too few rows bear it."""
        layout, basis, model = self.sums.layout, self.basis, self.sums.model
        size = layout.slots * basis.size
        unknowns, channels = size + len(model.local), layout.outputs // layout.columns
        if not 2 * unknowns <= self.errors.size // layout.columns <= _DESIGN / unknowns:
            return None
        values = np.zeros((unknowns, channels, *self.errors.shape[1:]))
        kernels = values[:size].reshape(layout.slots, basis.size, *values.shape[1:])
        parts = self.part.design(layout, basis, self.points, model.quadrature)
        for term, part in zip(layout.terms, parts, strict=True):
            places = layout.places(term).reshape(len(part), *layout.places(term).shape[2:])
            if not term.mixes:
                kernels[places[:, 0, 0]] = part
            for output in range(channels * term.mixes):
                kernels[places[:, output], :, output] = part.swapaxes(1, 2)
        if model.local:
            values[size:] = self.local[: len(model.local)]
        values *= self.roots
        return values

    @cached_property
    def local(self) -> np.ndarray:
        """The batch's local terms, without weights: (terms, channels, samples, points)."""
        assert self.batch.local is not None
        return self.pick(self.batch.local.transpose(0, 1))

    @cached_property
    def refit(self) -> Refit:
        """The errors, clear of the design."""
        design = self.predicted[None] if self.design is None else self.design
        return Refit.of(self.errors, design, self.signal)

    def test(self, *columns: np.ndarray) -> ScoreTest:
        """Try columns (any, channels, samples, points), which have no weights yet."""
        return ScoreTest(self.refit, np.concatenate(columns) * self.roots)

    def integrals(self, term: Term, basis: Basis, by_species: bool = False) -> np.ndarray:
        """The term, with each function as φ: (parts · functions, channels, samples, points)."""
        return self._integrals(self.part, term, basis, by_species)

    def responses(self, term: Term, kernel: Basis, fields: Sequence[Tensor]) -> np.ndarray:
        """The same for one radial kernel, with each field as u: (fields, channels, ...)."""
        # A term that takes each channel alone takes all the fields at once.
        each = [torch.cat(list(fields), 1)] if term.mixes else fields
        parts = (replace(self.part, batch=replace(self.batch, u=u)) for u in each)
        found = np.concatenate([self._integrals(part, term, kernel) for part in parts])
        return found.reshape(len(fields), -1, *found.shape[2:])

    def _integrals(
        self, part: Window, term: Term, basis: Basis, by_species: bool = False
    ) -> np.ndarray:
        own, channels = self.sums.layout, part.batch.u.shape[1]
        term = term.radial if term.hops > 1 else term  # a solid's bonds stand for it
        layout = Layout((term,), own.ndim, channels, channels, own.species * by_species)
        (found,) = part.design(layout, basis, self.points)
        return found.reshape(-1, *found.shape[2:])

    def kernel(self, term: Term) -> Functions:
        """The one φ that, times a mixing of the channels, comes closest to the term's kernels."""
        return self._factors[term.name][0]

    @cached_property
    def _factors(self) -> dict[str, tuple[Functions, np.ndarray]]:
        basis, layout, found = self.estimate.basis, self.sums.layout, {}
        for term in layout.terms:
            own = self.estimate.kernels.flatten(0, 1).numpy()[layout.places(term)[:, 0]].mean(0)
            left, scales, right = np.linalg.svd(own.reshape(-1, basis.size), full_matrices=False)
            kernel = Functions.combinations(basis, scales[0] * right[:1].T)
            found[term.name] = kernel, left[:, 0].reshape(own.shape[:2])
        return found

    def mixed(self, term: Term, integrals: np.ndarray) -> np.ndarray:
        """Send integrals (any, channels, samples, points) to the outputs as the term does."""
        mixing = self._factors[term.name][1]
        if mixing.size == 1:
            return integrals * mixing.item()
        return np.einsum("oi,nisp->nosp", mixing, integrals)

    @cached_property
    def tail(self) -> ScoreTest | None:
        """Rings past the horizon. The first of each `_TAIL_RINGS` + 1 columns is one step wide."""
        nodes, terms = (
            self.sums.nodes,
            [term for term in self.sums.layout.terms if term.linear and term.parity > 0],
        )
        if not terms:
            return None
        rim = nodes.horizon + nodes.step
        edges = np.append(nodes.horizon, np.linspace(rim, _WIDER * rim, _TAIL_RINGS + 1))
        rings = Functions.rings(edges)
        return self.test(*(self.mixed(term, self.integrals(term.radial, rings)) for term in terms))

    @property
    def rim_columns(self) -> range:
        """Those of `tail` that are the first step past the horizon."""
        assert self.tail is not None
        return range(0, len(self.tail.columns), _TAIL_RINGS + 1)


def _tiled(batch: Batch, points: np.ndarray) -> np.ndarray:
    positions = batch.geometry.positions(batch.f.shape[2:])[points]
    return points[tiles.order(positions, batch.geometry.step)]
