"""The baseline for pairs: least squares with one smooth prior, and λ by the evidence.

It takes u as exact, needs the horizon, and has one basis and one prior for every kernel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchnlk.assembly import inputs
from torchnlk.assembly.sums import Collector, Model
from torchnlk.geometry.core import geometry_of
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.terms import resolve
from torchnlk.solver.problem import Problem
from torchnlk.solver.strength import select

_SPLINES = 48
_LENGTH = 1.0  # of the Matérn covariance, in horizons: the best of 0.1, 0.3 and 1


def plain_ridge(
    u: Any,
    f: Any,
    *,
    horizon: float,
    dx: Any = None,
    cloud: Any = None,
    ndim: int = 1,
    boundary: str = "valid",
    terms: Any = "difference",
    quadrature: str = "riemann",
    mask: Any = None,
) -> Callable[[np.ndarray], np.ndarray]:
    """The first kernel, as a function of radii. The arguments are those of `fit_kernel`."""
    geometry = geometry_of(dx, cloud, ndim, boundary)
    basis = Basis("bspline", horizon, _SPLINES)
    collector = Collector(Model(resolve(terms), horizon, quadrature), basis, noise=False)
    sums = collector.add(inputs.batches(u, f, mask, geometry)).result()
    regression = Problem.of(sums, 0).regression(basis)
    distance = 3**0.5 * abs(basis.positions[:, None] - basis.positions) / _LENGTH
    root = np.linalg.cholesky((1 + distance) * np.exp(-distance))
    root = torch.block_diag(*[torch.from_numpy(root)] * sums.layout.slots)
    gains, rotation = torch.linalg.eigh(root.T @ regression.normal @ root)
    ridge = regression.diagonal(root @ rotation, gains * (gains > 1e-14 * gains[-1]))
    coefficients = ridge.directions @ ridge.amplitudes(select(ridge, "evidence").strength)
    return lambda r: basis.matrix(np.asarray(r)) @ coefficients[:_SPLINES, 0].numpy()
