"""Whether any mode of an equation in time grows, with its edges and its local terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud, neighbour_count
from torchnlk.kernel.local import VELOCITY
from torchnlk.kernel.terms import LinearTerm
from torchnlk.operator.matrix import bonds
from torchnlk.operator.properties import is_elastic, is_vector, round_off
from torchnlk.operator.spectral.brillouin_zone import Zone
from torchnlk.operator.spectral.bulk import Bulk
from torchnlk.operator.spectral.modes import Mode, Modes, modes

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator

_POWERS = ("1", "u", "u^2", "u^3")
# The widths of grids, in stencil radii, that stand for any. On a wider one the edge modes only move
# further apart.
_WIDTHS = {1: (4, 16), 2: (4, 8), 3: (4,)}
_MOST_ENTRIES = 2**23  # of a cloud's matrix, which takes a second or two to build and search
# A free body's rotation has ω² = 0, which the least error in a kernel turns negative. A mode this
# slow, as a share of the highest ω², is let pass if it grows by under a tenth during the run.
_ROTATION, _HARMLESS_GROWTH = 1e-4, 0.1
_USUAL_RUN = 100  # in radians of the fastest wave


@dataclass(frozen=True)
class Stability:
    """What small disturbances do in time.

    Attributes:
        stable: whether no mode grows. None if that has no meaning or is not known.
        mode: the one that grows fastest, among those of its `cause`.
        cause: "kernel"; "edges" if plane waves are stable; "local" if a local term alone grows.
        saturates: nonlinear local terms act once a mode is large.
        complete: False if there was no way to search the modes of the edges, or of a whole cloud.
        highest: bounds on the largest ω² from below and above, if a time step was asked about.
    """

    stable: bool | None = None
    mode: Mode | None = None
    cause: str | None = None
    saturates: bool = False
    complete: bool = True
    highest: tuple[float, float] = (0.0, 0.0)

    @property
    def growing_mode(self) -> str | None:
        """The mode in words."""
        return str(self.mode) if self.mode else None

    @property
    def growth_rate(self) -> float:
        """The mode grows like exp(growth_rate t)."""
        return self.mode.rate if self.mode else 0.0


@torch.no_grad()
def stability(
    operator: "Operator",
    order: int | None,
    shape: Sequence[int] | None = None,
    moving: Tensor | None = None,
    duration: float | None = None,
    dt: float | None = None,
) -> Stability:
    """See `Operator.stability`."""
    layout = operator.layout
    if layout.inputs != layout.outputs or not layout.linear or not (order or is_elastic(layout)):
        return Stability()
    order, slope = order or 2, float(local_slope(operator.local))
    shift = kernel_shift(slope, layout.centre)
    search = _Search(linearized(operator, shift), order, round_off(operator.coefficients.dtype))
    if isinstance(operator.geometry, PointCloud):
        found = search.on_cloud(operator.geometry, moving, duration, dt)
    else:
        found = search.on_grid(shape, moving, duration, dt)

    mass = float(np.mean(operator.geometry.inertia))
    damping, mode = float(operator.local.get(VELOCITY, 0)) / mass, found.mode
    if mode is None and (slope > shift or damping > 0):
        mode, found = Mode(-shift / mass, order), replace(found, stable=False, cause="local")
    if mode is not None:
        value = mode.omega_squared - (slope - shift) / mass
        mode = replace(mode, omega_squared=complex(value), damping=damping)
        if mode.rate <= 0:  # damping holds this mode of an asymmetric L, but may not hold all
            return Stability()
    saturates = not set(operator.local) <= {"1", "u", VELOCITY}
    return replace(found, mode=mode, saturates=saturates)


def local_slope(local: Mapping[str, Any]) -> Any:
    """The coefficient of u in the local terms' linearization. It is differentiable in them.

    With powers of u that is about the uniform state that they hold least firmly, and 0 if they
    hold none.
    """
    factors = [local.get(name, 0.0) for name in _POWERS]
    if not any(factors[2:]):
        return factors[1]
    roots = np.polynomial.polynomial.polyroots(
        [float(torch.as_tensor(a).detach()) for a in factors]
    )
    states = roots[np.isreal(roots)].real.tolist()
    slopes = [factors[1] + 2 * factors[2] * u + 3 * factors[3] * u**2 for u in states]
    return max((slope for slope in slopes if slope < 0), default=0.0)


def kernel_shift(slope: Any, centre: bool) -> Any:
    """The part of `local_slope` that the kernel answers for.

    Growth of a constant is not the kernel's doing, unless it has a term that acts on constants.
    """
    return slope if centre or slope < 0 else 0.0


def linearized(operator: "Operator", shift: float) -> "Operator":
    """A plain copy on the CPU and in float64, whose only local term is `shift` times u."""
    coefficients, material = (
        None if tensor is None else tensor.detach().cpu().double()
        for tensor in (operator.coefficients, operator.material)
    )
    assert coefficients is not None
    local = {"u": shift} if shift else {}
    return replace(operator, coefficients=coefficients, material=material, local=local)


def bodies(
    operator: "Operator", order: int, shape: Sequence[int] | None, moving: Tensor | None = None
) -> list[tuple[int, ...]]:
    """The shapes whose modes tell what plane waves do not. `shape` is a grid's, if it is known.

    Plane waves bound the modes of a periodic grid, and of any section of an operator that is
    symmetric or that dissipates. "free" is no section, because it removes bonds.
    """
    geometry = operator.geometry
    if geometry.shape:
        return [geometry.shape]
    if operator.material is not None:
        return [tuple(operator.material.shape[2:])]
    bounded = operator.symmetric or order == operator.layout.inputs == 1
    if geometry.boundary == "periodic" or bounded and geometry.boundary != "free":
        return []
    shapes = [tuple(width * (m + 1) for m in operator.reach) for width in _WIDTHS[geometry.ndim]]
    if shape is None:
        return shapes
    held = geometry.boundary != "valid" and moving is not None and not moving.all()
    return [tuple(shape) if held else tuple(map(min, shape, shapes[-1]))]


@dataclass(frozen=True)
class _Search:
    """For growing modes of an operator that `linearized` made."""

    operator: "Operator"
    order: int
    round_off: float

    def on_grid(
        self,
        shape: Sequence[int] | None,
        moving: Tensor | None,
        duration: float | None,
        dt: float | None,
    ) -> Stability:
        operator, symbol = self.operator, self.operator.symbol
        zone = Zone(symbol, operator.symmetric, self.order, self.round_off)
        uniform = operator.material is None
        highest = zone.highest() if dt and uniform else 0.0
        if mode := zone.growing_mode():
            return Stability(False, mode, "kernel", highest=(highest, highest))
        shapes = bodies(operator, self.order, shape, moving)
        if (
            shapes
            and (uniform or not dt)
            and self._springs(symbol.weights.flatten(3).movedim(3, 0))
        ):
            shapes = []  # to remove such bonds only lowers the frequencies
        held = moving is not None and [moving.shape] == shapes
        found = [modes(operator, own, moving if held else None, 0, bool(dt)) for own in shapes]
        return self._verdict(found, "edges" if uniform else "kernel", duration, highest)

    def on_cloud(
        self, cloud: PointCloud, moving: Tensor | None, duration: float | None, dt: float | None
    ) -> Stability:
        operator = self.operator
        blocks = len(cloud) * operator.channels**2
        if not dt and blocks * neighbour_count(cloud, operator.radius) > _MOST_ENTRIES:
            return self._in_bulk(duration)
        bound = self._bound_of_springs(cloud)
        if bound is not None and (not dt or dt**2 * bound <= 4):
            return Stability(True, highest=(0.0, bound))
        found = modes(operator, cloud.shape, moving, thorough=bool(dt))
        if found is not None:
            return self._verdict([found], "kernel", duration)
        rows = abs(operator.matrix(cloud.shape)).sum(1).reshape(-1, len(cloud)) / cloud.inertia
        return Stability(complete=False, highest=(float(rows.max()),) * 2)

    def _in_bulk(self, duration: float | None) -> Stability:
        """A mode that grows in a part of a symmetric body, with the rest held, grows in it all."""
        bulk = Bulk.of(self.operator)
        if bulk is not None and self.operator.symmetric and self.operator.material is None:
            part, inner = replace(bulk.operator, local=self.operator.local), len(bulk.inner)
            found = modes(part, bulk.shape, torch.arange(len(bulk.source)) < inner)
            if (verdict := self._verdict([found], "kernel", duration)).mode:
                return verdict
        return Stability(complete=False)

    def _verdict(
        self, found: list[Modes | None], cause: str, duration: float | None, highest: float = 0.0
    ) -> Stability:
        known = [each for each in found if each is not None]
        low = max([highest, *(float(each.values[-1].real) for each in known)])
        bounds = low, max([low, *(each.ceiling for each in known)])
        values = (each.values[each.growing(self.round_off, self.order)] for each in known)
        growing = [Mode(complex(value), self.order) for some in values for value in some]
        mode = max(growing, key=lambda mode: mode.rate, default=None)
        if mode and is_vector(self.operator.layout) and mode.rate**self.order < _ROTATION * low:
            duration = _USUAL_RUN / low ** (1 / self.order) if duration is None else duration
            mode = None if mode.rate * duration < _HARMLESS_GROWTH else mode
        complete = len(known) == len(found)
        return Stability(not mode, mode, cause if mode else None, complete=complete, highest=bounds)

    def _springs(self, blocks: Tensor) -> bool:
        """Whether L is a sum of bonds like these (..., size, size), and each stores energy."""
        layout = self.operator.layout
        pairwise = all(type(term) is LinearTerm and not term.centre for term in layout.terms)
        if not (pairwise and self.operator.symmetric):
            return False
        least = self.round_off * float(blocks.abs().max()) if blocks.numel() else 0.0
        if layout.inputs == 1 or not least:
            return bool((blocks >= -least).all())
        identity = torch.eye(layout.inputs, dtype=blocks.dtype)
        return not torch.linalg.cholesky_ex(blocks + least * identity).info.any()

    def _bound_of_springs(self, cloud: PointCloud) -> float | None:
        """If every bond is a spring no mode grows, and no ω² is above this. Else None."""
        operator, most = replace(self.operator, material=None), 0.0
        for pairs, there, _ in bonds(operator, cloud.shape):
            if not self._springs(torch.from_numpy(there)):
                return None
            each = np.einsum("pgaa->pg", there).max(1)
            total = np.bincount(pairs.row, each, len(pairs.centres))
            most = max(most, 2 * float(total.max()))
        most *= 1 if self.operator.material is None else float(self.operator.material.max())
        return (most - operator.local.get("u", 0)) / float(np.min(cloud.inertia))
