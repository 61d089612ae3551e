"""What a fitted operator does to plane waves along the first axis, with a standard deviation."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.geometry.pairs import Pairs
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.kernel.terms import LinearTerm
from torchnlk.operator.physics import is_vector
from torchnlk.operator.symbol import Symbol
from torchnlk.solver.posterior import Solution

_LONG_WAVE = 1e-3  # k · horizon at which the symbol is its limit to six digits
_MOST_PAIRS = 2**15  # of a cloud that are summed; a few hundred points' worth


@dataclass(frozen=True, eq=False)
class Branch:
    """The real part of an eigenvalue of −L at each wavenumber: ω², or the rate of decay."""

    label: str
    value: np.ndarray
    std: np.ndarray


def branches(solution: Solution, where: Quadrature | PointCloud, k: np.ndarray) -> list[Branch]:
    """The branches at wavenumbers k; none if L is not linear, or does not map u to its own kind.

    On a cloud, the response to a plane wave is averaged over the points. That is exact in a
    crystal with one point in its smallest cell.
    """
    layout = solution.layout
    if not layout.linear or layout.inputs != layout.outputs:
        return []
    factors = solution.error_factor, solution.neutral_factor
    symbol, changes = _symbols(solution, torch.cat(factors, 1), where, k)
    if is_vector(layout) and layout.ndim > 1:  # along an axis, the components do not couple
        labels = ["longitudinal", "transverse"]
        right = np.broadcast_to(np.eye(layout.ndim), symbol.shape)
    else:
        labels = [f"branch {n + 1}" * (layout.inputs > 1) for n in range(layout.inputs)]
        values, right = np.linalg.eig(symbol)
        right = np.take_along_axis(right, values.real.argsort()[:, None], 2)
    left = np.linalg.pinv(right)
    value, change = (
        np.einsum("wba,...wac,wcb->b...w", left, part, right).real for part in (symbol, changes)
    )
    by_prior = np.split(change, [layout.columns * factors[0].shape[1]], axis=1)
    std = np.maximum(*(np.linalg.norm(part, axis=1) for part in by_prior))
    return list(map(Branch, labels, value, std))


def diffusivity(solution: Solution, where: Quadrature | PointCloud) -> tuple[float, float] | None:
    """D in L[u] ≈ D u_xx for long waves in one channel, and its standard deviation."""
    layout, k = solution.layout, _LONG_WAVE / solution.basis.horizon
    if layout.inputs > 1 or layout.centre or all(term.parity < 0 for term in layout.terms):
        return None
    found = branches(solution, where, np.array([k]))
    return (float(found[0].value[0]) / k**2, float(found[0].std[0]) / k**2) if found else None


def _symbols(
    solution: Solution, factor: Tensor, where: Quadrature | PointCloud, k: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """−L's matrices (waves, outputs, inputs), and theirs for each error of φ in `factor`."""
    layout, basis = solution.layout, solution.basis
    errors = factor.T.unflatten(1, (layout.slots, basis.size))
    errors = torch.einsum("po,esn->eposn", torch.eye(layout.columns).double(), errors)
    kernels = torch.cat([solution.coefficients[None], errors.flatten(0, 1)])
    if isinstance(where, PointCloud):
        matrices = _on_cloud(solution, where, kernels.flatten(1, 2), k)
    else:
        phase = np.outer(k * where.spacing[0], np.eye(layout.ndim)[0])
        matrices = Symbol.of(layout, where, basis, kernels).at(torch.from_numpy(phase)).numpy()
    matrices = np.moveaxis(matrices, -1, 1)
    return matrices[0], matrices[1:]


def _on_cloud(solution: Solution, cloud: PointCloud, kernels: Tensor, k: np.ndarray) -> np.ndarray:
    """(count, outputs, inputs, waves) for kernels (count, columns · slots, basis.size)."""
    layout, basis = solution.layout, solution.basis
    blocks = list(pair_blocks(cloud, basis.horizon, layout.species, layout.centre, _MOST_PAIRS))
    total = sum(_summed(solution, cloud, pairs, kernels, k) for pairs in blocks)
    return np.asarray(total) / sum(len(pairs.centres) for pairs in blocks)


def _summed(
    solution: Solution, cloud: PointCloud, pairs: Pairs, kernels: Tensor, k: np.ndarray
) -> np.ndarray:
    layout, basis = solution.layout, solution.basis
    waves = np.exp(1j * np.outer(pairs.xi[0], k)) * cloud.volumes[pairs.neighbour, None]
    functions = basis.matrix(pairs.r).T
    total = np.zeros((len(kernels), layout.outputs, layout.inputs, len(k)), complex)
    for term in layout.terms:
        assert isinstance(term, LinearTerm)
        change = waves if term.centre else waves - cloud.volumes[pairs.neighbour, None]
        couplings = term.matrices(torch.from_numpy(pairs.xi)).numpy()
        for pair, part, a, b in np.ndindex(len(layout.pairs), *couplings.shape[:3]):
            weight = couplings[part, a, b] * (pairs.label == pair if layout.species else 1)
            own = kernels.numpy()[:, layout.places(term)[pair, part]]
            response = own @ (functions @ (weight[:, None] * change))
            total[:, a : a + own.shape[1], b : b + own.shape[2]] -= response
    return total
