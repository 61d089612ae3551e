"""A prior that the evidence adapts: the SIDA-RKHS kernel plus smooth ones, in learned proportions.

The SIDA-RKHS alone takes the kernel to be large where the data is strong, and nothing else. A sum
of reproducing kernels is again one, so the result still minimizes the loss plus one squared norm.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnlk.kernel.basis import Basis
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.strength import select

_ITERATIONS = 12
_RATIO = 2.5  # between neighbouring length scales
_CONCENTRATION = 1.5  # of the Dirichlet prior on the shares, which stops one from fitting noise
_MODEL_ERRORS = (1e-3, 2e-2)  # relative to f
_SHOWS = 1e-3  # the least share of such an error that is left in the residual
_RESOLVED = 1e-9  # the share of ‖f‖² below which the loss does not steer the proportions


def adapted_ridge(regression: Regression, misfit: Callable[[Tensor], float]) -> Ridge:
    """The problem under the adapted norm.

    `misfit` gives the relative size of the pattern that coefficients leave in the residual.
    """
    parts = _parts(regression)
    ridge = _learn(regression, parts, regression.total)
    # An error in the model, such as a tail past the horizon, does not average out as noise does.
    # In nearly exact data it can pass for a wild kernel, so compare with fits that allow for it.
    per_error = ridge.explained.sum() * ridge.count / ridge.right.size
    if per_error * _MODEL_ERRORS[0] ** 2 > ridge.floor:
        seen = misfit(_posterior(ridge)[0])
        for error in _MODEL_ERRORS:
            cautious = _learn(regression, parts, regression.total + per_error * error**2)
            # A fit absorbs most of such an error, but some of it shows.
            if _overrules(cautious, ridge, regression, plausible=seen > _SHOWS * error):
                ridge = cautious
    # The norm's scale is free. This one makes the best λ suit the plain SIDA-RKHS as well.
    plain = replace(regression.ridge("rkhs"), total=ridge.total)
    ratio = select(plain, "evidence").strength / select(ridge, "evidence").strength
    directions, right = ridge.directions * ratio**0.5, ridge.right * ratio**0.5
    return replace(ridge, directions=directions, gains=ridge.gains * ratio, right=right)


def _posterior(ridge: Ridge) -> tuple[Tensor, Tensor]:
    """The coefficients (unknowns, outputs), and a factor of the covariance of their error."""
    strength = select(ridge, "evidence").strength
    variance = ridge.floor / ridge.count * ridge.right.shape[1]
    spread = ridge.directions * ridge.spread(strength) * math.sqrt(variance)
    return ridge.directions @ ridge.amplitudes(strength), spread


def _overrules(cautious: Ridge, bold: Ridge, regression: Regression, plausible: bool) -> bool:
    """Whether the bold kernel lies far outside the cautious posterior, in L²(ρ).

    Unless the residual makes the model error `plausible`, it must also be clearly larger.
    """

    def norm(columns: Tensor) -> float:
        rows = columns.T.reshape(-1, regression.basis.size)
        return float((rows @ regression.metric * rows).sum().sqrt())

    (safe, spread), (wild, _) = _posterior(cautious), _posterior(bold)
    return norm(wild - safe) > 2.5 * norm(spread) and (plausible or norm(wild) > 1.3 * norm(safe))


def _parts(regression: Regression) -> Tensor:
    """The covariances to mix, (parts, size, size), each of unit mean square in L²(ρ)."""
    rule, spectrum = regression.rule, regression.spectrum
    finest = max(0.7 * min(rule.spacing) / rule.horizon, 0.4 / regression.basis.size)
    sida = (spectrum.vectors * spectrum.values.sqrt()).unflatten(0, (-1, regression.basis.size))
    parts = torch.stack([*_smooth_kernels(regression.basis, finest), (sida @ sida.mT).sum(0)])
    return parts / (parts * regression.metric).sum((1, 2), keepdim=True)


def _learn(regression: Regression, parts: Tensor, total: float) -> Ridge:
    """Mix the parts by the evidence, as if the loss of φ = 0 were `total`, and diagonalize."""
    regression = replace(regression, total=total)
    size = regression.basis.size
    normal = regression.normal
    # Input channels may come in different units, and each should count alike.
    strength = normal.diagonal().view(-1, size).sum(1)
    units = torch.where(strength > 0, strength.max() / strength, 0.0).sqrt().repeat_interleave(size)

    shares = _shares(
        parts, units[:, None] * normal * units, units[:, None] * regression.right, regression
    )

    values, vectors = torch.linalg.eigh(torch.tensordot(shares, parts, 1))
    root = vectors * values.clamp(min=0).sqrt()
    root = units[:, None] * torch.block_diag(*[root] * len(strength))
    gains, rotation = torch.linalg.eigh(root.T @ normal @ root)
    gains = torch.where(gains > max(1e-15 * gains[-1], -4 * gains[0]), gains, 0.0)
    return regression.diagonal(root @ rotation, gains)


def _smooth_kernels(basis: Basis, finest: float) -> Iterator[Tensor]:
    """Covariances (size, size) of spline coefficients, which lie close to the kernel's values.

    `finest` is the shortest length scale, as a share of the horizon.
    """
    knots = np.pad(basis.breakpoints / basis.horizon, basis.degree, mode="edge")
    # Greville's points, at which the coefficients of a straight line lie on it.
    inner, width = (knots[1:-1], basis.degree) if basis.degree else (knots, 2)
    t = torch.from_numpy(np.convolve(inner, np.ones(width) / width, "valid"))
    distance = (t[:, None] - t).abs()

    def bell(scale: float, envelope: Tensor | None = None) -> Tensor:
        # The clamp keeps denormal numbers, which are slow, out of every later product.
        covariance = (-0.5 * (distance / scale) ** 2).clamp(min=-60).exp()
        return covariance if envelope is None else envelope[:, None] * covariance * envelope

    yield (-distance).exp()  # rough
    for scale in _scales(1.0, finest):  # equally smooth everywhere
        yield bell(scale)
    for reach in _scales(0.5, 4 * finest):  # decaying from r = 0, as singular kernels do
        envelope = (-t / reach).clamp(min=-60).exp()
        yield from (bell(scale * reach, envelope) for scale in (2.0, 0.4))
    yield bell(finest, (-t / finest).clamp(min=-60).exp())  # a spike in the first cell or two
    for centre in (0.125, 0.375, 0.625, 0.875):  # confined to one stretch
        envelope = (-0.5 * ((t - centre) / 0.15) ** 2).exp()
        yield from (bell(scale, envelope) for scale in (0.125, 0.04) if scale > finest)


def _scales(longest: float, shortest: float) -> list[float]:
    count = 1 + max(0, math.floor(math.log(longest / shortest, _RATIO)))
    return [longest / _RATIO**step for step in range(count)]


def _shares(parts: Tensor, normal: Tensor, right: Tensor, regression: Regression) -> Tensor:
    """Weights of the parts, over the noise variance, by MacKay's fixed point for the evidence."""
    size, outputs = parts.shape[1], right.shape[1]
    values, vectors = torch.linalg.eigh(normal)
    kept = values > 1e-14 * values[-1]
    # The data as `rank` equations design · c = target with white noise.
    design = (vectors[:, kept] * values[kept].sqrt()).T.contiguous()
    target = (vectors[:, kept] / values[kept].sqrt()).T @ right
    rank, signal = len(design), float(target.square().sum())
    rest = max(regression.total - signal, _RESOLVED * regression.total)
    noise = rest / max(regression.count - rank * outputs, 1)

    def by_channel(rows: Tensor) -> Tensor:
        """Each part's inner product with Σ v vᵀ, over the channels' pieces v of the rows."""
        pieces = rows.reshape(-1, size)
        return (parts.flatten(1) @ (pieces.T @ pieces).flatten()).clamp(min=0)

    shares = (max(signal / noise / outputs, rank) / by_channel(design).sum()).expand(len(parts))
    pseudo = _CONCENTRATION / len(parts)
    for _ in range(_ITERATIONS):
        prior = torch.tensordot(shares, parts, 1)
        covariance = (design.view(-1, size) @ prior).view(rank, -1) @ design.T
        covariance.diagonal().add_(1 + 1e-14 * covariance.trace())
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed:  # exact data: the shares already resolve all that float64 can
            break
        solved = torch.linalg.solve_triangular(root, torch.cat([design, target], 1), upper=False)
        white, residual = solved[:, :-outputs], solved[:, -outputs:]
        noise = (rest + residual.square().sum()) / regression.count
        used = shares * by_channel(residual.T @ white) / noise
        offered = shares * by_channel(white) * outputs
        shares = shares * (used + pseudo) / (offered + _CONCENTRATION * shares / shares.sum())
    return shares
