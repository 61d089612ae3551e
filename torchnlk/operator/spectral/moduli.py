"""The limit of L for long waves: the acoustic tensor, the speeds, and the moduli."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchnlk.operator.properties import is_vector, transports
from torchnlk.operator.spectral.bulk import Bulk
from torchnlk.operator.spectral.dispersion import named

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

VOIGT = {
    1: [(0, 0)],
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)],
}

_LONG_WAVE = 1e-3  # k · horizon at which ω² / k² is its limit to six digits, and has as many left
_STILL = 1e-10  # of the fastest wave's speed²: a slower one does not travel
_SLICES = 8  # of a sample, whose scatter tells how well it stands for the body


class LongWaves:
    """Born's method of long waves in the bulk, where the material is 1.

    The stiffness is that against a uniform strain, less what the points regain by shifting.
    """

    def __init__(self, bulk: Bulk, even: Tensor) -> None:
        self._bulk, self._even, self._layout = bulk, even, bulk.operator.layout

    @classmethod
    def of(cls, operator: "Operator") -> "LongWaves | None":
        """That of the terms that are even in ξ. None if L has no limit like ∇·(C ∇u)."""
        layout = operator.layout
        even = torch.ones(layout.columns * layout.slots, 1, dtype=torch.float64)
        for term in layout.terms:
            even[layout.places(term).ravel()] = not transports(term, layout.ndim)
        even = even.view(layout.columns, layout.slots, 1).repeat(operator.groups, 1, 1)
        if not layout.linear or layout.centre or layout.inputs != layout.outputs or not even.any():
            return None
        bulk = Bulk.of(replace(operator, coefficients=operator.coefficients.cpu() * even))
        if bulk is None or layout.inputs > 1 and not operator.symmetric and bulk.loads.any():
            return None
        return cls(bulk, even)

    @cached_property
    def acoustic(self) -> np.ndarray:
        """T (channels, channels, ndim, ndim): L[u]_a = T_abjl ∂_j ∂_l u_b for smooth u."""
        bulk = self._bulk
        weights = bulk.shares[:, None] * bulk.uniform[bulk.own]
        strained = np.einsum("pa,pbjl->abjl", weights, self._curved)
        if not bulk.loads.any():
            return strained
        shifts = bulk.shifts.reshape(len(weights), -1)
        work = shifts.T @ (bulk.shares[:, None] * bulk.loads.reshape(shifts.shape))
        regained = work + work.T - shifts.T @ (bulk.stiffness @ shifts)
        regained = regained.reshape(bulk.loads.shape[1:] * 2).transpose(0, 2, 1, 3)
        return strained - (regained + regained.swapaxes(2, 3)) / 2

    @cached_property
    def scatter(self) -> float:
        """The relative error from taking a sample of the body for the whole."""
        bulk, count = self._bulk, len(self._bulk.inner)
        if bulk.exact or count < _SLICES:
            return 0.0
        each = np.einsum("pb,pbjj->p", bulk.uniform[bulk.own], self._curved)
        each, order = each.reshape(-1, count).sum(0), bulk.positions[bulk.inner, 0].argsort()
        means = [
            np.average(each[s], weights=bulk.shares[s]) for s in np.array_split(order, _SLICES)
        ]
        return float(np.std(means, ddof=1) / _SLICES**0.5 / (abs(np.mean(means)) or 1))

    def speeds(self, directions: np.ndarray) -> dict[str, np.ndarray]:
        """Those of u_tt = L[u] along unit vectors (count, ndim); NaN if a wave does not travel.

        The names are "longitudinal" and "transverse", "speed", or "branch 1" and so on.
        """
        bulk = self._bulk
        density = np.average(bulk.masses, weights=bulk.shares)
        matrices = np.einsum("abjl,wj,wl->wab", self.acoustic, directions, directions) / density
        solve = torch.linalg.eigh if bulk.operator.symmetric else torch.linalg.eig
        values, modes = solve(torch.from_numpy(matrices))
        still = _STILL * values.abs().max()
        travels = (values.real > still) & ((values - values.real).abs() <= still)
        speeds = torch.where(travels, values.real, torch.nan).sqrt()
        along = torch.tensor(directions) if is_vector(self._layout) else None
        return {
            name or "speed": speeds.gather(1, place[:, None])[:, 0].numpy()
            for name, place in named(values, modes, along).items()
        }

    @cached_property
    def moduli(self) -> np.ndarray | None:
        """D of a scalar field, or a vector field's stiffness in Voigt's order. None for others."""
        if self._bulk.operator.channels > 1 and not is_vector(self._layout):
            return None
        motion, direction, solve = self._waves
        return solve @ np.einsum(
            "wa,wb,abjl,wj,wl->w", motion, motion, self.acoustic, *[direction] * 2
        )

    @cached_property
    def slopes(self) -> Tensor:
        """Those of `moduli` in the coefficients: (*moduli.shape, *coefficients.shape)."""
        bulk, (motion, direction, solve) = self._bulk, self._waves
        k = _LONG_WAVE / bulk.operator.basis.horizon
        shifts = np.einsum("paj,wa,wj->pw", bulk.shifts, motion, direction)
        fields = bulk.uniform @ motion.T + 1j * k * (bulk.repeat @ shifts)
        each = bulk.slopes(k * direction, fields, fields) * self._even / k**2
        return torch.tensordot(torch.from_numpy(solve), each, 1)

    @cached_property
    def _curved(self) -> np.ndarray:
        """Σ_y L_xy ξ_j ξ_l / 2 from channel b, at each inner x: (channels · inner, b, j, l)."""
        bulk, x = self._bulk, self._bulk.positions
        squares = bulk.uniform[:, :, None, None] * (x[:, None, :, None] * x[:, None, None, :])
        lines = bulk.uniform[:, :, None] * x[:, None]
        second, first = (
            (-bulk.rows @ fields.reshape(len(x), -1)).reshape(-1, *fields.shape[1:])
            for fields in (squares, lines)
        )
        moved = first[..., None] * x[bulk.own][:, None, None]
        return (second - moved - moved.swapaxes(2, 3)) / 2

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Motions a and directions n of long waves, and the map from their ω² / k² to the moduli.

        That is εᵀ C ε for the strain ε of a ⊗ n. Least squares also serves a kernel that resists
        rotation, whose acoustic tensor may have more constants than C.
        """
        ndim, channels = self._layout.ndim, self._bulk.operator.channels
        vectors = np.array([np.eye(ndim)[list({i, j})].sum(0) for i, j in VOIGT[ndim]])
        if channels == 1:
            motion, direction, strains = np.ones((len(vectors), 1)), vectors, vectors
        else:
            a, direction = map(np.array, zip(*itertools.product(vectors, repeat=2), strict=True))
            (i, j), motion = np.transpose(VOIGT[ndim]), a @ np.eye(ndim, channels)
            strains = a[:, i] * direction[:, j] + (i != j) * a[:, j] * direction[:, i]
        squares = (strains[:, :, None] * strains[:, None, :]).reshape(len(strains), -1)
        return motion, direction, np.linalg.pinv(squares).reshape(*[strains.shape[1]] * 2, -1)
