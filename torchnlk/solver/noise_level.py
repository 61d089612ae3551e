"""Finding the noise in u, or that there is none.

What is weakest in u is either noise or roughness. Roughness shows in f. To explain that noise does
not, a kernel would have to bend in a way that a smooth prior finds unlikely.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnlk._linalg import unit_scale
from torchnlk.assembly.batch import NoiseTransfer
from torchnlk.assembly.equations import Equations
from torchnlk.assembly.examples import predict
from torchnlk.assembly.expected_noise import noise_equations
from torchnlk.assembly.instrument import Instrument
from torchnlk.assembly.nodes import GridNodes
from torchnlk.assembly.roughness import is_white, typical_roughness
from torchnlk.assembly.sums import Sums
from torchnlk.kernel.basis import Basis
from torchnlk.solver.basis_size import default_basis, shell_by_shell
from torchnlk.solver.noise_correction import MOST_NOISE, Directions, Noise, floor_of
from torchnlk.solver.noise_spectrum import correlated_noise
from torchnlk.solver.prior import smooth_kernels
from torchnlk.solver.strength import DECISIVE

# These were set on experiments/accuracy/kinds.py.
_LEVEL = 0.2  # plus the powers' scatter: the share of the directions that makes a floor of noise
_FEWEST = 5  # such directions for each kernel; fewer lie level in any rough u
_CONTRAST = 5.0  # between the strongest power and such a floor; with less, u is itself white
_UNDER_JUMPS = 0.75  # of the weakest power. Only jumps give u more power than it has roughness.
_FAR_UNDER = 0.4  # a random walk comes this far under it too, so until here f must agree
_HARMLESS = 2e-3  # noise below this share of the weakest power biases nothing
_NOTABLE = 0.02  # the same for correlated noise, which is far dearer to look for
_MORE = 1.25  # the factor in the deviation from which a richer model of the noise matters
_MOST_CORRELATED = 0.25  # of u. If f ignores more than that, it is the kernel that is blind to it
_ROOM = 1.1  # times the residual, that noise may be expected to leave if it is all there is
_INFLATIONS = np.array([1, 2, 4, 8])  # of the residual's variance, which gathers where u has signal
_QUADRATURE = 1e-8  # of Σ f²: a misfit that exact data may owe to the quadrature
_SCALES = np.logspace(-2, 16, 37)  # of the prior, as the signal-to-noise ratio of its top direction
_SHARES = 1.2 ** -np.arange(14.0)  # of the largest possible variance, that are tried
_ERROR = 0.05  # relative, of the deviation that is best among those
_TRIALS = 512  # variances that are put to an instrument
_FREE = 1e4  # the prior variance of a local coefficient, relative to that of a whole kernel


def estimate_noise(sums: Sums) -> Noise:
    """No noise, or white noise that is alike in all channels, unless a richer model finds more."""
    if sums.noise is None:
        return Noise(0.0)
    layout, batch = sums.layout, sums.examples.batch
    best = _Hypothesis(sums, default_basis(sums.nodes, layout, 2), sums.noise)
    roughness = float(typical_roughness(sums.roughness.sum(1)))
    noise = best.white(roughness)
    if (sizes := _unequal_channels(sums)) is not None:
        size = math.sqrt(np.mean(sizes**2))
        transfer = replace(batch.noise or NoiseTransfer(), channels=(sizes / size) ** 2)
        unit = noise_equations(replace(batch, noise=transfer), sums.nodes, layout, sums.noise.count)
        unit = unit.scaled(sums.volume / batch.volume)
        unequal = replace(best, unit=unit, channels=transfer.channels)
        if (more := unequal.white(size)).deviation > _MORE * noise.deviation:
            best, noise = unequal, more
    # Correlated noise would leave u rough at most points, and would show in the residual.
    possible = min(roughness**2, best.room) > _NOTABLE * best.floor[0]
    if possible and isinstance(sums.nodes, GridNodes) and layout.linear and batch.volume:
        least_squares = best.directions.vectors @ best.fitted
        model = layout, best.basis, sums.model.quadrature
        more, hump = correlated_noise(sums, predict(batch, *model, least_squares))
        most = _MOST_CORRELATED * float(batch.u.std())
        if more.unit is not None and _MORE * noise.deviation < more.deviation < most:
            gain = replace(best, unit=more.unit).gain(more.deviation**2)
            # Its free spectrum gains some evidence by chance, so it needs more of that
            # unless the residual is plainly not white and no white noise accounts for it.
            margin = DECISIVE * (0.5 if hump and not noise.deviation else 2)
            if gain > max(best.gain(noise.deviation**2), 0) + margin:
                return more
    return noise


def _unequal_channels(sums: Sums) -> np.ndarray | None:
    """The most noise that each channel could hold, if that differs between them."""
    sizes, batch = typical_roughness(sums.roughness), sums.examples.batch
    if np.isinf(sizes).any():  # on a cloud, channels in other units at least show in their sizes
        sizes = batch.u.transpose(0, 1).flatten(1).std(1).numpy()
    return sizes if sizes.max() > _MORE * sizes.min() > 0 and batch.volume else None


@dataclass(frozen=True)
class _Hypothesis:
    """That u has noise which adds σ² `unit` to the sums. It is tested on the kernels of `basis`."""

    sums: Sums
    basis: Basis
    unit: Equations
    channels: np.ndarray | None = None  # see `NoiseTransfer`

    def white(self, roughness: float) -> Noise:
        """The most likely size of such noise, which is at most the `roughness` of u."""
        power, (floor, on_floor) = self._power, self.floor
        if not on_floor or not self.directions.resolved:
            return Noise(0.0)
        bound = min(floor, roughness**2)
        top = min(bound, self.room)
        if top < _HARMLESS * floor or not (self.directions.noise_share(bound) < MOST_NOISE).any():
            return Noise(0.0)  # too little to matter, or as white as all of u
        # A level floor far under the signal is noise, unless f is against it. Jumps in u put some
        # signal into that floor, which costs about one unit of evidence in each direction.
        level = on_floor >= max(
            (_LEVEL + self.directions.scatter) * len(power), _FEWEST * self.sums.layout.slots
        )
        jumps = bound < _UNDER_JUMPS * floor and is_white(self.sums.roughness)
        allowance = (DECISIVE + len(power)) * (level or bound < _FAR_UNDER * floor)
        level |= jumps
        distinct = level and power[-1] > _CONTRAST * floor
        if distinct and bound < self.room and self.gain(top) > -allowance:
            return Noise(math.sqrt(top), self.unit)
        nodes, layout = self.sums.nodes, self.sums.layout
        # An instrument takes the error of a quadrature or of too few splines for noise. So it
        # serves only where the model is a sum over the points, and every radius is resolved.
        scattered = not nodes.lattice
        vectors = layout.ndim > 1 and not layout.plain and isinstance(nodes, GridNodes)
        found = self._by_instrument() if scattered else None
        # Among scattered points the weakest power may be that of a few close pairs, and too low.
        found = found or self._by_evidence(min(2 * bound, self.room) if scattered else top)
        if not found and vectors and shell_by_shell(nodes, layout):
            found = self._by_instrument()
        return found or Noise(0.0)

    def gain(self, variance: float) -> float:
        """The evidence for this σ² over none, in −2 log."""
        return self._score_of_none - self._score(variance) if variance else 0.0

    @cached_property
    def directions(self) -> Directions:
        return Directions.of(self._data, self._in_basis(self.unit), self.sums.independent)

    @cached_property
    def floor(self) -> tuple[float, int]:
        """The weakest power of u, and the number of directions that share it."""
        return floor_of(self._power, self.directions.scatter) if len(self._power) else (math.inf, 0)

    @property
    def _power(self) -> np.ndarray:
        return self.directions.power[self.directions.power.isfinite()].numpy()

    @cached_property
    def fitted(self) -> Tensor:
        """The uncorrected fit along the directions, (rank, columns)."""
        return self.directions.vectors.T @ self._data.right

    @cached_property
    def room(self) -> float:
        """The largest σ² that the residual of least squares has room for, since noise passes L."""
        through = float(self.fitted.square().sum(1) @ (1 / self.directions.power))
        # The residual scatters, and the more so where few values are left over.
        slack = _ROOM + 2 * self.directions.scatter / math.sqrt(len(self.fitted))
        known = through > 0 and self._data.count > self.fitted.numel()
        return slack * self._error * self._data.count / through if known else math.inf

    def _by_evidence(self, top: float) -> Noise | None:
        if self.gain(_SHARES[-1] * top) < -1:  # the evidence has one peak, and this is past it
            return None
        gains: list[float] = []
        for share in _SHARES:
            gains.append(self.gain(share * top))
            # Stop past the peak, or if the data makes no difference.
            if max(map(abs, gains)) < 1 or max(gains) - DECISIVE > max(gains[-1], 0):
                break
        noise = Noise(math.sqrt(top * _SHARES[np.argmax(gains)]), self.unit, _ERROR)
        return noise if max(gains) > DECISIVE else None

    def _by_instrument(self) -> Noise | None:
        """The noise that accounts for all that the residual shares with an instrument."""
        sums, directions, fitted = self.sums, self.directions, self.fitted.numpy()
        if not sums.layout.linear or sums.layout.inputs != sums.layout.outputs:
            return None
        nodes = replace(sums.nodes, basis=self.basis)
        batch = sums.examples.batch.thinned(nodes.horizon * sums.layout.terms[0].hops)
        q = Instrument.of(batch, nodes, sums.layout, sums.model.local, self.channels)
        if q is None or self.room == math.inf:
            return None
        seen, passed = ((directions.vectors.T @ own).numpy() for own in (q.design, q.noise))
        if (chance := (q.energy - np.vdot(seen, seen)) * self._error) <= 0:
            return None
        variances = self.room * np.linspace(0, 1, _TRIALS) ** 2
        signal = 1 - variances[:, None] / directions.power.numpy()
        # 1 / signal, fading to 0 where the correction would drop the direction.
        gains = signal.clip(min=0) / np.square(signal).clip(min=(1 - MOST_NOISE) ** 2)
        shared = q.response - gains @ (fitted * seen).sum(1)
        shared += variances * (gains @ (fitted * passed).sum(1))
        before_root = int(np.cumprod(shared * shared[0] > 0).sum())
        scores = shared[: before_root + 1] ** 2 / chance
        if scores.min() >= min(scores[0] - DECISIVE, DECISIVE):
            return None
        deviation = math.sqrt(variances[scores.argmin()])
        return Noise(deviation, self.unit, 0.5 / math.sqrt(scores[0]))

    def _score(self, variance: float) -> float:
        """−2 log evidence, at the best scale of the prior."""
        signal = 1 - self.directions.noise_share(variance)
        gains, rotation = torch.linalg.eigh(signal[:, None] * self._prior * signal)
        squares = (rotation.T @ self.fitted).square().sum(1).numpy()
        shape = gains.clamp(min=0).numpy() / max(float(gains[-1]), np.finfo(float).tiny)
        errors = _INFLATIONS * self._error + _QUADRATURE * self._data.total / self.fitted.numel()
        variances = errors[:, None, None] + errors[0] * _SCALES[:, None] * shape
        return float((self.fitted.shape[1] * np.log(variances) + squares / variances).sum(2).min())

    @cached_property
    def _score_of_none(self) -> float:
        return self._score(0.0)

    @cached_property
    def _prior(self) -> Tensor:
        """The covariance of `fitted` for exact u, if kernels are smooth and each responds alike."""
        nodes, slots, normal = self.sums.nodes, self.sums.layout.slots, self._data.normal
        smooth = smooth_kernels(self.basis.positions, nodes.step / nodes.horizon).mean(0)
        size = slots * len(smooth)
        blocks = normal[:size, :size].reshape((slots, len(smooth)) * 2)
        responses = torch.einsum("aiaj,ij->a", blocks, smooth)
        scales = unit_scale(torch.cat([responses, normal.diagonal()[size:] / _FREE])).square()
        prior = torch.block_diag(torch.kron(scales[:slots].diag(), smooth), scales[slots:].diag())
        return self.directions.design @ prior @ self.directions.design.T

    @cached_property
    def _error(self) -> float:
        """The variance of the residual of least squares."""
        total, count = self._data.total, self._data.count
        residual = max(total - float(self.fitted.square().sum()), 1e-14 * total)
        return residual / max(count - self.fitted.numel(), 1)

    @cached_property
    def _data(self) -> Equations:
        return self._in_basis(self.sums.equations)

    def _in_basis(self, equations: Equations) -> Equations:
        weights = torch.from_numpy(self.sums.nodes.weights(self.basis))
        return equations.projected(weights, self.sums.layout.slots)
