"""The paper's estimator and its rule for the support, with many noise draws solved at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchnlk.assembly.absolute_differences import pair_sums
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.eigenpairs import orthonormal_frame
from torchnlk.assembly.sums import Collector, Model
from torchnlk.datasets.synthetic import Problem
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.kernel.terms import resolve
from torchnlk.solver.problem import Problem as LeastSquares
from torchnlk.solver.ridge import REGULARIZERS, Regression, Ridge
from torchnlk.solver.strength import lcurve, select

_SHARES = np.linspace(0.2, 1, 9)  # basis sizes, as shares of the number of radii
_THRESHOLD = 1e-8
_MARGIN = 1.1

# Where the L-curve looks for its corner: see `_corner`.
RANGES = ("ours", "paper's", "whole")


@dataclass(frozen=True)
class Estimate:
    """One draw's problem in one basis, and the L-curve's λ for it."""

    basis: Basis
    ridge: Ridge
    strength: float

    @property
    def loss(self) -> float:
        return float(self.ridge.loss(np.array([self.strength]))[0])

    def kernels(self, r: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """The minimizers at radii r, (strengths, radii)."""
        amplitudes = torch.cat([self.ridge.amplitudes(strength) for strength in strengths], 1)
        return (self.basis.matrix(r) @ (self.ridge.directions @ amplitudes).numpy()).T

    def kernel(self, r: np.ndarray) -> np.ndarray:
        return self.kernels(r, np.array([self.strength]))[0]


@dataclass(frozen=True)
class Estimates:
    radii: np.ndarray
    rho: np.ndarray
    by_norm: dict[str, list[Estimate]]  # one estimate per draw


def estimate(problem: Problem, draws: np.ndarray, within: str = "ours") -> Estimates:
    """Fit each of the draws of f, (draws, samples, points), under each of the three norms.

    A and B depend on u alone, so the draws pass as output channels and share every eigenproblem.
    """
    rule = quadrature_rule("riemann", problem.horizon, (problem.dx,))
    reach = rule.reach[0]
    f = torch.from_numpy(draws).transpose(0, 1)[..., reach:-reach]
    batch = Batch(torch.from_numpy(problem.u)[:, None], f, Grid(rule.spacing, "valid"))
    model = Model(resolve("difference"), problem.horizon, "riemann")
    sums = Collector(model, noise=False).add([batch]).result()
    energies = f.square().sum((0, 2))
    shares = (energies / energies.sum()).tolist()
    best: dict[str, list[Estimate]] = {}
    for basis, regression in _regressions(LeastSquares.of(sums, 0), rule):
        for norm in REGULARIZERS:
            ridges = _split(regression.ridge(norm), shares)
            found = [Estimate(basis, r, _corner(r, regression, within)) for r in ridges]
            rivals = zip(best.get(norm, found), found, strict=True)
            best[norm] = [min(pair, key=lambda rival: rival.loss) for pair in rivals]
    return Estimates(rule.radii, sums.rho[0].numpy(), best)


def _regressions(loss: LeastSquares, rule: Quadrature) -> Iterator[tuple[Basis, Regression]]:
    """Quadratic splines of rising number, for as long as B is not singular."""
    for size in np.round(_SHARES * len(rule.radii)).astype(int).tolist():
        basis = Basis("bspline", rule.horizon, size, degree=2)
        regression = loss.regression(basis)
        if orthonormal_frame(regression.metric[0]).shape[1] < size:
            return
        yield basis, regression


def _corner(ridge: Ridge, regression: Regression, within: str) -> float:
    """The λ of greatest curvature: in torchnlk's range, among Λ, or among all the norm's gains."""
    if within == "ours":
        return select(ridge, "lcurve").strength
    span = {"paper's": regression.spectrum.values.numpy(), "whole": ridge.gains}[within]
    strengths = np.geomspace(span.min(), span.max(), 256)
    return float(strengths[lcurve(ridge, strengths).argmin()])


def _split(ridge: Ridge, shares: list[float]) -> Iterator[Ridge]:
    """One problem per output channel, given each channel's share of ‖f‖²."""
    count = ridge.count / len(shares)
    for right, share in zip(ridge.right.T, shares, strict=True):
        yield replace(ridge, right=right[:, None], total=share * ridge.total, count=count)


def support(problem: Problem) -> float:
    """The paper's R: 1.1 times how far f reaches past u, or how far ρ reaches if that is less."""

    def ends(values: np.ndarray) -> np.ndarray:
        return problem.x[np.abs(values) > _THRESHOLD][[0, -1]]

    gap = max(np.abs(ends(f) - ends(u)).max() for u, f in zip(problem.u, problem.f, strict=True))
    rule = quadrature_rule("riemann", float(np.ptp(problem.x)), (problem.dx,))
    rho = pair_sums(torch.from_numpy(problem.u)[:, None, None], rule.rings, False)[0].numpy()
    return _MARGIN * float(min(gap, rule.radii[rho > _THRESHOLD * rho.sum()][-1]))
