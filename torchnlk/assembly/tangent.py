"""The design of the "state" term: the derivative of L[u] in the kernels, at given ones.

L is homogeneous of degree 1 in them, so that design times those kernels is L[u] itself.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.assembly.batch import Batch
from torchnlk.assembly.nodes import Nodes
from torchnlk.geometry.grid import crop
from torchnlk.kernel.basis import Basis
from torchnlk.kernel.layout import Layout
from torchnlk.kernel.terms import StateTerm
from torchnlk.operator.core import Operator
from torchnlk.operator.solid import Solid

_STEP = 1e-5  # of a central difference, relative to the kernel: the error is near its square
_VALUES = 2**24  # of the design, held at once


@torch.no_grad()
def tangent_design(
    batch: Batch, nodes: Nodes, layout: Layout, linear_design: Callable[..., Iterator[Any]]
) -> Iterator[tuple[slice, Tensor]]:
    """Yield samples, and their design (samples, measures, channels, nodes, points).

    `linear_design(batch, nodes, layout)` yields the blocks of a term that is linear in its kernels.
    """
    (term,), shape = layout.terms, tuple(batch.u.shape[2:])
    basis, quadrature = _resolving(nodes), "riemann" if nodes.pointwise else "interpolated"
    # Each node's change of the coefficients, which moves no other node.
    changes = batch.u.new_tensor(np.linalg.pinv(nodes.weights(basis)))
    coefficients = _on_nodes(layout, nodes).to(changes) @ changes
    places = layout.places(term)[:, :, 0, 0]
    each = layout.slots * nodes.size * math.prod(batch.u.shape[1:])
    step = len(batch.u) if batch.time_filter is not None else max(1, _VALUES // each)
    for start in range(0, len(batch.u), step):
        samples = slice(start, start + step)
        u = batch.u[samples]
        material = None if batch.material is None else batch.material[samples]
        solid = Solid(
            Operator(layout, basis, quadrature, coefficients, batch.geometry, material=material),
            shape,
        )
        design = u.new_zeros(len(u), *places.shape, layout.inputs, nodes.size, *shape)
        if places.shape[1] > 2:  # L is linear in the higher harmonics
            bonds = solid.bonds
            weights = None if bonds.material is None else bonds.material.expand_as(u[:, :1])
            part = Batch(u, u, bonds.geometry, material=weights)
            for some, points, (values,) in linear_design(part, nodes, bonds.layout):
                design.flatten(5)[some, :, :-1, ..., points] = values.unflatten(
                    1, (len(places), -1)
                )
        pressure = solid.dilatation(u.dtype)(u)
        for pair, node in np.ndindex(len(places), nodes.size):
            first, last = (torch.zeros_like(coefficients) for _ in range(2))
            first[0, places[pair, 0]] = last[0, places[pair, -1]] = changes[node]
            design[:, pair, 0, :, node] = _derivative(solid, first, u)
            design[:, pair, -1, :, node] = _at(solid, last).kappa * pressure
        yield samples, crop(design, solid.rim).flatten(5).flatten(1, 2)


def _resolving(nodes: Nodes) -> Basis:
    """A basis in which each node has a value of its own."""
    closest = np.diff(nodes.radii).min(initial=nodes.horizon)
    return nodes.basis or Basis("bspline", nodes.horizon, math.ceil(nodes.horizon / closest) + 2, 0)


def _on_nodes(layout: Layout, nodes: Nodes) -> Tensor:
    """The kernels at which to linearize, (1, slots, nodes): by default a cone, and κ = 0."""
    (term,) = layout.terms
    assert isinstance(term, StateTerm)
    cone = torch.zeros(1, layout.slots, 2, dtype=torch.float64)
    cone[0, layout.places(term)[:, 0].ravel()] = cone.new_tensor([1.1, 0.1])
    basis, kernels = term.around or (Basis("bspline", nodes.horizon, 2, 1), cone)
    return kernels.cpu().double() @ torch.from_numpy(nodes.weights(basis))


def _at(solid: Solid, coefficients: Tensor) -> Solid:
    return Solid(replace(solid.operator, coefficients=coefficients), solid.shape)


def _derivative(solid: Solid, change: Tensor, u: Tensor) -> Tensor:
    # Forward-mode differentiation would leave a cloud's sparse products for far slower ones.
    here = solid.operator.coefficients
    step = _STEP * float(here.norm()) / (float(change.norm()) or 1)
    after, before = (_at(solid, here + sign * step * change).whole(u.dtype)(u) for sign in (1, -1))
    return (after - before) / (2 * step)
