"""The one way from a kernel's coefficients to an operator on fields, on any geometry."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.geometry.grid import Grid, crop, require_interior
from torchnlk.kernel.terms import StencilTerm
from torchnlk.operator.applying import depthwise, on_cloud, on_grid, pairwise
from torchnlk.operator.applying.convolution import Apply
from torchnlk.operator.applying.stencil_tables import stencil_table
from torchnlk.operator.material import weighted
from torchnlk.operator.plan import Integral, Plan
from torchnlk.operator.tracing import pinned

if TYPE_CHECKING:
    from torchnlk.operator.core import Operator


def prepare(
    operator: "Operator", shape: Sequence[int], dtype: torch.dtype, repeated: bool
) -> Apply:
    """u -> L[u] for fields that end in this shape. `repeated` calls pay for more set-up."""
    require_geometry(operator.plan, operator.geometry, shape)
    if isinstance(operator.geometry, PointCloud):
        return _on_cloud(operator, operator.geometry, dtype, repeated)
    return _on_grid(operator, operator.geometry, pinned(shape), dtype)


def require_geometry(plan: Plan, geometry: Geometry, shape: Sequence[int]) -> None:
    """Refuse a geometry that the terms cannot use, or that fields of this shape are not on."""
    if isinstance(geometry, PointCloud):
        for term, _ in plan.finished + plan.pairwise:
            term.check_cloud()
        geometry.require_shape(shape)
    elif plan.species:
        raise ValueError(
            f"The kernels are for the species {plan.species}, and a grid has none. "
            "Pass a PointCloud with species= in place of dx."
        )


def _on_cloud(operator: "Operator", cloud: PointCloud, dtype: torch.dtype, repeated: bool) -> Apply:
    plan, basis, groups = operator.plan, operator.basis, operator.groups
    coefficients, material = operator.coefficients, operator.material
    operators = [
        pairwise.on_cloud(
            term, slots.take(coefficients, groups), basis, cloud, plan.species, dtype, material
        )
        for term, slots in plan.pairwise
    ]

    def bind(integrals: Sequence[Integral], _: bool) -> Apply:
        own = plan._replace(linear=tuple(integrals))
        return on_cloud.bind(own, basis, coefficients, cloud, groups, dtype, repeated)

    if plan.linear:
        operators.append(_with_material(bind, plan.linear, material, groups))
    return _total(operators)


def _on_grid(operator: "Operator", grid: Grid, shape: Sequence[int], dtype: torch.dtype) -> Apply:
    plan, basis, quadrature = operator.plan, operator.basis, operator.quadrature
    coefficients, groups, material = operator.coefficients, operator.groups, operator.material
    table = partial(stencil_table, basis, quadrature, grid.spacing, coefficients)
    reach, margin = [0] * grid.ndim, 0
    if grid.boundary == "valid":
        reach, margin = [size - 1 for size in table().shape[1:]], plan.margin
        require_interior(shape, [m + margin for m in reach], basis.horizon, grid.spacing)

    def bind(integrals: Sequence[Integral], inside: bool) -> Apply:
        boundary = "free" if inside and grid.boundary == "zeros" else grid.boundary
        if depthwise.suits(integrals, coefficients, groups, math.prod(shape)):
            where = grid.with_boundary(boundary), shape, dtype
            return depthwise.bind(integrals, basis, quadrature, coefficients, groups, *where)
        return on_grid.bind(integrals, table, coefficients, groups, shape, boundary, dtype)

    def integrate(integrals: Sequence[Integral]) -> Apply:
        return _with_material(bind, integrals, material, groups)

    def finished(term: StencilTerm, integrals: Apply, u: Tensor) -> Tensor:
        here = crop(u, reach).unflatten(1, (groups, -1))
        parts = integrals(u).unflatten(1, (groups, -1, here.shape[2]))
        return term.finish(here, parts, grid).sum(2).flatten(1, 2)

    def cropped(apply: Apply, own_margin: int = 0) -> Apply:
        rim = [margin - own_margin] * grid.ndim
        return (lambda u: crop(apply(u), rim)) if margin > own_margin else apply

    operators = [cropped(integrate(plan.linear))] if plan.linear else []
    for term, integrals in plan.finished:
        operators.append(cropped(partial(finished, term, integrate(integrals)), term.margin))
    for other, slots in plan.pairwise:
        arguments = (other, slots.take(coefficients, groups), basis, quadrature, grid, shape, dtype)
        operators.append(cropped(pairwise.on_grid(*arguments, material)))
    return _total(operators)


def _with_material(
    bind: Callable[[Sequence[Integral], bool], Apply],
    integrals: Sequence[Integral],
    material: Tensor | None,
    groups: int,
) -> Apply:
    """`bind(integrals, inside)` sums them, and if `inside`, leaves out bonds to the outside."""
    operator = bind(integrals, False)
    if material is None:
        return operator
    of_differences = [each for each in integrals if not each.centre]
    differences = bind(of_differences, True) if of_differences else None
    return weighted(operator, differences, material, groups, integrals[0].inputs)


def _total(operators: list[Apply]) -> Apply:
    first, *rest = operators
    return (lambda u: sum((operator(u) for operator in rest), first(u))) if rest else first
