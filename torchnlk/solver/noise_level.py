"""The size of the noise in u, from the sums of pairs and their examples."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnlk.assembly.equations import Equations
from torchnlk.assembly.instrument import Instrument
from torchnlk.assembly.nodes import CloudNodes, GridNodes
from torchnlk.assembly.roughness import typical_roughness
from torchnlk.assembly.sums import Sums
from torchnlk.kernel.basis import Basis
from torchnlk.solver import detection, prior
from torchnlk.solver.basis_size import FIRST_SIZE, default_basis, shell_by_shell
from torchnlk.solver.detection import NoiseLevel
from torchnlk.solver.noise_correction import Directions

_FREE = 1e4  # the prior variance of a local coefficient, relative to that of a whole kernel
_EXACT = NoiseLevel(0.0)


def estimate_noise(sums: Sums) -> NoiseLevel:
    """The white noise in u, which is 0 if the data gives no evidence of any."""
    nodes, layout = sums.nodes, sums.layout
    if sums.noise is None:
        return _EXACT
    basis = default_basis(nodes, layout, 2)
    if nodes.basis is None and layout.ndim == 1 and nodes.size > FIRST_SIZE:
        basis = replace(basis, grading=2.0)  # only cell-sized splines can isolate the noise
    weights = torch.from_numpy(nodes.weights(basis))
    data, unit = (e.projected(weights, layout.slots) for e in (sums.equations, sums.noise))
    directions = Directions.of(data, unit, sums.independent)
    ceiling = detection.Ceiling.of(directions, typical_roughness(sums.roughness))
    if not ceiling.variance:
        return _EXACT

    def by_evidence() -> NoiseLevel | None:
        variance = detection.noise_variance(data, directions, ceiling, _prior(sums, basis, data))
        return NoiseLevel(math.sqrt(variance)) if variance else None

    def by_instrument() -> NoiseLevel | None:
        if not layout.linear or layout.inputs != layout.outputs:
            return None
        batch = sums.examples.batch.thinned(nodes.horizon)
        instrument = Instrument.of(batch, replace(nodes, basis=basis), layout, sums.model.local)
        return detection.instrumented_noise(data, directions, instrument) if instrument else None

    # An instrument takes the error of a quadrature or of too few splines for noise. So it serves
    # only where the model is a sum over the points, and every radius is resolved.
    if isinstance(nodes, CloudNodes) and not nodes.lattice:
        return by_instrument() or by_evidence() or _EXACT
    if isinstance(nodes, GridNodes) and layout.ndim > 1 and shell_by_shell(nodes, layout):
        return by_evidence() or by_instrument() or _EXACT
    return by_evidence() or _EXACT


def _prior(sums: Sums, basis: Basis, data: Equations) -> Tensor:
    """A covariance of the unknowns under which kernels are smooth, and each responds alike."""
    nodes, slots = sums.nodes, sums.layout.slots
    smooth = prior.smooth_kernels(basis.positions, nodes.step / nodes.horizon).mean(0)
    size = slots * basis.size
    blocks = data.normal[:size, :size].reshape((slots, basis.size) * 2)
    responses = torch.einsum("aiaj,ij->a", blocks, smooth)
    scales = torch.cat([responses, data.normal.diagonal()[size:] / _FREE])
    scales = torch.where(scales > 0, 1 / scales, 0.0)
    return torch.block_diag(torch.kron(scales[:slots].diag(), smooth), scales[slots:].diag())
