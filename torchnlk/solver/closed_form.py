"""Choosing the basis, the norm and λ, and minimizing the penalized loss."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnlk._threads import serial_numpy
from torchnlk.assembly import examples
from torchnlk.assembly.sums import Sums
from torchnlk.geometry.grid import Grid
from torchnlk.kernel.basis import Basis
from torchnlk.solver.adapted import Adapted, Rival, adapted_ridge
from torchnlk.solver.basis_size import adapted_basis, default_basis, plain_basis
from torchnlk.solver.options import Options
from torchnlk.solver.prior import gentle_kernels, smooth_kernels
from torchnlk.solver.problem import Problem
from torchnlk.solver.ridge import Regression, Ridge
from torchnlk.solver.stability import constrained
from torchnlk.solver.strength import select


@dataclass(frozen=True)
class Estimate:
    """A kernel, with the problem that it answers.

    Attributes:
        unknowns: the kernels' coefficients, then the local terms': (slots · basis.size + local,
            columns).
        amplitudes: the kernels along the ridge's directions, (rank, columns).
        selector: what chose λ; "given" or "trained" if nothing did.
        end: "lower" or "upper" if λ is at that end of the selector's range.
        order: in time, for trajectories.
        overruled: the kernels' coefficients without the guard against model error, if it acted.
        rival: a prior that was passed over, which the band allows for.
    """

    problem: Problem
    options: Options
    basis: Basis
    regression: Regression
    ridge: Ridge
    strength: float
    unknowns: Tensor
    amplitudes: Tensor | None
    selector: str
    end: str | None = None
    order: int | None = None
    overruled: Tensor | None = None
    rival: Rival | None = None

    @property
    def kernels(self) -> Tensor:
        """The kernels' coefficients, (columns, slots, basis.size)."""
        return self.unknowns[: len(self.regression.normal)].T.unflatten(1, (-1, self.basis.size))

    @cached_property
    def posterior_strength(self) -> float:
        """The λ of the band. A layer that was trained without a known one gets the evidence's."""
        unknown = self.selector == "trained" and not self.strength
        return select(self.ridge, "evidence").strength if unknown else self.strength


@serial_numpy()
def solve(sums: Sums, options: Options, order: int | None = None) -> Estimate:
    """The closed form."""
    problem = Problem.of(sums, options.noise_u)
    nodes, layout = problem.sums.nodes, sums.layout
    overruled = rival = None
    if options.adapted:
        basis, regression = adapted_basis(problem.regression, nodes, layout, options.degree)
        adapted = _adapted(problem, basis, regression)
        ridge, overruled, rival = adapted.ridge, adapted.overruled, adapted.rival
    else:
        basis, regression, ridge = plain_basis(problem.regression, nodes, layout, options)
    if options.strength is None:
        choice, selector = select(ridge, options.selector), str(options.selector)
        strength, end = choice.strength, choice.end
    else:
        strength, end, selector = float(options.strength), None, "given"
    where = sums.model.rule_or_cloud(sums.geometry)
    constraints: dict[str, Any] = {
        "stable": bool(options.stable),
        "wave_speed": options.wave_speed,
        "order": order,
    }
    amplitudes = constrained(ridge, strength, layout, where, basis, **constraints)
    unknowns = problem.completed(basis, ridge.directions @ amplitudes)
    return Estimate(
        problem,
        options,
        basis,
        regression,
        ridge,
        strength,
        unknowns,
        amplitudes,
        selector,
        end,
        order,
        overruled,
        rival,
    )


def given(
    sums: Sums, basis: Basis, coefficients: Tensor, strength: float, noise_u: float | None
) -> Estimate:
    """The estimate that consists of trained coefficients (columns, slots, basis.size).

    In a basis of the default fit's it has that fit's norm, and so its band.
    """
    problem = Problem.of(sums, noise_u)
    regression, nodes = problem.regression(basis), problem.sums.nodes
    options = Options(adapt=basis == default_basis(nodes, sums.layout, basis.degree, basis.size))
    unknowns = problem.completed(basis, coefficients.flatten(1).T)
    if options.adapt:
        norm = _adapted(problem, basis, regression)
    else:
        norm = Adapted(regression.ridge("rkhs"))
    known = problem, options, basis, regression, norm.ridge, strength, unknowns
    return Estimate(*known, amplitudes=None, selector="trained", rival=norm.rival)


def _adapted(problem: Problem, basis: Basis, regression: Regression) -> Adapted:
    sums, head = problem.sums, problem.sums.examples.head

    def misfit(kernels: Tensor) -> float:
        if not isinstance(head.geometry, Grid):
            return 0.0
        model = sums.layout, basis, sums.model.quadrature, problem.completed(basis, kernels)
        return examples.misfit(head, examples.predict(head, *model))

    # The paper's operator on exact u keeps the prior of the first release, which has no parity.
    released = sums.layout.plain and not problem.noise_u
    parities = [0] if released else [term.parity for term in sums.layout.terms]
    step = sums.nodes.step / sums.nodes.horizon
    smooth = torch.stack([smooth_kernels(basis.positions, step, parity) for parity in parities])
    # Noise in u hides the short waves, and leaves a spike at r = 0 to chance.
    gentle = [gentle_kernels(basis.positions, parity) for parity in parities if problem.noise_u]
    return adapted_ridge(regression, smooth, misfit, torch.stack(gentle) if gentle else None)
