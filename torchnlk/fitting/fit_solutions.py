"""From known loads, and displacements measured at some points, to a fitted kernel."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk import _checks
from torchnlk._errors import warn
from torchnlk.assembly import inputs
from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import choose_nodes
from torchnlk.diagnostics.preview import preview
from torchnlk.diagnostics.record import Finding
from torchnlk.fitting.describe_optimum import KERNEL, describe_optimum, values_of, with_values
from torchnlk.fitting.measured_solutions import Measurements, checked_fields
from torchnlk.fitting.result import KernelFit
from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.core import Geometry
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.local import resolve_local
from torchnlk.kernel.quadrature import DEFAULT_QUADRATURE, QUADRATURES
from torchnlk.kernel.terms import DEFAULT_TERMS, resolve
from torchnlk.operator.core import Operator
from torchnlk.operator.material import checked_material
from torchnlk.operator.properties import transports
from torchnlk.solver.basis_size import default_basis
from torchnlk.solver.gauss_newton import gauss_newton
from torchnlk.solver.kernel_space import KernelSpace
from torchnlk.solver.optimum import Optimum
from torchnlk.solver.options import Options
from torchnlk.solver.stability import check_constraints, constrained

_SPLINES = 32  # at most. Each costs a solve in every step, and a solve hides finer detail
_FIRST_DECAY = 0.05  # the start of the local term "u", over the kernel's integral
_ABOVE_NOISE = 3.0  # times the noise, from which a difference is none of it


@torch.no_grad()
def fit_solutions(
    u: Any,
    f: Any,
    *,
    dx: float | Sequence[float] | None = None,
    cloud: PointCloud | None = None,
    horizon: float,
    boundary: str = "zeros",
    held: Any = None,
    values: Any = 0.0,
    terms: Any = DEFAULT_TERMS,
    local: Any = (),
    noise_u: float | None = None,
    ndim: int | None = None,
    quadrature: str = DEFAULT_QUADRATURE,
    mask: Any = None,
    harmonics: int = 0,
    material: Any = None,
    **options: Any,
) -> KernelFit:
    """Find the φ whose solutions of L[u] = f come nearest to the measured u.

    The fit's `residual` and `held_out` are those of u. Other arguments are those of `fit_kernel`.

    Args:
        u: shaped as for `fit_kernel`; NaN where nothing was measured.
        f: like u, and known at every point that is not held. Under a load b it is −b.
        held, values: where u is prescribed, and to what, as in `NonlocalLayer.solve`.
        terms, local: linear ones only.
        noise_u: the deviation of the noise in u, if known. A larger residual is then a warning.
        mask: booleans that broadcast to u, True where it was measured.
    """
    if unknown := sorted(set(options) - set(vars(Options()))):
        raise TypeError(f"fit_solutions has no option {unknown[0]!r}. See those of fit_kernel.")
    checked = Options(noise_u=noise_u, **options)
    geometry = inputs.geometry_under(u, dx, cloud, ndim, boundary)
    u, f = checked_fields(u, f, mask, geometry)
    geometry.require_shape(u.shape[2:])
    channels = u.shape[1], u.shape[1]
    layout = Layout.checked(
        resolve(terms, harmonics), geometry.ndim, *channels, geometry.labels, True
    )
    quadrature = _checks.choice("quadrature", quadrature, QUADRATURES)
    operator = _first_guess(
        layout, geometry, _checks.positive("horizon", horizon), quadrature, checked
    )
    if material is not None:
        material = checked_material(material, u.shape[2:], len(u)).detach().cpu().double()
    decay = -_FIRST_DECAY * horizon**geometry.ndim
    local = {name: decay * (name == "u") for name in resolve_local(local, geometry)}
    operator = replace(operator, local=local, material=material)
    limits: dict[str, Any] = {
        "stable": bool(checked.stable),
        "wave_speed": checked.wave_speed,
        "order": None,
    }
    check_constraints(layout, geometry, **limits)
    data = Measurements.of(operator, u, f, held, values)
    start = _sized(data)
    spaces = {KERNEL: KernelSpace.explored(operator, data.predict(start))}
    constrain = partial(constrained, operator=operator, shape=u.shape[2:], **limits)
    optimum = gauss_newton(data, start, lambda _: spaces, checked, constrain=constrain)
    fit = _described(optimum, data)
    for message in fit.warnings:
        warn(message)
    return fit


def _first_guess(
    layout: Layout, geometry: Geometry, horizon: float, quadrature: str, options: Options
) -> Operator:
    """Springs that weaken with distance, alike in all directions and channels."""
    nodes = choose_nodes(geometry, layout, horizon, quadrature)
    if not len(nodes.radii):
        raise ValueError(f"No two points lie within horizon={horizon:g}. Use a larger one.")
    basis = default_basis(nodes, layout, options.degree, _SPLINES)
    basis = replace(basis, size=min(basis.size, _SPLINES))
    if options.num_basis is not None or options.basis != basis.kind:
        basis = Basis.checked(
            options.basis, horizon, options.num_basis or basis.size, options.degree
        )
    shape = torch.from_numpy(basis.project(lambda r: np.exp(-3 * r / horizon)[None]))
    coefficients = shape.new_zeros(layout.slots, basis.size)
    even = [term for term in layout.terms if not transports(term, layout.ndim)]
    # A shear kernel resists rotation, so it starts at 0 where other springs can bear the load.
    for term in [own for own in even if own.name != "shear" and not own.centre] or layout.terms:
        coefficients[layout.places(term)[:, 0].diagonal(axis1=1, axis2=2).ravel().tolist()] = shape
    return Operator(layout, basis, quadrature, coefficients[None], geometry)


def _sized(data: Measurements) -> dict[str, Tensor]:
    """The first guess times the best factor. The response to the loads is inverse to it."""
    start = values_of(data.operator)
    whole, half = (data.predict({name: k * own for name, own in start.items()}) for k in (1, 2))
    seen, response = data.u.isfinite() & ~data.held, 2 * (whole - half)
    wanted, response = (data.u - whole + response)[seen], response[seen]
    factor = float(wanted.norm() / response.norm()) * (-1 if wanted @ response < 0 else 1)
    return {
        name: own / factor if 0 < abs(factor) < math.inf else own for name, own in start.items()
    }


def _described(optimum: Optimum, data: Measurements) -> KernelFit:
    operator = with_values(data.operator, optimum.values)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solved = data.solve(operator)
    findings = list(_findings(optimum, data, indefinite=bool(caught)))
    measured = data.u.isfinite()
    shown = Batch(data.f.nan_to_num(), data.u.nan_to_num(), operator.geometry, measured[:, :1])
    pictured = preview(shown, solved)
    fit = describe_optimum(
        optimum,
        operator,
        method="solutions",
        samples=len(solved),
        preview=pictured,
        findings=findings,
    )
    if operator.material is None:
        return fit
    return replace(fit, material=operator.material[:, 0].squeeze(0).clone())


def _findings(optimum: Optimum, data: Measurements, indefinite: bool) -> Iterator[Finding]:
    if indefinite:
        message = (
            "The fitted operator is indefinite: some displacements have negative energy. Check the "
            "sign of f, which is minus the load. If the material is stable, pass stable=True."
        )
        yield Finding("indefinite", message)
    gaps = (data.u - data.values)[data.u.isfinite() & data.held]
    size = float(data.u[data.u.isfinite()].square().mean().sqrt())
    if len(gaps) and (gap := float(gaps.square().mean().sqrt())) > max(
        _ABOVE_NOISE * optimum.noise, 1e-6 * size
    ):
        message = (
            f"At the held points, the measured u is {gap:.3g} away from the values that it is held "
            'at, in the root mean square. Pass those as values=. With boundary="valid", the outer '
            "cells are held too."
        )
        yield Finding("held", message)
    given = optimum.options.noise_u
    if given and optimum.noise > given * (1.2 + _ABOVE_NOISE / optimum.residual.count**0.5):
        message = (
            f"The residual has a deviation of {optimum.noise:.3g}, above noise_u={given:g}. Either "
            "the noise is larger, or the model lacks something, such as a term or a longer reach."
        )
        yield Finding("noise_u", message)
