"""Whether a fitted operator is stable in time, how fast its waves are, and fits that must be so."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, pair_blocks
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.quadrature import Quadrature
from torchnlk.operator.physics import (
    is_elastic,
    is_vector,
    require_linear,
    require_second_order,
    transports,
)
from torchnlk.operator.stiffness import Stiffness
from torchnlk.operator.symbol import Symbol, long_wave_limit
from torchnlk.operator.zone import Zone
from torchnlk.solver.constraints import Cuts, constrain, stabilize, symmetrize
from torchnlk.solver.ridge import Ridge

_MOST_ENTRIES = 2**22  # of a cloud's matrix, whose modes then take a few seconds
_CUTS_PER_ROUND = 8


@dataclass(frozen=True)
class Stability:
    """What the kernels do in time, without any local terms.

    Attributes:
        stable: whether no mode grows. None if that has no meaning or is not known.
        growing_mode: the one that grows fastest, in words.
        wave_speeds: of long waves along the first axis, for u_tt = L[u]. The keys are
            "longitudinal" and "transverse" for a vector field, "speed" for one channel, and
            "branch 1", ... for several. A branch that does not travel is left out, and a cloud
            needs a cell over two horizons wide.
        growth_rate: that mode grows like exp(growth_rate t).
    """

    stable: bool | None = None
    growing_mode: str | None = None
    wave_speeds: dict[str, float] = field(default_factory=dict)
    growth_rate: float = 0.0


def stability(
    layout: Layout,
    where: Quadrature | PointCloud,
    basis: Basis,
    coefficients: Tensor,
    order: int | None,
) -> Stability:
    """Judge coefficients (columns, slots, basis.size) on an unbounded grid, or on a cloud.

    `order` is that of the equation in time. None stands for pairs, which are judged as waves if
    the operator is made of springs.
    """
    elastic = is_elastic(layout)
    if layout.inputs != layout.outputs or not layout.linear or not (order or elastic):
        return Stability()
    order, coefficients = order or 2, coefficients.detach().cpu()
    has_speeds, acoustic = elastic and order == 2, None
    if isinstance(where, PointCloud):
        if _too_large(layout, where, basis):
            return Stability()
        stiffness = Stiffness(layout, where, basis, coefficients)
        mode = stiffness.growing_mode(order)
        if not stiffness.only_springs and stiffness.extremes is None:
            return Stability()
        if has_speeds and stiffness.symmetric and _sees_long_waves(stiffness):
            acoustic = stiffness.acoustic_tensor(np.eye(where.ndim)[0])
    else:
        symbol = Symbol.of(layout, where, basis, coefficients)
        mode = Zone(symbol, order=order).growing_mode(where.spacing)
        if has_speeds:
            acoustic = long_wave_limit(symbol.even, layout.ndim)[..., 0] * where.spacing[0] ** 2
    speeds = {} if acoustic is None else _speeds(acoustic, is_vector(layout))
    if mode is None:
        return Stability(True, None, speeds)
    return Stability(False, str(mode), speeds, mode.rate)


def constrained(
    ridge: Ridge,
    strength: float,
    layout: Layout,
    where: Quadrature | PointCloud,
    basis: Basis,
    *,
    stable: bool,
    wave_speed: float | None,
    order: int | None,
) -> Tensor:
    """The amplitudes (rank, columns) of least penalized loss under the constraints."""
    check_constraints(layout, where, stable=stable, wave_speed=wave_speed, order=order)
    amplitudes, columns = ridge.amplitudes(strength), layout.columns
    directions = ridge.directions.T.unflatten(1, (layout.slots, basis.size))
    if wave_speed is None:
        free = torch.einsum("ko,ksn->osn", amplitudes, directions)
        if not stable or stability(layout, where, basis, free, order).stable:
            return amplitudes
    identity = torch.eye(columns, dtype=directions.dtype)
    kernels = torch.einsum("po,ksn->kposn", identity, directions).flatten(0, 1)
    start, factor = amplitudes.flatten(), ridge.spread(strength).repeat_interleave(columns).diag()
    # At first order on a grid, a kernel that dissipates is stable, if only its drift is symmetric.
    dissipative = order == 1 and not isinstance(where, PointCloud)
    terms = [term for term in layout.terms if not dissipative or transports(term, layout.ndim)]
    mixing = [layout.places(term) for term in terms if term.mixes]
    if stable and mixing and layout.outputs > 1:
        places = torch.from_numpy(np.concatenate([p.reshape(-1, *p.shape[2:]) for p in mixing]))
        matrices = kernels.flatten(1, 2)[:, places].movedim(1, -1).flatten(3)
        start, factor = symmetrize(start, factor, matrices)
    if isinstance(where, PointCloud):
        cuts = _cloud_cuts(layout, where, basis, kernels, start)
        best = stabilize(start, factor, cuts, kernels.flatten(1))
    else:
        symbols = Symbol.of(layout, where, basis, kernels)
        best = constrain(
            start, factor, symbols, where.spacing, stable=stable, wave_speed=wave_speed
        )
    return best.view_as(amplitudes)


def check_constraints(
    layout: Layout,
    where: Quadrature | PointCloud,
    *,
    stable: bool,
    wave_speed: float | None,
    order: int | None,
) -> None:
    """Refuse constraints that have no meaning. It needs no data, so it can come before a fit."""
    if not stable and wave_speed is None:
        return
    if layout.inputs != layout.outputs:
        raise ValueError(
            "An equation in time needs as many channels in f as in u, and they have "
            f"{layout.outputs} and {layout.inputs}. Leave out stable and wave_speed."
        )
    what = "stable=True" if wave_speed is None else "wave_speed"
    require_linear(layout, what, "Leave it out.")
    if order != 1:
        require_second_order(layout, what, "Leave it out, or fit trajectories with order=1.")
    elif isinstance(where, PointCloud):
        require_second_order(layout, f"On a cloud, {what}", "Leave it out, or use a grid.")
    if layout.centre and (order is None or wave_speed is not None):
        raise ValueError(
            f"{what} is about waves in an elastic medium, and a convolution acts on constants "
            'too. Leave it out, or use the "difference" term with local=("u",).'
        )
    if wave_speed is None:
        return
    if order == 1:
        raise ValueError("An equation of first order in time has no wave_speed. Leave it out.")
    if isinstance(where, PointCloud):
        raise ValueError("wave_speed needs a grid. On a cloud, leave it out.")
    if layout.outputs > 1 and not is_vector(layout):
        raise ValueError(
            'wave_speed needs one channel, or a vector field with the "bond" term. '
            "Fit the channels one at a time."
        )


def _speeds(acoustic: Tensor, vector: bool) -> dict[str, float]:
    """Name the roots of the eigenvalues of the limit of S / k² along the first axis."""
    values, vectors = np.linalg.eig(acoustic.numpy())
    rising = values.real.argsort().tolist()
    if vector:
        rising.remove(along := int(abs(vectors[0]).argmax()))
        named = dict(zip(("longitudinal", "transverse"), (along, *rising), strict=False))
    elif len(values) == 1:
        named = {"speed": 0}
    else:
        named = {f"branch {place + 1}": index for place, index in enumerate(rising)}
    values = np.real_if_close(values / (abs(values).max() or 1), 1e6) * abs(values).max()
    return {
        name: math.sqrt(values[index].real)
        for name, index in named.items()
        if values[index].real > 0 and not values[index].imag
    }


def _sees_long_waves(stiffness: Stiffness) -> bool:
    """Whether the cloud is periodic, and its data can tell each bond from the others.

    If a point meets two images of another, the data shows only the sum of their stiffnesses. How
    that is shared decides the speeds: rock salt's can even come out imaginary.
    """
    cloud, pairs = stiffness.cloud, stiffness.pairs
    if cloud.cell is None:
        return False
    return len(np.unique(pairs.row * len(cloud) + pairs.neighbour)) == len(pairs)


def _too_large(layout: Layout, cloud: PointCloud, basis: Basis) -> bool:
    entries = 0
    for block in pair_blocks(cloud, basis.horizon, layout.species, layout.centre):
        entries += len(block) * layout.outputs**2
        if entries > _MOST_ENTRIES:
            return True
    return False


def _cloud_cuts(
    layout: Layout, cloud: PointCloud, basis: Basis, kernels: Tensor, start: Tensor
) -> Cuts:
    """Cut at the growing modes of a cloud. `kernels` are the coefficients of each unknown."""
    sizes = torch.tensordot(start, kernels, 1).abs().flatten()

    def cuts(c: Tensor) -> Tensor:
        stiffness = Stiffness(layout, cloud, basis, torch.tensordot(c, kernels, 1))
        found = stiffness.modes(_CUTS_PER_ROUND)
        assert found is not None and np.isrealobj(found[0]), "the kernels are symmetric"
        values, modes = found
        growing = modes[values < -stiffness.round_off * stiffness.bound][:_CUTS_PER_ROUND]
        if not len(growing):
            return c.new_empty(0, len(c))
        rows = torch.from_numpy(np.stack([stiffness.forms(mode) for mode in growing]))
        return rows @ kernels.flatten(1).T / (rows.abs() @ sizes)[:, None]

    return cuts
