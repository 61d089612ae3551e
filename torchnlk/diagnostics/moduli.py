"""A fit's moduli with their bands, and the constants that engineers quote."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk.diagnostics.branches import deviation
from torchnlk.geometry.cloud import PointCloud, in_cell_widths
from torchnlk.operator.core import Operator
from torchnlk.operator.properties import is_vector
from torchnlk.operator.spectral.moduli import VOIGT, LongWaves
from torchnlk.solver.posterior import Solution

_MODEL_ERROR = 3e-4  # of f. So much of a residual may be no noise, and then does not average out.
_ISOTROPIC = 0.05  # the anisotropy up to which E and ν describe a material to about that share


@dataclass(frozen=True, eq=False)
class Limit:
    """What a fitted L is for long waves.

    Attributes:
        seen: whether the data had such waves, over two horizons long. If not, all this is an
            extrapolation.
        floor: the relative deviation that the kernel's band does not account for.
    """

    waves: LongWaves
    solution: Solution
    seen: bool
    floor: float

    @classmethod
    def of(
        cls,
        operator: Operator,
        solution: Solution,
        excited: tuple[float, float] | None,
        residual: float,
    ) -> "Limit | None":
        """None if L has no local limit. `excited` are the data's wavenumbers, if they are known."""
        waves, cloud, horizon = operator.long_waves(), operator.geometry, operator.basis.horizon
        seen = excited is None or excited[0] * horizon <= math.pi
        if isinstance(cloud, PointCloud) and cloud.cell is not None:
            # In a narrower cell a point may meet two images of another, and the data shows only the
            # sum of their stiffnesses. Rock salt's speeds can then even come out imaginary.
            spans = np.ptp(cloud.points @ np.linalg.inv(cloud.cell), axis=0)
            wraps = spans + in_cell_widths(horizon, cloud.cell) >= 1
            seen &= bool((in_cell_widths(2 * horizon, cloud.cell)[wraps] < 1).all())
        if waves is None:
            return None
        return cls(waves, solution, seen, math.hypot(waves.scatter, min(residual, _MODEL_ERROR)))

    @property
    def value(self) -> np.ndarray | None:
        """See `KernelFit.moduli`."""
        return self.waves.moduli

    @cached_property
    def std(self) -> np.ndarray | None:
        """That of each entry of `value`."""
        if self.value is None:
            return None
        sampled = self.floor * np.sqrt(abs(np.outer(*[self.value.diagonal()] * 2)))
        return np.hypot(deviation(self.solution, self.waves.slopes), sampled)

    def speeds(self, directions: np.ndarray) -> dict[str, np.ndarray]:
        """See `LongWaves.speeds`."""
        return self.waves.speeds(directions)

    @cached_property
    def constants(self) -> dict[str, tuple[float, float]]:
        """The value and deviation of each constant of the moduli, averaged over all directions.

        They are "D" for a scalar field, and "E", "nu", "bulk" and "shear" for a solid. In 2-D those
        are of plane stress, and "bulk" resists a change of area. A bar has only "E".
        """
        if self.value is None:
            return {}
        moduli, found = torch.from_numpy(self.value), {}
        for name, formula in self._formulas().items():
            value, gradient = float(formula(moduli)), _gradient(formula, moduli)
            std = deviation(self.solution, torch.tensordot(gradient, self.waves.slopes, 2))
            found[name] = value, math.hypot(std, self.floor * value)
        return {name: pair for name, pair in found.items() if math.isfinite(pair[0])}

    @cached_property
    def anisotropy(self) -> float:
        """The relative distance of the moduli from their average over all directions."""
        if self.value is None:
            return 0.0
        # In Mandel's form, the norm does not depend on the axes.
        scale = np.sqrt(2 - self._normal.numpy()) if self._solid else np.ones(len(self.value))
        moduli, size = self.value * np.outer(scale, scale), len(self.value)
        volume = self._normal.numpy() / self._ndim**0.5 if self._solid else np.zeros(size)
        parts = (np.outer(volume, volume), np.eye(size) - np.outer(volume, volume))
        average = sum(part * np.vdot(part, moduli) / max(part.trace(), 0.5) for part in parts)
        return float(np.linalg.norm(moduli - average) / (np.linalg.norm(moduli) or 1))

    @property
    def isotropic(self) -> bool:
        """Whether `constants` describe the material in every direction."""
        return self.value is not None and self.anisotropy <= _ISOTROPIC

    @property
    def _ndim(self) -> int:
        return self.solution.layout.ndim

    @property
    def _solid(self) -> bool:
        return is_vector(self.solution.layout)

    @property
    def _normal(self) -> Tensor:
        """1 for each stretch among Voigt's strains, and 0 for each shear."""
        return torch.tensor([i == j for i, j in VOIGT[self._ndim]], dtype=torch.float64)

    def _formulas(self) -> dict[str, Callable[[Tensor], Tensor]]:
        d, normal = self._ndim, self._normal
        if not self._solid or d == 1:
            return {"E" if self._solid else "D": lambda moduli: moduli.diagonal().sum() / d}

        def bulk(moduli: Tensor) -> Tensor:
            return (normal[:, None] * moduli * normal).sum() / d**2

        def shear(moduli: Tensor) -> Tensor:
            return ((moduli.diagonal() * (2 - normal)).sum() - d * bulk(moduli)) / (d * (d + 1) - 2)

        def young(moduli: Tensor) -> Tensor:
            return 1 / (1 / (d**2 * bulk(moduli)) + (d - 1) / (2 * d * shear(moduli)))

        def poisson(moduli: Tensor) -> Tensor:
            return young(moduli) / (2 * shear(moduli)) - 1

        return {"E": young, "nu": poisson, "bulk": bulk, "shear": shear}


def _gradient(formula: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """By a complex step, which is exact and, unlike autograd, works in every grad mode."""
    step = 1e-20 * (float(at.abs().max()) or 1)
    units = torch.eye(at.numel(), dtype=at.dtype).view(-1, *at.shape)
    return torch.stack([formula(at + 1j * step * unit).imag / step for unit in units]).view_as(at)
