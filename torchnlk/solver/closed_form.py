"""Choosing the basis, the norm and λ, and minimizing the penalized loss."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchnlk._threads import serial_numpy
from torchnlk.assembly.sums import Sums
from torchnlk.kernel.basis import Basis
from torchnlk.operator.core import Operator
from torchnlk.solver.basis_size import adapted_basis, default_basis, plain_basis
from torchnlk.solver.minimizer import Minimizer, minimize
from torchnlk.solver.options import Options
from torchnlk.solver.problem import Problem
from torchnlk.solver.ridge import Regression
from torchnlk.solver.stability import constrained


@dataclass(frozen=True, kw_only=True)
class Estimate(Minimizer):
    """A minimizer, with the data that it answers. `order` is that in time, for trajectories."""

    problem: Problem
    options: Options
    order: int | None = None

    @cached_property
    def unknowns(self) -> Tensor:
        """The coefficients, then the local terms': (slots · basis.size + local, columns)."""
        return self.problem.completed(self.basis, self.coefficients)


@serial_numpy()
def solve(sums: Sums, options: Options, order: int | None = None) -> Estimate:
    """The closed form."""
    problem = Problem.of(sums, options.noise_u)
    choose = adapted_basis if options.adapted else plain_basis
    basis, regression = choose(problem.regression, problem.sums.nodes, sums.layout, options)
    free = _minimized(problem, options, basis, regression, order)
    kernels = (sums.layout, basis, sums.model.quadrature, free.kernels)
    shared = sums.material if sums.material is not None and len(sums.material) else None

    def local(coefficients: Tensor) -> dict[str, Tensor]:
        values = problem.completed(basis, coefficients)[len(coefficients) :, 0]
        return dict(zip(sums.model.local, values, strict=True))

    amplitudes = constrained(
        free.ridge,
        free.strength,
        Operator(*kernels, sums.geometry, material=shared),
        stable=bool(options.stable),
        wave_speed=options.wave_speed,
        order=order,
        local=local,
        shape=sums.examples.batch.u.shape[2:],
    )
    return replace(free, amplitudes=amplitudes, coefficients=free.ridge.directions @ amplitudes)


def given(
    sums: Sums, basis: Basis, kernels: Tensor, strength: float, noise_u: float | None
) -> Estimate:
    """The estimate that consists of trained coefficients (columns, slots, basis.size).

    In a basis of the default fit's it has that fit's norm, and so its band.
    """
    problem = Problem.of(sums, noise_u)
    default = default_basis(problem.sums.nodes, sums.layout, basis.degree, basis.size)
    best = _minimized(problem, Options(adapt=basis == default), basis, problem.regression(basis))
    trained: dict[str, Any] = {
        "selector": "trained",
        "amplitudes": None,
        "end": None,
        "overruled": None,
    }
    return replace(best, coefficients=kernels.flatten(1).T, strength=strength, **trained)


def _minimized(
    problem: Problem,
    options: Options,
    basis: Basis,
    regression: Regression,
    order: int | None = None,
) -> Estimate:
    sums = problem.sums
    # The paper's operator on exact u keeps the prior of the first release, which has no parity.
    noisy = bool(problem.noise_u)
    parities = [0] if sums.layout.plain and not noisy else sums.layout.parities
    best = minimize(regression, basis, sums.nodes.step, parities, options, noisy=noisy)
    return Estimate(**vars(best), problem=problem, options=options, order=order)
