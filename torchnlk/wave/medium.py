"""A layer on one grid or cloud, as the operator of an equation in time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnlk.geometry.cloud import PointCloud
from torchnlk.geometry.grid import Grid, crop, require_interior
from torchnlk.kernel.quadrature import Quadrature, quadrature_rule
from torchnlk.nn.layer import NonlocalLayer
from torchnlk.operator.convolution import Apply
from torchnlk.operator.core import Operator
from torchnlk.operator.fourier import fast_length
from torchnlk.operator.stiffness import Stiffness
from torchnlk.operator.symbol import Symbol
from torchnlk.wave.inputs import finite_tensor


@dataclass(frozen=True)
class Medium:
    """A layer that maps a field to a field of the same channels, and where the fields live."""

    layer: NonlocalLayer
    geometry: Grid | PointCloud

    @classmethod
    def checked(cls, layer: Any, dx: Any, cloud: Any = None) -> "Medium":
        """Build a medium from a user's arguments. `dx` may be the cloud."""
        if not isinstance(layer, NonlocalLayer):
            raise TypeError(
                f"layer is a {type(layer).__name__}. Pass a NonlocalLayer; for a fit, fit.layer()."
            )
        if layer.in_channels != layer.out_channels:
            raise ValueError(
                f"The layer maps {layer.in_channels} channels to {layer.out_channels}, so "
                "u_tt = L[u] has no meaning. Use a layer with in_channels equal to out_channels."
            )
        if (dx is None) == (cloud is None):
            raise TypeError("Pass either dx, the spacing of a grid, or cloud, a PointCloud.")
        if dx is None and not isinstance(cloud, PointCloud):
            raise TypeError(f"cloud is a {type(cloud).__name__}. Pass nlk.PointCloud(points).")
        geometry = layer.geometry(cloud if dx is None else dx)
        if isinstance(geometry, PointCloud):
            for term in layer.layout.terms:
                term.check_cloud()
        elif layer.layout.species:
            raise ValueError(
                f"The kernels are for the species {layer.layout.species}, and a grid has none. "
                "Pass a PointCloud with species= in place of dx."
            )
        return cls(layer, geometry)

    @property
    def axes(self) -> int:
        """The number of a field's last axes that run over the points."""
        return self.geometry.ndim if isinstance(self.geometry, Grid) else 1

    @property
    def dx(self) -> tuple[float, ...] | PointCloud:
        """What the public functions take as dx."""
        return self.geometry.spacing if isinstance(self.geometry, Grid) else self.geometry

    @property
    def boundary(self) -> str | None:
        """That of a grid; None on a cloud."""
        return self.geometry.boundary if isinstance(self.geometry, Grid) else None

    @property
    def rule(self) -> Quadrature:
        """A grid's quadrature."""
        assert isinstance(self.geometry, Grid)
        return quadrature_rule(self.layer.quadrature, self.layer.horizon, self.geometry.spacing)

    @cached_property
    def symbol(self) -> Symbol:
        """A linear layer's on a grid, with parts (channels, channels // groups, *orthant)."""
        grouped = self.layer.coefficients().unflatten(0, (self.layer.groups, -1))
        symbol = Symbol.of(self.layer.layout, self.rule, self.layer.basis, grouped)
        return symbol.map(lambda part: part.flatten(0, 1))

    @cached_property
    def stiffness(self) -> Stiffness:
        """A linear layer's matrix on a cloud."""
        assert isinstance(self.geometry, PointCloud)
        layer = self.layer
        return Stiffness(layer.layout, self.geometry, layer.basis, layer.coefficients())

    def with_boundary(self, boundary: str) -> "Medium":
        """The same layer on the same grid, with other edges."""
        assert isinstance(self.geometry, Grid)
        return Medium(self.layer, replace(self.geometry, boundary=boundary))

    def with_collar(self, collar: Any, held: Any) -> "Medium":
        """The medium of a run with these arguments. A collar alone makes a grid "valid"."""
        if collar is None or held is not None:
            return self
        if isinstance(self.geometry, PointCloud):
            raise ValueError(
                "A cloud has no outer cells for collar to move. Also pass held=, which is True "
                "at each point that follows the collar."
            )
        return self.with_boundary("valid")

    def state(self, name: str, value: Any, *, frames: bool = False) -> Tensor:
        """Return a field (batch, channels, *points) on the layer's device, at least as precise.

        The batch axis is optional, and so is a lone channel's. `frames` allows more axes in front.
        """
        field, weight = finite_tensor(name, value), self.layer.weight
        channels, lead = self.layer.in_channels, field.shape[: -self.axes]
        if channels == 1 and (frames or len(lead) < 2):
            fits = field.ndim >= self.axes
        else:
            fits = lead[-1:] == (channels,) and (frames or len(lead) <= 2)
        wanted = f"*grid) with {self.axes} grid axes, none empty"
        if isinstance(self.geometry, PointCloud):
            fits = fits and field.shape[-1] == len(self.geometry)
            wanted = f"{len(self.geometry)}) on this cloud, with the points last"
        if not fits or not field.numel():
            raise ValueError(
                f"{name} has shape {tuple(field.shape)}, but this layer takes (batch, {channels}, "
                f"{wanted}. Reshape {name}."
            )
        return field.to(weight.device, torch.promote_types(field.dtype, weight.dtype))

    def moving(self, field: Tensor, held: Any = None) -> Tensor:
        """True at the points that obey the equation: neither held, nor in the collar of "valid"."""
        shape = field.shape[-self.axes :]
        moving = torch.ones(shape, dtype=torch.bool, device=field.device)
        if self.boundary == "valid":
            reach = self.layer.reach(self.rule.spacing)
            require_interior(shape, reach, self.layer.horizon, self.rule.spacing)
            crop(moving.fill_(False), reach).fill_(True)
        if held is None:
            return moving
        held = held if isinstance(held, Tensor) else torch.tensor(np.array(held))
        if held.dtype != torch.bool or held.shape != shape:
            raise ValueError(
                f"held has shape {tuple(held.shape)} and dtype {held.dtype}. Pass True or False "
                f"for each point, in the shape {tuple(shape)}."
            )
        return moving & ~held.to(field.device)

    def operator(self, field: Tensor) -> Apply:
        """Return u -> L[u] for fields like this one. Its values in a "valid" collar are junk."""
        layer, shape = self.layer, (self.layer.in_channels, *field.shape[-self.axes :])
        if self.boundary == "valid":
            # The interior sees no boundary, so take the quickest that keeps the shape.
            quickest = "periodic" if all(n == fast_length(n) for n in shape[1:]) else "zeros"
            return self.with_boundary(quickest if layer.layout.linear else "free").operator(field)
        # In float32, ω²(0) would miss 0 by enough for a constant to grow over a long run.
        kernels = (layer.layout, layer.basis, layer.quadrature, layer.coefficients(torch.float64))
        apply = Operator(*kernels, self.geometry, layer.groups).bind(shape[1:], field.dtype)
        rank = len(shape) + 1
        return lambda u: (
            apply(u)
            if u.ndim == rank and u.shape[1] == shape[0]
            else apply(u.reshape(-1, *shape)).reshape(u.shape)
        )

    def batched(self, field: Tensor) -> Tensor:
        """A field as (batch, channels, *points)."""
        return field.reshape(-1, self.layer.in_channels, *field.shape[-self.axes :])
