"""L inside a large body of material 1, from the rows of its matrix at a sample of points.

On a grid one point stands for all. A small periodic cell is taken whole.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, neighbour_count
from torchnlk.geometry.grid import Grid
from torchnlk.geometry.interior import interior
from torchnlk.operator.spectral.sensitivity import slopes

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_ENTRIES, _POINTS = 2**18, 2048  # of a cloud's sample, at most
_RELAXED = 1e-8  # the residual of the shifts. The moduli's error is its square.
_BALANCED = 1e-5  # of the bonds' pull: what is left where a point is a centre of symmetry


@dataclass(frozen=True, eq=False)
class Bulk:
    """An operator without local terms on a finite body, whose `inner` points see no surface.

    A field is a column over (channel, point): of all points, or of the inner ones.

    Attributes:
        source: (points,) the place in `inner` of the point that each repeats; −1 for none.
    """

    operator: "Operator"
    shape: tuple[int, ...]
    inner: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, operator: "Operator") -> "Bulk | None":
        """None for a cloud that is too thin to have an interior."""
        coefficients, geometry = operator.coefficients.detach().cpu().double(), operator.geometry
        operator = replace(operator, coefficients=coefficients, local={}, material=None)
        if isinstance(geometry, Grid):
            box = tuple(2 * m + 1 for m in operator.reach)
            inside = replace(operator, geometry=geometry.with_boundary("valid"))
            return cls(inside, box, np.array([math.prod(box) // 2]), np.zeros(math.prod(box), int))
        each = neighbour_count(geometry, operator.radius) * operator.channels**2
        part = interior(geometry, operator.radius, max(min(_ENTRIES / each, _POINTS), 1))
        if part is None:
            return None
        inside = replace(operator, geometry=part.cloud)
        return cls(inside, (len(part.cloud),), np.arange(part.inner), part.source)

    @property
    def exact(self) -> bool:
        """Whether the body is this sample, repeated."""
        return bool((self.source >= 0).all())

    @cached_property
    def positions(self) -> np.ndarray:
        """(channels · points, ndim), around the middle of the inner points."""
        positions = self.operator.geometry.positions(self.shape)
        return np.tile(positions - positions[self.inner].mean(0), (self.operator.channels, 1))

    @cached_property
    def own(self) -> np.ndarray:
        """The places of an inner field among those of a whole one."""
        return (len(self.source) * np.arange(self.operator.channels)[:, None] + self.inner).ravel()

    @cached_property
    def shares(self) -> np.ndarray:
        """Each point's share of the inner volume, as an inner field."""
        volumes = self.operator.geometry.weights(self.shape).ravel()[self.inner]
        return np.tile(volumes / volumes.sum(), self.operator.channels)

    @cached_property
    def masses(self) -> np.ndarray:
        """As an inner field."""
        own = np.broadcast_to(self.operator.geometry.inertia, len(self.source))[self.inner]
        return np.tile(own, self.operator.channels)

    @cached_property
    def uniform(self) -> np.ndarray:
        """The whole fields that are 1 in one channel: (channels · points, channels)."""
        return np.eye(self.operator.channels).repeat(len(self.source), 0)

    @cached_property
    def repeat(self) -> sparse.csr_array:
        """Turns an inner field into a whole one, which is 0 at the points that repeat none."""
        (point,) = np.nonzero(self.source >= 0)
        size = len(self.source), len(self.inner)
        one = sparse.csr_array((np.ones(len(point)), (point, self.source[point])), size)
        return sparse.kron(sparse.eye_array(self.operator.channels), one, "csr")

    @cached_property
    def rows(self) -> sparse.csr_array:
        """−L, from a whole field to an inner one."""
        if isinstance(self.operator.geometry, PointCloud):
            return -self.operator.matrix(self.shape)[self.own]
        symbol = self.operator.symbol
        blocks = -symbol.weights.flatten(3).numpy()
        constant = 0 if symbol.constant is None else symbol.constant.numpy()
        blocks[..., self.inner[0]] += constant - blocks.sum(3)
        return sparse.block_diag(
            [sparse.csr_array(own.reshape(len(own), -1)) for own in blocks], "csr"
        )

    @cached_property
    def loads(self) -> np.ndarray:
        """L[x_j in channel b] as inner fields: (channels · inner, channels, ndim)."""
        strained = self.uniform[:, :, None] * self.positions[:, None]
        loads = -self.rows @ strained.reshape(len(strained), -1)
        pull = abs(self.rows).sum(1).max() * self.operator.basis.horizon
        loads[:, abs(loads).max(0) <= _BALANCED * pull] = 0
        return loads.reshape(-1, *strained.shape[1:])

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """−L between inner fields, weighted by `shares`, so that it is symmetric if L is."""
        return sparse.diags_array(self.shares) @ self.rows @ self.repeat

    @cached_property
    def shifts(self) -> np.ndarray:
        """What the points of a symmetric L move by until they balance `loads`, in their shape."""
        loads = self.shares[:, None] * self.loads.reshape(len(self.shares), -1)
        shifts = np.zeros_like(loads)
        if loads.any():
            # minres's tests of convergence have units, so give it numbers near 1.
            scale = abs(self.stiffness).max()
            matrix = self.stiffness / scale
            for column in np.flatnonzero(loads.any(0)):
                size = np.linalg.norm(loads[:, column])
                found, _ = sparse.linalg.minres(matrix, loads[:, column] / size, rtol=_RELAXED)
                shifts[:, column] = found * size / scale
        return shifts.reshape(self.loads.shape)

    def slopes(self, k: np.ndarray, left: np.ndarray, right: np.ndarray) -> Tensor:
        """`slopes` of the mean of conj(left) · −L[right] over the inner volume, for plane waves.

        `k` is (count, ndim). Their amplitudes are whole fields, (channels · points, count).
        """
        waves, channels = np.exp(1j * self.positions @ k.T), self.operator.channels
        outputs = [n - 2 * m for n, m in zip(self.shape, self.operator.rim, strict=True)]
        weights = np.zeros((len(k), channels * math.prod(outputs)), complex)
        weights[:, self._outputs] = self.shares * (waves * left)[self.own].T
        fields = torch.from_numpy((waves * right).T).reshape(len(k), 1, channels, *self.shape)
        weighted = torch.from_numpy(weights).view(len(k), 1, channels, *outputs)
        return slopes(self.operator, weighted, fields)

    @property
    def _outputs(self) -> np.ndarray:
        """The places of an inner field in L's value, which on a grid has no others."""
        return np.arange(self.operator.channels) if any(self.operator.rim) else self.own
