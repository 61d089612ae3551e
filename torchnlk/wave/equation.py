"""An equation of first or second order in time, run in fixed steps or to a tolerance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from tqdm import tqdm

from torchnlk.geometry.cloud import all_pairs
from torchnlk.geometry.grid import DERIVATIVE_REACH, Grid, crop, require_interior
from torchnlk.kernel.local import VELOCITY, local_field
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.fourier import fast_length
from torchnlk.operator.core import Operator
from torchnlk.operator.spectral.krylov import ritz
from torchnlk.wave import integrators

Load = Callable[[float], Tensor]

_STIFF = 3000  # the fastest rate times the duration, past which implicit steps are the quicker
_MOST_JACOBIAN = 2**21  # entries; factoring more takes longer than the explicit steps do
_STABLE = 2.0  # the fastest rate times a step. Runge–Kutta allows 2.8, and the rate is an estimate.
_PROBES = 12  # of the Jacobian, for its spectral radius
_LOAD_SAMPLES = 33


class Equation:
    """u_t or u_tt = (L[u] + local terms) / masses + g, for fields (runs, channels, *shape).

    Args:
        moving: (*shape), False where u keeps its first value or follows `collar`. The attribute is
            False in the rim of a "valid" grid too.
        force, collar: g, and u where it does not move: functions of t that broadcast to a field.
        dtype: of the fields; by default that of the coefficients.
    """

    def __init__(
        self,
        operator: Operator,
        order: int,
        shape: Sequence[int],
        moving: Tensor | None = None,
        force: Load | None = None,
        collar: Load | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.operator, self.order, self.shape = operator, order, tuple(shape)
        self.force, self.collar, self.dtype = force, collar, dtype or operator.coefficients.dtype
        self.moving = torch.ones(shape, dtype=torch.bool, device=operator.coefficients.device)
        self._all_move = moving is None or moving.is_meta or bool(moving.all())
        whole, masses = replace(operator, local={}), operator.geometry.masses
        if operator.geometry.boundary == "valid":
            require_interior(shape, operator.rim, operator.basis.horizon, operator.rule.spacing)
            crop(self.moving.fill_(False), operator.rim).fill_(True)
            # The interior sees no boundary, so take the quickest that keeps the shape.
            quickest = "periodic" if all(n == fast_length(n) for n in shape) else "zeros"
            boundary = quickest if operator.layout.linear else "free"
            whole = replace(whole, geometry=operator.geometry.with_boundary(boundary))
            self._all_move = False
        if moving is not None:
            self.moving = self.moving & moving.to(self.moving.device)
        self._integrals: Apply = whole.bind(shape, self.dtype)
        self._masses = None if masses is None else self.moving.new_tensor(masses, dtype=self.dtype)

    def rate(self, t: float, u: Tensor, v: Tensor | None = None) -> Tensor:
        """The right-hand side; 0 where u does not move."""
        u = self.with_collar(t, u)
        total = self.driven(t, u, v)
        return total if self._all_move else total * self.moving

    def driven(self, t: float, u: Tensor, v: Tensor | None = None) -> Tensor:
        """`rate` for a u that has its collar already, with junk where it does not move."""
        return self._with_sources(self._integrals(u), t, u, v)

    def with_collar(self, t: float, u: Tensor) -> Tensor:
        """u, with the collar's values where it does not move."""
        return u if self.collar is None else torch.where(self.moving, u, self.collar(t))

    def run(self, u0: Tensor, v0: Tensor | None, times: Any, step: float) -> Tensor:
        """u, then at second order v, as (order, times, *u0.shape), in even steps of at most `step`.

        The scheme is of fourth order. It is differentiable, in both modes, in u0, v0, the loads
        and all tensors of the operator. `times` increase, and the first is that of u0.
        """
        times = [float(time) for time in times]
        advance: Callable[[float, Tensor, float], Tensor]
        if self._diagonal:
            start, advance = self._spectrum(u0), self._exponential
        else:
            start, advance = self._state(u0, v0), partial(integrators.classical, self._slope)
        states = [start]
        for first, last in pairwise(times):
            count, y = max(math.ceil((last - first) / step * (1 - 1e-9)), 1), states[-1]
            for n in range(count):
                y = advance(first + n * (last - first) / count, y, (last - first) / count)
            states.append(y)
        if self._diagonal:
            return self._field(torch.stack(states))[None]
        return self._frames(times, states)

    @torch.no_grad()
    def longest_step(self, u0: Tensor, t: float = 0.0) -> float:
        """A step at which `run` is stable near this state. It may be too long to be accurate."""
        fastest = self._fastest(self._rest if self._diagonal else self.rate, t, u0)
        return _STABLE / fastest if fastest else math.inf

    @torch.no_grad()
    def solve(self, u0: Tensor, v0: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
        """`run` in steps that hold their error to a tolerance; NaN once it has blown up."""
        states = [self._state(u0, v0)]
        if len(times) > 1 and self._slope(float(times[0]), states[0]).isfinite().all():
            later = self._adaptive(states[0], times, tolerance)
            with np.errstate(all="ignore"):  # overflow ends the run, and the caller says so
                states += tqdm(later, "forecast", len(times) - 1, False, disable=None, delay=2)
        states += [torch.full_like(states[0], math.nan)] * (len(times) - len(states))
        return self._frames(times.tolist(), states)

    def _adaptive(self, start: Tensor, times: np.ndarray, tolerance: float) -> Iterator[Tensor]:
        span = times[-1] - times[0]
        fastest = max(self._fastest(self.rate, float(times[0]), start[0]), 1 / span)
        scale = self._scale(start, times, 1 / fastest)
        if self._diagonal:
            spectra = self._exponential.solve(self._spectrum(start[0]), times, tolerance, scale)
            return (self._field(spectrum)[None] for spectrum in spectra)
        stiff = self.order == 1 and fastest * span > _STIFF
        scales = np.repeat([scale, scale * fastest][: self.order], start[0].numel())
        sparsity = self._sparsity(len(start[0])) if stiff else None
        return integrators.runge_kutta(self._slope, start, times, tolerance, scales, sparsity)

    def _state(self, u0: Tensor, v0: Tensor | None) -> Tensor:
        if self.order == 1:
            return u0[None]
        return torch.stack([u0, torch.zeros_like(u0) if v0 is None else v0 * self.moving])

    def _slope(self, t: float, state: Tensor) -> Tensor:
        u, *v = state.unbind()
        return torch.stack([*v, self.rate(t, u, *v)]) if v else self.rate(t, u)[None]

    def _frames(self, times: Sequence[float], states: Sequence[Tensor]) -> Tensor:
        each = zip(times, states, strict=True)
        return torch.stack([torch.stack([self.with_collar(t, y[0]), *y[1:]]) for t, y in each], 1)

    def _with_sources(self, total: Tensor, t: float, u: Tensor, v: Tensor | None) -> Tensor:
        for name, coefficient in self.operator.local.items():
            field = v if name == VELOCITY else local_field(name, u, self.operator.geometry)
            if field is not None:
                total = total + coefficient * field
        total = total if self._masses is None else total / self._masses
        return total if self.force is None else total + self.force(t)

    def _rest(self, t: float, u: Tensor) -> Tensor:
        return self._with_sources(torch.zeros_like(u), t, u, None)

    @cached_property
    def _diagonal(self) -> bool:
        """Whether the FFT turns L into a factor, so that its stiffness need not limit the step."""
        operator = self.operator
        wraps = operator.geometry.uniform and operator.geometry.boundary == "periodic"
        uniform = wraps and operator.material is None and self._all_move
        return uniform and self.order == operator.channels == 1 and operator.layout.linear

    @cached_property
    def _exponential(self) -> integrators.Exponential:
        size = math.prod(self.shape)
        spike = size * torch.eye(1, size, dtype=self.dtype, device=self.moving.device)
        symbol = self._spectrum(self._integrals(spike.view(1, 1, *self.shape)))

        def rest(t: float, spectrum: Tensor) -> Tensor:
            return self._spectrum(self._rest(t, self._field(spectrum)))

        return integrators.Exponential(symbol, rest if self.operator.local or self.force else None)

    def _spectrum(self, u: Tensor) -> Tensor:
        return torch.fft.rfftn(u, self.shape, norm="forward")

    def _field(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.shape, norm="forward")

    def _fastest(self, rate: Callable[[float, Tensor], Tensor], t: float, u: Tensor) -> float:
        """The fastest rate of the equation's linearization at u, roughly."""
        here, size = rate(t, u), torch.finfo(u.dtype).eps ** 0.4 * (float(u.norm()) or 1)

        def change(along: np.ndarray) -> np.ndarray:
            moved = rate(t, u + size * torch.from_numpy(along).to(u).view_as(u))
            return (moved - here).flatten().cpu().double().numpy() / size

        found = ritz(change, u.numel(), _PROBES, symmetric=False)
        damping = abs(float(self.operator.local.get(VELOCITY, 0)))
        damping /= 1 if self._masses is None else float(self._masses.min())
        return float(abs(found.values).max(initial=0)) ** (1 / self.order) + damping

    def _scale(self, start: Tensor, times: np.ndarray, moment: float) -> float:
        """A size that u reaches: its own, or what the velocity and loads add in a `moment`."""
        sizes = [start[0], start[1:] * moment]
        for t in np.linspace(times[0], times[-1], _LOAD_SAMPLES).tolist():
            sizes.append(self.rate(t, start[0]) * moment**self.order)
        return max(float(size.square().mean().nan_to_num().sqrt()) for size in sizes) or 1e-30

    def _sparsity(self, runs: int) -> sparse.sparray | None:
        """Where the Jacobian may be nonzero; None if that is in too many places."""
        operator, geometry = self.operator, self.operator.geometry
        if isinstance(geometry, Grid):
            # A one-sided derivative at an edge reaches twice as far as a central one.
            reach = [m + DERIVATIVE_REACH for m in operator.reach]
            if math.prod(self.shape) * math.prod(2 * m + 1 for m in reach) > _MOST_JACOBIAN:
                return None
            wraps = geometry.boundary == "periodic"
            factors = [_band(n, m, wraps) for n, m in zip(self.shape, reach, strict=True)]
        else:
            pairs = all_pairs(geometry, operator.radius, operator.layout.species, centre=True)
            factors = [sparse.csr_array((np.ones(len(pairs)), (pairs.row, pairs.neighbour)))]
        channels = sparse.csr_array(np.ones((operator.channels,) * 2))
        factors = [sparse.eye_array(runs), channels, *factors]
        if math.prod(factor.nnz for factor in factors) > _MOST_JACOBIAN:
            return None
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)


def _band(size: int, reach: int, wraps: bool) -> sparse.csr_array:
    rows, columns = np.indices((size, 2 * reach + 1)).reshape(2, -1)
    columns = rows + columns - reach
    columns = columns % size if wraps else columns.clip(0, size - 1)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
